"""A band: a name, a frequency, a beam and perhaps a bandpass."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import combinations
from typing import Any

import astropy.units as u
import numpy as np
from numpy.typing import NDArray

from ..errors import InputError, option
from .bandpasses import Bandpass
from .beams import ELL_TIMES_FWHM, Beam
from .filtering import Filtering
from .quantities import intensity_per_kelvin, positive
from .spectra import Spectrum, as_spectrum

# How far a band's frequency may lie from the middle of its bandpass, in full widths.
_MAX_OFF_CENTER = 0.6
# In white noise, a Gaussian beam has the fraction b² of its (S/N)² beyond the multipole where it
# has fallen to b. A cut at 0.01 thus loses 1e-4.
_BEAM_CUT = 0.01
# A band in which the source has the relative amplitude s loses (s b)², so the power 1 would make
# every band lose alike. This one is empirical, and trades that for speed: no band loses more than
# 4e-4, and for a flat spectrum WMAP's limit falls from ℓ = 1233 to 917, which is 45 % fewer modes.
# A higher power does not lower it further, and no power changes Planck's.
_CUT_POWER = 1.25


@dataclass(frozen=True)
class Band:
    """One frequency channel of an instrument.

    Parameters
    ----------
    name : str
        Short name, used in column names such as ``flux_Ka``.
    frequency : `~astropy.units.Quantity` or None
        Effective frequency. Only a single map may go without one.
    beam : `Beam`
        The beam of the map as it stands, after any smoothing.
    bandpass : `Bandpass`, optional
        Without one the band is monochromatic. With one, its intensities and fluxes are quoted at
        `frequency` for a spectrum of constant νS_ν; see `colour_corrections`.
    filtering : optional
        The modes that the map has lost. `MapStack.with_filtering` sets it.

    Examples
    --------
    >>> import astropy.units as u
    >>> import wmf_photutils as wmf
    >>> band = wmf.Band("K", 22.8 * u.GHz, wmf.GaussianBeam(1 * u.deg))
    >>> print(f"{band.gain.to('Jy/mK'):.2f}")
    5.44 Jy / mK
    """

    name: str
    frequency: u.Quantity | None
    beam: Beam
    bandpass: Bandpass | None = field(default=None, kw_only=True)
    filtering: Filtering | None = field(default=None, kw_only=True, repr=False)

    def __post_init__(self) -> None:
        if self.frequency is not None:
            object.__setattr__(self, "frequency", positive(self.frequency, u.GHz, "frequency"))
        if not isinstance(self.beam, Beam):
            raise InputError(f"band {self.name}: beam must be a Beam, such as a GaussianBeam")
        if self.bandpass is not None:
            self._check_bandpass(self.bandpass)

    def _check_bandpass(self, bandpass: Bandpass) -> None:
        if not isinstance(bandpass, Bandpass):
            raise InputError(f"band {self.name}: bandpass must be a Bandpass; see Bandpass.read")
        if self.frequency is None:
            raise InputError(f"band {self.name} has a bandpass, so it needs a frequency too")
        center, width = bandpass.center, bandpass.width
        if abs(self.frequency - center) > max(_MAX_OFF_CENTER * width, 1e-3 * center):
            raise InputError(
                f"the bandpass of {self.name} passes {center - width / 2:.4g} to "
                f"{center + width / 2:.4g}, and misses the band's frequency of {self.frequency:g}; "
                "check that it is this band's, and the unit of its frequencies"
            )
        if width > center:
            raise InputError(
                f"the bandpass of {self.name} is {width:.4g} wide, more than its mean frequency; "
                "check its columns, and cut off any noise far outside the band"
            )

    @property
    def ghz(self) -> float:
        """The frequency in GHz, or NaN without one."""
        return np.nan if self.frequency is None else float(self.frequency.value)

    @property
    def is_compton_y(self) -> bool:
        """Whether the map holds Compton y, as a band named "y" without a frequency does."""
        return self.name == "y" and self.frequency is None

    @property
    def _intensity_per_kelvin(self) -> float:
        """The Jy/sr, as the band's maps and band fluxes quote them, in one thermodynamic kelvin.

        That is ∫ τ (∂B/∂T) dν / ∫ τ (ν₀/ν) dν, as for Planck's HFI.
        """
        return self._average(intensity_per_kelvin) / self._average(lambda ghz: self.ghz / ghz)

    def _kelvin(self, intensity: Callable[[NDArray], NDArray]) -> float:
        """Return ∫ τ I dν / ∫ τ (∂B/∂T) dν, the temperature of an intensity I(GHz) in Jy/sr."""
        return self._average(intensity) / self._average(intensity_per_kelvin)

    def _average(self, function: Callable[[NDArray], NDArray]) -> float:
        """Return the mean over the band of a function, which must be known at its frequency."""
        at_frequency = float(function(np.array([self.ghz]))[0])
        return at_frequency if self.bandpass is None else self.bandpass.average(function)

    @property
    def gain(self) -> u.Quantity:
        """The flux density of a point source per thermodynamic temperature at its peak, Jy/K."""
        return self._intensity_per_kelvin * self.beam.solid_angle.value * u.Jy / u.K

    def describe(self) -> dict[str, Any]:
        """Return the band as plain values, for a table's ``meta``."""
        ghz = None if self.frequency is None else self.ghz
        bandpass = {} if self.bandpass is None else {"bandpass": self.bandpass.describe()}
        filtering = {} if self.filtering is None else {"filtering": self.filtering.describe()}
        return {
            "name": self.name,
            "frequency_ghz": ghz,
            **self.beam.describe(),
            **bandpass,
            **filtering,
        }


