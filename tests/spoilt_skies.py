"""Skies that were smoothed, cut, tapered, striped, masked and shifted at random, unstated."""

import warnings

import numpy as np

import wmf_photutils as wmf
from tests.fourier_skies import Sky, ideal_snr


def spoilt_sky(seed):
    """Return maps, what was done to them, and their sources' positions, fluxes and ideal S/N."""
    sky = Sky(seed, side=160)
    rng, done = np.random.default_rng([seed, 1]), {}
    passed = np.ones((3, *sky.ell.shape), complex)

    def drawn(name, low, high):
        if rng.random() < 0.3:
            done[name] = round(rng.uniform(low, high), 2)
        return done.get(name)

    if arcmin := drawn("smoothing", 0.3, 1.2):
        passed *= sky.gaussian_profile(arcmin)
    if last := drawn("cut", 5000, 12000):
        passed *= sky.ell < last
    if start := drawn("taper", 4000, 10000):
        passed *= np.cos(np.pi / 2 * np.clip((sky.ell / start - 1) / 0.6, 0, 1)) ** 2
    if first := drawn("scan", 200, 700):
        angle = rng.choice([0, rng.uniform(0, np.pi)])
        passed *= np.abs(sky.lx * np.cos(angle) + sky.ly * np.sin(angle)) > first
    if arcmin := drawn("offset", 0.05, 0.3):
        passed[rng.integers(3)] *= np.exp(-1j * sky.lx * np.radians(arcmin / 60))
    if drawn("stripes", 1, 1):
        sky.stripes()
    positions = rng.permutation(sky.lattice(4, inset=20))
    flux = np.exp(rng.uniform(np.log(0.01), np.log(0.5), rng.integers(3, 10)))
    maps = sky.add(positions[: len(flux)], flux).maps(then=passed)
    if radius := drawn("holes", 2, 8):
        y, x = np.indices(maps.shape)
        maps = maps.masked(
            np.any([np.hypot(x - a, y - b) < radius for a, b in positions[-4:]], axis=0)
        )
    return maps, done, positions[: len(flux)], flux, flux * ideal_snr(sky, 1.0, np.abs(passed[0]))


def faults(seed):
    """Return what is wrong with the rows of the sources whose ideal S/N is above 30."""
    maps, done, positions, flux, snr = spoilt_sky(seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", wmf.BeamWarning)
        table = wmf.MMFStarFinder().detect(maps).sources
    found, wrong = np.column_stack([table["x_centroid"], table["y_centroid"]]), []
    for position, true in zip(positions[snr > 30], flux[snr > 30], strict=True):
        rows = table[np.linalg.norm(found - position, axis=1) < 4]
        if len(rows) != 1:
            wrong.append(f"{len(rows)} rows for {true:.2f} Jy after {done}")
        elif abs(pull := (rows["flux"][0].value - true) / rows["flux_err"][0].value) > 4:
            wrong.append(f"{true:.2f} Jy is {pull:.1f} errors off after {done}")
    return wrong
