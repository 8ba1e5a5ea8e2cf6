"""The fill of edges and holes, and what they hide, against plain transforms and closed forms."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import ndtr

from tests.white_fields import SIDE, SIGMA, model_of, white_noise
from wmf_photutils.engine.edges import Edges, EdgeSolver
from wmf_photutils.engine.gaps import conjugate_gradients
from wmf_photutils.filters.grid import Grid

EXTENTS = st.tuples(st.integers(8, 30), st.integers(8, 30))
WIDTHS = st.tuples(st.integers(1, 20), st.integers(1, 20))


def maps_of(edges, values):
    along_x, along_y = edges.split(values)
    of_y, of_x = edges.polynomials
    return np.einsum("ty,btx->byx", of_y, along_x) + np.einsum("tx,bty->byx", of_x, along_y)


@given(EXTENTS, WIDTHS)
def test_the_edges_transform_as_their_maps_do(extent, widths):
    grid, rng = Grid(tuple(np.add(extent, widths))), np.random.default_rng(0)
    edges = Edges(grid, extent)
    values = rng.normal(size=(2, edges.size))
    maps = maps_of(edges, values)
    assert not maps[:, : extent[0], : extent[1]].any()
    np.testing.assert_allclose(edges.modes(values), grid.forward(maps), atol=1e-9)
    other = grid.forward(rng.normal(size=maps.shape))
    overlap = np.vdot(grid.inverse(other), maps)
    assert np.vdot(edges.values(other), values) == pytest.approx(overlap, abs=1e-9)


@pytest.mark.parametrize("axis", [0, 1])
def test_one_strip_is_solved_directly_in_correlated_noise(axis):
    grid, lattice = Grid((120, 100)), Grid((60, 50), keep_mean=True)
    edges, between_bands = Edges(grid, (106, 88)), np.array([[2, -1], [-1, 1.5]])

    def precision(where):
        # Red noise with oblique stripes, so that no symmetry can hide a wrong sign.
        return (1 - np.exp(-4 * where.k**2)) / (1 + (where.kx + where.ky / 2) ** 2)

    prior, on_lattice = 0.01 * np.eye(2), precision(lattice)[:, None, None] * between_bands
    solver = EdgeSolver(edges, lattice, on_lattice, prior, np.eye(2))
    in_strip = (np.arange(edges.size) < len(edges.polynomials[0]) * grid.shape[1]) != axis
    fill = np.random.default_rng(0).normal(size=(2, edges.size)) * in_strip

    def slope(values):
        weighted = between_bands @ edges.modes(values) * grid.on_modes(precision(grid))
        return (edges.values(weighted) + prior @ values) * in_strip

    error = solver.solve(slope(fill)) - fill
    assert np.vdot(error, slope(error)) < 0.03 * np.vdot(fill, slope(fill))


def observed_fraction(distance):
    """In white noise, the information is the integral of the beam's square over what is seen."""
    return ndtr(np.sqrt(2) * np.asarray(distance) / SIGMA)


def test_edges_and_corners_hide_their_part_of_the_beam():
    last = SIDE - 0.5
    positions = np.array([[-0.5, 48], [0.5, 48], [48, last - 2], [last - 1, 0.5], [48, 48]])
    expected = observed_fraction(np.minimum(positions + 0.5, last - positions)).prod(axis=1)
    visible = model_of(white_noise(0)).visibility(positions, np.zeros(len(positions), int))
    np.testing.assert_allclose(visible, expected, atol=0.03)


def test_a_hole_hides_its_part_of_the_beam():
    maps = white_noise(0)
    maps[:, 20:76, 50:70] = np.nan
    positions = np.array([[49.5, 35], [48.5, 60]])
    visible = model_of(maps).visibility(positions, np.zeros(2, int))
    np.testing.assert_allclose(visible, observed_fraction([0, 1]), atol=0.03)


def test_conjugate_gradients_leave_a_negligible_chi2():
    rng = np.random.default_rng(0)
    root, slope = rng.normal(size=(60, 20)), 50 * rng.normal(size=20)
    matrix = root.T @ root / 60
    step = conjugate_gradients(lambda x: matrix @ x, lambda x: x, slope, negligible=1e-3)
    best = np.linalg.solve(matrix, slope)
    assert (step - best) @ matrix @ (step - best) < 0.005 * (best @ slope)
    assert conjugate_gradients(lambda x: matrix @ x, lambda x: x, slope, 2 * slope @ slope) is None
