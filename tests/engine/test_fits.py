"""The fits of sources and of band amplitudes, against closed forms."""

import numpy as np
import pytest

from tests.white_fields import FLUX_ERROR, SIGMA, gaussians, model_of, problem_of
from wmf_photutils.engine.candidates import point_like
from wmf_photutils.engine.response_fit import Correction
from wmf_photutils.engine.size_posterior import SizePosterior
from wmf_photutils.engine.solve import measure_without_search
from wmf_photutils.engine.source_statistics import SourceStatistics


def fitted(image, positions, snr):
    """Return a model of noiseless maps, whose fit started from the wrong places and fluxes."""
    model, count = model_of(image[None]), len(positions)
    start = np.add(positions, [0.4, -0.3])
    new = point_like(model, start, np.zeros(count, int), 0.7 * np.array(snr), np.ones(count))
    model.update(new, kept=np.zeros(0, bool))
    model.fit()
    return model


def test_neighbours_are_fitted_together():
    positions, snr = [[40.2, 50.7], [45.1, 51.9]], [200, 60]
    model = fitted(gaussians(positions, snr), positions, snr)
    np.testing.assert_allclose(model.sources.positions, positions, atol=0.03)
    np.testing.assert_allclose(model.fitter.flux(model.sources) / FLUX_ERROR, snr, rtol=0.01)


def test_a_neighbour_raises_the_variance_by_at_least_its_correlation():
    positions, snr = [[40.0, 50], [44, 50], [70, 20]], [50, 50, 50]
    statistics = SourceStatistics(fitted(gaussians(positions, snr), positions, snr))
    correlation = np.exp(-(4**2) / (4 * SIGMA**2))
    assert np.all(statistics.blend_factor[:2] > 1 / (1 - correlation**2))
    assert statistics.blend_factor[2] == pytest.approx(1)


def test_the_size_of_a_resolved_source_is_its_variance_beyond_the_beam():
    positions = [[48.3, 47.6]]
    image = gaussians(positions, [300], np.hypot(SIGMA, 1.0))
    shapes = SourceStatistics(fitted(image, positions, [300])).shapes
    assert shapes.gaussian_variance(shapes.values[:, 0]) == pytest.approx([1.0], rel=0.03)
    np.testing.assert_allclose(shapes.values[0, 1:], 0, atol=0.005)


def test_band_amplitudes_of_either_sign_have_the_errors_of_white_noise():
    positions = np.array([[30.5, 30.2], [65.1, 60.8]])
    snr = np.array([[40, -25], [10, 30]])
    maps = np.array([gaussians(positions, band) for band in snr.T])
    problem = problem_of(maps)
    unit = problem.new_model(problem.stated).field.scale / FLUX_ERROR
    amplitudes = measure_without_search(problem, Correction(), positions).scaled(np.full(2, unit))
    np.testing.assert_allclose(amplitudes.values, snr, rtol=0.01)
    np.testing.assert_allclose(amplitudes.covariance, [np.eye(2)] * 2, atol=0.02)


def test_a_size_between_the_templates_has_the_error_of_its_likelihood():
    sizes, truth, curvature = np.geomspace(1, 16, 9), 3.3, 0.04
    snr = 30 * (1 - curvature * np.log(sizes / truth) ** 2)[None]
    posterior = SizePosterior.of(sizes, snr, np.ones_like(snr))
    size, error = posterior.summarise(posterior.sizes)
    # exp(z²/2) is a Gaussian in ln(size), of variance 1/(2 curvature z²).
    assert size == pytest.approx([truth], rel=0.02)
    assert error / size == pytest.approx([1 / (30 * np.sqrt(2 * curvature))], rel=0.15)
    assert not posterior.piles_up.any()
