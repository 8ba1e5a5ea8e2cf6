"""The options that settle what maps do not say, checked once and shared out among the maps."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import astropy.units as u
import numpy as np

from ..errors import InputError
from ..frames import parse_frame, parse_ordering
from ..instruments.beams import Beam, GaussianBeam
from ..instruments.instrument import Instrument
from ..instruments.quantities import positive
from ..instruments.units import MapUnit, parse_unit

# Above the far infrared, and below the microwaves in MHz.
_HIGHEST_GHZ = 10_000


@dataclass(frozen=True)
class Given:
    """What the user said about one map. A `beam` that is a number is a FWHM in pixels."""

    instruments: tuple[Instrument, ...] = ()
    ghz: float | None = None
    beam: Beam | float | None = None
    unit: MapUnit | None = None
    frame: str | None = None
    ordering: str | None = None


def share_out(
    count: int,
    *,
    instrument: Any = None,
    frequencies: Any = None,
    fwhm: Any = None,
    beams: Any = None,
    unit: Any = None,
    frame: Any = None,
    ordering: Any = None,
) -> list[Given]:
    """Return the options of each of `count` maps."""
    if fwhm is not None and beams is not None:
        raise InputError("give --fwhm or --beams, not both")

    def each(name: str, value: Any, parse: Callable[[Any], Any]) -> list[Any]:
        items = [None if item is None else parse(item) for item in _listed(value)]
        if len(items) == 1 and (name != "frequencies" or value is None):
            return items * count
        if len(items) != count:
            raise InputError(
                f"--{name} has {len(items)} value{'s' * (len(items) != 1)} for {count} "
                f"map{'s' * (count != 1)}; give one for each map, in the same order"
            )
        return items

    instruments = tuple(
        dict.fromkeys(Instrument.load(one) for one in _listed(instrument) if one is not None)
    )
    columns = (
        each("frequencies", frequencies, _frequency),
        each("beams", beams, _beam) if fwhm is None else each("fwhm", fwhm, _width),
        each("unit", unit, parse_unit),
        each("frame", frame, parse_frame),
        each("ordering", ordering, parse_ordering),
    )
    return [Given(instruments, *row) for row in zip(*columns, strict=True)]


def _listed(value: Any) -> list[Any]:
    several = isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim)
    return list(value) if several else [value]


def one_number(value: Any, unit: u.UnitBase, name: str) -> float:
    """Return one positive value in `unit`."""
    quantity = positive(value, unit, name)
    if not quantity.isscalar:
        raise InputError(f"{name} must be one value for each map, got {value!r}")
    return float(quantity.value)


def _frequency(value: Any) -> float:
    ghz = one_number(value, u.GHz, "frequencies")
    if ghz > _HIGHEST_GHZ:
        raise InputError(f"--frequencies is in GHz, and {ghz:g} is too high; is it in Hz or MHz?")
    return ghz


def _width(value: Any) -> Beam | float:
    unit = getattr(value, "unit", u.one)
    if unit in (u.one, u.pix) and not isinstance(value, str):
        return one_number(value, unit, "fwhm")
    return GaussianBeam(value)


def _beam(value: Any) -> Beam:
    if isinstance(value, Beam):
        return value
    if not isinstance(value, str | os.PathLike):
        raise InputError(f"beams takes Beam objects or files of b_ell, got {value!r}; or give fwhm")
    from ..instruments.beam_files import read_beam

    return read_beam(value)
