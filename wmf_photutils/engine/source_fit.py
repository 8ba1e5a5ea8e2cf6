"""`SourceFit`: generalised least squares for the sources, with neighbours fitted together."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ..filters.matched import MatchedFilter
from ..filters.points import N_TERMS
from .groups import Groups, close_pairs
from .overlaps import Overlaps
from .sources import N_GEOMETRIC, Sources, colour_precision

# A fit ends when a group has this little χ² left to gain: a third of a standard deviation.
_ENOUGH = 0.1
# A step that gains under this many times as much stays within two standard deviations.
_LINEAR = 40
_MOST_STEPS = 8
# The overlaps of shape terms are good to this fraction. A prior as strong keeps χ² bounded below.
_OVERLAP_ERROR = 0.01

#: Gives the weighted residual's overlap with each term of some sources, (source, band, term).
ResidualOverlaps = Callable[[Sources], NDArray]


@dataclass
class Linearised:
    """χ² near some sources' parameters: each source's part and −½∇χ², and ½∇²χ² in blocks."""

    chi2: NDArray
    slope: NDArray
    curvature: NDArray

    def part(self, rows: NDArray, groups: Groups) -> "Linearised":
        """Return the part for the whole groups in which `rows` is true."""
        return Linearised(self.chi2[rows], self.slope[rows], self.curvature[rows[groups.first]])

    def restore(self, earlier: "Linearised", rows: NDArray, groups: Groups) -> None:
        """Take the values of the whole groups in which `rows` is true from an `earlier` one."""
        self.chi2[rows], self.slope[rows] = earlier.chi2[rows], earlier.slope[rows]
        self.curvature[rows[groups.first]] = earlier.curvature[rows[groups.first]]


class SourceFit:
    """Fits sources under one filter.

    The maps enter only through the weighted residual at each source. What the sources' own
    changes do to it follows from their `Overlaps`, so no step needs a transform of the field.
    """

    def __init__(self, matched: MatchedFilter) -> None:
        self._matched, self.overlaps = matched, Overlaps(matched)
        self._to_pixels = np.linalg.inv(matched.lattice.grid.metric)
        self._profile_of = matched.bank.profile_of

    def widths(self, sources: Sources) -> NDArray:
        """Return the variance σ² of each source's beam and profile, (source, band)."""
        return self._matched.variances[sources.templates]

    def terms(self, sources: Sources) -> NDArray:
        """Return the size of each source's terms, (source, band, term)."""
        return sources.terms(self.widths(sources))

    def priors(self, sources: Sources, tolerance: float, *, colours: bool = True) -> NDArray:
        """Return the precision (source, parameter, parameter) of Gaussian priors, in nominal noise.

        Parameters
        ----------
        tolerance
            How well the response is known, as a fraction of its variance. A source that departs by
            more widens its own prior, as one that is resolved must.
        colours
            Whether the templates' spectra count.
        """
        matched, n_bands = self._matched, sources.amplitudes.shape[1]
        precision = np.zeros((len(sources), n_bands + N_GEOMETRIC, n_bands + N_GEOMETRIC))
        if colours:
            error = matched.sigma[sources.templates] * np.sqrt(sources.variance)
            flux = np.maximum(np.abs(self.flux(sources)), error)
            spectra = matched.bank.amplitudes[sources.templates]
            precision[:, :n_bands, :n_bands] = colour_precision(
                sources.amplitudes, spectra, flux, matched.bank.colour_spreads[sources.templates]
            )
        # Keeps two sources at one position from diverging.
        bands = np.arange(n_bands)
        precision[:, bands, bands] += 1e-9 * np.diag(matched.self_overlap(0, 0)[:, 0, :, 0])
        departure = np.linalg.norm(sources.shapes - sources.expected_shapes, axis=1)
        # The tolerance is the beam's, which is only a part of an extended template's variance.
        of_beam = matched.lattice.beam_variances.sum() / self.widths(sources).sum(axis=1)
        step = matched.resolution[sources.templates]
        shape = np.maximum(departure, tolerance * of_beam)
        geometric = np.arange(n_bands, n_bands + N_GEOMETRIC)
        precision[:, geometric, geometric] = (
            np.column_stack([step, step, shape, shape, shape]) ** -2
        )
        overlaps = matched.own_overlaps[sources.templates][:, :, 3, :, 3]
        sized = sources.amplitudes * self.widths(sources)
        information = np.einsum("si,sij,sj->s", sized, overlaps, sized)
        precision *= sources.variance[:, None, None]
        precision[:, geometric[2:], geometric[2:]] += _OVERLAP_ERROR * information[:, None]
        return precision

    def flux(self, sources: Sources) -> NDArray:
        """Return the flux that each source's own filter gives for its model."""
        return np.einsum(
            "sbt,sbt->s", self._matched.kernels[sources.templates], self.terms(sources)
        )

    def nominal_snr(self, sources: Sources) -> NDArray:
        """Return each source's flux over its filter's nominal error."""
        return self.flux(sources) / self._matched.sigma[sources.templates]

    def overlaps_with(self, sources: Sources, others: Sources) -> NDArray:
        """Return the overlap (source, band, term) of the `others`' models with the `sources`."""
        total = np.zeros((*sources.amplitudes.shape, N_TERMS))
        reach = min(self._matched.lattice.grid.shape) / 2
        rows, near, _ = close_pairs(sources.positions, others.positions, reach)
        if len(rows):
            sources, others = sources[rows], others[near]
            profiles = self._profile_of[sources.templates], self._profile_of[others.templates]
            blocks = self.overlaps.between(sources.positions - others.positions, *profiles)
            terms = self.terms(others)
            np.add.at(total, rows, (blocks @ terms.reshape(len(rows), -1, 1)).reshape(terms.shape))
        return total

    def linearise(
        self,
        sources: Sources,
        groups: Groups,
        priors: NDArray,
        residual_overlaps: NDArray,
        subtracted: Sources | None = None,
    ) -> Linearised:
        """Return χ² = cᵀOc − 2cᵀy + priors and its derivatives, for terms c and overlaps O.

        The data's overlap y is the residual's plus that of the `subtracted` sources, by default
        these.
        """
        first, second = groups.first, groups.second
        models = [sources] if subtracted is None else [sources, subtracted]
        offsets = np.vstack([sources.positions[first] - one.positions[second] for one in models])
        profiles = self._profile_of[sources.templates]
        kinds = (np.tile(profiles[rows], len(models)) for rows in (first, second))
        overlaps = self.overlaps.between(offsets, *kinds)
        n_terms = overlaps.shape[1]
        terms = self.terms(sources).reshape(len(sources), n_terms)
        modelled = subtracted_overlaps = groups.times(overlaps[: len(first)], terms)
        if subtracted is not None:
            subtracted_overlaps = groups.times(
                overlaps[len(first) :], self.terms(subtracted).reshape(terms.shape)
            )
        data = residual_overlaps.reshape(terms.shape) + subtracted_overlaps
        departures = sources.offsets()
        held_back = (priors @ departures[:, :, None])[:, :, 0]
        jacobian = sources.jacobian(self.widths(sources))
        curvature = jacobian[first].swapaxes(1, 2) @ overlaps[: len(first)] @ jacobian[second]
        curvature[groups.own] += priors
        return Linearised(
            np.sum(terms * (modelled - 2 * data), axis=1) + np.sum(departures * held_back, axis=1),
            ((data - modelled)[:, None, :] @ jacobian)[:, 0] - held_back,
            curvature,
        )

    def improved(
        self,
        start: Sources,
        groups: Groups,
        priors: NDArray,
        residual_overlaps: ResidualOverlaps,
        subtracted: Sources | None = None,
    ) -> Sources | None:
        """Return the best fit by Levenberg–Marquardt steps, or None if `start` is good enough.

        The residual lacks the `subtracted` sources, by default `start`.
        """
        if not len(start):
            return None
        best, rows, damping = start.copy(), np.arange(len(start)), np.zeros(len(start))
        sources, here = (
            start,
            self.linearise(start, groups, priors, residual_overlaps(start), subtracted),
        )
        start = start if subtracted is None else subtracted
        enough = groups.total(self.negligible_chi2(sources))
        for done in range(_MOST_STEPS):
            step = groups.solve(_damped(here.curvature, groups, damping), here.slope)
            expected = groups.total(np.sum(step * here.slope, axis=1))
            if not (done or np.any(expected > enough)):
                return None
            trial = self.stepped(sources, step)
            # A small step is surely linear, and is taken without a test.
            going = expected > _LINEAR * enough
            last_step = ~going & (expected > 0)
            best[rows[last_step]] = trial[last_step]
            if not going.any():
                break
            if not going.all():
                here, groups = here.part(going, groups), groups[going]
                start, sources, trial, priors = (
                    start[going],
                    sources[going],
                    trial[going],
                    priors[going],
                )
                rows, damping, enough, expected = (
                    rows[going],
                    damping[going],
                    enough[going],
                    expected[going],
                )
            there = self.linearise(trial, groups, priors, residual_overlaps(trial), start)
            success = groups.total(here.chi2 - there.chi2) / expected
            damping = np.where(success > 0.25, damping / 4, 4 * damping + 0.05)
            if np.any(worse := success < 0):
                trial = trial.copy()
                trial[worse] = sources[worse]
                there.restore(here, worse, groups)
            sources, here = trial, there
            best[rows] = sources
        return best

    def negligible_chi2(self, sources: Sources) -> NDArray:
        """Return the gain in χ² that is not worth a step. No model is exact to 0.1 %."""
        return _ENOUGH * (sources.variance + (1e-3 * self.nominal_snr(sources)) ** 2)

    def stepped(self, sources: Sources, step: NDArray) -> Sources:
        """Return the sources after a step, which is trusted over a third of their FWHM."""
        longest = self._matched.resolution[sources.templates] / 3
        return sources.stepped(step, self._to_pixels, longest)


def _damped(curvature: NDArray, groups: Groups, damping: NDArray) -> NDArray:
    """Return the curvature with each source's own block raised, which shortens its step."""
    damped = curvature.copy()
    damped[groups.own] *= 1 + 1e-6 + damping[:, None, None]
    return damped
