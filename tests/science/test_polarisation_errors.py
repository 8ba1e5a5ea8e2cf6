"""Polarised fluxes, angles, chances and limits against the truth, in simulated and real noise."""

from dataclasses import replace

import astropy.units as u
import numpy as np
import pytest

import wmf_photutils as wmf
from tests.skies import gaussian_wmap, lattice, with_sources
from wmf_photutils.tables.columns import numbers

N_SKIES, BANDS = 40, ("K", "Ka", "Q")


def one_sky(seed):
    """Return the truth and the table of 64 sources, half of them polarised at S/N 2 to 30."""
    rng, skies = np.random.default_rng(seed), []
    for part in range(3):
        sky = wmf.simulate_field(
            gaussian_wmap(), seed=3 * seed + part, shape=256, pixel_scale=8 * u.arcmin
        )
        # U is noisier than Q, so that turning them to ICRS gives them a covariance.
        skies.append(
            replace(sky, data=sky.data[:3] * [1, 1, 1.4][part], bands=sky.bands[:3], variance=None)
        )
    where = lattice(skies[0], 8, rng)
    polarised = rng.permutation([*np.geomspace(0.4, 6, 32), *[0] * 32])
    angle = rng.uniform(0, 180, 64)
    local = where.position_angle(where.icrs.directional_offset_by(angle * u.deg, 1 * u.arcsec)).rad
    fluxes = 20, polarised * np.cos(2 * local), -polarised * np.sin(2 * local)
    maps = [with_sources(sky, where, flux) for sky, flux in zip(skies, fluxes, strict=True)]
    return polarised, angle, wmf.measure_polarisation(maps, where, convention="COSMO")


def test_monte_carlo(report):
    truths, angles, tables = zip(*map(one_sky, range(N_SKIES)), strict=True)
    truth, angle = (np.tile(np.concatenate(one), len(BANDS)) for one in (truths, angles))

    def column(name):
        return np.concatenate([numbers(one, name.format(band)) for band in BANDS for one in tables])

    flux, error, chance = map(column, ("pol_flux_{}", "pol_flux_{}_err", "pol_noise_prob_{}"))
    snr, turn = truth / error, (column("pol_angle_{}") - angle + 90) % 180 - 90
    ratios = [
        np.mean((flux / np.maximum(truth, 1e-9))[(snr > a) & (snr < b)])
        for a, b in ((3, 5), (5, 10), (10, 99))
    ]
    covered = np.mean(np.abs(flux - truth)[snr > 3] < error[snr > 3])
    angle_covered = np.mean((np.abs(turn) < column("pol_angle_{}_err"))[snr > 3])
    shares = [np.mean(chance[truth == 0] < level) for level in (0.5, 0.05, 0.0027)]
    # A detection has no limit, and then the truth is not above one.
    exceeded = np.mean((truth > column("pol_flux_{}_limit"))[truth > 0][snr[truth > 0] < 4])
    report(
        f"Polarisation: P over the truth {np.round(ratios, 3)} at S/N 3-5, 5-10 and above; errors "
        f"cover {covered:.3f} (P) and {angle_covered:.3f} (angle); chances under 0.5, 0.05 and "
        f"0.0027 in {np.round(shares, 4)} of {np.sum(truth == 0)}; over limits {exceeded:.3f}"
    )
    assert ratios == pytest.approx([1] * 3, abs=0.05)
    assert [covered, angle_covered] == pytest.approx([0.683] * 2, abs=0.04)
    assert shares[0] == pytest.approx(0.5, abs=0.04)
    assert shares[1] == pytest.approx(0.05, abs=0.015)
    assert shares[2] < 0.006
    assert exceeded < 0.07


def test_random_positions_in_the_real_act_stamp(shared_data, report):
    paths = sorted((shared_data / "act").glob("act_planck_s08_s18_*"))
    wcs, rng, pulls = wmf.read_maps(paths, unit="uK").wcs, np.random.default_rng(0), []
    for _ in range(40):
        where = wcs.pixel_to_world(*rng.uniform(4, 55, (2, 5)))
        with pytest.warns(UserWarning, match="no POLCCONV card"):
            table = wmf.measure_polarisation(paths, where, unit="uK")
        names = [f"stokes_{s}_{band['name']}" for band in table.meta["bands"] for s in "qu"]
        pulls += [np.transpose([numbers(table, n) / numbers(table, f"{n}_err") for n in names])]
    scatter = np.sqrt(np.mean(np.vstack(pulls) ** 2, axis=0))
    report(f"ACT's stamp: Q and U over their errors have an rms of {scatter.round(2)}")
    assert np.sqrt(np.mean(scatter**2)) == pytest.approx(1, abs=0.1)
    assert scatter == pytest.approx(np.ones(6), abs=0.2)
