"""FITS cards: headers as plain dictionaries, and the band, beam, unit and date that they state."""

import json
import re
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import astropy.units as u
import numpy as np
from astropy.io import fits
from astropy.time import Time
from numpy.typing import NDArray

from ..errors import InputError, option
from ..instruments.bandpasses import Bandpass
from ..instruments.bands import Band
from ..instruments.beams import (
    Beam,
    EllipticalBeam,
    GaussianBeam,
    GaussianSumBeam,
    StretchedBeam,
    TabulatedBeam,
)
from ..instruments.filtering import Filtering
from ..instruments.quantities import positive

FREQUENCY_CARDS = ("FREQ", "FREQUENC", "FREQUENCY", "RESTFRQ", "RESTFREQ")
WAVELENGTH_CARDS = ("WAVELNTH", "WAVELENG", "WAVELEN", "WAVELENGTH", "RESTWAV")
WIDTH_CARDS = ("FWHM", "BEAMFWHM", "BEAMSIZE")
UNIT_CARDS = ("BUNIT", "UNITS", "UNIT", "SIGUNIT", "ZUNITS", "HISTORY UNITS", "COMMENT UNITS")
METRES_IN = {
    **dict.fromkeys(["um", "µm", "μm", "micron", "micrometer", "micrometre"], 1e-6),
    **dict.fromkeys(["mm", "millimeter", "millimetre"], 1e-3),
    **dict.fromkeys(["m", "meter", "metre"], 1.0),
    **{"cm": 1e-2, "nm": 1e-9, "angstrom": 1e-10},
}
_UNIT_IN_COMMENT = {
    # A rest frequency's comment often says Hz, as the standard does, whatever its value.
    **dict.fromkeys(FREQUENCY_CARDS, r"\b([kMGT]Hz)\b"),
    **dict.fromkeys(WAVELENGTH_CARDS, rf"(?i)\b({'|'.join(METRES_IN)})s?\b"),
    **dict.fromkeys(["BMAJ", "BMIN", *WIDTH_CARDS], r"(?i)\b(deg|arcmin|arcsec)"),
}
# AIPS puts its beam in HISTORY, and SkyView a survey's frequency and unit in COMMENT, and its
# sampler and parent map in HISTORY.
_IN_COMMENTARY = (
    re.compile(r"\b(BMAJ|BMIN|BPA)\s*=\s*([-+]?[\d.]+(?:E[-+]?\d+)?(?: ?ARC(?:MIN|SEC))?)", re.I),
    re.compile(r"^\s*(FREQ)(?:UENCY)?\s*[:=]\s*([\d.]+\s*[KMGT]HZ)", re.I),
    re.compile(r"^\s*(RESAMPLER) used:\s*(\w+)", re.I),
    re.compile(r"^\s*Used (IMAGE):\s*(\S+)", re.I),
    re.compile(r"^\s*(UNITS)\s*[:=]\s*(.*\S)", re.I),
)
_STOKES_NAME = re.compile(r"(?:STOKES[ _-]?)?([QU])(?:[ _-]?(?:STOKES|POL|ML)\w*)?")

_BEAM_AXES = ("BMAJ", "BMIN", "BPA")
# In order of trust, with what `wmf info` calls each.
_BEAM_SOURCES = {
    "BEAMS BMAJ": "BEAMS table",
    **{key: f"card {key}" for key in ("BMAJ", "WMFBEAM", "FWHMPIX")},
    "HISTORY BMAJ": "BMAJ in HISTORY",
    "COMMENT BMAJ": "BMAJ in COMMENT",
}

_BANDPASS_CARD = "WMFBPASS"
FILTERING_CARD = "WMFFILT"
#: True in a HEALPix map of ours that holds the sky at its pixels' centres, and not their means.
POINT_SAMPLED_CARD = "WMFPOINT"


class Fact(NamedTuple):
    """A value and where it came from. Where `value` is None, `source` says why, and what to do."""

    value: Any
    source: str


class BeamInPixels(Fact):
    """A beam whose width was stated in pixels, so that it needs no WCS."""


def states(header: Mapping[str, Any], key: str) -> bool:
    """Return whether a card holds more than a placeholder."""
    return str(header.get(key)).strip() not in ("None", "", "0", "0.0")


def plain_cards(header: Any) -> dict[str, Any]:
    """Return the cards of a FITS header or a ``meta``, with keys in capitals.

    Of a repeated card the last counts. A value in commentary has a key such as "HISTORY BMAJ".
    """
    if isinstance(header, fits.Header):
        return dict(_fits_cards(header))
    if not isinstance(header, Mapping):
        return {}
    cards = {str(key).upper(): value for key, value in header.items()}
    for kind in ("COMMENT", "HISTORY"):
        lines = cards.get(kind, [])
        for line in lines if isinstance(lines, list | tuple) else str(lines).splitlines():
            cards.update(_commentary_cards(kind, str(line)))
    return cards


