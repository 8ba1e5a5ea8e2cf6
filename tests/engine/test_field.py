"""The field's grid, its footprint and its variance maps."""

import numpy as np
import pytest
from scipy import ndimage

from tests.white_fields import FWHM, GEOMETRY, SIDE, white_noise
from wmf_photutils.engine.field import Field, FieldTooSmallError
from wmf_photutils.engine.variance_maps import NoisePattern, find_holes


def test_a_coarser_grid_keeps_what_lies_below_its_highest_wavenumber():
    y, x = np.indices((SIDE, SIDE))
    image = np.exp(-((x - 40.3) ** 2 + (y - 55.0) ** 2) / (2 * 5.0**2))
    field = Field(image[None], None, GEOMETRY, ell_max=1.0)
    assert max(field.extent) < SIDE / 2
    back = field.image(field.grid.inverse(field.modes))[0] * field.scale
    np.testing.assert_allclose(back - back.mean(), image - image.mean(), atol=2e-3)
    position = np.array([[40.3, 55.0]])
    np.testing.assert_allclose(field.to_map(field.from_map(position)), position)


def test_distances_to_the_edge_and_to_a_hole():
    maps = white_noise(0)
    maps[:, 40:60, 40:60] = np.nan
    footprint = Field(maps, None, GEOMETRY, np.inf).footprint
    positions = np.array([[2.0, 50], [34, 50], [50, 50], [-3, 10]])
    np.testing.assert_allclose(footprint.edge_distance(positions), [2.5, 34.5, 45.5, -2.5])
    np.testing.assert_allclose(footprint.hole_distance(positions)[1:3], [6, 0])
    assert footprint.observed(positions).tolist() == [True, True, False, False]
    assert footprint.area == pytest.approx(SIDE**2 - 400)


def test_a_field_of_a_few_beams_is_refused():
    side = int(4 * FWHM)
    with pytest.raises(FieldTooSmallError, match="beam areas"):
        Field(white_noise(0)[:, :side, :side], None, GEOMETRY, np.inf)


def test_a_field_with_holes_in_every_coarse_pixel_is_refused():
    maps = white_noise(0)
    maps[:, ::2] = np.nan
    with pytest.raises(FieldTooSmallError, match="outside its holes"):
        Field(maps, None, GEOMETRY, ell_max=1.0)


def test_a_very_noisy_pixel_is_a_hole_but_a_shallow_half_is_not():
    variance = np.ones((1, SIDE, SIDE))
    variance[:, :, 48:], variance[:, 20, 20] = 9, 1e4
    holes, _ = find_holes(white_noise(0), variance, reach=7)
    assert np.argwhere(holes).tolist() == [[20, 20]]


def test_a_taper_beside_a_hole_joins_the_hole():
    maps, x = white_noise(0), np.arange(SIDE)
    maps *= np.sin(np.pi / 2 * np.clip((x - 9) / 20, 0, 1)) ** 2
    maps[:, :, :10] = np.nan
    holes, _ = find_holes(maps, None, reach=7)
    assert holes[:, :24].all()
    assert not holes[:, 34:].any()


def test_the_filtered_variance_is_the_pixels_own_under_the_squared_kernel():
    grid = Field(white_noise(0), None, GEOMETRY, np.inf).grid
    relative = np.exp(white_noise(1, 2)).astype(np.float32)
    # A kernel that passes a mean k² of 1/8 has a square of variance 4.
    pattern = NoisePattern(relative, (SIDE, SIDE), grid).filtered(np.array([0.75, 0.25]), 1 / 8)
    mean = 0.75 * relative[0] + 0.25 * relative[1]
    expected = ndimage.gaussian_filter(mean, 2, mode="nearest", truncate=2.5)
    np.testing.assert_allclose(pattern[:SIDE, :SIDE], expected, rtol=1e-4)
