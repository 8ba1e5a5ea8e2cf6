"""Seeded skies of CMB, instrument noise and synchrotron emission."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord
from numpy.typing import ArrayLike, NDArray
from scipy import fft

from ..instruments.bands import Band
from ..instruments.beams import GaussianBeam
from ..instruments.instrument import Instrument
from ..instruments.quantities import positive
from ..instruments.spectra import FOREGROUNDS
from ..maps.cutout import centred_wcs
from ..maps.flat import MapStack
from ..maps.healpix import HealpixStack
from ..maps.window import SamplingWindow

#: Roughly the nine-year noise of WMAP's five bands.
WMAP_NOISE = [325, 330, 350, 435, 540] * u.uK * u.arcmin

# Round figures for the peaks and troughs of a ΛCDM spectrum: ℓ, and ℓ(ℓ+1)C_ℓ/2π in µK².
_ACOUSTIC_PEAKS = {
    2: 1000, 10: 850, 30: 1050, 50: 1420, 100: 2700, 150: 4500, 220: 5730, 300: 4050, 410: 1720,
    540: 2590, 675: 1790, 810: 2520, 1000: 1040, 1130: 1230, 1300: 720, 1420: 810, 1600: 430,
    1730: 390, 2000: 230, 2500: 75, 3000: 28, 5000: 1,
}  # fmt: skip


def cmb_power(ell: ArrayLike) -> u.Quantity:
    """Return a C_ℓ like that of ΛCDM, in K², for simulations. It is no cosmological model."""
    from scipy.interpolate import PchipInterpolator

    ell = np.maximum(np.asarray(ell, float), 1)
    curve = PchipInterpolator(list(_ACOUSTIC_PEAKS), np.log(list(_ACOUSTIC_PEAKS.values())))
    power = np.exp(curve(np.clip(ell, 2, 5000))) * 2 * np.pi / (ell * (ell + 1))
    return np.where((ell >= 2) & (ell <= 5000), power, 0) * 1e-12 * u.K**2


def simulate_field(
    instrument: Any = "wmap",
    *,
    seed: int,
    shape: int = 512,
    pixel_scale: u.Quantity = 3 * u.arcmin,
    center: SkyCoord | None = None,
    noise: u.Quantity | None = None,
    synchrotron: u.Quantity = 0 * u.K,
    smooth_to: u.Quantity | None = None,
) -> MapStack:
    """Return a flat field without sources; `inject_sources` adds them.

    Parameters
    ----------
    instrument : str, path or `Instrument`, optional
        The bands and their beams.
    seed : int
        The same seed gives the same sky.
    shape : int, optional
        The side in pixels. The field is not periodic.
    pixel_scale : `~astropy.units.Quantity`, optional
        The side of a pixel, an angle.
    center : `~astropy.coordinates.SkyCoord`, optional
        By default l = 260°, b = −50°.
    noise : `~astropy.units.Quantity`, optional
        White noise in µK arcmin, one level or one a band. By default WMAP's, at the nearest of
        its frequencies.
    synchrotron : `~astropy.units.Quantity`, optional
        The rms per logarithmic interval at ℓ = 100 in the lowest band, in K, with C_ℓ ∝ ℓ⁻³.
    smooth_to : `~astropy.units.Quantity`, optional
        Smooth every band, and its noise, to a Gaussian beam of this FWHM.
    """
    pixel = positive(pixel_scale, u.rad, "pixel_scale").value
    native = Instrument.load(instrument).bands
    side = fft.next_fast_len(shape + shape // 4, True)
    ell = 2 * np.pi * np.hypot(fft.fftfreq(side, pixel)[:, None], fft.rfftfreq(side, pixel))
    rings = np.linspace(0, ell.max(), 4096)
    bands, amplitudes = _components(native, rings, noise, synchrotron, smooth_to)
    rng = np.random.default_rng(seed)
    cmb, galaxy, *own = fft.rfft2(rng.standard_normal((len(bands) + 2, side, side))) / pixel
    modes = [
        sum(
            np.interp(ell, rings, a) * field
            for a, field in zip(row, (cmb, galaxy, white), strict=True)
        )
        for row, white in zip(amplitudes, own, strict=True)
    ]
    lon, lat = (260, -50) if center is None else (center.galactic.l.deg, center.galactic.b.deg)
    wcs = centred_wcs(lon, lat, "galactic", np.degrees(pixel), (shape, shape), "TAN")
    return MapStack(fft.irfft2(modes, (side, side))[:, :shape, :shape].copy(), bands, wcs)


def simulate_sky(
    instrument: Any = "wmap",
    *,
    seed: int,
    nside: int = 512,
    noise: u.Quantity | None = None,
    synchrotron: u.Quantity = 0 * u.K,
    smooth_to: u.Quantity | None = None,
) -> HealpixStack:
    """Return a whole Galactic sky at `nside`, without sources.

    The other arguments are those of `simulate_field`.
    """
    import healpy

    ell = np.arange(3 * nside)
    native = Instrument.load(instrument).bands
    bands, amplitudes = _components(native, ell, noise, synchrotron, smooth_to)
    window = SamplingWindow.of_healpix(nside, averaged=True).transfer(ell)
    rng = np.random.default_rng(seed)

    def white_modes() -> NDArray:
        modes = rng.standard_normal(2 * healpy.Alm.getsize(ell[-1])).view(complex) / np.sqrt(2)
        modes[: len(ell)] = modes[: len(ell)].real * np.sqrt(2)
        return modes

    cmb, galaxy = white_modes(), white_modes()
    data = np.empty((len(bands), 12 * nside**2), np.float32)
    for values, row in zip(data, amplitudes, strict=True):
        modes = healpy.almxfl(cmb, row[0]) + healpy.almxfl(galaxy, row[1])
        if smooth_to is not None:
            modes += healpy.almxfl(white_modes(), row[2])
        values[:] = healpy.alm2map(healpy.almxfl(modes, window), nside)
        if smooth_to is None:
            sigma = row[2, 0] / healpy.nside2resol(nside)
            values += sigma * rng.standard_normal(len(values), np.float32)
    return HealpixStack(data, bands)


def _components(
    native: Sequence[Band],
    ell: NDArray,
    noise: u.Quantity | None,
    synchrotron: u.Quantity,
    smooth_to: u.Quantity | None,
) -> tuple[list[Band], NDArray]:
    """Return the bands, and √C_ℓ in K of the CMB, Galaxy and noise: (band, component, ℓ)."""
    ghz = np.array([band.ghz for band in native])
    if noise is None:
        wmap = np.array([band.ghz for band in Instrument.load("wmap").bands])
        noise = WMAP_NOISE[np.abs(np.log(ghz[:, None] / wmap)).argmin(axis=1)]
    levels = np.broadcast_to(positive(noise, u.K * u.rad, "noise").value, len(native))
    colours = FOREGROUNDS["synchrotron"].temperature(ghz * u.GHz)
    galaxy = synchrotron.to_value(u.K) * np.sqrt(200 * np.pi / np.maximum(ell, 10) ** 3)
    cmb = np.sqrt(cmb_power(ell).value)
    bands, amplitudes = [], []
    for band, level, colour in zip(native, levels, colours, strict=True):
        bands.append(band if smooth_to is None else replace(band, beam=GaussianBeam(smooth_to)))
        beam, white = bands[-1].beam.transfer(ell), np.full(len(ell), level)
        if smooth_to is not None:
            white *= beam / np.maximum(band.beam.transfer(ell), 1e-6)
        amplitudes.append([cmb * beam, galaxy * colour * beam, white])
    return bands, np.array(amplitudes)
