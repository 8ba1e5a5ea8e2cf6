"""Which of a catalogue's columns hold flux densities, and at what frequencies."""

import re
from typing import NamedTuple

import astropy.units as u
import numpy as np
from astropy.table import Table
from numpy.typing import NDArray

from ..tables.columns import (
    find_column,
    in_any_case,
    key,
    numbers,
    texts,
    ucd_of,
    unit_of,
    without_unit,
)
from ..tables.readers import name_column
from ..tables.wmap import WMAP_GHZ

_AT20G_GHZ = {"s20": 19.904, "s8": 8.64, "s5": 4.8}  # Murphy et al. 2010
# Planck's catalogues name the band only in their sources' names. LFI's names are rounded.
_PLANCK_NAME = re.compile(r"\s*(?:PCCS\w*[ _]|PLCKERC ?)(\d{3})[ _]?G", re.I)
_PLANCK_GHZ = {30: 28.4, 44: 44.1, 70: 70.4}
# Rough 1σ position errors in arcmin: WMAP's stated mean, and a tenth of Planck's beams.
_WMAP_POSITION_ERR, _LFI_POSITION_ERR, _HFI_POSITION_ERR = 4.0, 3.0, 1.0

_FLUX_NAME = re.compile(r"(?:flux|s|f)(?:[_\d].*|density|int|peak|ka|[kqvw])?", re.I)
_ERROR_MARK = re.compile(r"^(e_|e(?=flux)|d(?=flux))|err(or)?|unc(ertainty)?|sigma|_e$", re.I)
_NOT_A_FLUX = re.compile(r"^l_|^P\d|limit|covariance", re.I)
_DECIMAL_MARK = re.compile(r"(?<=\d)[._,pd](?=\d)", re.I)
_FREQUENCY = re.compile(
    # A number may follow the word for flux directly, but is not the end of a word such as DR2.
    r"(?:(?<![a-z\d.,])|(?<=flux)|(?<=\b[sf])|(?<=int)|(?<=peak))"
    r"(?P<number>\d+(?:[._,pd]\d+)*(?:e\d+)?|\.\d+)[ _-]?(?P<unit>[kmgt]?hz|[ucm]m)(?![a-z])",
    re.I,
)
_UNITS = {str(unit).lower(): unit for unit in (u.Hz, u.kHz, u.MHz, u.GHz, u.THz, u.um, u.mm, u.cm)}


class FluxColumn(NamedTuple):
    """A value for each row: GHz, Jy, its error or NaN, and whether it is an upper limit."""

    ghz: NDArray
    flux: NDArray
    error: NDArray
    is_limit: NDArray


class Fluxes(NamedTuple):
    """A catalogue's usable flux columns, and what each of the others lacks."""

    columns: list[FluxColumn]
    unused: dict[str, str]
    position_err: float = 0.0  # in arcmin, where the survey is known to have coarse positions


def find_fluxes(table: Table) -> Fluxes:
    """Return the flux densities of `table`."""
    planck_ghz = _planck_frequencies(table)
    if planck_ghz is not None and (name := find_column(table, ["detflux", "flux"])):
        # The other flux columns are further estimates from the same data.
        column = _read(table, name, planck_ghz, unit_of(table, name) or u.mJy)
        return Fluxes(
            [column], {}, _LFI_POSITION_ERR if planck_ghz.min() < 80 else _HFI_POSITION_ERR
        )

    names = [name for name in table.colnames if _is_flux(table, name)]
    wmap_ghz = _wmap_frequencies(names)
    columns, unused = [], {}
    for name in names:
        ghz: float | NDArray | None = _stated_frequency(table, name) or wmap_ghz.get(name)
        if ghz is None and name == names[0]:
            ghz = _row_frequencies(table)
        unit = unit_of(table, name)
        in_jansky = unit is not None and unit.is_equivalent(u.Jy)
        if in_jansky and ghz is not None:
            columns.append(_read(table, name, ghz, unit))
        else:
            lacks = ["frequency"] * (ghz is None) + ["unit of flux density"] * (not in_jansky)
            unused[name] = " or ".join(lacks)
    if "format_version" in table.meta:
        # Our own tables' other fluxes are derived from those in the bands.
        return Fluxes(columns, {} if columns else unused)
    return Fluxes(columns, unused, _WMAP_POSITION_ERR if wmap_ghz else 0.0)


def frequency_in(text: str) -> float | None:
    """Return the GHz in a name such as ``flux_1p4GHz``, or None unless it is clear."""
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


def _is_flux(table: Table, name: str) -> bool:
    unit, ucd = unit_of(table, name), ucd_of(table, name)
    about = f"{ucd} {table[name].info.description}".lower()
    if table[name].ndim > 1 or re.search(r"polari|stat\.error", about):
        return False
    if _NOT_A_FLUX.search(name) or _ERROR_MARK.search(name):
        return False
    if unit is None or not unit.is_equivalent(u.Jy):
        named = re.fullmatch(r"flux.*|[kqvw]a?_?flux|s[\d._p]+([mg]hz)?", name, re.I)
        return bool(named) and table[name].dtype.kind in "iuf"
    return "flux" in f"{name.lower()} {about}" or bool(
        _FLUX_NAME.fullmatch(name) or frequency_in(name)
    )


def _stated_frequency(table: Table, name: str) -> float | None:
    for band in table.meta.get("bands") or []:
        if isinstance(band, dict) and name == in_any_case(table, f"flux_{band['name']}"):
            return band["frequency_ghz"]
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


def _row_frequencies(table: Table) -> NDArray | None:
    name = find_column(table, ["frequency", "freq", "nu"])
    unit = unit_of(table, name) if name else None
    return numbers(table, name, u.GHz) if name and unit and unit.is_equivalent(u.GHz) else None


def _read(table: Table, name: str, ghz: float | NDArray, unit: u.UnitBase) -> FluxColumn:
    error = np.full(len(table), np.nan)
    for other in table.colnames:
        if _ERROR_MARK.search(other) and _measurement(other) == _measurement(name):
            error = unit.to(u.Jy, numbers(table, other, unit))  # the flux's unit, if it names none
            break
    flag = in_any_case(table, f"l_{name}")
    is_limit = ["<" in cell for cell in texts(table, flag)] if flag else [False] * len(table)
    flux = unit.to(u.Jy, numbers(table, name))
    return FluxColumn(np.broadcast_to(ghz, len(table)), flux, error, np.array(is_limit, bool))


def _measurement(name: str) -> str:
    """Return what the names of a flux and of its error have in common."""
    return key(_DECIMAL_MARK.sub("p", _ERROR_MARK.sub("", without_unit(name))))
