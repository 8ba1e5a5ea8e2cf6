"""What a finder seeks: spectra times profiles, and the banks that `AutoStarFinder` starts from."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import astropy.units as u
import numpy as np
from numpy.typing import NDArray

from ..instruments.bands import Band
from ..instruments.profiles import ClusterProfile, GaussianProfile, Profile
from ..instruments.spectra import ModifiedBlackBody, PowerLaw, Spectrum, ThermalSZ

#: The kinds of source, in the order of their codes in a survey's tiles.
KINDS = ("", "radio", "dusty", "cluster")
#: Below this, dusty galaxies are too faint for any survey.
DUST_SHOWS_GHZ = 130
# GHz. Above this, most sources are dusty.
_DUST_LEADS = 300
# Bright radio sources are flat up to this frequency (Planck Collaboration 2011, A&A 536, A13), and
# have about the index of optically thin synchrotron above it (Gralla et al. 2020, ApJ 893, 104).
_BREAK_GHZ, _STEEPENED = 70.0, -0.7
_RADIO = tuple(PowerLaw(index) for index in (-1.2, -0.9, -0.6, -0.3, 0.0, 0.3, 0.6))
# The coldest stands for a redshifted galaxy.
_DUSTY = tuple(ModifiedBlackBody(1.7, kelvin * u.K) for kelvin in (10, 14, 20, 35))
# The scatter of real indices, of their change for each e-fold in frequency, and of their break.
_INDEX_SPREAD, _CURVATURE_SPREAD, _BREAK_SPREAD = 0.4, 0.1, 0.4
# The share by which calibration moves a single band.
_CALIBRATION = 0.01
# θ500 in FWHM of the middle band's beam. Neighbouring sizes correlate by about 0.99.
_CLUSTER_SIZES = 0.5 * 1.55 ** np.arange(8)
_WIDEST_STEP = 1.45


@dataclass(frozen=True, eq=False)
class Target:
    """One entry of a bank.

    Attributes
    ----------
    spectrum, profile
        Its spectrum, and its shape if it is no point.
    kind
        One of `KINDS`.
    listed
        False for a source that is only removed.
    optional
        Whether a similar one may stand in for it.
    """

    spectrum: Spectrum
    profile: Profile | None = None
    kind: str = ""
    listed: bool = True
    optional: bool = False

    def describe(self) -> dict[str, Any]:
        """Return the target as plain values, for a table's ``meta``."""
        return {
            "kind": self.kind,
            "spectrum": repr(self.spectrum),
            "size_arcmin": self.profile and float(self.profile.size.to_value(u.arcmin)),
            "listed": self.listed,
        }


def point_kinds(bands: Sequence[Band]) -> list[str]:
    """Return the kinds of point source that the bands can see, the commonest first."""
    if not bands[-1].ghz > DUST_SHOWS_GHZ:
        return ["radio"]
    kinds = ["dusty", "radio"] if bands[0].ghz > _DUST_LEADS else ["radio", "dusty"]
    return kinds[: len(bands)]


def typical_spectrum(kind: str, bands: Sequence[Band]) -> Spectrum:
    """Return the spectrum about which the sources of a kind scatter, from the lowest band up."""
    if kind == "dusty":
        return ModifiedBlackBody(1.7, 20 * u.K)
    return PowerLaw(_STEEPENED if bands[0].ghz > _BREAK_GHZ else 0.0)


def spectral_departures(bands: Sequence[Band], reference_ghz: float) -> NDArray:
    """Return the rms changes of ln S (band, way) in which real spectra leave the typical one.

    The ways are an index, a curvature, the steepening above the break, and each band alone.
    """
    ghz = np.array([band.ghz for band in bands])
    log_frequency = np.log(ghz / reference_ghz)
    above_break = np.log(np.maximum(ghz, _BREAK_GHZ) / max(reference_ghz, _BREAK_GHZ))
    above_break *= ghz[0] < _BREAK_GHZ
    return np.column_stack(
        [
            _INDEX_SPREAD * log_frequency,
            _CURVATURE_SPREAD * log_frequency**2 / 2,
            _BREAK_SPREAD * above_break,
            _CALIBRATION * np.diag(log_frequency != 0),
        ]
    )


def filled_in(profiles: Sequence[Profile]) -> list[Profile]:
    """Return a bank of Gaussians or clusters with enough sizes between its own to interpolate."""
    filled = list(profiles[:1])
    for small, large in pairwise(profiles):
        if type(small) is type(large) and isinstance(large, GaussianProfile | ClusterProfile):
            steps = int(np.ceil(np.log(float(large.size / small.size)) / np.log(_WIDEST_STEP)))
            filled += map(type(large), np.geomspace(small.size, large.size, steps + 1)[1:-1])
        filled.append(large)
    return filled


def automatic_targets(
    bands: Sequence[Band], spectra: Sequence[Spectrum], profiles: Sequence[Profile]
) -> list[Target]:
    """Return every kind of point source, and what the user asked for.

    With stated `spectra`, only those are listed. Clusters and other extended sources are sought
    with the point sources removed.
    """
    is_sz = [isinstance(spectrum, ThermalSZ) for spectrum in spectra]
    if not profiles and any(is_sz):
        fwhm = bands[len(bands) // 2].beam.fwhm
        profiles = [ClusterProfile(size * fwhm) for size in _CLUSTER_SIZES]
    if spectra and not profiles:
        return [Target(spectrum) for spectrum in spectra]
    points = [
        Target(spectrum, kind=kind, listed=not profiles, optional=True)
        for kind in point_kinds(bands)
        for spectrum in (_RADIO if kind == "radio" else _DUSTY)
    ]
    extended = [
        Target(spectrum, profile, "cluster" if isinstance(spectrum, ThermalSZ) else "")
        for spectrum in spectra or [typical_spectrum(point_kinds(bands)[0], bands)]
        for profile in profiles
    ]
    return points + extended
