"""PSF models that photutils can tell apart."""

from itertools import count
from typing import Any

from photutils.psf import ImagePSF

_NUMBERS = count(1)


class _NumberedPSF(ImagePSF):
    def __reduce__(self) -> tuple[Any, ...]:
        return _empty_model, (), self.__dict__


def own_psf_class() -> type[ImagePSF]:
    """Return a subclass of `~photutils.psf.ImagePSF` with a name of its own.

    photutils 3.0 caches the model of a group of sources under the name of the PSF's class. With
    plain ``ImagePSF``, a second band's groups would be fitted with the first band's beam.
    """
    return type(f"ImagePSF{next(_NUMBERS)}", (_NumberedPSF,), {"__module__": __name__})


def _empty_model() -> ImagePSF:
    return object.__new__(own_psf_class())
