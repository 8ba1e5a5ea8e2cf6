"""`Layer`: one band's map as it was found, in a file or in memory, before its pixels are read."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import numpy as np
from astropy.utils.exceptions import AstropyUserWarning
from astropy.wcs import WCS
from numpy.typing import NDArray

from ..errors import InputError, as_written
from ..memory import pieces
from .cards import POINT_SAMPLED_CARD, Fact
from .holes import (
    apply_noise,
    blank_marked_holes,
    blank_value,
    blank_zeros,
    is_customary,
    sample_of,
    stated_fill_values,
    unstated_fill_value,
)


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
    location
        Where in the file it is.
    noise
        The power that turns its noise map into a variance, if it has one.
    weighted
        Whether its values are multiplied by its noise map, an inverse variance.
    wcs
        Two-dimensional and celestial, longitude first.
    axis_ghz
        Its frequency on a spectral axis.
    in_cube
        Whether it shares its header and file name with other bands.
    container
        What messages call the file or object that holds it.
    maybe_stokes
        "T", "Q" or "U" if it is one of three planes that could be these, or bands.
    stokes
        The Stokes parameter that it is known to hold.
    channel
        Which band of its container it is. A band's I, Q and U share this.
    on_stokes_axis
        Whether it is a plane of a Stokes axis.
    correlation
        For Q, gives the correlation coefficient of each pixel's noise in Q and in U.
    read_warnings
        Warnings on what its container holds beside it, to be given when it is read.
    """

    label: str
    header: Mapping[str, Any]
    shape: tuple[int, ...]
    dtype: np.dtype
    fill: Callable[[NDArray, NDArray | None], None]
    _: KW_ONLY
    unit: Fact | None = None
    path: str = ""
    location: str = ""
    noise: Fact | None = None
    weighted: bool = False
    wcs: WCS | None = None
    axis_ghz: float | None = None
    in_cube: bool = False
    container: str = ""
    maybe_stokes: str | None = None
    stokes: str = "I"
    channel: tuple[int, int] = (0, 0)
    on_stokes_axis: bool = False
    correlation: Callable[[], NDArray] | None = None
    read_warnings: tuple[str, ...] = ()

    @property
    def is_healpix(self) -> bool:
        """Whether this is a HEALPix map."""
        return len(self.shape) == 1

    @property
    def has_pixel_window(self) -> bool:
        """Whether a HEALPix map holds the mean over each pixel, as all but some simulations do."""
        return not self.header.get(POINT_SAMPLED_CARD)

    def warn(self, message: str) -> None:
        """Issue a warning about this map."""
        warnings.warn(f"{self.label}: {message}", AstropyUserWarning, stacklevel=2)

    def load_into(
        self, data: NDArray, variance: NDArray | None, factor: float = 1.0, *, keep_zeros: bool
    ) -> None:
        """Write the map times `factor` into `data` with NaN holes, and its variance likewise."""
        noise = variance if self.noise else None
        as_given = keep_zeros or self.header.get("WMFSTACK")
        for message in self.read_warnings:
            self.warn(message)
        with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
            self.fill(data, noise)
            blank_marked_holes(data)
            for fill in stated_fill_values(self.header):
                blank_value(data, fill)
            if self.weighted:
                self._remove_weight(data, noise)
        if noise is not None and self.noise:
            self._check_noise(noise, self.noise.source)
            apply_noise(data, noise, self.noise.value)
            for part in pieces(noise):
                part *= factor**2
        elif variance is not None:
            for part in pieces(variance):
                part[:] = 1
        if not as_given:
            self._blank_unobserved(data)
        if factor != 1:
            for part in pieces(data):
                part *= factor

    def _remove_weight(self, data: NDArray, weight: NDArray | None) -> None:
        if weight is None or not self.noise or self.noise.value != -1:
            raise InputError(
                "it is temperature times weight (card WEIGHTED), and the TT weight is missing; "
                "save the weight with it, or save it unweighted"
            )
        for part, weights in zip(pieces(data), pieces(weight), strict=True):
            part /= weights
        blank_marked_holes(data)

    def _check_noise(self, noise: NDArray, source: str) -> None:
        """Pass over a map of the noise itself, such as a jackknife, and blank any fill value."""
        sample = np.unique(sample_of(noise))
        # Noise itself is negative half of the time, and a noise level only where it marks a hole.
        if np.count_nonzero(sample < 0) > max(len(sample) / 4, 10):
            self.warn(f"its {source} is often negative, so it is no noise level, and is not used")
            noise[...] = np.nan
        elif len(sample) > 2:
            # Real noise levels span far less than fifteen powers of ten.
            high = float(np.fmax.reduce(noise, axis=None))
            if is_customary(high) and high > 1e15 * abs(float(np.median(sample))):
                blank_value(noise, high)

    def _blank_unobserved(self, data: NDArray) -> None:
        def report(count: int, what: str) -> None:
            keep = as_written("keep_zeros=True in read_maps or MapStack.from_maps", "--keep-zeros")
            self.warn(
                f"{100 * count / data.size:.3g} % of its pixels are exactly {what}, and are taken "
                f"as not observed; if they are data, give {keep}"
            )

        with np.errstate(over="ignore", invalid="ignore"):
            while (fill := unstated_fill_value(data)) is not None:
                report(blank_value(data, fill), f"{fill:g}")
        if count := blank_zeros(data):
            report(count, "zero")


def as_intensity(layer: Layer) -> Layer:
    """Return a layer that is read as the intensity, with a warning if it is known not to be."""
    if layer.stokes == "I":
        return layer
    message = (
        f"it holds Stokes {layer.stokes}, and is read as if it were the intensity; for "
        "polarisation, use measure_polarisation or wmf measure --polarisation"
    )
    return replace(layer, read_warnings=(*layer.read_warnings, message))
