"""`SkyModel`: a field as ``maps = response ∗ sources + noise``, each fitted given the others."""

from copy import copy
from dataclasses import replace
from typing import Self

import numpy as np
from numpy.typing import NDArray

from ..filters.design import Rule
from ..filters.lattice import ModeResponse
from ..filters.points import N_TERMS, draw_points, read_points
from ..filters.response import Response
from ..filters.templates import Bank
from .field import Field
from .gaps import GapFit, Gaps, RoughSolver
from .groups import Groups, close_pairs, group_sources
from .noise_weights import NoiseWeights
from .source_fit import SourceFit
from .sources import Sources

#: The fraction of its variance to which a real map's response is known, at best: 1.5 % in FWHM.
RESPONSE_TOLERANCE = 0.03
#: The change in the flux error at which the noise's spectra count as known. The noise's level is
#: measured apart, so an error ε in the spectra costs only a fraction ε² of the depth.
SETTLED = 0.1
MOST_NOISE_MEASUREMENTS = 5
#: Filtered sources further apart than this many of their FWHM overlap by a few per cent at most.
GROUP_REACH = 2.5
# In FWHM of the widest beam. A gap hides next to nothing of a source that is further away.
_GAP_REACH = 1.25
# The χ² that a fit may leave for each independent value along the gaps.
_CHI2_LEFT_IN_GAPS = 0.02


