import numpy as np
import pytest

from wmf_photutils.filters.anisotropy import Anisotropy
from wmf_photutils.filters.grid import Grid
from wmf_photutils.filters.local_noise import LocalNoise
from wmf_photutils.filters.noise import NoiseModel


def white(grid, count):
    return grid.forward(np.random.default_rng(1).normal(size=(count, *grid.shape)))


@pytest.mark.parametrize("side", [12, 200])
def test_measured_spectra_are_positive_and_converge(side):
    grid = Grid((side, side))
    modes = white(grid, 3)
    modes = modes[:2] + modes[2] * grid.on_modes((0.05 + grid.k) ** -1.5)
    spectra = NoiseModel.measured(grid.ring_k, grid.cross_power(modes), grid.ring_size).spectra
    assert np.linalg.eigvalsh(spectra).min() > 0
    if side > 100:
        truth = np.eye(2) + (0.05 + grid.ring_k[:, None, None]) ** -3
        ratios = np.linalg.eigvals(np.linalg.solve(truth, spectra))[grid.ring_k > 0.5]
        assert np.abs(ratios - 1).max() < 0.2


def test_directions_get_weights_only_where_the_noise_has_stripes():
    grid = Grid((200, 200))
    assert Anisotropy.measured(grid, white(grid, 2), 1.0) is None
    in_wedge = np.abs(grid.ky) < 0.15 * np.abs(grid.kx)
    striped = white(grid, 2) * grid.on_modes(np.where(in_wedge, 3, 1))
    weights = Anisotropy.measured(grid, striped, 1.0).weights(grid)
    assert np.median(weights[:, ~in_wedge]) / np.median(weights[:, in_wedge]) == pytest.approx(
        9, rel=0.2
    )


def test_the_local_noise_follows_a_noisy_patch_and_not_chance():
    image = np.random.default_rng(0).normal(size=(300, 300))
    estimator = LocalNoise(np.ones(image.shape, bool), 1.0, np.zeros((0, 2)), None)
    assert np.abs(estimator.estimate(image).values[0] - 1).max() < 0.15
    image[100:160, 100:160] *= 4
    variance = estimator.estimate(image).at(np.array([[130.0, 130], [250, 250]]))[0]
    np.testing.assert_allclose(variance, [16, 1], rtol=0.3)
