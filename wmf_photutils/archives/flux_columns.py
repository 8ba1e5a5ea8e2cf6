"""Which of a catalogue's columns hold flux densities, and at what frequencies."""

import re
from typing import NamedTuple

import astropy.units as u
import numpy as np
from astropy.table import Table
from numpy.typing import NDArray

from ..tables.columns import (
    NUMBER,
    find_column,
    in_any_case,
    key,
    numbers,
    texts,
    ucd_of,
    unit_of,
    without_unit,
)
from ..tables.positions import name_column
from ..tables.wmap import WMAP_GHZ

_AT20G_GHZ = {"s20": 19.904, "s8": 8.64, "s5": 4.8}  # Murphy et al. 2010
# Planck's catalogues name the band only in their sources' names. LFI's names are rounded.
_PLANCK_NAME = re.compile(r"\s*(?:PCCS\w*[ _]|PLCKERC ?)(\d{3})[ _]?G", re.I)
_PLANCK_GHZ = {30: 28.4, 44: 44.1, 70: 70.4}
# Rough 1σ position errors in arcmin: WMAP's stated mean, and a tenth of Planck's beams.
_WMAP_POSITION_ERR, _LFI_POSITION_ERR, _HFI_POSITION_ERR = 4.0, 3.0, 1.0

# A column is judged by the words of its name. These make it a flux density,
_FLUX_WORDS = re.compile(
    r"\w*flux\w*|[sf](nu|int|peak|pk|tot|total|ka|[ikpqvw])?|i|int|integrated|peak|total"
    r"|nvss|first|sumss|vlass|racs|tgss|wenss|gleam|lotss|pmn|gb|crates|wmap|planck|act|spt"
)
# these make it the error of one,
_ERROR_WORDS = re.compile(r"e|d|err|errors?|unc|uncert|uncertainty|sig|sigma")
# and these something else in the same unit, or something else about a flux.
_OTHER_WORDS = re.compile(
    r"rms|noise|std|stdev|stddev|sd|var|variance|covariance|scatter|sensitivity|depth|snr|sn"
    r"|p|pi|l?pol|polari[sz]\w+|bkg|bg|background|sky|res|resid|residuals?|thresh|threshold"
    r"|l|lim|limit|ul|upper|lower|lo|hi|min|max|radius|ratio|frac|fraction|flags?|index|scale"
)
# Of several estimates of one flux, the whole source's is the best. Then come the unnamed ones.
_WHOLE_SOURCE = {"int", "integrated", "total", "tot", "sum", "auto", "sint", "fint", "stot", "si"}
_NOT_THE_SOURCE = {"peak", "pk", "speak", "fpeak", "sp", "isl", "island", "aper", "aperture"}
_DECIMAL_MARK = re.compile(r"(?<=\d)[._,pd](?=\d)", re.I)
_FREQUENCY = re.compile(
    # A number may follow the word for flux directly, but is not the end of a word such as DR2.
    r"(?:(?<![a-z\d.,])|(?<=flux)|(?<=\b[sf])|(?<=int)|(?<=peak))"
    r"(?P<number>\d+(?:[._,pd]\d+)*(?:e\d+)?|\.\d+)[ _-]?(?P<unit>[kmgt]?hz|[ucm]m)(?![a-z])",
    re.I,
)
# A point source's peak in Jy/beam is its flux density.
_JANSKYS = (u.Jy, u.Jy / u.beam)
_UNITS = {str(unit).lower(): unit for unit in (u.Hz, u.kHz, u.MHz, u.GHz, u.THz, u.um, u.mm, u.cm)}


class FluxColumn(NamedTuple):
    """A value for each row: GHz, Jy, its error or NaN, and whether it is an upper limit."""

    ghz: NDArray
    flux: NDArray
    error: NDArray
    is_limit: NDArray


class Fluxes(NamedTuple):
    """A catalogue's usable flux columns, and what each of the others lacks, the best first."""

    columns: dict[str, FluxColumn]
    unused: dict[str, list[str]]
    position_err: float = 0.0  # in arcmin, where the survey is known to have coarse positions
    ambiguous: tuple[str, ...] = ()  # in Jy at a frequency, but not named as a flux or as any other


