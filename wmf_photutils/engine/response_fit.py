"""`ResponseFit`: each band's response, as the point sources measure it.

A stated response can be wrong in a few known ways, each a Gaussian prior on some coefficients of
`response_terms`. Those with enough Bayesian evidence are chosen, one after another, so that a band
which is right stays untouched. Each source is a point, resolved, or an outlier. So points are the
narrowest sources, and they agree with each other.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit, logit, logsumexp

from ..filters.response import (
    ELONGATION,
    N_RESPONSE_TERMS,
    NARROWEST,
    OFFSET,
    ROLL_OFF,
    WIDTH,
    WINGS,
)
from .response_sample import SHAPE, ResponseSample, shared_shape

#: The chances of an error at which a correction is tried, is kept, and contradicts the stated beam.
SUSPECT, CONFIRMED, CERTAIN = 0.45, 0.85, 0.97
# A response that is right is still this far off: in each term of each band, and in the size and
# the elongations of all. An elongation changes fluxes only by its square.
_RIGHT_BAND, _RIGHT_SHAPE = 0.01, np.array([0.02, 0.045, 0.045])
# What the sky may be like: the fraction of points among its sources, with the chance of each.
# Galactic fields have few points.
_POINT_FRACTIONS, _SKY_CHANCES = np.array([0.1, 0.6, 0.9]), np.array([0.05, 0.25, 0.7])
# The sizes of resolved sources and of pairs, as fractions of the middle band's variance.
_RESOLVED_SIZES = np.array([0.08, 0.25, 0.8, 3.0])
# The fraction of sources that follow no rule, as glitches do, and their scatter in every term.
_OUTLIERS, _OUTLIER_SCATTER = 0.03, 0.3
# No real beam is just these terms, so a correction is good to this fraction of itself.
_LEFT_UNCORRECTED = 0.1
# In ln L: what the other sources must add to the one that most favours an error.
_LEAST_SUPPORT = 0.5
# A variance that is wrong by x changes a flux by x/(2 + x): linear to 20 % up to this x.
_LINEAR_RANGE = 0.4
_MOST_SOURCES, _MOST_ERRORS, _STEPS = 200, 12, 8


@dataclass(frozen=True)
class Correction:
    """The coefficients (band, term) of `response_terms` that a search applies, if any."""

    terms: NDArray | None = None

    def __bool__(self) -> bool:
        return self.terms is not None and bool(self.terms.any())

    def of_bands(self, n_bands: int) -> NDArray:
        """Return the coefficients, which may all be 0."""
        return np.zeros((n_bands, N_RESPONSE_TERMS)) if self.terms is None else self.terms


def _error_models(sigmas: NDArray) -> tuple[NDArray, NDArray]:
    """Return the errors that a response may have, and the chance of each before sources are seen.

    An error is ``F·z`` with z ~ N(0, 1), for a matrix F (band and term, 4).
    """
    n_bands = len(sigmas)
    # One smoothing of all the maps is a larger fraction of a narrow beam's variance.
    every, smoothing = np.ones(n_bands), np.median(sigmas) ** 2 / sigmas**2
    plus, cross = range(ELONGATION.start, ELONGATION.stop)
    outer, inner = range(WINGS.start, WINGS.stop)

    def wings(bands: NDArray) -> dict[int, NDArray]:
        return {outer: 0.06 * bands, inner: 0.2 * bands, WIDTH: 0.2 * bands, ROLL_OFF: 0.1 * bands}

    def elongation(bands: NDArray) -> dict[int, NDArray]:
        # A beam of the wrong shape is likely to have the wrong size too.
        return {plus: bands, cross: bands, WIDTH: bands / 2}

    models = [
        (0.12, {WIDTH: 0.15 * every}),
        (0.03, {WIDTH: 0.5 * every}),
        (0.15, {WIDTH: 0.3 * smoothing}),
        (0.02, {WIDTH: 0.4 * smoothing, ROLL_OFF: 0.8 * smoothing**2}),
        (0.06, elongation(0.15 * every)),
        (0.02, elongation(0.5 * every)),
        (0.02, elongation(0.15 * smoothing)),
        (0.03, wings(every)),
    ]
    for one in np.eye(n_bands) if n_bands > 1 else ():
        models += [
            (0.1 / n_bands, {WIDTH: 0.15 * one}),
            (0.03 / n_bands, elongation(0.15 * one)),
            (0.05 / n_bands, {OFFSET.start: 0.4 * one, OFFSET.start + 1: 0.4 * one}),
            (0.02 / n_bands, wings(one)),
        ]
    factors = np.zeros((len(models), n_bands, N_RESPONSE_TERMS, 4))
    for factor, (_, columns) in zip(factors, models, strict=True):
        for column, (term, scales) in enumerate(columns.items()):
            factor[:, term, column] = scales
    return factors.reshape(len(models), -1, 4), np.array([chance for chance, _ in models])


@dataclass(frozen=True)
class _Posterior:
    """The coefficients under some errors: their mean, and the Gaussian that stands for the data."""

    errors: tuple[int, ...]
    log_evidence: float
    mean: NDArray
    #: The slope of ln L at the mean, and its curvature with the prior's freedom marginalised.
    slope: NDArray
    curvature: NDArray


def _kind_fractions() -> NDArray:
    """Return the fractions (sky, kind) of points, of each resolved size, and of outliers."""
    sizes = np.ones(len(_RESOLVED_SIZES)) / len(_RESOLVED_SIZES)
    resolved = np.outer(1 - _POINT_FRACTIONS, sizes)
    return np.column_stack([_POINT_FRACTIONS, resolved, np.full(len(resolved), _OUTLIERS)])


class _Mixture:
    """The likelihood of a sample in which each source is a point, resolved or an outlier."""

    def __init__(self, sample: ResponseSample, sigmas: NDArray) -> None:
        self.factors, self.chances = _error_models(sigmas)
        size, self._points = sample.slopes.shape[1], sample
        right = shared_shape(np.ones(len(sigmas))) * _RIGHT_SHAPE
        self._right = _RIGHT_BAND**2 * np.eye(size) + right @ right.T
        self._outliers, self._outlier_factors = sample.scattered(_OUTLIER_SCATTER**2 * np.eye(size))
        # A resolved source has a size, elongations and a halo of its own, Gaussian about a mean.
        # To second order a size s is a roll-off of −s² too, which levels off for a large one.
        smoothing, unit = np.median(sigmas) ** 2 / sigmas**2, np.eye(N_RESPONSE_TERMS)
        halo = np.tile(unit[WINGS.stop - 1], len(sigmas))
        roll_off = np.kron(smoothing**2, unit[ROLL_OFF])
        self._shape = np.column_stack([shared_shape(smoothing), halo, roll_off])
        self._means = np.outer(_RESOLVED_SIZES, [1, 0, 0, 0, 0])
        self._means[:, -1] = -(_RESOLVED_SIZES**2) / (1 + 2 * _RESOLVED_SIZES)
        variances = np.outer(_RESOLVED_SIZES / 2, np.ones(5)) ** 2
        variances[:, -1] *= np.minimum(2 * _RESOLVED_SIZES, 1) ** 2
        self._coupling = sample.curvatures @ self._shape
        self._own = self._shape.T @ self._coupling
        precision = self._own[:, None] + np.eye(5) / variances[:, None]
        self._covariances = np.linalg.inv(precision)
        self._volumes = np.linalg.slogdet(precision).logabsdet + np.log(variances).sum(axis=1)

    def _kinds(self, terms: NDArray) -> tuple[NDArray, NDArray]:
        """Return ln L (source, kind) at some coefficients, and each resolved kind's shape."""
        points, outliers = self._points, self._outliers
        left = points.slopes - points.curvatures @ terms
        as_point = (points.slopes + left) @ terms / 2
        as_outlier = (2 * outliers.slopes - outliers.curvatures @ terms) @ terms / 2
        on_shape = (left @ self._shape)[:, None]
        beyond_mean = on_shape - self._means @ self._own
        shifts = (self._covariances @ beyond_mean[..., None])[..., 0]
        gain = np.sum((on_shape + beyond_mean) * self._means + shifts * beyond_mean, axis=2)
        resolved = as_point[:, None] + (gain - self._volumes) / 2
        logs = np.column_stack([as_point, resolved, as_outlier + self._outlier_factors])
        return logs, self._means + shifts

    def _expect(self, terms: NDArray) -> tuple[float, NDArray, NDArray]:
        """Return ln L at the coefficients `terms`, and its slope and curvature there."""
        logs, shapes = self._kinds(terms)
        fractions = _kind_fractions()
        largest = logs.max(axis=1, keepdims=True)
        joint = fractions[:, None] * np.exp(logs - largest)
        by_sky = np.log(_SKY_CHANCES) + np.log(joint.sum(axis=2)).sum(axis=1)
        total = np.logaddexp.reduce(by_sky)
        weights = np.tensordot(np.exp(by_sky - total), joint / joint.sum(axis=2, keepdims=True), 1)
        regular, resolved, outlying = 1 - weights[:, -1], weights[:, 1:-1], weights[:, -1]

        curvature = np.tensordot(regular, self._points.curvatures, 1)
        curvature += np.tensordot(outlying, self._outliers.curvatures, 1)
        slope = regular @ self._points.slopes + outlying @ self._outliers.slopes - curvature @ terms
        slope -= np.einsum("sci,sk,ski->c", self._coupling, resolved, shapes)
        freed = self._coupling @ np.einsum("sk,skij->sij", resolved, self._covariances)
        curvature -= np.tensordot(freed, self._coupling, ([0, 2], [0, 2]))
        return float(total + largest.sum()), slope, curvature

    def correction(self, posterior: _Posterior) -> NDArray:
        """Return the coefficients that a posterior's errors concern, with 0 for the others."""
        return posterior.mean * (np.diag(self.prior(posterior.errors)) > 0)

    def is_shared(self, trial: _Posterior, before: _Posterior) -> bool:
        """Return whether more than one source prefers a `trial`. One alone may hold a glitch."""
        fractions = _SKY_CHANCES @ _kind_fractions()
        after, earlier = (
            logsumexp(self._kinds(self.correction(one))[0], axis=1, b=fractions)
            for one in (trial, before)
        )
        gains = after - earlier
        return bool(gains.sum() - gains.max() > _LEAST_SUPPORT)

    def prior(self, errors: tuple[int, ...]) -> NDArray:
        """Return the covariance that some errors allow the coefficients."""
        factors = self.factors[list(errors)]
        return np.tensordot(factors, factors, ([0, 2], [0, 2]))

    def as_points(self, errors: tuple[int, ...]) -> _Posterior:
        """Return the posterior if every source were a point."""
        slope, curvature = self._points.slopes.sum(axis=0), self._points.curvatures.sum(axis=0)
        prior = self._right + self.prior(errors)
        widening = np.linalg.inv(np.eye(len(slope)) + curvature @ prior)
        return _Posterior(
            errors, np.nan, prior @ widening @ slope, widening @ slope, widening @ curvature
        )

    def posterior(self, errors: tuple[int, ...], start: NDArray) -> _Posterior:
        """Return the posterior by expectation–maximisation, with Laplace's evidence."""
        prior, mean = self._right + self.prior(errors), start
        for _ in range(_STEPS):
            log_likelihood, slope, curvature = self._expect(mean)
            widening = np.eye(len(mean)) + curvature @ prior
            final_slope = np.linalg.solve(widening, slope + curvature @ mean)
            step = prior @ final_slope - mean
            mean = mean + step
            if (moved := step @ curvature @ step) < 0.1:
                break
        log_likelihood += step @ slope - moved / 2
        log_evidence = (
            log_likelihood - (mean @ final_slope + np.linalg.slogdet(widening).logabsdet) / 2
        )
        log_evidence += logit(self.chances[list(errors)]).sum()
        return _Posterior(
            errors, log_evidence, mean, final_slope, np.linalg.solve(widening, curvature)
        )

    def further_errors(self, given: _Posterior) -> tuple[NDArray, NDArray, NDArray]:
        """Return the log odds of adding each error, and the mean and covariance of its z."""
        slopes = given.slope @ self.factors
        precision = self.factors.swapaxes(1, 2) @ given.curvature @ self.factors + np.eye(4)
        covariance = np.linalg.inv(precision)
        means = (covariance @ slopes[:, :, None])[:, :, 0]
        odds = (np.sum(means * slopes, axis=1) - np.linalg.slogdet(precision).logabsdet) / 2
        odds += logit(self.chances)
        odds[list(given.errors)] = -np.inf
        return odds, means, covariance

    def best_additions(self, given: _Posterior) -> list[_Posterior]:
        """Return the posteriors with each of the likeliest further errors, best first.

        Sources that a wrong beam makes look resolved are also tried as the points they may be.
        """
        trials = []
        for basis in (given, self.as_points(given.errors)):
            odds, means, _ = self.further_errors(basis)
            for error in np.argsort(-odds)[: min(np.sum(odds > -2), 3)]:
                change = self.factors[error] @ means[error]
                held = self._right + self.prior(given.errors)
                start = basis.mean + change - held @ basis.curvature @ change
                trials.append(self.posterior((*given.errors, int(error)), start))
        return sorted(trials, key=lambda trial: -trial.log_evidence)


