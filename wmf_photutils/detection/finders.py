"""The photutils finders. They differ only in their rule for the band weights."""

import re
from typing import TypeVar

from .finder_base import FilterFinderBase

_Finder = TypeVar("_Finder", bound=type[FilterFinderBase])


def _with_parameters(finder: _Finder) -> _Finder:
    """Put the shared parameters into a finder's docstring, before its own sections."""
    section = re.compile(r"^ *\w+\n *-{3,}$", re.MULTILINE)
    shared, own = FilterFinderBase.__doc__, finder.__doc__
    if shared and own:
        start, stop = (match.start() for match in section.finditer(shared))
        place = next(section.finditer(own)).start()
        finder.__doc__ = own[:place] + shared[start:stop] + own[place:]
    return finder


@_with_parameters
class WMFStarFinder(FilterFinderBase):
    """The weighted matched filter: the least noisy combination that cancels the CMB, filtered.

    It needs no model of the CMB.

    References
    ----------
    Ramos, Vio & Andreani 2011, A&A 528, A75.

    Examples
    --------
    >>> import astropy.units as u
    >>> import wmf_photutils as wmf
    >>> blank = wmf.simulate_field(seed=0, shape=128, pixel_scale=8 * u.arcmin)
    >>> field = wmf.inject_sources(blank, blank.wcs.pixel_to_world([50], [70]), 10 * u.Jy)
    >>> wmf.WMFStarFinder()(field)["x_centroid"][0].round()
    np.float64(50.0)
    """

    _filter = "WMF"


@_with_parameters
class AutoStarFinder(FilterFinderBase):
    """The deepest filter for the bands: the MMF, with a bank of spectra that suits them.

    One search lists radio sources and, with a band above 130 GHz, dusty galaxies, each once and
    with its ``kind``. Of the possible spectra it keeps those that the measured noise tells apart,
    and records them in ``meta["bank"]``. With ``spectrum="sz"`` it removes the point sources, and
    lists galaxy clusters with ``theta500``, ``y0`` and ``Y500``. It takes no option that sets the
    weights or the noise.

    Examples
    --------
    >>> import astropy.units as u
    >>> import wmf_photutils as wmf
    >>> blank = wmf.simulate_field(seed=0, shape=128, pixel_scale=8 * u.arcmin)
    >>> field = wmf.inject_sources(blank, blank.wcs.pixel_to_world([50], [70]), 10 * u.Jy)
    >>> print(wmf.AutoStarFinder()(field)["kind"][0])
    radio
    """

    _filter = "auto"


@_with_parameters
class UWMFStarFinder(FilterFinderBase):
    """The uniformly weighted filter: the highest band cancels the CMB in the sum of the others.

    Examples
    --------
    >>> import astropy.units as u
    >>> import wmf_photutils as wmf
    >>> blank = wmf.simulate_field(seed=0, shape=128, pixel_scale=8 * u.arcmin)
    >>> field = wmf.inject_sources(blank, blank.wcs.pixel_to_world([50], [70]), 10 * u.Jy)
    >>> wmf.UWMFStarFinder()(field)["x_centroid"][0].round()
    np.float64(50.0)
    """

    _filter = "UWMF"


@_with_parameters
class AMFStarFinder(FilterFinderBase):
    """The matched filter on the plain mean of the bands, with the CMB as noise.

    Examples
    --------
    >>> import astropy.units as u
    >>> import wmf_photutils as wmf
    >>> blank = wmf.simulate_field(seed=0, shape=128, pixel_scale=8 * u.arcmin)
    >>> field = wmf.inject_sources(blank, blank.wcs.pixel_to_world([50], [70]), 10 * u.Jy)
    >>> wmf.AMFStarFinder()(field)["x_centroid"][0].round()
    np.float64(50.0)
    """

    _filter = "AMF"


@_with_parameters
class MMFStarFinder(FilterFinderBase):
    """The multi-frequency matched filter: the optimal linear filter, with the CMB as noise.

    Examples
    --------
    >>> import astropy.units as u
    >>> import wmf_photutils as wmf
    >>> blank = wmf.simulate_field(seed=0, shape=128, pixel_scale=8 * u.arcmin)
    >>> field = wmf.inject_sources(blank, blank.wcs.pixel_to_world([50], [70]), 10 * u.Jy)
    >>> wmf.MMFStarFinder()(field)["x_centroid"][0].round()
    np.float64(50.0)
    """

    _filter = "MMF"


@_with_parameters
class MatchedFilterStarFinder(FilterFinderBase):
    """The matched filter on one 2-D map. A plain array needs only ``fwhm``, in pixels.

    Examples
    --------
    >>> import astropy.units as u
    >>> import wmf_photutils as wmf
    >>> blank = wmf.simulate_field(seed=0, shape=128, pixel_scale=8 * u.arcmin)
    >>> field = wmf.inject_sources(blank, blank.wcs.pixel_to_world([50], [70]), 10 * u.Jy)
    >>> wmf.MatchedFilterStarFinder()(field["K"])["x_centroid"][0].round()
    np.float64(50.0)
    """

    _filter = "MF"
