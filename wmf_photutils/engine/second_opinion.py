"""A check of a search against a plain filter that learns nothing from the maps.

The matched filter measures its noise, so sources that are many or large can pass for noise, and
modes that a map lacks can take all the weight. A Mexican hat on one combination of the bands is
less deep, but suffers from neither.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage
from scipy.special import ndtri

from ..filters.weights import constrained_weights
from .candidates import point_like
from .groups import close_pairs
from .images import combined_modes, roll_off, to_beam
from .residual import BRIGHT_FOREGROUND
from .source_statistics import SourceStatistics
from .sources import Sources

# The plain filter detects a source at this S/N, against the whole field and its surroundings.
_OBVIOUS_SNR = 7.0
# The matched filter is the deeper one, so it has failed if it gives under this fraction of that.
_LEAST_FRACTION = 0.5
# The surroundings of a peak, in FWHM.
_AROUND = np.outer([1, 1.5, 2.2], np.exp(2j * np.pi * np.arange(12) / 12))
# On the first of those circles a source has fallen below this fraction, even under a wider beam.
_COMPACT = 0.25
# A peak beside a subtracted source is that one's misfit, unless it has this fraction of its flux.
_MISFIT_FRACTION = 0.5
# The residual's S/N may be this far from a median of 0 and a width of 1, beyond chance.
_MOST_OFF = 0.35


@dataclass(frozen=True)
class SecondOpinion:
    """What is wrong with a search, if anything.

    Attributes
    ----------
    overlooked
        How many sources that the plain filter detects are still in the residual.
    median, width
        Those of the residual's S/N, under the template for which they are worst.
    n_values
        The number of independent values behind them.
    """

    overlooked: int = 0
    median: float = 0.0
    width: float = 1.0
    n_values: float = np.inf

    @classmethod
    def of(cls, statistics: SourceStatistics) -> Self:
        """Judge a search. One that was given its noise has nothing to get wrong."""
        model, residual = statistics.model, statistics.residual
        if model.rule.noise_is_known:
            return cls()
        rows, columns = _sample(model.field.footprint.interior)
        positions = np.column_stack([columns, rows]).astype(float)
        snr = residual.sample(positions) / np.sqrt(residual.variance_at(positions).T)
        n_values = np.count_nonzero(model.field.footprint.interior) / model.matched.correlation_area
        overlooked = len(overlooked_sources(statistics))
        opinions = [
            cls(overlooked, float(np.median(one)), float(_robust_width(one)), float(count))
            for one, count in zip(snr, n_values, strict=True)
        ]
        return max(opinions, key=lambda opinion: opinion.departure)

    @property
    def departure(self) -> float:
        """How far the S/N is from a median of 0 and a width of 1, over what is allowed."""
        off = max(abs(self.median), abs(np.log(self.width + 1e-30)))
        return float(off / (_MOST_OFF + 4 / np.sqrt(self.n_values)))

    @property
    def faults(self) -> int:
        """The number of things that are wrong."""
        return self.overlooked + (self.departure > 1)


def overlooked_sources(statistics: SourceStatistics) -> Sources:
    """Return the sources in the residual that only the plain filter detects."""
    model = statistics.model
    found = model.sources[:0]
    # A filter whose weights or noise the user chose need not be deeper than the plain one.
    if not model.rule.follows_the_noise:
        return found
    for template in sorted({model.bank.point_template, len(model.bank) - 1}):
        found += _plain_peaks(statistics, template, model.sources + found)
    return found


def _plain_peaks(statistics: SourceStatistics, template: int, known: Sources) -> Sources:
    """Return the peaks of one template's plain filter that the `known` sources do not explain."""
    model, footprint = statistics.model, statistics.model.field.footprint
    image, fwhm = _plain_image(statistics, template)
    sample = image[_sample(footprint.interior)]
    image -= np.median(sample)
    significant = (image > _OBVIOUS_SNR * _robust_width(sample)) & footprint.interior
    if not significant.any():
        return known[:0]
    rows, columns = np.nonzero(
        significant & (image == ndimage.maximum_filter(image, 2 * int(fwhm) + 1))
    )
    positions, flux = np.column_stack([columns, rows]).astype(float), image[rows, columns]
    steps = model.grid.to_pixels(fwhm * np.dstack([_AROUND.real, _AROUND.imag]))
    x, y = np.moveaxis(positions[:, None, None] + steps, 3, 0)
    around = ndimage.map_coordinates(image, [y, x], order=1, mode="grid-wrap")
    # A source's own sidelobes are round, where a ridge or a clump of the foregrounds is not.
    unevenness = np.sqrt(around.var(axis=2).mean(axis=1))
    snr = flux / np.maximum(unevenness, _robust_width(sample))

    variance = statistics.residual.variance_at(positions)
    own_snr = np.max(statistics.residual.sample(positions).T / np.sqrt(variance), axis=1)
    # Where the foregrounds are patchy, their clumps are many.
    patchy = statistics.residual.noise[template].patchiness > BRIGHT_FOREGROUND
    missed = (snr > _OBVIOUS_SNR * (1 + patchy)) & (own_snr < _LEAST_FRACTION * snr)
    missed &= around[:, 0].mean(axis=1) < _COMPACT * flux
    missed &= footprint.gap_distance(positions) > 2 * fwhm
    on_sky = model.grid.to_sky(positions), model.grid.to_sky(known.positions)
    peaks, sources, _ = close_pairs(*on_sky, 4 * fwhm)
    # Fluxes under different templates are compared as the S/N that they would have.
    nominal_snr = flux / model.matched.sigma[template]
    beside = (
        nominal_snr[peaks] < _MISFIT_FRACTION * np.abs(model.fitter.nominal_snr(known))[sources]
    )
    # A complex of the foregrounds has a row for its brightest knot, and need not have more.
    beside |= patchy
    missed[peaks[beside]] = False
    templates = np.full(missed.sum(), template)
    return point_like(
        model, positions[missed], templates, nominal_snr[missed], np.ones(missed.sum())
    )