def find_fluxes(table: Table) -> Fluxes:
    """Return the flux densities of `table`."""
    planck_ghz = _planck_frequencies(table)
    if planck_ghz is not None and (name := find_column(table, ["detflux", "flux"])):
        # The other flux columns are further estimates from the same data.
        column = _read(table, name, planck_ghz, unit_of(table, name) or u.mJy)
        position_err = _LFI_POSITION_ERR if planck_ghz.min() < 80 else _HFI_POSITION_ERR
        return Fluxes({name: column}, {}, position_err)

    names = sorted((name for name in table.colnames if _is_flux(table, name)), key=_rank)
    wmap_ghz = _wmap_frequencies(names)
    stated = {name: _stated_frequency(table, name) or wmap_ghz.get(name) for name in names}
    columns: dict[str, FluxColumn] = {}
    unused = {}
    for name in names:
        if any(stated[other] == stated[name] and _rank(other) < _rank(name) for other in columns):
            continue
        ghz: float | NDArray | None = stated[name]
        if ghz is None and name == names[0]:
            ghz = _table_frequencies(table)
        unit = unit_of(table, name)
        in_jansky = unit is not None and unit.is_equivalent(_JANSKYS)
        if in_jansky and ghz is not None:
            columns[name] = _read(table, name, ghz, unit)
        else:
            lacks = ["frequency"] * (ghz is None) + ["unit of flux density"] * (not in_jansky)
            unused[name] = lacks
    if "format_version" in table.meta:
        # Our own tables' other fluxes are derived from those in the bands.
        return Fluxes(columns, {} if columns else unused)
    ambiguous = tuple(name for name in table.colnames if name not in names and _may_be(table, name))
    return Fluxes(columns, unused, _WMAP_POSITION_ERR if wmap_ghz else 0.0, ambiguous)


def frequency_in(text: str) -> float | None:
    """Return the GHz in a name such as ``flux_1p4GHz``, or None if it is ambiguous."""
    matches = list(_FREQUENCY.finditer(text))
    # A description may add the wavelength of its frequency.
    matches = [match for match in matches if match["unit"].lower().endswith("hz")] or matches
    if len(matches) != 1 or re.search(r"\d-$", text[: matches[0].start()]):
        return None
    number, unit = matches[0]["number"], _UNITS[matches[0]["unit"].lower()]
    # 1,400 may be thousands, 170_231 a range, and 2019_20 a year and a frequency.
    if re.fullmatch(r"[1-9]\d*[,_]\d{3,}|\d{4,}_\d+|.*\d[._,pd]\d+[._,pd].*", number, re.I):
        return None
    value = float(_DECIMAL_MARK.sub(".", number))
    return unit.to(u.GHz, value, u.spectral()) if value > 0 else None


def _words(name: str) -> list[str]:
    """Return the words of a name such as ``errPeakFlux_1p4GHz_mJy``, without numbers and units."""
    text = _FREQUENCY.sub(" ", without_unit(name))
    text = re.sub(r"(?<=\d)[pd](?=\d)|(?<=[a-z])(?=[A-Z])", " ", text).lower()
    text = re.sub(
        r"^[ed](?=flux|[sf](?![a-z]))|err(or)?(?![a-z])|^err(or)?|rms|^pol(?=f)", r" \g<0> ", text
    )
    return re.findall("[a-z]+", text)


def _rank(name: str) -> int:
    words = set(_words(name))
    return 2 if words & _NOT_THE_SOURCE else 0 if words & _WHOLE_SOURCE else 1


def _is_something_else(table: Table, name: str) -> bool:
    """Return whether a column's name, UCD or description rules out a total flux density."""
    words = _words(name)
    about = f"{ucd_of(table, name)} {table[name].info.description}".lower()
    if table[name].ndim > 1 or re.search(r"polari|stat\.(error|stdev)|instr\.(noise|sky)", about):
        return True
    # Q and V are also WMAP's bands. They are Stokes parameters where there is a U.
    as_u = ["u" if word in ("q", "v") else "su" if word in ("sq", "sv") else word for word in words]
    if {"u", "su"} & set(as_u) and ("stokes" in words or as_u in map(_words, table.colnames)):
        return True
    return any(_OTHER_WORDS.fullmatch(word) or _ERROR_WORDS.fullmatch(word) for word in words)