class SkyModel:
    """The maps with their gaps filled, the sources subtracted so far, and the noise.

    The maps in holes and beyond the edges are unknowns like the sources' parameters. They take the
    values that the noise makes most likely, so the fit is least squares on the observed pixels.

    Attributes
    ----------
    filled, residual
        The modes of the maps with their gaps filled, and of those less the sources.
    tolerance
        How far a point source's shape terms may stray.
    """

    def __init__(self, field: Field, response: Response, rule: Rule, bank: Bank) -> None:
        self.field, self.grid, self.response, self.bank = field, field.grid, response, bank
        self.on_modes = ModeResponse(self.grid, response)
        self.filled = self.residual = self.grid.times(self.on_modes.compensation, field.modes)
        self.sources = Sources.at(
            np.zeros((0, 2)), np.zeros(0, int), np.zeros((0, len(field.modes)))
        )
        self.tolerance = RESPONSE_TOLERANCE
        self._origin: NDArray | None = None
        self._gaps = Gaps(self.grid, field.footprint.gaps, field.extent, self.on_modes.compensation)
        self._fill = np.zeros((len(field.modes), self._gaps.size))
        tapered, coverage = field.tapered
        self._start(rule, self.grid.times(self.on_modes.compensation, tapered), coverage)

    def copy(self) -> Self:
        """Return a model that can be fitted further without changing this one."""
        return copy(self)

    def under(self, rule: Rule) -> Self:
        """Return the same sources and fill, fitted anew under another rule and its noise."""
        other = copy(self)
        other._origin = self.sources.positions
        other._start(rule, *self.field.taper(self.residual))
        other.settle()
        return other

    def with_sources_of(self, other: "SkyModel") -> Self:
        """Return this model, from `under`, with the sources that `other` has now."""
        if other.sources.positions is self._origin:
            return self
        updated = copy(self)
        updated.tolerance = other.tolerance
        updated.subtract(other.sources)
        updated.settle()
        return updated

    def _start(self, rule: Rule, modes: NDArray, coverage: float) -> None:
        self.rule = rule
        gap = int(max(np.subtract(self.grid.shape, self.field.extent)))
        self.noise_weights = NoiseWeights(
            self.grid, self.response, rule, self.bank, modes, coverage, self.on_modes, gap
        )
        self._adopt_noise()

    def keep_templates(self, rows: NDArray) -> None:
        """Drop the other templates. No source may have been subtracted yet."""
        self.bank = self.bank[rows]
        self.noise_weights = self.noise_weights.for_bank(self.bank)
        self._adopt_noise()

    def measure_noise(self) -> float:
        """Measure the noise in the residual, and return the relative change of the flux errors."""
        before = self.matched.sigma
        self.noise_weights = self.noise_weights.remeasured(
            self.residual, self.field.footprint.interior
        )
        self._adopt_noise()
        return float(np.abs(np.log(self.matched.sigma / before)).max())

    def settle(self) -> None:
        """Measure the noise and fit in turn. A poor fit or fill leaks power into the noise."""
        for _ in range(MOST_NOISE_MEASUREMENTS):
            change = self.measure_noise()
            self.fit()
            if change < SETTLED:
                break

    def _adopt_noise(self) -> None:
        self.matched = self.noise_weights.matched
        self.fitter = SourceFit(self.matched)
        self._rough_solver: RoughSolver | None = None
        self._weighted: NDArray | None = None
        self._overlap_maps: dict[int, NDArray] = {}
        self._visible: dict[tuple[float, float], float] = {}

    def subtract(self, sources: Sources) -> None:
        """Subtract `sources` in place of the present ones."""
        self.sources = sources
        drawn = self.draw(sources, self.fitter.terms(sources))
        self.residual = np.subtract(self.filled, drawn, out=drawn)
        self._weighted, self._overlap_maps = None, {}

    def draw(self, sources: Sources, terms: NDArray) -> NDArray:
        """Return the modes of sources with these `terms`, as the bands see them."""
        profiles = self.bank.profile_of[sources.templates]
        total = None
        for profile in set(profiles.tolist()):
            rows = profiles == profile
            modes = draw_points(self.grid, sources.positions[rows], terms[rows])
            modes *= self.on_modes.for_stamps(self.bank.profiles[profile])
            total = modes if total is None else np.add(total, modes, out=total)
        return (
            np.zeros_like(self.filled)
            if total is None
            else np.multiply(total, self.on_modes.beams, out=total)
        )

    @property
    def weighted(self) -> NDArray:
        """The modes of the residual times the inverse noise."""
        if self._weighted is None:
            self._weighted = self.noise_weights.inverse_noise.weigh(self.residual)
        return self._weighted

    def residual_overlaps_at(self, positions: NDArray, profile: int) -> NDArray:
        """Return the weighted residual's overlap with a profile's terms, (position, band, term)."""
        if not len(positions):
            return np.zeros((0, len(self.filled), N_TERMS))
        if profile not in self._overlap_maps:
            self._overlap_maps[profile] = self.grid.inverse(
                self._for_stamps(self.weighted, profile)
            )
        return read_points(self.grid, positions, self._overlap_maps[profile])

    def residual_overlaps(self, sources: Sources, weighted: NDArray | None = None) -> NDArray:
        """Return the sources' overlaps with the weighted residual, or with other modes."""
        profiles = self.bank.profile_of[sources.templates]
        residual_overlaps = np.empty((*sources.amplitudes.shape, N_TERMS))
        for profile in set(profiles.tolist()):
            positions = sources.positions[profiles == profile]
            if weighted is None:
                residual_overlaps[profiles == profile] = self.residual_overlaps_at(
                    positions, profile
                )
            else:
                modes = self._for_stamps(weighted, profile)
                residual_overlaps[profiles == profile] = read_points(self.grid, positions, modes)
        return residual_overlaps

    def _for_stamps(self, weighted: NDArray, profile: int) -> NDArray:
        modes = weighted * self.on_modes.beams
        modes *= self.on_modes.for_stamps(self.bank.profiles[profile])
        return modes

    def nearest_sources(
        self, positions: NDArray, templates: NDArray, *, once: bool = False
    ) -> NDArray:
        """Return the row of the subtracted source at each position, or −1 where there is none.

        A point and a cluster can coincide, so one that is like the position's template comes
        first. With `once`, a source goes only to the nearest of the positions.
        """
        reach = self.matched.resolution[self.sources.templates] / 2
        on_sky = self.grid.to_sky(positions), self.grid.to_sky(self.sources.positions)
        first, second, distance = close_pairs(*on_sky, reach.max(initial=0))
        rows, taken = np.full(len(positions), -1), np.zeros(len(reach), bool)
        unlike = (
            self.bank.points[templates[first]] != self.bank.points[self.sources.templates[second]]
        )
        for pair in np.lexsort((distance, unlike)):
            row, source = first[pair], second[pair]
            if rows[row] < 0 and not taken[source] and distance[pair] < reach[source]:
                rows[row], taken[source] = source, once
        return rows

    def grouped(self, sources: Sources, *, colours: bool = True) -> tuple[NDArray, Groups, NDArray]:
        """Return the order in which `sources` form groups, the groups, and their priors.

        Without `colours`, each band is fitted on its own, and the widest beam links the sources.
        """
        width = self.matched.resolution[sources.templates]
        if not colours:
            width = np.maximum(width, self.field.fwhm)
        order, groups = group_sources(self.grid.to_sky(sources.positions), GROUP_REACH * width)
        return order, groups, self.fitter.priors(sources[order], self.tolerance, colours=colours)

    def with_expected_shapes(self, sources: Sources) -> Sources:
        """Return the sources with the shapes that the field's geometry alone gives them."""
        if not len(sources):
            return sources
        variance = self.matched.mean_variance[sources.templates]
        shapes = self.field.distortion(sources.positions).expected_shapes(variance)
        return replace(sources, shapes=shapes, expected_shapes=shapes.copy())

    def update(self, start: Sources, kept: NDArray) -> None:
        """Fit sources from a new `start`, and subtract them in place of the present ones.

        Its first rows stand for the present sources that are `kept`, and the rest are new.
        """
        drawn, old, new = self.sources[kept], start[: kept.sum()], start[kept.sum() :]
        dropped, profile_of = self.sources[~kept], self.bank.profile_of
        if np.any(profile_of[old.templates] != profile_of[drawn.templates]):
            drawn, dropped = old, old[:0]
            self.subtract(drawn)
        drawn += replace(new, amplitudes=0 * new.amplitudes)

        def overlaps(sources: Sources) -> NDArray:
            return self.residual_overlaps(sources) + self.fitter.overlaps_with(sources, dropped)

        order, groups, priors = self.grouped(start)
        better = self.fitter.improved(start[order], groups, priors, overlaps, drawn[order])
        self.subtract(start if better is None else better[np.argsort(order)])

    def fit(self, *, colours: bool = True, gaps: bool = True) -> None:
        """Fit the `gaps` together with the sources beside them, and the other sources alone."""
        order, groups, priors = self.grouped(self.sources, colours=colours)
        sources = self.sources[order]
        # Further from a gap, sources and fill hardly trade off, and fitting them apart will do.
        width = np.maximum(self.matched.resolution[sources.templates], self.field.fwhm / 2)
        near = groups.total(self.field.footprint.gap_distance(sources.positions) < width) > 0
        step = self._gap_step(sources[near], groups[near], priors[near]) if gaps else None
        alone = ~near | (step is None)
        better = self.fitter.improved(
            sources[alone], groups[alone], priors[alone], self.residual_overlaps
        )
        if better is not None:
            sources[alone] = better
        if step is not None:
            self._fill = self._fill + step[0]
            change = self._gaps.modes(step[0])
            self.filled = np.add(change, self.filled, out=change)
            sources[near] = self.fitter.stepped(sources[near], step[1])
        if better is not None or step is not None:
            self.subtract(sources[np.argsort(order)])

    def _gap_step(
        self, sources: Sources, groups: Groups, priors: NDArray
    ) -> tuple[NDArray, NDArray] | None:
        """Return the best change of the fill and of the sources beside it, unless negligible."""
        if not self._fill.size:
            return None
        gap_fit = self._gap_fit
        gradient = -self._gaps.values(self.weighted) - gap_fit.solver.prior @ self._fill
        # A square field has 4√n independent values along its edges, if it holds n.
        along_gaps = 4 * np.sqrt(self.grid.size / self.matched.correlation_area.min())
        negligible = 0.5 + _CHI2_LEFT_IN_GAPS * along_gaps
        return gap_fit.step(
            gradient, sources, groups, priors, self.residual_overlaps(sources), negligible
        )

    def visibility(self, positions: NDArray, templates: NDArray) -> NDArray:
        """Return the fraction of the information on a source at each position that was observed."""
        fraction, footprint = np.ones(len(positions)), self.field.footprint
        near = footprint.gap_distance(positions) < _GAP_REACH * self.field.fwhm
        at_hole = near & (footprint.hole_distance(positions) < _GAP_REACH * self.field.fwhm)
        at_hole &= self._gaps.holes is not None
        if (at_edge := near & ~at_hole).any():
            solver = self._gap_fit.solver
            fraction[at_edge] = solver.visibility_at_edges(positions[at_edge], templates[at_edge])
        # Band fluxes ask again for the positions that the source list asked for.
        keys = [(x, y) for x, y in positions[at_hole].round(3).tolist()]
        if not self._visible.keys() >= set(keys):
            unit_snr = (self.bank.amplitudes * self.matched.sigma[:, None])[templates[at_hole]]
            hidden = self._gap_fit.hidden_fraction(
                Sources.at(positions[at_hole], templates[at_hole], unit_snr)
            )
            self._visible.update(zip(keys, 1 - hidden, strict=True))
        fraction[at_hole] = [self._visible[key] for key in keys]
        return np.clip(fraction, 1e-3, 1)

    @property
    def _gap_fit(self) -> GapFit:
        """The linear problems of the gaps, under the present noise."""
        if self._rough_solver is None:
            self._rough_solver = RoughSolver(
                self._gaps, self.matched, self.field.fill_precision, self.response
            )
        return GapFit(
            self._gaps,
            self._rough_solver,
            self.noise_weights,
            self.fitter,
            self.draw,
            self.residual_overlaps,
        )
