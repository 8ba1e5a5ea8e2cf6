"""The beam that a header states."""

from collections.abc import Callable, Mapping
from typing import Any

import astropy.units as u
import numpy as np
from numpy.typing import NDArray

from ..errors import InputError
from ..instruments.beams import Beam, StretchedBeam, TabulatedBeam
from ..instruments.gaussian_beams import EllipticalBeam, GaussianBeam, GaussianSumBeam
from ..instruments.quantities import positive
from .cards import WIDTH_CARDS, states
from .layers import Fact

_AXES = ("BMAJ", "BMIN", "BPA")
# In order of trust, with what `wmf info` calls each.
_PLACES = {
    "BEAMS BMAJ": "BEAMS table",
    **{key: f"card {key}" for key in ("BMAJ", "WMFBEAM", "FWHMPIX")},
    "HISTORY BMAJ": "BMAJ in HISTORY",
    "COMMENT BMAJ": "BMAJ in COMMENT",
}


def stated_beam(header: Mapping[str, Any], pixel: Callable[[], u.Quantity]) -> Fact | None:
    """Return the beam in a header, if it has one. `pixel` gives the side of the map's pixels."""
    widths = {key: f"card {key}" for key in WIDTH_CARDS if _has_unit(header.get(key))}
    for key, source in (_PLACES | widths).items():
        if states(header, key):
            try:
                return Fact(_beam(header, key, pixel), source)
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
    stated = [name for name in _AXES if prefix + name in header]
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
    for name in set(_AXES) & set(names):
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
