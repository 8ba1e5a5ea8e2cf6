"""Least squares for the values in a field's gaps, together with the sources beside them."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ..filters.points import N_TERMS
from .gaps import Gaps
from .groups import Groups
from .source_fit import SourceFit
from .sources import Sources
from .weigher import Weigher

_MOST_ITERATIONS = 30
# How well the hidden share of a source is found, and the flux of one that is partly hidden.
_SHARE_TOLERANCE, _FLUX_TOLERANCE = 0.005, 0.01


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
    weigher: Weigher
    fitter: SourceFit
    draw: Callable[[Sources, NDArray], NDArray]
    read: Callable[[Sources, NDArray], NDArray]

    def step(
        self,
        pull: NDArray,
        sources: Sources,
        groups: Groups,
        priors: NDArray,
        source_pulls: NDArray,
        negligible: float,
    ) -> tuple[NDArray, NDArray] | None:
        """Return the best change of the fill and of the sources' parameters, unless `negligible`.

        `pull` and `source_pulls` are the slopes of χ² on the fill and on the sources' terms.
        """
        gaps, n_terms = self.gaps, sources.amplitudes.shape[1] * N_TERMS
        linear = self.fitter.linearise(sources, groups, priors, source_pulls)
        jacobian = sources.jacobian(self.fitter.widths(sources))
        covariance = groups.inverse(linear.curvature)

        def unpack(vector: NDArray) -> tuple[NDArray, NDArray]:
            fill, step = np.split(vector, [pull.size])
            return fill.reshape(gaps.shape), step.reshape(linear.slope.shape)

        def curvature(vector: NDArray) -> NDArray:
            fill, step = unpack(vector)
            change = gaps.modes(fill)
            if len(sources):
                terms = (jacobian @ step[:, :, None]).reshape(len(step), -1, N_TERMS)
                change -= self.draw(sources, terms)
            weighted = self.weigher.inverse_noise.weigh(change)
            pulls = self.read(sources, weighted).reshape(len(step), 1, n_terms)
            on_sources = (priors @ step[:, :, None])[:, :, 0] - (pulls @ jacobian)[:, 0]
            return np.append(gaps.values(weighted) + gaps.prior @ fill, on_sources)

        def guess(vector: NDArray) -> NDArray:
            fill, step = unpack(vector)
            return np.append(gaps.guess(fill), groups.times(covariance, step))

        negligible += np.sum(
            sources.variance + (_FLUX_TOLERANCE * self.fitter.nominal_snr(sources)) ** 2
        )
        solution = conjugate_gradients(curvature, guess, np.append(pull, linear.slope), negligible)
        return None if solution is None else unpack(solution)

    def hidden_share(self, probes: Sources) -> NDArray:
        """Return the share of the information on sources of unit S/N that the gaps can mimic."""
        gaps, weigh = self.gaps, self.weigher.inverse_noise.weigh

        def curvature(fill: NDArray) -> NDArray:
            return gaps.values(weigh(gaps.modes(fill))) + gaps.prior @ fill

        pull = gaps.values(weigh(self.draw(probes, self.fitter.terms(probes))))
        fill = conjugate_gradients(curvature, gaps.guess, pull, _SHARE_TOLERANCE * len(probes))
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
        # A large step is linearised anew anyway, so it need not be exact.
        if not left > negligible + 2e-3 * gained:
            return solution + 0.5 * improved if done else None
        direction = improved + left / previous * direction
        bent = curvature(direction)
        stiffness = np.vdot(direction, bent)
        if not stiffness > 0:
            break
        solution += left / stiffness * direction
        slope = slope - left / stiffness * bent
        previous, gained = left, gained + left**2 / stiffness
    return solution
