"""`solve`: search a field, and check its response against the sources that it holds."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import reduce
from operator import add
from typing import Self

import numpy as np
from numpy.typing import NDArray

from ..filters.response import Response
from .appraisal import Appraisal
from .model import RESPONSE_TOLERANCE, SkyModel
from .response_check import LEAST_SNR, ResponseCheck, ShapeSample
from .search import Search

_MOST_CORRECTIONS = 5
# The chance of a wrong response at which a correction is tried, and at which it is kept.
_SUSPECT, _CONFIRMED = 0.45, 0.85
# No correction takes away more than this share of the response's variance.
_NARROWEST = -0.85
_LEFT_UNCORRECTED = 0.2


@dataclass(frozen=True)
class Correction:
    """A measured change of the stated response. Each part is a size and two elongations.

    Attributes
    ----------
    stretch
        The logarithmic change of every beam's covariance.
    blur
        A smoothing of all the bands, in units of the widest one's variance.
    """

    stretch: NDArray = field(default_factory=lambda: np.zeros(3))
    blur: NDArray = field(default_factory=lambda: np.zeros(3))

    def __bool__(self) -> bool:
        return bool(self.stretch.any() or self.blur.any())

    def applied_to(self, stated: Response) -> Response:
        """Return the corrected response."""
        if not self:
            return stated
        return stated.stretched(self.stretch).blurred(self.blur * stated.variances().max())

    @classmethod
    def of(cls, shape: NDArray, blur_unit: float | None) -> Self:
        """Return the correction that adds a `shape`: as a stretch, or as a blur in `blur_unit`."""
        if blur_unit is not None:
            return cls(blur=shape * blur_unit)
        return cls(stretch=np.append(np.log1p(shape[0]), shape[1:] / (1 + shape[0])))


@dataclass(frozen=True)
class Solution:
    """A searched field.

    Attributes
    ----------
    appraisal
        The model, its filtered residual and its subtracted sources.
    sample, check
        The shapes of its clear sources, and what they say about the response that was used.
    correction
        How that response differs from the stated one.
    """

    appraisal: Appraisal
    sample: ShapeSample
    check: ResponseCheck
    correction: Correction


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

    def sample(self, search: Search, variance: float | None = None) -> ShapeSample:
        """Return the `shape_sample` of its own sources."""
        sample, positions = shape_sample(search.appraisal, variance)
        return sample if self.owns is None else sample[self.owns(positions)]

    def search(self, correction: Correction) -> Search:
        """Return the search under a corrected response, before any source is split."""
        search = Search(self.new_model(correction.applied_to(self.stated)))
        search.begin()
        return search


def solve(problem: Problem, correct: bool | Correction | None) -> Solution:
    """Find and subtract every clear source.

    Parameters
    ----------
    correct
        Whether to correct the response by the sources' shapes: always, never, or with None if they
        differ from it significantly. A `Correction` is applied as it is.
    """
    if correct is None or correct is True:
        correction, (search,), check = calibrate([problem], forced=bool(correct))
        sample = problem.sample(search)
    else:
        correction = correct or Correction()
        search = problem.search(correction)
        sample = problem.sample(search)
        check = ResponseCheck.of(sample)
    # What needed correcting is seldom just a Gaussian, or the same at every place.
    corrected = np.linalg.norm(correction.stretch + correction.blur)
    misshapen = np.hypot(np.linalg.norm(check.offset), _LEFT_UNCORRECTED * corrected)
    search.appraisal.model.tolerance = float(np.hypot(RESPONSE_TOLERANCE, misshapen))
    return Solution(search.finish(), sample, check, correction)


def calibrate(
    problems: Sequence[Problem], *, forced: bool
) -> tuple[Correction, list[Search], ResponseCheck]:
    """Return the correction under which the fields' point sources have the response's shape.

    A wrong response spoils the shapes that would show it. So a correction is tried on a suspicion,
    and unless it is `forced`, it stays only if the shapes under it convict the stated response.
    The searches under the correction, and their check, are returned too.
    """

    def searched(correction: Correction) -> tuple[Correction, list[Search], ResponseCheck]:
        searches = [problem.search(correction) for problem in problems]
        return correction, searches, ResponseCheck.of(pooled(searches))

    def pooled(searches: Sequence[Search], variance: float | None = None) -> ShapeSample:
        pairs = zip(problems, searches, strict=True)
        return reduce(add, (problem.sample(search, variance) for problem, search in pairs))

    uncorrected = result = searched(Correction())
    _, searches, check = uncorrected
    if not (check.n_sources and (forced or np.any(check.chances > _SUSPECT))):
        return uncorrected
    # Unequal beams can tell a beam that is misjudged from a smoothing of all the maps.
    variances, model = problems[0].stated.variances(), searches[0].appraisal.model
    unit = model.matched.mean_variance[model.bank.plainest]
    blur_gain, stretch_gain = pooled(searches, unit).shared_chi2, pooled(searches).shared_chi2
    as_blur = np.ptp(variances) == 0 or blur_gain > stretch_gain
    added, tried, adopted = np.zeros(3), np.zeros(3, bool), np.full(3, forced)
    for _ in range(_MOST_CORRECTIONS):
        sample = pooled(result[1], unit if as_blur else None)
        growth = 1.0 if as_blur else 1 + added[0]
        left = ResponseCheck.of(sample)
        stated = ResponseCheck.of(replace(sample, shapes=added + growth * sample.shapes))
        adopted |= stated.chances > _CONFIRMED
        wanted = adopted | (~tried & (stated.chances > _SUSPECT))
        # A beam of the wrong shape has no claim to the right size.
        wanted[0] |= wanted.any()
        target = (
            np.maximum(added + growth * sample.centre(left.shape), [_NARROWEST, -np.inf, -np.inf])
            * wanted
        )
        if not target.any():
            return uncorrected
        if np.all(np.abs(target - added) <= 0.005 + 0.3 * left.errors):
            break
        added, tried = target, tried | wanted
        result = searched(Correction.of(added, unit / variances.max() if as_blur else None))
    return result


def shape_sample(
    appraisal: Appraisal, variance: float | None = None
) -> tuple[ShapeSample, NDArray]:
    """Return the shapes and positions of the clear point sources that lie away from the gaps.

    They are fractions of each band's own variance, or of one `variance` for all the bands.
    """
    model, sources = appraisal.model, appraisal.sources
    estimator = appraisal.shapes
    if variance is not None:
        estimator = appraisal.shapes_in_units_of(np.full(sources.amplitudes.shape, variance))
    variance_near = sources.variance + appraisal.glare(sources.positions, sources.templates)
    noise = np.sqrt(variance_near * appraisal.crowding)
    usable = appraisal.own_heights > LEAST_SNR * noise
    usable &= model.field.footprint.whole(sources.positions) & model.bank.points[sources.templates]
    # Most of the Galaxy's sources are resolved, and they lie where it is bright.
    usable &= ~appraisal.in_loud_sky
    errors = estimator.errors * (noise * np.sqrt(appraisal.crowding))[:, None]
    errors = np.hypot(errors, model.matched.aliasing[0, sources.templates, None])
    sample = ShapeSample(estimator.values - sources.expected_shapes, errors)
    return sample[usable], sources.positions[usable]
