"""`solve`: search a field, and measure its response on the sources that it holds."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce
from operator import add

import numpy as np
from numpy.typing import NDArray

from ..filters.response import ELONGATION, WIDTH, Response
from .band_fluxes import BandAmplitudes, BandFit, fit_at_positions, with_all_bands
from .model import RESPONSE_TOLERANCE, SkyModel
from .response_fit import CONFIRMED, SUSPECT, Correction, ResponseFit
from .response_sample import response_sample, suitable_sources
from .result import SearchResult
from .search import Search

_MOST_CORRECTIONS = 6
# What needed correcting is seldom the same everywhere, so sources may stray by this fraction of it.
_UNEVEN = 0.2


@dataclass(frozen=True)
class Problem:
    """A field to search.

    Attributes
    ----------
    stated
        Its stated response.
    new_model
        Gives its model, with no sources yet, for a response.
    owns
        For a tile, tells the positions in its own cell from those in its neighbours'.
    """

    stated: Response
    new_model: Callable[[Response], SkyModel]
    owns: Callable[[NDArray], NDArray] | None = None


class FirstPass:
    """A field's bright sources under one correction, before any of them is split.

    Attributes
    ----------
    search
        The search, which can be finished.
    all_bands
        Its model under the filter that cancels nothing, if the sources needed that.
    sample
        What the sources say about the response.
    """

    def __init__(self, problem: Problem, correction: Correction) -> None:
        self.correction, self.sigmas = correction, problem.stated.stated_sigmas
        self.applied = correction.of_bands(len(self.sigmas))
        self.search = Search(problem.new_model(problem.stated.corrected(self.applied)))
        self.search.begin()
        model = self.search.statistics.model
        suitable, variance = suitable_sources(self.search.statistics)
        if problem.owns is not None:
            suitable &= problem.owns(model.sources.positions)
        self.all_bands = with_all_bands(model) if suitable.any() else None
        self.sample = response_sample(self.all_bands or model, np.flatnonzero(suitable), variance)


def solve(problem: Problem, correct: bool | Correction | None) -> SearchResult:
    """Find and subtract every source above S/N 4.5.

    Parameters
    ----------
    correct
        Whether to correct the response by the sources' shapes: always, never, or with None if they
        differ from it significantly. A `Correction` is applied as it is.
    """
    if correct is None or correct is True:
        (first,), fit = measure_response([problem], forced=bool(correct))
    else:
        first = FirstPass(problem, correct or Correction())
        fit = ResponseFit.of(first.sample, first.sigmas, CONFIRMED)
    misshapen = np.hypot(fit.terms - first.applied, _UNEVEN * first.applied)
    misshapen = np.linalg.norm(misshapen[:, WIDTH : ELONGATION.stop], axis=1).max()
    statistics = first.search.finish(float(np.hypot(RESPONSE_TOLERANCE, misshapen)))
    return SearchResult(statistics, first.sample, fit, first.correction, first.all_bands)


def measure_without_search(
    problem: Problem, correction: Correction, positions: NDArray
) -> BandAmplitudes:
    """Return the band amplitudes, of either sign, at positions that hold all the bright sources."""
    applied = correction.of_bands(len(problem.stated.beams))
    model = problem.new_model(problem.stated.corrected(applied))
    fit_at_positions(model, positions)
    # The subtracted sources are at these very positions, so there is nothing to move.
    return BandFit(model).of_list(positions, exact=False)


def measure_response(
    problems: Sequence[Problem], *, forced: bool
) -> tuple[list[FirstPass], ResponseFit]:
    """Return the fields under the correction that their point sources call for, and its fit.

    A wrong response spoils the shapes that would show it. So a correction is tried on a suspicion,
    and unless it is `forced`, it stays only if the shapes under it confirm it.
    """

    def fitted(passes: Sequence[FirstPass], least_chance: float) -> ResponseFit:
        sample = reduce(add, (one.sample for one in passes))
        return ResponseFit.of(sample, passes[0].sigmas, least_chance, forced=forced)

    uncorrected = passes = [FirstPass(problem, Correction()) for problem in problems]
    fit = fitted(passes, SUSPECT)
    for _ in range(_MOST_CORRECTIONS):
        if not fit.terms.any():
            return uncorrected, fit
        passes = [FirstPass(problem, Correction(fit.terms)) for problem in problems]
        fit = fitted(passes, SUSPECT if forced else CONFIRMED)
        if np.all(np.abs(fit.terms - passes[0].applied) <= 0.005 + 0.3 * fit.errors):
            break
    return (passes if fit.terms.any() else uncorrected), fit
