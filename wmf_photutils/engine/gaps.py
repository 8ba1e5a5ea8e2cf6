"""The unobserved pixels of a periodic grid, and least squares for their likeliest values."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from operator import iadd

import numpy as np
from numpy.typing import NDArray

from ..filters.grid import Grid
from ..filters.matched import MatchedFilter
from ..filters.points import N_TERMS
from ..filters.response import Response
from ..filters.transform import Pixels
from .edges import Edges, EdgeSolver
from .groups import Groups
from .noise_weights import NoiseWeights
from .source_fit import SourceFit
from .sources import Sources

# Bounds the fill where the filter is blind to it, as a fraction of the mean precision.
_RIDGE = 1e-5
_MOST_ITERATIONS = 30
# A large step is linearised anew anyway, so this fraction of its gain may be left.
_ROUGH_STEP = 2e-3
# How well the hidden fraction of a source is found, and the flux of one that is partly hidden.
_FRACTION_TOLERANCE, _FLUX_TOLERANCE = 0.005, 0.01


class Gaps:
    """The strips beyond a field's edges, and its holes.

    A *fill* is an array (band, value), with the values of `Edges` and then the holes' pixels.

    Parameters
    ----------
    unobserved
        True for the pixels of the grid that are in a gap.
    extent
        The field's shape. It lies in the grid's first corner.
    compensation
        `Response.compensation`, which applies to a fill as to the rest of the maps.
    """

    def __init__(
        self, grid: Grid, unobserved: NDArray, extent: tuple[int, int], compensation: NDArray | None
    ) -> None:
        self._grid, self._compensation = grid, compensation
        rows, columns = np.nonzero(unobserved[: extent[0], : extent[1]])
        self.holes = Pixels(grid.shape, rows * grid.shape[1] + columns) if len(rows) else None
        self.edges = Edges(grid, extent) if extent != grid.shape else None
        #: The number of values in each band of a fill, and of those that are the edges'.
        self.size, self.in_edges = len(rows), self.edges.size if self.edges else 0
        self.size += self.in_edges

    def modes(self, fill: NDArray) -> NDArray:
        """Return the modes of maps that are zero but for `fill`."""
        parts = [self.edges.modes(fill[:, : self.in_edges])] if self.edges else []
        if self.holes:
            parts.append(self._grid.forward_from(self.holes, fill[:, self.in_edges :]))
        return self._grid.times(self._compensation, reduce(iadd, parts))

    def values(self, modes: NDArray) -> NDArray:
        """Return the overlap of the maps of `modes` with each value: the adjoint of `modes`."""
        if self._compensation is not None:
            modes = self._grid.times(self._compensation.conj(), modes)
        parts = [self.edges.values(modes)] if self.edges else []
        if self.holes:
            parts.append(self._grid.inverse_at(self.holes, modes))
        return np.hstack(parts, dtype=float)


class RoughSolver:
    """Solves for a fill as if each strip, and each pixel of a hole, were the only gap.

    Parameters
    ----------
    matched
        The filter for the noise.
    fill_precision
        For each band, the χ² of a unit change in one pixel. Between unequal beams, a fill without
        bounds could reach far into the field through the beams' faint tails.

    Attributes
    ----------
    prior
        That on one value of a fill, (band, band).
    """

    def __init__(
        self, gaps: Gaps, matched: MatchedFilter, fill_precision: NDArray, response: Response
    ) -> None:
        self._matched, self._in_edges = matched, gaps.in_edges
        lattice, precision = matched.lattice, matched.precision
        factors = response.compensation(lattice.grid.kx, lattice.grid.ky)
        self._gains = np.ones(lattice.beams.shape) if factors is None else np.abs(factors.T)
        if factors is not None:
            precision = precision * self._gains[:, :, None] * self._gains[:, None, :]
        mean = np.tensordot(lattice.areas, precision, axes=1)
        self.prior = _RIDGE * mean + np.diag(fill_precision)
        self._hole_inverse = _pseudo_inverse(mean + self.prior)
        self._edges = None
        if gaps.edges:
            # What the filter cancels has no precision at all, so only the rest is solved for.
            values, vectors = np.linalg.eigh(_scaled(mean + self.prior))
            basis = vectors[:, values > 1e-12] / np.sqrt(np.diag(mean + self.prior))[:, None]
            self._edges = EdgeSolver(gaps.edges, lattice.grid, precision, self.prior, basis)

    def solve(self, gradient: NDArray) -> NDArray:
        """Return roughly the fill that would balance `gradient`, the slope of χ² on it."""
        in_holes = self._hole_inverse @ gradient[:, self._in_edges :]
        if self._edges is None:
            return in_holes
        return np.hstack([self._edges.solve(gradient[:, : self._in_edges]), in_holes])

    def visibility_at_edges(self, positions: NDArray, templates: NDArray) -> NDArray:
        """Return the fraction of the information on each source that the edges alone leave."""
        fraction = np.ones(len(positions))
        if self._edges is None:
            return fraction
        for template in set(templates.tolist()):
            weighted = self._matched.band_kernels[:, :, template] * self._gains
            rows = templates == template
            fraction[rows] = self._edges.visibility(positions[rows], weighted)
        return fraction


def _scaled(matrix: NDArray) -> NDArray:
    scale = np.sqrt(np.diag(matrix))
    return matrix / np.outer(scale, scale)


def _pseudo_inverse(matrix: NDArray) -> NDArray:
    scale = np.sqrt(np.diag(matrix))
    return np.linalg.pinv(_scaled(matrix), rcond=1e-4, hermitian=True) / np.outer(scale, scale)


@dataclass(frozen=True)
class GapFit:
    """The linear problems of a field's gaps.

    Attributes
    ----------
    draw
        Gives the modes of sources with given terms.
    read
        Gives the overlap of weighted modes with the terms of sources: the adjoint of `draw`.
    """

    gaps: Gaps
    solver: RoughSolver
    noise_weights: NoiseWeights
    fitter: SourceFit
    draw: Callable[[Sources, NDArray], NDArray]
    read: Callable[[Sources, NDArray], NDArray]

    def step(
        self,
        gradient: NDArray,
        sources: Sources,
        groups: Groups,
        priors: NDArray,
        source_overlaps: NDArray,
        negligible: float,
    ) -> tuple[NDArray, NDArray] | None:
        """Return the best change of the fill and of the sources' parameters, unless `negligible`.

        `gradient` and `source_overlaps` are the slopes of χ² on the fill and on the sources' terms.
        """
        gaps, n_terms = self.gaps, sources.amplitudes.shape[1] * N_TERMS
        linear = self.fitter.linearise(sources, groups, priors, source_overlaps)
        jacobian = sources.jacobian(self.fitter.widths(sources))
        covariance = groups.inverse(linear.curvature)

        def unpack(vector: NDArray) -> tuple[NDArray, NDArray]:
            fill, step = np.split(vector, [gradient.size])
            return fill.reshape(gradient.shape), step.reshape(linear.slope.shape)

        def curvature(vector: NDArray) -> NDArray:
            fill, step = unpack(vector)
            change = gaps.modes(fill)
            if len(sources):
                terms = (jacobian @ step[:, :, None]).reshape(len(step), -1, N_TERMS)
                change -= self.draw(sources, terms)
            weighted = self.noise_weights.inverse_noise.weigh(change)
            residual_overlaps = self.read(sources, weighted).reshape(len(step), 1, n_terms)
            on_sources = (priors @ step[:, :, None])[:, :, 0] - (residual_overlaps @ jacobian)[:, 0]
            return np.append(gaps.values(weighted) + self.solver.prior @ fill, on_sources)

        def guess(vector: NDArray) -> NDArray:
            fill, step = unpack(vector)
            return np.append(self.solver.solve(fill), groups.times(covariance, step))

        negligible += np.sum(
            sources.variance + (_FLUX_TOLERANCE * self.fitter.nominal_snr(sources)) ** 2
        )
        slope = np.append(gradient, linear.slope)
        solution = conjugate_gradients(curvature, guess, slope, negligible)
        return None if solution is None else unpack(solution)

    def hidden_fraction(self, probes: Sources) -> NDArray:
        """Return the fraction of the information on sources of unit S/N that the gaps can mimic."""
        gaps, weigh = self.gaps, self.noise_weights.inverse_noise.weigh

        def curvature(fill: NDArray) -> NDArray:
            return gaps.values(weigh(gaps.modes(fill))) + self.solver.prior @ fill

        gradient = gaps.values(weigh(self.draw(probes, self.fitter.terms(probes))))
        fill = conjugate_gradients(
            curvature, self.solver.solve, gradient, _FRACTION_TOLERANCE * len(probes)
        )
        if fill is None:
            return np.zeros(len(probes))
        mimicked = self.read(probes, weigh(gaps.modes(fill)))
        return np.sum(mimicked[:, :, 0] * probes.amplitudes, axis=1)


def conjugate_gradients(
    curvature: Callable[[NDArray], NDArray],
    guess: Callable[[NDArray], NDArray],
    slope: NDArray,
    negligible: float,
) -> NDArray | None:
    """Return the step that minimises a χ², or None if its gain would be `negligible`.

    SciPy's solver cannot stop on the gain in χ², which is what matters here.
    """
    solution, direction = np.zeros_like(slope), np.zeros_like(slope)
    previous, gained = np.inf, 0.0
    for done in range(_MOST_ITERATIONS):
        improved = guess(slope)
        # With a good guess, this is about the χ² that is still to be gained.
        left = np.vdot(slope, improved)
        if not left > negligible + _ROUGH_STEP * gained:
            # A guess overshoots where gaps overlap, so half of an untested one is taken.
            return solution + improved / 2 if done else None
        direction = improved + left / previous * direction
        bent = curvature(direction)
        stiffness = np.vdot(direction, bent)
        if not stiffness > 0:
            break
        length = left / stiffness
        solution += length * direction
        slope = slope - length * bent
        previous, gained = left, gained + length * left
    return solution
