"""The blind search of one field: measure the noise, filter, take candidates, fit, test, repeat."""

import numpy as np
from numpy.typing import NDArray

from .candidates import (
    concentric_pairs,
    neighbours,
    new_peaks,
    point_like,
    split_pairs,
    unresolved_companions,
)
from .model import SETTLED, SkyModel
from .second_opinion import overlooked_sources
from .source_statistics import SourceStatistics
from .sources import Sources

# A subtracted source stays down to this S/N, lest it come and go with the noise's own scatter.
_KEPT_SNR = 4.2
# A fainter peak is measured just as well where it stands, so alone it is not worth a round.
_LEAST_SNR_FOR_ROUND = 6.0
# The sidelobes of a source this bright rise above the noise beyond its own group.
_FAR_SIDELOBES_SNR = 50.0
# The change in the flux error at which the noise is known well enough to check the response.
_ROUGHLY_SETTLED = 0.25
# New sources that held this fraction of the noise's variance may have hidden others like them.
_NOISE_FRACTION = 0.03
_MOST_ROUNDS = 14
# In FWHM of a filtered source: nearer sources shape each other's fit, or are the same one.
_NEIGHBOURING, _SAME_POSITION = 1.5, 0.5


class Search:
    """Finds and subtracts the significant sources of a model.

    One test decides what stays: a source's flux must be significant against the noise and the
    misfit around it, with its neighbours' fluxes, positions and shapes left free. Candidates are
    peaks of the residual, and the halves of elongated sources.

    Attributes
    ----------
    statistics
        The state of the search.
    """

    def __init__(self, model: SkyModel) -> None:
        self._model, self._rounds = model, 0
        self._rejected = model.sources
        if model.field.gaps_spoil_noise:
            model.fit()
        self._change = model.measure_noise()
        model.fit()
        self.statistics = SourceStatistics(model)

    def begin(self) -> None:
        """Subtract the bright sources, enough to check the response. None is split yet."""
        self._first_rounds()
        if len(overlooked := overlooked_sources(self.statistics)):
            self._start_again_with(overlooked)

    def _start_again_with(self, overlooked: Sources) -> None:
        """Subtract sources that have passed for noise, and measure the noise without them."""
        model = self._model
        model.subtract(model.sources + overlooked)
        model.fit()
        model.settle()
        self._change, self._rejected, self._rounds = 0.0, overlooked[:0], 0
        self.statistics = SourceStatistics(model)
        self._first_rounds()

    def _first_rounds(self) -> None:
        while self._round(response_checked=False) and self._change > _ROUGHLY_SETTLED:
            pass

    def finish(self, tolerance: float) -> SourceStatistics:
        """Search until nothing changes, now that the response is known to a `tolerance`."""
        model = self._model
        if tolerance > model.tolerance:
            # With freer shapes, bright sources leave less behind, and the noise falls.
            model.tolerance, self._change = tolerance, np.inf
        while self._round(response_checked=True):
            pass
        return self.statistics

    def _round(self, *, response_checked: bool) -> bool:
        """Test the sources, add candidates, and fit. Return False if there was nothing to do."""
        model, footprint = self._model, self._model.field.footprint
        sources, passed, outdated = self._tested()
        sources, new, beside = self._candidates(sources, passed, response_checked)
        outdated[beside] = True
        strengths = np.abs(model.fitter.nominal_snr(new))
        # A source in a tile's rim is left to the next tile, unless its sidelobes reach far.
        in_rim = footprint.in_rim(new.positions)
        least = np.where(in_rim, _FAR_SIDELOBES_SNR, _LEAST_SNR_FOR_ROUND * bool(self._rounds))
        strong = np.any(strengths > least * np.sqrt(new.variance))
        # A source adds its squared S/N to the χ² of the field's independent values. The variance
        # falls by about twice that fraction, since the filter then adapts.
        n_values = footprint.area / model.matched.correlation_area.max()
        fall = 2 * np.sum(strengths[~in_rim] ** 2) / n_values
        noise_will_fall = self._change > SETTLED or fall > _NOISE_FRACTION
        worthwhile = (
            strong or noise_will_fall or np.any(outdated & ~footprint.in_rim(sources.positions))
        )
        if self._rounds >= _MOST_ROUNDS or not worthwhile:
            return False

        self._rounds += 1
        self._rejected += sources[~passed]
        # A new neighbour may be what gave a source its shape.
        sources.shapes[beside] = sources.expected_shapes[beside]
        new.variance[:] = 1
        model.update(sources[passed] + new, passed)
        changed = np.vstack([new.positions, sources.positions[outdated]])
        if noise_will_fall:
            self._change = model.measure_noise()
            model.fit()
        elif np.any(footprint.gap_distance(changed) < 2 * footprint.fwhm):
            model.fit()
        self.statistics = SourceStatistics(model)
        return True

    def _candidates(
        self, sources: Sources, passed: NDArray, response_checked: bool
    ) -> tuple[Sources, Sources, NDArray]:
        """Return the sources after any splits, the new ones, and the rows beside a new one."""
        model = self._model
        if self._rounds >= _MOST_ROUNDS - 1:
            return sources, sources[:0], np.zeros(0, int)
        new = new_peaks(self.statistics, companions=response_checked)
        tried = neighbours(model, new, self._rejected, _SAME_POSITION)[0]
        if not response_checked:
            # Until the response is checked, a companion may be what a wrong one has left behind.
            tried = np.append(tried, neighbours(model, new, sources[passed], _NEIGHBOURING)[0])
        new = new[~np.isin(np.arange(len(new)), tried)]
        if response_checked:
            may_split = passed & ~model.field.footprint.in_rim(sources.positions)
            may_split[neighbours(model, sources, new + self._rejected, _NEIGHBOURING)[0]] = False
            sources, inner, paired = concentric_pairs(self.statistics, sources, may_split)
            sources, split_off = split_pairs(self.statistics, sources, may_split & ~paired)
            new += inner + split_off
        return sources, new, neighbours(model, sources, new, _NEIGHBOURING)[0]

    def _tested(self) -> tuple[Sources, NDArray, NDArray]:
        """Return the sources with their best templates, which pass, and which need a new fit."""
        statistics, model = self.statistics, self._model
        sources, rows = statistics.sources.copy(), np.arange(len(statistics.sources))
        nominal_snr = statistics.best_snr
        if (needs_refit := statistics.needs_refit).any():
            restarted = point_like(
                model, sources.positions, statistics.best, nominal_snr, sources.variance
            )
            sources[needs_refit] = restarted[needs_refit]

        variance_with_misfit = sources.variance + statistics.neighbour_residual_variance(
            sources.positions, sources.templates
        )
        variance = variance_with_misfit * statistics.blend_factor
        variance += statistics.profile_variance(sources.positions, statistics.sources.templates)
        passed = nominal_snr**2 > _KEPT_SNR**2 * variance
        # Of two sources that are really one, both fail. The stronger stays, and takes the flux.
        one, other = neighbours(model, sources, sources, _NEIGHBOURING)
        crowded = np.isin(rows, one[one != other])
        weaker = np.isin(rows, one[np.abs(nominal_snr[other]) > np.abs(nominal_snr[one])])
        passed |= crowded & ~weaker & (nominal_snr**2 > _KEPT_SNR**2 * sources.variance)
        passed[unresolved_companions(model, sources, nominal_snr)] = False
        return sources, passed, statistics.needs_refit | (crowded & ~passed)
