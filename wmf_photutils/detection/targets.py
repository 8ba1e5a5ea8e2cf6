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
#: Below this frequency, dusty galaxies are too faint for any survey.
DUST_SHOWS_GHZ = 130
# The thermal Sunyaev-Zel'dovich effect is negative below this frequency.
_SZ_NULL_GHZ = 217
#: Above this nearly all sources are dusty, and a redshifted one has a radio source's index.
DUST_DOMINATES_GHZ = 300
# Bright radio sources are flat up to this frequency (Planck Collaboration 2011, A&A 536, A13), and
# have about the index of optically thin synchrotron above it (Gralla et al. 2020, ApJ 893, 104).
_BREAK_GHZ, _STEEPENED = 70.0, -0.7
_RADIO = tuple(PowerLaw(index) for index in (-1.2, -0.9, -0.6, -0.3, 0.0, 0.3, 0.6))
# The coldest stands for a redshifted galaxy.
_DUSTY = tuple(ModifiedBlackBody(1.7, kelvin * u.K) for kelvin in (10, 14, 20, 35))
#: Real spectra scatter about the typical one as a mixture of four Gaussians, from narrow to broad.
#: These are their weights: a uniform population, the usual flat-spectrum sources, peaked, variable
#: or redshifted ones, and any spectrum at all.
SCATTER_FRACTIONS = np.array([0.15, 0.65, 0.19, 0.01])
# For each Gaussian, the rms of: the index; its change for each e-fold in frequency; its change at
# `_BREAK_GHZ`; its change at `DUST_SHOWS_GHZ`; and ln S in each band alone.
_SCATTERS = np.array(
    [
        [0.15, 0.04, 0.15, 0.0, 0.02],
        [0.4, 0.1, 0.4, 0.0, 0.05],
        [1.0, 0.5, 0.6, 1.0, 0.25],
        [1.5, 0.5, 0.6, 1.0, 1.5],
    ]
)
# θ500 in FWHM of the middle band's beam. Neighbouring sizes correlate by about 0.99.
_CLUSTER_SIZES = 0.5 * 1.55 ** np.arange(8)
# The largest ratio of neighbouring sizes in a user's bank, before sizes are added between them.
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

    @property
    def colour_spread(self) -> float:
        """The fraction by which one band of a real source may depart from the spectrum."""
        # Only hot gas and dust move a cluster's bands.
        return 0.05 if self.kind == "cluster" else 0.3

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
    return ["dusty"] if bands[0].ghz > DUST_DOMINATES_GHZ else ["radio", "dusty"][: len(bands)]


def typical_spectrum(kind: str, bands: Sequence[Band]) -> Spectrum:
    """Return the spectrum about which the sources of a kind scatter, from the lowest band up."""
    if kind == "dusty":
        return ModifiedBlackBody(1.7, 20 * u.K)
    return PowerLaw(_STEEPENED if bands[0].ghz > _BREAK_GHZ else 0.0)


def spectral_departures(bands: Sequence[Band], reference_ghz: float) -> NDArray:
    """Return the rms departures of ln S from the typical spectrum, (Gaussian, band, component).

    The components are those of `_SCATTERS`, and none changes the flux at the reference frequency.
    """
    ghz = np.array([*(band.ghz for band in bands), reference_ghz])
    log_frequency = np.log(ghz / np.exp(np.log(ghz[:-1]).mean()))
    above_break, above_dust = (
        np.log(np.maximum(ghz, start)) * (ghz[0] < start) for start in (_BREAK_GHZ, DUST_SHOWS_GHZ)
    )
    smooth = np.column_stack([log_frequency, log_frequency**2 / 2, above_break, above_dust])
    alone = np.vstack([np.eye(len(bands)), np.isclose(ghz[:-1], reference_ghz)])
    components = np.hstack([smooth, alone])
    scatters = np.repeat(_SCATTERS, [1, 1, 1, 1, len(bands)], axis=1)
    return (components[:-1] - components[-1]) * scatters[:, None, :]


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
    bands: Sequence[Band],
    spectra: Sequence[Spectrum],
    profiles: Sequence[Profile],
    with_clusters: bool,
) -> list[Target]:
    """Return every kind of source that the bands can see, and what the user asked for.

    With stated `spectra` or `profiles`, only those are listed. Point sources and clusters pass for
    each other, so each is sought with the other removed. Checkpoints rely on this order.
    """
    fwhm = bands[len(bands) // 2].beam.fwhm
    sizes = [ClusterProfile(size * fwhm) for size in _CLUSTER_SIZES]
    if not profiles and any(isinstance(spectrum, ThermalSZ) for spectrum in spectra):
        profiles = sizes
    if spectra and not profiles:
        return [Target(spectrum) for spectrum in spectra]
    kinds = [] if bands[0].is_compton_y else point_kinds(bands)
    families = [(kind, _RADIO if kind == "radio" else _DUSTY) for kind in kinds]
    if kinds == ["dusty"] and len(bands) > 1:
        families.append(("dusty", _RADIO))
    targets = [
        Target(spectrum, kind=kind, listed=not profiles, optional=True)
        for kind, family in families
        for spectrum in family
    ]
    if profiles:
        return targets + [
            Target(spectrum, profile, "cluster" if isinstance(spectrum, ThermalSZ) else "")
            for spectrum in spectra or [typical_spectrum(kinds[0], bands)]
            for profile in profiles
        ]
    if with_clusters:
        return targets + [Target(ThermalSZ(), size, "cluster") for size in sizes]
    if len(bands) > 1 and bands[0].ghz < _SZ_NULL_GHZ and bands[-1].ghz > DUST_SHOWS_GHZ:
        targets += [Target(ThermalSZ(), size, "cluster", listed=False) for size in sizes[2:7:2]]
    return targets
