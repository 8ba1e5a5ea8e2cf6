"""The blind search of one field: measure the noise, filter, take candidates, fit, test, repeat."""

import numpy as np
from numpy.typing import NDArray

from .appraisal import Appraisal
from .candidates import halves, neighbours, new_peaks, point_like
from .model import SkyModel
from .sources import Sources

# A subtracted source stays down to this S/N, lest it come and go with the noise's own scatter.
_KEPT_SNR = 4.2
# A fainter peak is measured just as well where it stands, so alone it is not worth a round.
_WORTH_A_ROUND = 6.0
# The rings of a source this bright rise above the noise beyond its own group.
_RINGS_FAR = 50.0
# The changes in the flux error at which the noise's spectra count as known, and as roughly known.
# The level is measured apart, so what is left costs depth only by its square.
_SETTLED, _ROUGHLY_SETTLED = 0.12, 0.25
_MOST_ROUNDS = 12
# In FWHM of a filtered source: nearer sources shape each other's fit, or are the same one.
_NEIGHBOURING, _SAME_PLACE = 1.5, 0.5


class Search:
    """Finds and subtracts the clear sources of a model.

    One test decides what stays: a source's flux must be significant against the noise and the
    misfit around it, with its neighbours' fluxes, positions and shapes left free. Candidates are
    peaks of the residual, and the halves of elongated sources.

    Attributes
    ----------
    appraisal
        The state of the search.
    """

    def __init__(self, model: SkyModel) -> None:
        self._model, self._rounds = model, 0
        self._rejected = model.sources
        # Only smoothed maps and holes leak enough power to spoil the noise before they are filled.
        field = model.field
        self._leaky = leaky = bool(
            field.holes.any() or (field.equal_beams and not field.footprint.rim)
        )
        self._gaps_wait = False
        if leaky:
            model.fit()
        self._change = model.measure_noise()
        if not leaky or self._change > _ROUGHLY_SETTLED:
            model.fit()
        self.appraisal = Appraisal(model)

    def begin(self) -> None:
        """Subtract the bright sources, enough to check the response. None is split or crowded."""
        while self._round(trusting=False) and self._change > _ROUGHLY_SETTLED:
            pass

    def finish(self) -> Appraisal:
        """Search until nothing changes, now that the response is trusted."""
        while self._round(trusting=True):
            pass
        return self.appraisal

    def _round(self, *, trusting: bool) -> bool:
        """Test the sources, add candidates, and fit. Return False if there was nothing to do."""
        model, faded = self._model, self._model.field.footprint.faded
        sources, passed, stale = self._tested()
        sources, new, beside = self._candidates(sources, passed, trusting)
        strengths = np.abs(model.fitter.nominal_snr(new))
        # What happens in a tile's rim is for its neighbour to get right, unless it rings far.
        least = np.where(faded(new.positions), _RINGS_FAR, _WORTH_A_ROUND) * np.sqrt(new.variance)
        stale[beside] = True
        worthwhile = np.any(strengths > least * bool(self._rounds)) or np.any(
            stale & ~faded(sources.positions)
        )
        if self._rounds >= _MOST_ROUNDS or not (worthwhile or self._change > _SETTLED):
            return False

        self._rounds += 1
        self._rejected += sources[~passed]
        # A new neighbour may be what gave a source its shape.
        sources.shapes[beside] = sources.expected_shapes[beside]
        new.variance[:] = 1
        model.subtract(sources[passed] + new)
        values = model.field.footprint.area / model.matched.patch_area.max()
        noise_will_fall = self._change > _SETTLED or np.sum(strengths**2) > _SETTLED * values / 2
        if noise_will_fall or np.any(strengths > _RINGS_FAR):
            model.fit(gaps=False)
        if noise_will_fall:
            self._change = model.measure_noise()
        # While the noise still falls fast, another round is sure to come, and will fit anew.
        unsettled = self._change > _ROUGHLY_SETTLED and self._rounds < _MOST_ROUNDS - 1
        self._gaps_wait = unsettled and not self._leaky
        changed = np.vstack([new.positions, sources.positions[stale]])
        at_gap = np.any(model.field.footprint.gap_distance(changed) < 2 * model.field.fwhm)
        if not self._gaps_wait:
            model.fit(gaps=bool(noise_will_fall or at_gap))
        self.appraisal = Appraisal(model)
        return True

    def _candidates(
        self, sources: Sources, passed: NDArray, trusting: bool
    ) -> tuple[Sources, Sources, NDArray]:
        """Return the sources after any splits, the new ones, and the rows that have one beside."""
        model = self._model
        if self._rounds >= _MOST_ROUNDS - 1:
            return sources, sources[:0], np.zeros(0, int)
        new = new_peaks(self.appraisal, companions=trusting)
        tried = neighbours(model, new, self._rejected, _SAME_PLACE)[0]
        new = new[~np.isin(np.arange(len(new)), tried)]
        if self._gaps_wait:
            new = new[model.field.footprint.gap_distance(new.positions) > model.field.fwhm]
        if trusting and not self._gaps_wait:
            may_split = passed & ~model.field.footprint.faded(sources.positions)
            may_split[neighbours(model, sources, new + self._rejected, _NEIGHBOURING)[0]] = False
            sources, split_off = halves(self.appraisal, sources, may_split)
            new += split_off
        return sources, new, neighbours(model, sources, new, _NEIGHBOURING)[0]

    def _tested(self) -> tuple[Sources, NDArray, NDArray]:
        """Return the sources with their best templates, which pass, and which need a new fit."""
        appraisal, model = self.appraisal, self._model
        sources, rows = appraisal.sources.copy(), np.arange(len(appraisal.sources))
        heights = appraisal.best_heights
        afresh = point_like(model, sources.positions, appraisal.best, heights, sources.variance)
        sources[appraisal.reborn] = afresh[appraisal.reborn]

        doubt = sources.variance + appraisal.glare(sources.positions, sources.templates)
        passed = heights**2 > _KEPT_SNR**2 * doubt * appraisal.crowding
        # Of two sources that are really one, both fail. The stronger stays, and takes the flux.
        one, other = neighbours(model, sources, sources, _NEIGHBOURING)
        crowded = np.isin(rows, one[one != other])
        outshone = np.isin(rows, one[np.abs(heights[other]) > np.abs(heights[one])])
        passed |= crowded & ~outshone & (heights**2 > _KEPT_SNR**2 * sources.variance)
        return sources, passed, appraisal.reborn | (crowded & ~passed)
