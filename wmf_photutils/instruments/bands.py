"""A band: a name, a frequency and a beam."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import astropy.units as u
import numpy as np
from numpy.typing import NDArray

from ..errors import InputError
from .beams import Beam
from .quantities import intensity_per_kelvin, positive


@dataclass(frozen=True)
class Band:
    """One frequency channel of an instrument.

    Parameters
    ----------
    name : str
        Short name, used in column names such as ``flux_Ka``.
    frequency : `~astropy.units.Quantity` or None
        Effective frequency. Only a single map may go without one.
    beam : `Beam`
        The beam of the map as it stands, after any smoothing.
    """

    name: str
    frequency: u.Quantity | None
    beam: Beam

    def __post_init__(self) -> None:
        if self.frequency is not None:
            object.__setattr__(self, "frequency", positive(self.frequency, u.GHz, "frequency"))
        if not isinstance(self.beam, Beam):
            raise InputError(f"band {self.name}: beam must be a GaussianBeam or a TabulatedBeam")

    @property
    def ghz(self) -> float:
        """The frequency in GHz, or NaN without one."""
        return np.nan if self.frequency is None else float(self.frequency.value)

    @property
    def _intensity_per_kelvin(self) -> float:
        """The Jy/sr, as the band's maps and band fluxes quote them, in one thermodynamic kelvin."""
        return float(intensity_per_kelvin(self.ghz))

    def _kelvin(self, intensity: Callable[[NDArray], NDArray]) -> float:
        """Return the thermodynamic temperature of an intensity, in Jy/sr as a function of GHz."""
        return float(intensity(np.array([self.ghz]))[0]) / self._intensity_per_kelvin

    @property
    def gain(self) -> u.Quantity:
        """The flux density of a point source per thermodynamic temperature at its peak, Jy/K."""
        return self._intensity_per_kelvin * self.beam.solid_angle.value * u.Jy / u.K

    def describe(self) -> dict[str, Any]:
        """Return the band as plain values, for a table's ``meta``."""
        ghz = None if self.frequency is None else self.ghz
        return {"name": self.name, "frequency_ghz": ghz, **self.beam.describe()}


def frequency_order(bands: Sequence[Band]) -> list[int]:
    """Return the indices that sort `bands` by frequency, refusing a band that stands twice."""
    if len(bands) > 1 and any(band.frequency is None for band in bands):
        raise InputError("every band needs a frequency: give --frequencies or --instrument")
    for one, other in combinations(bands, 2):
        if one.name == other.name or (one.ghz == other.ghz and one.beam == other.beam):
            raise InputError(f"band {one.name} ({one.ghz:g} GHz) is given twice; give it once")
    return sorted(range(len(bands)), key=lambda i: (bands[i].ghz, bands[i].name))


def in_frequency_order(
    bands: Sequence[Band], data: NDArray, variance: NDArray | None
) -> tuple[tuple[Band, ...], NDArray, NDArray | None]:
    """Return bands and their maps sorted by frequency, copying the maps only if need be."""
    order = frequency_order(bands)
    if order != sorted(order):
        data, variance = data[order], None if variance is None else variance[order]
    return tuple(bands[i] for i in order), data, variance


def intensities_per_kelvin(bands: Sequence[Band]) -> NDArray:
    """Return the Jy/sr in one thermodynamic kelvin, as each band's fluxes are quoted."""
    return np.array([band._intensity_per_kelvin for band in bands])


def band_temperatures(bands: Sequence[Band], intensity: Callable[[NDArray], NDArray]) -> NDArray:
    """Return each band's thermodynamic temperature for an intensity, in Jy/sr at given GHz."""
    return np.array([band._kelvin(intensity) for band in bands])


def band_index(bands: Sequence[Band], key: int | str) -> int:
    """Return the position of the band that `key` names or numbers."""
    if not isinstance(key, str):
        return range(len(bands))[key]
    names = [band.name for band in bands]
    if key not in names:
        raise InputError(f"there is no band {key!r}; the bands are {', '.join(names)}")
    return names.index(key)


def equal_beams(bands: Sequence[Band]) -> bool:
    """Return whether all the bands have one beam."""
    return len({band.beam for band in bands}) == 1


def widest_band(bands: Sequence[Band]) -> Band:
    """Return the band with the widest beam."""
    return max(bands, key=lambda band: band.beam.fwhm)


def widest_fwhm(bands: Sequence[Band]) -> u.Quantity:
    """Return the FWHM of the widest beam, an angle."""
    return widest_band(bands).beam.fwhm


def band_limit(bands: Sequence[Band], amplitudes: NDArray, ell_max: float) -> float:
    """Return the multipole beyond which sources of these amplitudes leave no useful signal."""
    strength = np.abs(amplitudes) / np.abs(amplitudes).max(axis=1, keepdims=True)
    # A band in which the source is weak can be cut where its beam is still higher.
    floors = 0.01 / np.maximum(strength.max(axis=0) ** 1.25, 0.04)
    limit = 0.0
    for band, floor in zip(bands, floors, strict=True):
        ell = np.linspace(0, 16 / band.beam.fwhm.to_value(u.rad), 400)
        lowest = np.minimum.accumulate(band.beam.transfer(ell))
        limit = max(limit, float(np.interp(-floor, -lowest, ell)))
    return min(limit, ell_max)