@dataclass(frozen=True)
class ResponseFit:
    """The measured response, as coefficients (band, term) of `response_terms`.

    Attributes
    ----------
    terms
        Those of the errors that were chosen. They are 0 in a band that is right.
    covariance
        Theirs, flattened.
    unproven
        The mean of c·cᵀ that the other errors may add, and their summed chance.
    contradicted
        Whether each band's stated response is all but surely wrong.
    estimate, estimate_covariance
        The coefficients if every band's width and elongation are left free, for the record.
    n_sources
        How many sources were used.
    suspected
        Whether they make an error that was not chosen as likely as `SUSPECT`. That takes three,
        since two sources are often both resolved.
    """

    terms: NDArray
    covariance: NDArray
    unproven: tuple[NDArray, float]
    contradicted: NDArray
    estimate: NDArray
    estimate_covariance: NDArray
    n_sources: int
    suspected: bool = False

    @classmethod
    def of(
        cls, sample: ResponseSample, sigmas: NDArray, least_chance: float, *, forced: bool = False
    ) -> Self:
        """Fit a sample, with the errors that have `least_chance`. If `forced`, some error is."""
        sample, shape = sample.strongest(_MOST_SOURCES), (len(sigmas), N_RESPONSE_TERMS)
        mixture = _Mixture(sample, sigmas)
        best, trials = _choose(mixture, logit(least_chance), forced and len(sample) > 0)
        allowed = mixture.prior(best.errors)
        terms = mixture.correction(best).reshape(shape)
        terms[:, WIDTH] = np.maximum(terms[:, WIDTH], NARROWEST)

        by_band = mixture.factors.reshape(-1, *shape, 4)
        contradicted = np.zeros(len(sigmas), bool)
        for band in np.flatnonzero(terms.any(axis=1)):
            in_band = np.abs(by_band[:, band]).sum(axis=(1, 2)) > 0
            others = tuple(error for error in best.errors if not in_band[error])
            without = mixture.posterior(others, np.zeros(terms.size))
            contradicted[band] = best.log_evidence - without.log_evidence > logit(CERTAIN)

        odds, means, covariances = mixture.further_errors(best)
        changes = (mixture.factors @ means[:, :, None])[:, :, 0]
        for trial in trials[::-1]:
            error = trial.errors[-1]
            odds[error] = trial.log_evidence - best.log_evidence
            changes[error] = mixture.prior(trial.errors) @ trial.slope - allowed @ best.slope
        # The errors are alternative explanations, so their probabilities are normalised together.
        chances = np.exp(odds - np.logaddexp.reduce([0, *odds]))
        moments = mixture.factors @ covariances @ mixture.factors.swapaxes(1, 2)
        moments += changes[:, :, None] * changes[:, None, :]
        unproven = np.tensordot(chances, _saturated(moments, chances), axes=1)

        other_terms = np.delete(by_band, SHAPE, axis=2)
        shapes = np.flatnonzero(~other_terms.any(axis=(1, 2, 3)))
        free = mixture.posterior(tuple({*best.errors, *shapes.tolist()}), best.mean)
        loose = mixture.prior(free.errors)
        return cls(
            terms,
            allowed - allowed @ best.curvature @ allowed,
            (unproven, float(expit(np.logaddexp.reduce(odds)))),
            contradicted,
            free.mean.reshape(shape),
            loose - loose @ free.curvature @ loose,
            len(sample),
            len(sample) > 2 and bool(trials) and odds.max() > logit(SUSPECT),
        )

    @cached_property
    def errors(self) -> NDArray:
        """The standard errors of `terms`."""
        return np.sqrt(np.maximum(np.diag(self.covariance), 0)).reshape(self.terms.shape)

    def uncertainty(self, applied: NDArray, likely: float) -> NDArray:
        """Return the mean of c·cᵀ, flattened, for what is still wrong after `applied` coefficients.

        The rms of a rare large error would overstate the usual one. So unproven errors count for
        little while their chance is small, and in full from `likely`.
        """
        left = self.terms - applied
        # An offset d lowers a source as much as a variance of d²/2 would.
        left[:, WIDTH] += np.sum(left[:, OFFSET] ** 2, axis=1) / 2
        unproven, chance = self.unproven
        moment = self.covariance + unproven * min(chance / likely, 1) ** 1.5 / max(chance, likely)
        for known in (left.ravel(), _LEFT_UNCORRECTED * applied.ravel()):
            moment = moment + np.outer(known, known)
        return moment