def _commentary_cards(kind: str, line: str) -> Iterator[tuple[str, str]]:
    for pattern in _IN_COMMENTARY:
        yield from ((f"{kind} {name.upper()}", value) for name, value in pattern.findall(line))


def _fits_cards(header: fits.Header) -> Iterator[tuple[str, Any]]:
    grid: dict[str, Any] = {}
    for card in header.cards:
        try:
            card.verify("silentfix+ignore")
            key, value, comment = card.keyword.upper(), card.value, card.comment
        except (fits.VerifyError, ValueError):
            continue
        if not isinstance(value, str | int | float) or value == "":
            continue
        if key in ("COMMENT", "HISTORY"):
            yield from _commentary_cards(key, str(value))
        # Two such cards that disagree become one value, which no reader accepts.
        if key in ("ORDERING", "COORDSYS") and str(grid.setdefault(key, value))[0] != str(value)[0]:
            value = f"{grid[key]} and {value}"
        # A number from 1e8 on is a frequency in Hz, whatever its comment says.
        if key in _UNIT_IN_COMMENT and not isinstance(value, str) and 0 < value < 1e8:
            unit = re.search(_UNIT_IN_COMMENT[key], comment)
            value = f"{value} {unit[1]}" if unit else value
        yield key, value


def stated_unit(cards: Mapping[str, Any], *first: str) -> Fact | None:
    """Return the unit in the cards named `first`, or in any of the usual ones."""
    key = next((key for key in (*first, *UNIT_CARDS) if states(cards, key)), None)
    return None if key is None else Fact(cards[key], f"card {key}")


def stokes_in_name(name: str) -> str | None:
    """Return "Q" or "U" for a column or an extension such as Q_STOKES, or plain U."""
    match = _STOKES_NAME.fullmatch(name.upper())
    return match[1] if match else None


def stated_stokes(cards: Mapping[str, Any]) -> str | None:
    """Return the Stokes parameter that a card names, unless that is the intensity."""
    stated = (str(cards.get(key)).strip().upper() for key in ("STOKES", "POLTYPE"))
    return next((one for one in stated if one in ("Q", "U", "V", "QU")), None)


def is_weighted(cards: Mapping[str, Any]) -> bool:
    """Return whether a map holds temperature times weight, as spt3g's may."""
    return cards.get("WEIGHTED") in (True, "T")


def stated_beam(header: Mapping[str, Any], pixel: Callable[[], u.Quantity]) -> Fact | None:
    """Return the beam in a header, if it has one. `pixel` gives the side of the map's pixels."""
    widths = {key: f"card {key}" for key in WIDTH_CARDS if _has_unit(header.get(key))}
    for key, source in (_BEAM_SOURCES | widths).items():
        if states(header, key):
            try:
                kind = BeamInPixels if key == "FWHMPIX" else Fact
                return kind(_beam(header, key, pixel), source)
            except (TypeError, ValueError) as error:
                raise InputError(f"its {source} is not a beam ({error})") from None
    return None


def why_no_beam(header: Mapping[str, Any]) -> str:
    """Say why `stated_beam` found none."""
    key = next((key for key in WIDTH_CARDS if states(header, key)), None)
    return f"its card {key} has no unit" if key else "its beam is not stated"


def _has_unit(value: Any) -> bool:
    return any(unit in str(value).lower() for unit in ("deg", "arcmin", "arcsec"))


def _angle(value: Any) -> u.Quantity:
    return u.Quantity(value.lower() if isinstance(value, str) else value, u.deg)


def _beam(header: Mapping[str, Any], key: str, pixel: Callable[[], u.Quantity]) -> Any:
    if key == "FWHMPIX":
        return GaussianBeam(positive(header[key], u.one, key) * pixel())
    if key == "WMFBEAM":
        return beam_from_header({key: header[key]})
    if key in WIDTH_CARDS:
        return beam_from_header({"BMAJ": _angle(header[key])})
    prefix = key.removesuffix("BMAJ")
    stated = [name for name in _BEAM_AXES if prefix + name in header]
    return beam_from_header({name: _angle(header[prefix + name]) for name in stated})


def casa_beam_cards(
    table: NDArray, cards: Mapping[str, Any], channel: int, stokes: int
) -> dict[str, u.Quantity]:
    """Return one plane's row of CASA's ``BEAMS`` table, whose own header is `cards`."""
    names = [name.upper() for name in table.dtype.names or ()]
    columns = {name: table.field(index) for index, name in enumerate(names)}  # type: ignore[attr-defined]
    rows = columns.get("CHAN", np.arange(len(table))) == channel
    rows &= columns.get("POL", stokes) == stokes
    # One row stands for every plane.
    rows |= len(table) == 1
    if "BMAJ" not in names or rows.sum() != 1:
        raise InputError(
            f"its BEAMS table has no one BMAJ for channel {channel}; mend or remove it"
        )
    beam = {}
    for name in set(_BEAM_AXES) & set(names):
        unit = cards.get(f"TUNIT{names.index(name) + 1}", "deg" if name == "BPA" else "arcsec")
        beam[f"BEAMS {name}"] = float(columns[name][rows][0]) * u.Unit(unit.lower())
    return beam