def _is_flux(table: Table, name: str) -> bool:
    if _band_frequency(table, name):
        return True
    if not hasattr(table[name], "dtype") or _is_something_else(table, name):
        return False
    unit, words = unit_of(table, name), _words(name)
    if unit is None or not unit.is_equivalent(_JANSKYS):
        # With no unit to go by, only the plainest names count.
        named = "flux" in name.lower() or re.fullmatch(
            r"s[\d._p]+([mg]hz)?|[sf]_?(sum|int|tot|total|peak)", name, re.I
        )
        return bool(named) and table[name].dtype.kind in "iuf"
    about = f"{ucd_of(table, name)} {table[name].info.description}".lower()
    return "flux" in about or not words or any(map(_FLUX_WORDS.fullmatch, words))


def _may_be(table: Table, name: str) -> bool:
    in_jansky = (unit_of(table, name) or u.one).is_equivalent(_JANSKYS)
    return bool(in_jansky and frequency_in(name)) and not _is_something_else(table, name)


def _band_frequency(table: Table, name: str) -> float | None:
    """Return the GHz of a column ``flux_<band>``, where the table's ``meta`` lists that band."""
    for band in table.meta.get("bands") or []:
        if isinstance(band, dict) and name == in_any_case(table, f"flux_{band['name']}"):
            return band["frequency_ghz"]
    return None


def _stated_frequency(table: Table, name: str) -> float | None:
    if ghz := _band_frequency(table, name):
        return ghz
    if key(name) in _AT20G_GHZ and find_column(table, ["at20g"]):
        return _AT20G_GHZ[key(name)]
    return frequency_in(name) or frequency_in(table[name].info.description or "")


def _wmap_frequencies(names: list[str]) -> dict[str, float]:
    """Return the GHz of columns such as ``FQ``. Only as a set are these letters WMAP's."""
    for form in (r"(?P<stem>.+?)(?P<band>ka|[kqvw])", r"(?P<band>ka|[kqvw])(?P<stem>.+)"):
        families: dict[str, dict[str, str]] = {}
        for name in names:
            if match := re.fullmatch(form, key(name).replace("band", "")):
                families.setdefault(match["stem"], {})[match["band"].title()] = name
        for family in families.values():
            if {"K", "Ka"} <= set(family) or {"Q", "V", "W"} <= set(family):
                return {name: WMAP_GHZ[band] for band, name in family.items()}
    return {}


def _planck_frequencies(table: Table) -> NDArray | None:
    column = name_column(table)
    matches = [_PLANCK_NAME.match(name) for name in texts(table, column)] if column else []
    if not matches or not all(matches):
        return None
    bands = [int(match[1]) for match in matches if match]
    return np.array([_PLANCK_GHZ.get(band, band) for band in bands], float)


def _table_frequencies(table: Table) -> float | NDArray | None:
    """Return the GHz in a column of frequencies, or in the card or comment that PyBDSF writes."""
    name = find_column(table, ["frequency", "freq", "nu"])
    if name and (unit_of(table, name) or u.one).is_equivalent(u.GHz):
        return numbers(table, name, u.GHz)
    comment = re.search(
        rf"Reference frequency[^:]*: *({NUMBER.pattern}) Hz", str(table.meta.get("comments"))
    )
    hertz = float(comment[1]) if comment else table.meta.get("FREQ0")
    return hertz / 1e9 if isinstance(hertz, int | float) and hertz > 0 else None


def _read(table: Table, name: str, ghz: float | NDArray, unit: u.UnitBase) -> FluxColumn:
    def jansky(column: str) -> NDArray:
        own = unit_of(table, column) or unit  # an error has the flux's unit, if it names none
        own = own * u.beam if own.is_equivalent(u.Jy / u.beam) else own
        return own.to(u.Jy, numbers(table, column)) if own.is_equivalent(u.Jy) else missing

    missing = np.full(len(table), np.nan)
    errors = (other for other in table.colnames if any(map(_ERROR_WORDS.fullmatch, _words(other))))
    matching = (one for one in errors if _measurement(one) == _measurement(name))
    error = next(map(jansky, matching), missing)
    flag = in_any_case(table, f"l_{name}")
    is_limit = ["<" in cell for cell in texts(table, flag)] if flag else [False] * len(table)
    return FluxColumn(
        np.broadcast_to(ghz, len(table)), jansky(name), error, np.array(is_limit, bool)
    )


def _measurement(name: str) -> tuple[str, list[str]]:
    """Return what the names of a flux and of its error have in common."""
    words = (word for word in _words(name) if not _ERROR_WORDS.fullmatch(word))
    return "".join(words), re.findall(r"\d+", name)