def _plain_image(statistics: SourceStatistics, template: int) -> tuple[NDArray, float]:
    """Return the residual's flux under the filter k²·beam·profile, and the source's FWHM."""
    model, matched = statistics.model, statistics.model.matched
    grid, spectrum = model.grid, model.bank.amplitudes[template]
    leading = int(np.argmax(matched.weights(template) * spectrum))
    source = model.on_modes.beams[leading] * model.on_modes.profile(
        model.bank.profiles[model.bank.profile_of[template]]
    )
    hat = grid.on_modes(grid.k**2 * roll_off(grid)) * source
    # One set of weights, the least noisy on the hat's own scales that cancels what the rule does.
    some = slice(None, None, 2 * (len(hat) // 10_000) + 1)
    bands = hat[some] * to_beam(model.on_modes.beams[:, some], leading) * model.residual[:, some]
    covariance = bands.astype(float) @ bands.T.astype(float)
    weights = constrained_weights(
        spectrum, covariance * (1 + 1e-9 * np.eye(len(bands))), model.rule.nulls
    )
    image = grid.inverse(hat * combined_modes(model, model.residual, weights, leading))
    fwhm = np.sqrt(8 * np.log(2) * matched.variances[template, leading])
    return image / (hat @ source / grid.size), float(fwhm)


def _sample(interior: NDArray) -> tuple[NDArray, NDArray]:
    """Return the rows and columns of a few thousand pixels that are spread over the interior."""
    step = max(int(np.sqrt(np.count_nonzero(interior) / 2000)), 1)
    rows, columns = np.nonzero(interior[::step, ::step])
    return rows * step, columns * step


def _robust_width(values: NDArray) -> NDArray:
    """Return the standard deviation along the last axis, from the median absolute deviation."""
    deviations = np.abs(values - np.median(values, axis=-1, keepdims=True))
    return np.median(deviations, axis=-1) / ndtri(0.75)