def beam_from_header(header: Mapping[str, Any]) -> Beam:
    """Return the beam in ``BMAJ``, ``BMIN`` and ``BPA``, or else the one in ``WMFBEAM``.

    An ellipse without ``BPA`` has no known direction, and becomes the circle of the same area.
    """
    if "BMAJ" in header:
        return _gaussian_from_cards(header["BMAJ"], header.get("BMIN"), header.get("BPA"))
    if isinstance(header["WMFBEAM"], Beam):
        return header["WMFBEAM"]
    form, *numbers = str(header["WMFBEAM"]).split()
    first, second = np.array(numbers, float).reshape(-1, 2).T
    if form == "gaussians":
        return GaussianSumBeam(first * u.arcmin, second)
    if form == "ellipse":
        return StretchedBeam(first[1:], second[1:], first[0], second[0] * u.deg)
    return TabulatedBeam(first, second)


def _gaussian_from_cards(bmaj: Any, bmin: Any, bpa: Any) -> Beam:
    stated = (bmaj, bmaj if bmin is None else bmin)
    major, minor = (60 * float(u.Quantity(axis, u.deg).value) for axis in stated)
    if min(major, minor) <= 0:
        raise InputError("BMAJ and BMIN must be positive")
    if bpa is None or major == minor:
        return GaussianBeam(_arcmin(np.sqrt(major * minor)))
    angle = u.Quantity(bpa, u.deg)
    if minor > major:
        major, minor, angle = minor, major, angle + 90 * u.deg
    return EllipticalBeam(_arcmin(major), _arcmin(minor), angle)


def _arcmin(value: float) -> u.Quantity:
    """Return a width without the rounding error of its conversion to degrees and back."""
    return float(f"{value:.14g}") * u.arcmin


def band_cards(band: Band, *, angular: bool = True) -> dict[str, Any]:
    """Return a band's name, frequency and bandpass as FITS cards, and its beam if `angular`."""
    cards: dict[str, Any] = {"BAND": band.name}
    if band.bandpass is not None:
        cards[_BANDPASS_CARD] = json.dumps(band.bandpass.describe())
    if band.filtering is not None:
        cards[FILTERING_CARD] = band.filtering.to_text()
    if band.frequency is not None:
        cards |= {"FREQ": band.ghz, "UNITFREQ": "GHz"}
    return cards | band.beam.to_header() if angular else cards


def stated_bandpass(header: Mapping[str, Any]) -> Bandpass | None:
    """Return the bandpass that `band_cards` recorded, if any."""
    if _BANDPASS_CARD not in header:
        return None
    try:
        return Bandpass._from_nodes(**json.loads(header[_BANDPASS_CARD]))
    except (TypeError, ValueError):
        raise InputError(f"its card {_BANDPASS_CARD} is damaged; write the map again") from None


def stated_filtering(header: Mapping[str, Any]) -> Filtering | None:
    """Return the filtering in a map's card, if any."""
    stated = header.get(FILTERING_CARD)
    try:
        return Filtering.from_text(stated) if isinstance(stated, str) else stated
    except (TypeError, ValueError, AttributeError):
        raise InputError(f"its card {FILTERING_CARD} is damaged; write the map again") from None


def observed_mjd(headers: Iterable[Mapping[str, Any]]) -> float | None:
    """Return the mean of the times that some headers state, as an MJD in UTC, or None."""
    stated = {mjd for cards in headers if (mjd := _mid_observation(cards)) is not None}
    return float(np.mean(list(stated))) if stated else None


def _mid_observation(cards: Mapping[str, Any]) -> float | None:
    """Return the mean time of an observation, or the middle of its span, or else its start."""
    start = _mjd(cards, "BEG") or _mjd(cards, "OBS")
    if (mean := _mjd(cards, "AVG")) or not start:
        return mean
    return (start + (_mjd(cards, "END") or start)) / 2


def _mjd(cards: Mapping[str, Any], moment: str) -> float | None:
    keys = (f"MJD-{moment}", f"DATE-{moment}", f"DATE_{moment}")
    if (key := next((key for key in keys if states(cards, key)), None)) is None:
        return None
    scale = str(cards.get("TIMESYS", "UTC")).strip().lower()
    scale = scale if scale in ("tai", "tt", "tdb") else "utc"
    try:
        # Leap seconds are not known for every year, and do not matter here.
        with warnings.catch_warnings(action="ignore"):
            if key.startswith("MJD"):
                return float(Time(float(cards[key]), format="mjd", scale=scale).utc.mjd)
            return float(Time(str(cards[key]).strip(), scale=scale).utc.mjd)
    except ValueError:
        raise InputError(
            f"its {key}, {cards[key]!r}, is not a date such as 2010-07-26; give {option('times')}"
        ) from None
