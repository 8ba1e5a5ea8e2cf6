"""`Layer`: one band's map as it was found, in a file or in memory, before its pixels are read."""

from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any, NamedTuple

import numpy as np
from astropy.wcs import WCS
from numpy.typing import NDArray

from .pixels import apply_noise, open_holes


class Fact(NamedTuple):
    """A value and where it came from. Where `value` is None, `source` says why, and what to do."""

    value: Any
    source: str


@dataclass(eq=False)
class Layer:
    """One band's map.

    Attributes
    ----------
    label
        What messages call it.
    header
        Its FITS cards or ``meta``, with keys in capitals.
    shape
        (pixels,) for HEALPix, or (ny, nx).
    dtype
        The type of its stored values.
    fill
        Writes the values into its first argument, with NaN under masks, and the noise map into
        the second unless that is None.
    unit
        The unit that it states.
    path
        Its file, or "" in memory.
    place
        Where in the file it is.
    noise
        The power that turns its noise map into a variance, if it has one.
    wcs
        Two-dimensional and celestial, longitude first.
    axis_ghz
        Its frequency on a spectral axis.
    in_cube
        Whether it shares its header and file name with other bands.
    """

    label: str
    header: Mapping[str, Any]
    shape: tuple[int, ...]
    dtype: np.dtype
    fill: Callable[[NDArray, NDArray | None], None]
    _: KW_ONLY
    unit: Fact | None = None
    path: str = ""
    place: str = ""
    noise: Fact | None = None
    wcs: WCS | None = None
    axis_ghz: float | None = None
    in_cube: bool = False

    @property
    def is_healpix(self) -> bool:
        """Whether this is a HEALPix map."""
        return len(self.shape) == 1

    def load_into(self, data: NDArray, variance: NDArray | None, factor: float = 1.0) -> None:
        """Write the map times `factor` into `data` with NaN holes, and its variance likewise."""
        with np.errstate(over="ignore", invalid="ignore"):
            self.fill(data, variance if self.noise else None)
        open_holes(data)
        if variance is not None and self.noise:
            apply_noise(data, variance, self.noise.value)
            variance *= factor**2
        elif variance is not None:
            variance[...] = 1
        if factor != 1:
            data *= factor

    def load(self, dtype: np.dtype, factor: float = 1.0) -> tuple[NDArray, NDArray | None]:
        """Return the map times `factor` on its own grid, and its variance if it has one."""
        data = np.empty(self.shape, dtype)
        variance = np.empty_like(data) if self.noise else None
        self.load_into(data, variance, factor)
        return data, variance
