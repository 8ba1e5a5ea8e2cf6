"""A source's profile as a PSF model of photutils."""

from itertools import count
from typing import Any

import numpy as np
from numpy.typing import NDArray
from photutils.psf import ImagePSF

from ..filters.radial import half_maximum_width

_SAMPLES_PER_FWHM = 16
_NUMBERS = count(1)


def sampled_psf(radii: NDArray, profile: NDArray, metric: NDArray) -> ImagePSF:
    """Return a radial profile on pixels, whose offsets the 2 × 2 `metric` turns into radians."""
    narrowest = half_maximum_width(radii, profile) / np.linalg.norm(metric, 2)
    oversampling = int(np.ceil(_SAMPLES_PER_FWHM / narrowest))
    halves = radii[-1] * np.linalg.norm(np.linalg.inv(metric), axis=1) * oversampling
    x, y = (np.arange(-int(half), int(half) + 1) / oversampling for half in halves)
    distance = np.hypot(*(row[0] * x + row[1] * y[:, None] for row in metric))
    image = np.interp(distance, radii, profile, right=0)
    return _own_class()(image, oversampling=oversampling)


class _NumberedPSF(ImagePSF):
    def __reduce__(self) -> tuple[Any, ...]:
        return _empty_model, (), self.__dict__


def _own_class() -> type[ImagePSF]:
    """Return a subclass of `~photutils.psf.ImagePSF` with a name of its own.

    photutils 3.0 caches the model of a group of sources under the name of the PSF's class. With
    plain ``ImagePSF``, a second band's groups would be fitted with the first band's beam.
    """
    return type(f"ImagePSF{next(_NUMBERS)}", (_NumberedPSF,), {"__module__": __name__})


def _empty_model() -> ImagePSF:
    return object.__new__(_own_class())