def frequency_order(bands: Sequence[Band]) -> list[int]:
    """Return the indices that sort `bands` by frequency, refusing a band that stands twice."""
    if len(bands) > 1 and any(band.frequency is None for band in bands):
        remedy = f"give {option('frequencies')} or {option('instrument')}"
        raise InputError(f"every band needs a frequency; {remedy}")
    for one, other in combinations(bands, 2):
        if one.name == other.name or (one.ghz == other.ghz and one.beam == other.beam):
            raise InputError(f"band {one.name} ({one.ghz:g} GHz) is given twice; give it once")
    return sorted(range(len(bands)), key=lambda i: (bands[i].ghz, bands[i].name))


def in_frequency_order(
    bands: Sequence[Band], data: NDArray, variance: NDArray | None
) -> tuple[tuple[Band, ...], NDArray, NDArray | None]:
    """Return bands and their maps sorted by frequency, copying the maps only if need be."""
    order = frequency_order(bands)
    if order != sorted(order):
        data, variance = data[order], None if variance is None else variance[order]
    return tuple(bands[i] for i in order), data, variance


def intensities_per_kelvin(bands: Sequence[Band]) -> NDArray:
    """Return the Jy/sr in one thermodynamic kelvin, as each band's fluxes are quoted."""
    return np.array([band._intensity_per_kelvin for band in bands])


def band_temperatures(bands: Sequence[Band], intensity: Callable[[NDArray], NDArray]) -> NDArray:
    """Return each band's thermodynamic temperature for an intensity, in Jy/sr at given GHz."""
    return np.array([band._kelvin(intensity) for band in bands])


def colour_corrections(
    bands: Sequence[Band | Mapping[str, Any]], spectrum: Spectrum | str
) -> NDArray:
    """Return the factors that turn each ``flux_<band>`` into the flux density at its frequency.

    A band's flux is quoted at its frequency ν₀ as if νS_ν were constant, which is the convention
    of IRAS, Planck's HFI and Herschel. For a spectrum S(ν) the factor is
    S(ν₀) ∫ τ (ν₀/ν) dν / ∫ τ S dν. It is 1 for a band without a bandpass.

    Parameters
    ----------
    bands : sequence of `Band`
        The bands of the maps, or a source table's ``meta["bands"]``.
    spectrum : `Spectrum` or str
        The sources' spectrum, or the name of a foreground such as "dust".

    Returns
    -------
    `~numpy.ndarray`
        One factor for each band.

    Examples
    --------
    >>> import wmf_photutils as wmf
    >>> hfi = wmf.Instrument.load("planck").bands[3:]
    >>> wmf.colour_corrections(hfi, wmf.PowerLaw(3.5)).round(2)
    array([0.91, 0.98, 0.88, 0.88, 0.88, 0.94])
    """
    shape = as_spectrum(spectrum).shape
    factors = np.ones(len(bands))
    for index, band in enumerate(bands):
        described = band.describe() if isinstance(band, Band) else band
        if described.get("bandpass"):
            bandpass = Bandpass._from_nodes(**described["bandpass"])
            ghz = np.array([described["frequency_ghz"]], float)
            assumed = shape(ghz)[0] * ghz[0] * bandpass.average(np.reciprocal)
            factors[index] = assumed / bandpass.average(shape)
    return factors


def band_index(bands: Sequence[Band], key: int | str) -> int:
    """Return the position of the band that `key` names or numbers."""
    if not isinstance(key, str):
        return range(len(bands))[key]
    names = [band.name for band in bands]
    if key not in names:
        raise InputError(f"there is no band {key!r}; the bands are {', '.join(names)}")
    return names.index(key)


def with_filtering(
    bands: Sequence[Band], filtering: Filtering, names: str | Sequence[str] | None, highest: float
) -> list[Band]:
    """Return the bands with a stated filtering for those that are named, or for all.

    `highest` is the highest multipole that the maps' pixels hold.
    """
    named = [names] if isinstance(names, str) else names
    chosen = range(len(bands)) if named is None else [band_index(bands, name) for name in named]
    filtering.warn_if_table_is_short([bands[i].beam for i in chosen], highest)
    return [
        replace(band, filtering=filtering) if i in chosen else band for i, band in enumerate(bands)
    ]


def equal_beams(bands: Sequence[Band]) -> bool:
    """Return whether all the bands have one beam."""
    return len({band.beam for band in bands}) == 1


def widest_band(bands: Sequence[Band]) -> Band:
    """Return the band with the widest beam."""
    return max(bands, key=lambda band: band.beam.fwhm)


def widest_fwhm(bands: Sequence[Band]) -> u.Quantity:
    """Return the FWHM of the widest beam, an angle."""
    return widest_band(bands).beam.fwhm


def band_limit(bands: Sequence[Band], amplitudes: NDArray, ell_max: float) -> float:
    """Return the multipole beyond which sources of these amplitudes leave no useful signal.

    `amplitudes` has the shape (spectrum, band). Each band is followed out to where its b_ℓ falls to
    min(`_BEAM_CUT` / s^`_CUT_POWER`, 1/4), where s is the most that a source has in that band,
    relative to its brightest. The limit is the highest of those multipoles.
    """
    strength = np.abs(amplitudes) / np.abs(amplitudes).max(axis=1, keepdims=True)
    cuts = _BEAM_CUT / np.maximum(strength.max(axis=0) ** _CUT_POWER, 4 * _BEAM_CUT)
    limit = 0.0
    for band, cut in zip(bands, cuts, strict=True):
        ell = np.linspace(0, ELL_TIMES_FWHM / band.beam.fwhm.to_value(u.rad), 400)
        lowest = np.minimum.accumulate(band.beam.transfer(ell))
        limit = max(limit, float(np.interp(-cut, -lowest, ell)))
    return min(limit, ell_max)
