"""The matched filter as a finder for the bare images that photutils hands over."""

import warnings
from dataclasses import replace
from typing import Any

import astropy.units as u
import numpy as np
from astropy.table import QTable
from numpy.typing import ArrayLike
from photutils.utils import NoDetectionsWarning
from scipy import ndimage

from ..detection.finders import MatchedFilterStarFinder
from ..detection.result import Detection
from ..errors import InputError
from ..maps.flat import MapStack

# What an imperfect fit may leave of a source, as a share of its peak.
_LEFTOVER = 0.015


class ImageFinder(MatchedFilterStarFinder):
    """Finds sources in `image`, one band in Jy per pixel, and in what fits leave of it.

    A source of 1 Jy has a peak of `peak` there, and is `width` pixels wide.
    """

    def __init__(
        self, image: MapStack, width: float, peak: float, threshold: float | None, **options: Any
    ) -> None:
        super().__init__(threshold, **options)
        self._original, self._source_width, self._source_peak = image, width, peak

    def detect(self, data: Any, *, mask: ArrayLike | None = None) -> Detection:
        """Search an array on the grid of the original image."""
        if np.shape(data) != self._original.shape:
            raise InputError(f"this finder is for its bridge's image, of {self._original.shape}")
        if isinstance(data, u.Quantity) and not data.unit.is_equivalent(u.Jy):
            raise InputError("this finder is for its bridge's data, which are in Jy")
        values = u.Quantity(data, u.Jy).value
        return super().detect(replace(self._original, data=values[None]), mask=mask)

    def find_stars(self, data: Any, *, mask: ArrayLike | None = None) -> QTable | None:
        """Return the sources, without what an imperfect fit left behind in a residual."""
        sources = self.detect(data, mask=mask).sources
        model = np.nan_to_num(self._original.data[0] - u.Quantity(data, u.Jy).value)
        model = np.abs(model - np.median(model))
        nearby = ndimage.maximum_filter(model, 2 * int(2 * self._source_width) + 1)
        where = [sources["y_centroid"], sources["x_centroid"]]
        leftover = ndimage.map_coordinates(
            model + _LEFTOVER * nearby, where, order=1, mode="nearest"
        )
        new = sources["flux"].value * self._source_peak > leftover
        if new.any():
            return sources[new]
        warnings.warn("No sources were found.", NoDetectionsWarning, stacklevel=2)
        return None
