"""The transforms, against NumPy's on the whole plane."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from wmf_photutils.filters import threads
from wmf_photutils.filters.grid import Grid
from wmf_photutils.filters.transform import Pixels

SHAPES = st.tuples(st.integers(8, 40), st.integers(8, 40))


@given(SHAPES, st.floats(1.5, 3), st.integers(1, 3))
def test_maps_keep_the_modes_that_numpy_gives_them(shape, k_max, oversample):
    grid = Grid(shape, k_max=k_max)
    maps = np.random.default_rng(0).normal(size=(2, *shape))
    rows, columns = (
        np.rint(k * n / (2 * np.pi)).astype(int)
        for k, n in zip((grid.ky, grid.kx), shape, strict=True)
    )
    modes = grid.forward(maps)
    np.testing.assert_allclose(modes.view(complex), np.fft.fft2(maps)[:, rows, columns], atol=1e-9)
    plane = np.zeros((2, oversample * shape[0], oversample * shape[1]), complex)
    plane[:, rows, columns] = modes.view(complex)
    expected = 2 * oversample**2 * np.fft.ifft2(plane).real
    np.testing.assert_allclose(grid.inverse(modes, oversample), expected, atol=1e-9)


@given(SHAPES, st.integers(1, 300))
def test_some_pixels_transform_as_whole_maps_do(shape, count):
    grid, rng = Grid(shape), np.random.default_rng(count)
    places, values = rng.integers(grid.size, size=count), rng.normal(size=(3, count))
    maps = np.array([np.bincount(places, row, grid.size) for row in values]).reshape(3, *shape)
    modes, pixels = grid.forward(maps), Pixels(shape, places)
    np.testing.assert_allclose(grid.forward_from(pixels, values), modes, atol=1e-9)
    expected = grid.inverse(modes).reshape(3, -1)[:, places]
    np.testing.assert_allclose(grid.inverse_at(pixels, modes), expected, atol=1e-9)


@pytest.mark.parametrize("count", [3, 9])
def test_threads_change_no_digit(count, monkeypatch):
    grid = Grid((400, 300), dtype=np.float32)
    maps = np.random.default_rng(0).normal(size=(count, *grid.shape))
    alone = grid.inverse(grid.forward(maps))
    monkeypatch.setattr(threads, "usable_threads", lambda size: 2)
    np.testing.assert_array_equal(grid.inverse(grid.forward(maps)), alone)
