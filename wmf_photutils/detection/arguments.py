"""From a finder's arguments to its `Settings`, or to an error that names the bad one."""

from collections.abc import Mapping
from typing import Any

import astropy.units as u
import numpy as np
from numpy.typing import NDArray

from ..errors import InputError, option
from ..instruments.profiles import Profile
from ..instruments.quantities import positive
from ..instruments.spectra import PowerLaw, Spectrum, as_spectrum
from .settings import CANCELLING, Settings
from .thresholds import THRESHOLD_ARGUMENTS, Threshold

#: The arguments that describe the maps.
MAP_OPTIONS = ("instrument", "frequencies", "fwhm", "beams", "pixel_scale", "parent_nside")
#: Sets of arguments of which at most one may be given.
MUTUALLY_EXCLUSIVE = (THRESHOLD_ARGUMENTS, ("spectral_index", "spectrum"))
_AS_GIVEN = (
    "noise",
    "cmb_spectrum",
    "min_separation",
    "exclude_border",
    "n_brightest",
    "keep_broad",
    "with_clusters",
)


def checked_settings(name: str, given: Mapping[str, Any]) -> Settings:
    """Return the settings of the filter `name`, from the arguments of `FilterFinderBase`."""
    fixed = name in ("UWMF", "AMF")
    reference, xycoords = given["reference_frequency"], given["xycoords"]
    if given["correct_beam"] not in (None, True, False):
        raise InputError(f"correct_beam must be True, False or None, got {given['correct_beam']!r}")
    if reference is not None:
        reference = positive(reference, u.GHz, "reference_frequency")
    suppress = given["suppress"] or {}
    settings = Settings(
        name,
        Threshold.choose(**{kind: given[kind] for kind in THRESHOLD_ARGUMENTS}),
        spectra=_bank(given["spectral_index"], given["spectrum"]),
        any_spectrum=given["spectral_index"] is None and given["spectrum"] is None,
        profiles=_profiles(given["profile"]),
        reference_frequency=reference,
        per_scale=not fixed and given["per_scale"] is not False,
        covariance=_by_frequency(given["covariance"], given["frequencies"]),
        null=tuple(as_spectrum(item) for item in _listed(given["null"])),
        suppress=tuple((as_spectrum(key), float(factor)) for key, factor in suppress.items()),
        xycoords=None if xycoords is None else np.asarray(xycoords, float),
        correct_beam=None if given["correct_beam"] is None else bool(given["correct_beam"]),
        **{key: given[key] for key in _AS_GIVEN},
    )
    cancels_more = settings.null or settings.suppress
    if (fixed and given["per_scale"]) or ((fixed or name == "MF") and cancels_more):
        raise InputError(
            f"the {name}'s weights are fixed; per_scale, null and suppress need the WMF or MMF"
        )
    _check_noise(settings)
    _check_shared_options(settings)
    seeks_anything = name == "auto" and settings.any_spectrum and not settings.profiles
    if settings.with_clusters and not seeks_anything:
        raise InputError(
            f"{option('with_clusters')} lists every kind of source, so it needs the automatic "
            "filter, with no spectrum or profile"
        )
    if name == "auto":
        _check_automatic(settings)
    return settings


def _profiles(given: Any) -> tuple[Profile, ...]:
    if given is None:
        return ()
    profiles = list(given) if isinstance(given, list | tuple) else [given]
    if not profiles or not all(isinstance(profile, Profile) for profile in profiles):
        raise InputError("profile must be a Profile, such as a GaussianProfile, or a list of them")
    return tuple(sorted(profiles, key=lambda profile: profile.size))


def _check_automatic(settings: Settings) -> None:
    if settings.threshold.kind in ("percentile", "clipped_sigma"):
        raise InputError(
            f"{settings.threshold.kind} cuts one filtered map, and the automatic filter has "
            "several; give another threshold, or use the MMF"
        )
    stated_noise = settings.covariance is not None or settings.cmb_spectrum is not None
    weights = settings.null or settings.suppress or not settings.per_scale
    if stated_noise or weights or settings.noise != "estimate" or settings.xycoords is not None:
        raise InputError(
            "the automatic filter chooses its own weights and noise, in a blind search; for "
            "per_scale, null, suppress, noise, covariance, cmb_spectrum or xycoords use the MMF"
        )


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
    if xycoords is not None and max(len(settings.spectra), len(settings.profiles)) > 1:
        raise InputError(
            "at xycoords a bank would pick what suits the noise; give one spectrum and profile"
        )
    if settings.min_separation is not None:
        separation = u.Quantity(settings.min_separation)
        if not (separation.unit.is_equivalent((u.one, u.pix, u.rad)) and separation.value >= 0):
            raise InputError("min_separation must be pixels or an angle, and not negative")
