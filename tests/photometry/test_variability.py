"""Gains and chances from tables of fluxes, with no maps."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

from wmf_photutils.photometry.epoch_mean import epoch_variances
from wmf_photutils.photometry.variability import EpochFluxes, fit_gains


def chances(flux, scatter):
    curves = EpochFluxes(flux[..., None], np.ones((*flux.shape, 1, 1)))
    gains = fit_gains(curves, scatter)
    return curves.calibrated(gains.of_others, gains.variance_of_others).steady_probability


@pytest.mark.parametrize("n_sources", [1, 3, 30])
def test_the_chances_of_bright_steady_sources_are_uniform(n_sources):
    rng, level = np.random.default_rng(n_sources), np.geomspace(300, 30, n_sources)
    found = np.concatenate(
        [
            chances(rng.normal(1, 0.02, (6, 1)) * level + rng.normal(size=(6, n_sources)), 0.02)
            for _ in range(600 // n_sources)
        ]
    )
    assert abs(found.mean() - 0.5) < 0.05
    assert np.mean(found < 0.01) < 0.025


def test_the_brightest_source_may_be_the_one_that_varies():
    rng = np.random.default_rng(0)
    flux = np.array([3000, *[100] * 10]) * np.ones((8, 1))
    flux[:, 0] *= rng.normal(1, 0.04, 8)
    found = chances(rng.normal(1, 0.02, (8, 1)) * flux + rng.normal(size=flux.shape), 0.05)
    assert found[0] < 1e-10
    assert found[1:].min() > 1e-3


def test_the_errors_of_large_changes_hold_the_unknown_mean_gain():
    rng, pulls = np.random.default_rng(0), []
    for _ in range(200):
        truth = np.full((6, 20), 500.0)
        truth[:, 0] *= np.exp(rng.normal(0, 0.4, 6))
        flux = rng.normal(1, 0.02, (6, 1)) * truth + rng.normal(size=truth.shape)
        curves = EpochFluxes(flux[..., None], np.ones((*flux.shape, 1, 1)))
        gains = fit_gains(curves, 0.02)
        found = curves.calibrated(gains.of_others, gains.variance_of_others)
        offsets = found.flux[:, 0, 0] - truth[:, 0]
        pulls.append((offsets - offsets.mean()) / found.errors(0.02)[:, 0, 0])
    assert np.std(pulls) == pytest.approx(1, abs=0.15)


@given(st.lists(st.floats(0.1, 10), min_size=2, max_size=6))
def test_chi2_and_the_variance_of_a_difference_have_their_closed_forms(variances):
    variances = np.array(variances)
    fractions = 1 / variances / np.sum(1 / variances)
    assert_allclose(epoch_variances(variances - 1 / np.sum(1 / variances), fractions), variances)
    flux = np.arange(len(variances)) ** 2.0
    with_gap = np.append(flux, np.nan), np.append(variances, np.nan)
    curves = EpochFluxes(with_gap[0][:, None, None], with_gap[1][:, None, None, None])
    chi2 = np.sum((flux - fractions @ flux) ** 2 / variances)
    assert_allclose(curves.chi2, chi2)
    assert_allclose(curves.steady_probability, stats.chi2.sf(chi2, len(flux) - 1), atol=1e-300)
