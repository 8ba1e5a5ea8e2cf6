"""The photutils finders. They differ only in their rule for the band weights."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import astropy.units as u
import numpy as np
from astropy.table import QTable
from numpy.typing import ArrayLike, NDArray
from photutils.detection import StarFinderBase
from photutils.utils import NoDetectionsWarning

from ..errors import InputError
from ..instruments.quantities import positive
from ..instruments.spectra import PowerLaw, Spectrum, as_spectrum
from ..maps.flat import MapStack
from ..maps.healpix import HealpixStack
from .result import Detection
from .settings import CANCELLING, Settings
from .thresholds import Threshold


class FilterFinderBase(StarFinderBase):
    """The options and methods that all five finders share.

    Give at most one of the five thresholds. Fluxes are in Jy where units, frequencies and angles
    are known. Otherwise they are sums over pixels, in the maps' own unit.

    Parameters
    ----------
    threshold : float, optional
        The least S/N. It is 5 if no threshold is given.
    percentile : float, optional
        The paper's threshold: a percentile of the filtered map, such as 98. It finds peaks in
        pure noise too.
    clipped_sigma : float, optional
        The paper's other threshold: a multiple of the filtered map's clipped standard deviation.
    false_alarm_prob : float, optional
        The largest chance that a noise peak is as high as a listed one.
    fdr : float, optional
        The false discovery rate: the share of the rows that may be noise.
    spectral_index : float or sequence of float, optional
        α of the sources' flux density S ∝ ν^α, by default 0. Several make a bank, and each source
        takes the best.
    spectrum : `Spectrum` or sequence of `Spectrum`, optional
        Any other source spectrum, or a bank with similar ones next to each other.
    reference_frequency : `~astropy.units.Quantity`, optional
        Where ``flux`` is quoted, by default the lowest band.
    instrument, frequencies, fwhm, beams, pixel_scale : optional
        What the maps do not say themselves; see `MapStack.from_maps`.
    per_scale : bool, optional
        Solve for weights at each angular scale, with each band's own beam. This is the default
        of the WMF and MMF. False gives the paper's one set of weights, on maps smoothed to the
        widest beam.
    noise : {"estimate", "white"}, optional
        Measure the noise's spectrum from the maps, or take it as white, which filters with the
        beam alone. With "white" and a `covariance`, nothing is measured.
    covariance : `~astropy.units.Quantity`, optional
        The instrument noise's covariance between bands in one pixel, in K², in the order of
        `frequencies` or else of rising frequency. By default it is estimated.
    cmb_spectrum : `~astropy.units.Quantity`, optional
        For filters that keep the CMB: its C_ℓ from ℓ = 0, in K², without the beam. By default it
        is estimated with the rest of the noise.
    null : sequence of `Spectrum` or str, optional
        Further spectra to cancel exactly: "synchrotron", "free-free", "dust", "sz" or any
        `Spectrum`. Each uses up one band, and raises the noise.
    suppress : dict, optional
        Spectra as for `null`, each with the factor by which to lessen its leakage at each
        scale.
    min_separation : float or `~astropy.units.Quantity`, optional
        Drop a source that is nearer than this to a stronger one, in pixels or as an angle.
    exclude_border : bool, optional
        Drop sources within one FWHM of the edge.
    n_brightest : int, optional
        Keep only this many, by S/N.
    xycoords : array_like, optional
        Rows of (x, y) at which to measure, in this order and whatever the threshold. A clear
        source close to a position lends it its fitted centre, and ``false_alarm_prob`` is that
        of a known position. Faint sources count as noise here; to stack them, use
        `measure_fluxes`.
    """

    _filter: ClassVar[str]

    def __init__(
        self,
        threshold: float | None = None,
        *,
        percentile: float | None = None,
        clipped_sigma: float | None = None,
        false_alarm_prob: float | None = None,
        fdr: float | None = None,
        spectral_index: float | Sequence[float] | None = None,
        spectrum: Spectrum | Sequence[Spectrum] | None = None,
        reference_frequency: u.Quantity | None = None,
        instrument: Any = None,
        frequencies: u.Quantity | None = None,
        fwhm: u.Quantity | float | None = None,
        beams: Any = None,
        pixel_scale: u.Quantity | None = None,
        per_scale: bool | None = None,
        noise: str = "estimate",
        covariance: ArrayLike | None = None,
        cmb_spectrum: ArrayLike | None = None,
        null: Sequence[Spectrum | str] = (),
        suppress: Mapping[Spectrum | str, float] | None = None,
        min_separation: u.Quantity | float | None = None,
        exclude_border: bool = False,
        n_brightest: int | None = None,
        xycoords: ArrayLike | None = None,
    ) -> None:
        self._map_options = {
            "instrument": instrument,
            "frequencies": frequencies,
            "fwhm": fwhm,
            "beams": beams,
            "pixel_scale": pixel_scale,
        }
        if reference_frequency is not None:
            reference_frequency = positive(reference_frequency, u.GHz, "reference_frequency")
        fixed = self._filter in ("UWMF", "AMF")
        self._settings = settings = Settings(
            self._filter,
            Threshold.choose(
                threshold=threshold,
                percentile=percentile,
                clipped_sigma=clipped_sigma,
                false_alarm_prob=false_alarm_prob,
                fdr=fdr,
            ),
            spectra=_bank(spectral_index, spectrum),
            reference_frequency=reference_frequency,
            per_scale=not fixed and per_scale is not False,
            noise=noise,
            covariance=_by_frequency(covariance, frequencies),
            cmb_spectrum=cmb_spectrum,
            null=tuple(as_spectrum(item) for item in _listed(null)),
            suppress=tuple((as_spectrum(key), float(f)) for key, f in (suppress or {}).items()),
            min_separation=min_separation,
            exclude_border=exclude_border,
            n_brightest=n_brightest,
            xycoords=None if xycoords is None else np.asarray(xycoords, float),
        )
        if (fixed and per_scale) or ((fixed or self._filter == "MF") and (null or suppress)):
            raise InputError(
                f"the {self._filter}'s weights are fixed; per_scale, null and suppress need the "
                "WMF or MMF"
            )
        _check_noise(settings)
        _check_shared_options(settings)

    def detect(self, data: Any, *, mask: ArrayLike | None = None) -> Detection:
        """Search the maps, and return the sources with the combined, filtered and S/N maps.

        Parameters
        ----------
        data : `MapStack`, list of `~astropy.nddata.NDData`, or a cube
            The maps, in any form that `MapStack.from_maps` takes.
        mask : array_like of bool, optional
            True for pixels to ignore, beside those that the maps mask themselves.

        Returns
        -------
        `Detection`
        """
        if isinstance(data, HealpixStack):
            raise InputError("a finder takes flat maps: pass a cutout, or use search_sky")
        maps = MapStack.from_maps(data, **self._map_options)
        return Detection(maps if mask is None else maps.masked(mask), self._settings)

    def find_stars(self, data: Any, *, mask: ArrayLike | None = None) -> QTable | None:
        """Return the source table; the arguments are those of `detect`.

        Returns
        -------
        `~astropy.table.QTable` or None
            Strongest source first. With no sources, `~photutils.utils.NoDetectionsWarning` is
            issued and None is returned.
        """
        return table_or_none(self.detect(data, mask=mask).sources)

    def __repr__(self) -> str:
        threshold = self._settings.threshold
        return f"<{type(self).__name__}: {threshold.kind}={threshold.value:g}>"


class WMFStarFinder(FilterFinderBase):
    """The weighted matched filter: the quietest combination that cancels the CMB, filtered.

    It needs no model of the CMB. The options are those of `FilterFinderBase`.

    References
    ----------
    Ramos, Vio & Andreani 2011, A&A 528, A75.
    """

    _filter = "WMF"


class UWMFStarFinder(FilterFinderBase):
    """The uniformly weighted filter: the highest band cancels the CMB in the sum of the others.

    The options are those of `FilterFinderBase`.
    """

    _filter = "UWMF"


class AMFStarFinder(FilterFinderBase):
    """The matched filter on the plain mean of the bands, with the CMB as noise.

    The options are those of `FilterFinderBase`.
    """

    _filter = "AMF"


class MMFStarFinder(FilterFinderBase):
    """The multi-frequency matched filter: the optimal linear filter, with the CMB as noise.

    The options are those of `FilterFinderBase`.
    """

    _filter = "MMF"


class MatchedFilterStarFinder(FilterFinderBase):
    """The matched filter on one 2-D map.

    The options are those of `FilterFinderBase`. A plain array needs only ``fwhm``, in pixels.
    """

    _filter = "MF"


def table_or_none(sources: QTable) -> QTable | None:
    """Return `sources`, or warn and return None if it is empty, as photutils requires."""
    if len(sources):
        return sources
    warnings.warn("No sources were found.", NoDetectionsWarning, stacklevel=4)
    return None


def _listed(items: Any) -> list[Any]:
    return [items] if isinstance(items, str | Spectrum) else list(items)


def _bank(spectral_index: Any, spectrum: Any) -> tuple[Spectrum, ...]:
    if spectrum is None:
        indices = np.unique(np.asarray(0 if spectral_index is None else spectral_index, float))
        bank: tuple[Spectrum, ...] = tuple(PowerLaw(float(index)) for index in indices)
    elif spectral_index is None:
        bank = tuple(as_spectrum(item) for item in _listed(spectrum))
    else:
        raise InputError("give spectral_index or spectrum, not both")
    if not bank:
        raise InputError("the bank of spectra is empty; give at least one")
    return bank


def _by_frequency(covariance: Any, frequencies: u.Quantity | None) -> NDArray | None:
    if covariance is None:
        return None
    covariance = np.asanyarray(covariance)
    if frequencies is None or covariance.shape != (np.size(frequencies),) * 2:
        return covariance
    order = np.argsort(positive(frequencies, u.GHz, "frequencies").ravel())
    return covariance[np.ix_(order, order)]


def _check_noise(settings: Settings) -> None:
    if settings.noise not in ("estimate", "white"):
        raise InputError(f"noise must be 'estimate' or 'white', got {settings.noise!r}")
    if any(not 1 <= factor < np.inf for _, factor in settings.suppress):
        raise InputError("each factor in suppress must be at least 1; use null to cancel")
    if settings.cmb_spectrum is not None:
        c_ell = np.asarray(settings.cmb_spectrum, float)
        if settings.filter in CANCELLING:
            raise InputError(f"the {settings.filter} cancels the CMB, and takes no cmb_spectrum")
        if c_ell.ndim != 1 or len(c_ell) < 3 or not np.all(np.isfinite(c_ell) & (c_ell >= 0)):
            raise InputError("cmb_spectrum must list a finite C_ell >= 0 for ell = 0, 1, 2, ...")
    elif settings.filter in ("MMF", "AMF") and settings.covariance is not None:
        raise InputError(f"the {settings.filter} keeps the CMB: give cmb_spectrum with covariance")


def _check_shared_options(settings: Settings) -> None:
    count, xycoords = settings.n_brightest, settings.xycoords
    if count is not None and not (isinstance(count, int | np.integer) and count > 0):
        raise InputError(f"n_brightest must be a positive integer, got {count!r}")
    if xycoords is not None and (xycoords.shape[1:] != (2,) or not np.isfinite(xycoords).all()):
        raise InputError("xycoords must be finite rows of (x, y)")
    if xycoords is not None and len(settings.spectra) > 1:
        raise InputError("at xycoords a bank would pick what suits the noise; give one spectrum")
    if settings.min_separation is not None:
        separation = u.Quantity(settings.min_separation)
        if not (separation.unit.is_equivalent((u.one, u.pix, u.rad)) and separation.value >= 0):
            raise InputError("min_separation must be pixels or an angle, and not negative")