def _saturated(moments: NDArray, chances: NDArray) -> NDArray:
    """Return the errors' mean c·cᵀ, with each band's held to the range where fluxes are linear.

    Otherwise one unlikely error, extrapolated far, would set the flux error of a sharp band. An
    error counts in full as it becomes certain.
    """
    by_band = np.einsum("eii->ei", moments).reshape(len(moments), -1, N_RESPONSE_TERMS)
    held = _LINEAR_RANGE / np.sqrt(np.maximum(by_band.max(axis=2), _LINEAR_RANGE**2))
    scales = np.repeat(held + (1 - held) * chances[:, None] ** 2, N_RESPONSE_TERMS, axis=1)
    return moments * scales[:, :, None] * scales[:, None, :]


def _choose(
    mixture: _Mixture, least_odds: float, forced: bool
) -> tuple[_Posterior, list[_Posterior]]:
    """Return the best set of errors, and the further ones that were tried and fell short."""
    best = mixture.posterior((), np.zeros(mixture.factors.shape[1]))
    trials: list[_Posterior] = []
    for _ in range(_MOST_ERRORS):
        trials = mixture.best_additions(best)
        if not trials:
            break
        # Several errors may explain the same shapes, and their odds add up.
        rivals = {trial.errors: trial.log_evidence for trial in trials[::-1]}
        if np.logaddexp.reduce(list(rivals.values())) - best.log_evidence < least_odds:
            break
        # A correction that is only tried needs no second source, since more may appear under it.
        tentative = least_odds <= logit(SUSPECT)
        if not (forced or tentative or mixture.is_shared(trials[0], best)):
            break
        best, trials = trials[0], []
        # A later error can make an earlier one needless.
        for error in best.errors[:-1]:
            fewer = mixture.posterior(tuple(one for one in best.errors if one != error), best.mean)
            if best.log_evidence - fewer.log_evidence < least_odds:
                best = fewer
    if forced and not best.errors:
        return mixture.posterior((0,), best.mean), []
    return best, trials
