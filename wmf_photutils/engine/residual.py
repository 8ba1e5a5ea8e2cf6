"""`FilteredResidual`: the filtered maps of what a model leaves, their local noise and peaks."""

from copy import copy
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import NDArray

from ..filters.cells import SmoothMap
from ..filters.local_noise import LocalNoise, NoiseLevel
from ..filters.points import read_points
from ..filters.templates import point
from ..filters.threads import side_by_side
from .model import SkyModel
from .sources import Rows

#: Peaks above this S/N are subtracted, whatever the threshold. Noise seldom gets there, so the
#: noise estimate stays unbiased, and a source's numbers do not depend on the threshold.
SUBTRACTION_SNR = 4.5
#: The variance, over that of the field's faint sky, at which the foregrounds outweigh the noise.
BRIGHT_FOREGROUND = 2.0
# A bright source that is not yet subtracted fills the smallest window of the local noise, which
# can hold its S/N down to about 4. So a variance above four times the faint sky's is halved.
_OWN_SOURCE_EXCESS, _VERY_BRIGHT_FOREGROUND = 2.0, 4.0


@dataclass
class Peaks(Rows):
    """Local extremes: (x, y), the best template, and the height over nominal and local noise."""

    positions: NDArray
    templates: NDArray
    nominal_snr: NDArray
    snr: NDArray


class MapNoise:
    """The local variance of one filtered map, over its nominal one.

    Parameters
    ----------
    image
        The map, in units of its nominal noise.
    kernels
        What multiplies each band to give it, on the filter's lattice: (coefficient, band).
    correlation_area
        Pixels per independent value.
    fractions, stride
        As for `LocalNoise`. With a stride, the noise can only be read at positions.
    """

    def __init__(
        self,
        model: SkyModel,
        image: NDArray,
        kernels: NDArray,
        correlation_area: float,
        fractions: NDArray | None = None,
        stride: int = 1,
    ) -> None:
        field, lattice = model.field, model.matched.lattice
        pattern = None
        power_template = model.noise_weights.power_template if field.pattern is None else None
        estimator = LocalNoise(
            field.footprint.interior,
            correlation_area,
            model.sources.positions,
            power_template,
            fractions,
            stride,
        )
        if field.pattern is not None:
            power = kernels**2 * np.diag(field.step_covariance) * lattice.areas[:, None]
            mean_k2 = np.average(lattice.grid.k**2, weights=np.sum(power * lattice.beams, axis=1))
            pattern = field.pattern.filtered(power.sum(axis=0) / power.sum(), mean_k2)
            if not model.rule.noise_is_known:
                pattern = estimator.diluted(pattern, image)
        self.pattern = None if pattern is None else SmoothMap(pattern)
        #: The variance beyond the pattern, and how it was measured: the maps of a `NoiseLevel`.
        self.measured = SmoothMap(np.array([1.0, 0, 0])[:, None, None], max(image.shape))
        if not model.rule.noise_is_known:
            self.measured = estimator.estimate(image, pattern)
        self._interior = field.footprint.interior

    def at(self, positions: NDArray) -> NoiseLevel:
        """Return the noise at positions (x, y)."""
        variance, own, scatter = self.measured.at(positions)
        pattern = 1 if self.pattern is None else self.pattern.at(positions)
        return NoiseLevel(variance * pattern, own, scatter)

    def across(self, rows: NDArray, columns: NDArray) -> NoiseLevel:
        """Return the noise on a lattice of positions."""
        measured = SmoothMap(self.measured.values.astype(np.float32), self.measured.side)
        variance, own, scatter = measured.across(rows, columns)
        pattern = 1 if self.pattern is None else self.pattern.across(rows, columns)
        return NoiseLevel(variance * pattern, own, scatter)

    def above(self, image: NDArray, snr: float, oversample: int) -> NDArray:
        """Return the flat indices of an oversampled image's pixels that are beyond an S/N.

        A negative `snr` asks for those below it. The noise is taken as constant in each cell.
        """
        variance, side = self.measured.values[0], self.measured.side
        pattern = np.ones((1, 1)) if self.pattern is None else self.pattern.values
        level = float(snr * np.sqrt(variance.min() * pattern.min()))
        pixels = np.flatnonzero(image > level if snr > 0 else image < level)
        rows, columns = (at // oversample for at in np.divmod(pixels, image.shape[1]))
        local = variance[rows // side, columns // side]
        if self.pattern is not None:
            local = local * pattern[rows, columns]
        return pixels[image.take(pixels) ** 2 > snr**2 * local]

    def relative_power(self, positions: NDArray) -> NDArray:
        """Return the variance that no pattern explains, over that of the field's faint sky."""
        return self.measured.at(positions)[0] / self._quiet

    @property
    def patchiness(self) -> float:
        """The `relative_power` that a tenth of the field exceeds."""
        return float(self._quantiles[1] / self._quiet)

    @property
    def _quiet(self) -> float:
        return float(self._quantiles[0])

    @cached_property
    def _quantiles(self) -> NDArray:
        variance, side = self.measured.values[0], self.measured.side
        inside = variance[self._interior[::side, ::side]]
        return np.quantile(inside if len(inside) else variance, [0.25, 0.9])

    def without_own_source(self) -> Self:
        """Return the noise without what a bright source can add to its own, where that is high."""
        variance, *rest = self.measured.values
        lowered = np.clip(
            _VERY_BRIGHT_FOREGROUND * self._quiet, variance / _OWN_SOURCE_EXCESS, variance
        )
        other = copy(self)
        other.measured = SmoothMap(np.array([lowered, *rest]), self.measured.side)
        return other


class FilteredResidual:
    """A model's residual under each template's filter, in units of that filter's nominal noise."""

    def __init__(self, model: SkyModel) -> None:
        matched, self._grid, self._extent = model.matched, model.grid, model.field.extent
        self._overfit, self._sharpening = matched.overfit, model.on_modes.for_stamps(point)
        self._candidates: dict[tuple[float, float], Peaks] = {}
        self.modes = filtered_modes(model, model.weighted)
        # A peak must span several pixels for a paraboloid to find its top.
        self.oversample = 2 if matched.k2.max() > 1.5 else 1
        self.images = model.grid.inverse(self.modes, self.oversample)
        step = self.oversample

        def noise(index: int) -> MapNoise:
            image, kernels = self.images[index, ::step, ::step], matched.band_kernels[:, :, index]
            fractions = matched.correlations[index, model.sources.templates] ** 2
            return MapNoise(model, image, kernels, matched.correlation_area[index], fractions)

        self.noise = side_by_side(noise, range(len(self.images)), self.images.size)

    def candidates(self, least_peak: float, least_negative: float) -> Peaks:
        """Return the peaks of either sign beyond these S/N, under `MapNoise.without_own_source`."""
        if (least_peak, least_negative) not in self._candidates:
            without_own_source = copy(self)
            without_own_source.noise = [noise.without_own_source() for noise in self.noise]
            found = without_own_source.peaks(least_peak, least_negative)
            self._candidates[least_peak, least_negative] = found
        return self._candidates[least_peak, least_negative]

    def nominal_snr_at(self, positions: NDArray) -> NDArray:
        """Return the nominal S/N at positions between the pixels, (position, template)."""
        if not len(positions):
            return np.zeros((0, len(self.modes)))
        return read_points(self._grid, positions, self._sharpened)[:, :, 0]

    @cached_property
    def _sharpened(self) -> NDArray:
        return self._grid.inverse(self.modes * self._sharpening)

    def variance_at(self, positions: NDArray) -> NDArray:
        """Return the measured variance over the nominal one, (position, template)."""
        return np.column_stack([noise.at(positions).variance for noise in self.noise])

    def peak_variance(
        self, positions: NDArray, nominal_snr: NDArray, *, subtracted: bool
    ) -> NDArray:
        """Return the variance that judges peaks of nominal `nominal_snr`, (position, template)."""
        columns = [
            self.variance_for_peaks(index, noise.at(positions), nominal_snr[:, index], subtracted)
            for index, noise in enumerate(self.noise)
        ]
        return np.column_stack(columns)

    def variance_for_peaks(
        self,
        template: int,
        level: NoiseLevel,
        nominal_snr: NDArray | float,
        subtracted: NDArray | bool,
    ) -> NDArray:
        """Return the variance for peaks. One that is `subtracted` had no part in measuring it.

        A `subtracted` between 0 and 1 interpolates between the two cases.
        """
        squared = np.minimum(np.square(nominal_snr) / level.variance, SUBTRACTION_SNR**2)
        variance = level.for_peaks(squared, 1 - np.asarray(subtracted, np.float32))
        return variance * (1 + self._overfit[template] * subtracted)

    def sample(self, positions: NDArray) -> NDArray:
        """Return the images at the nearest pixels to `positions` (..., 2), as (template, ...)."""
        pixels = np.rint(positions * self.oversample).astype(int) % self.images.shape[:0:-1]
        return self.images[:, pixels[..., 1], pixels[..., 0]]

    def peaks(
        self, least_peak: float, least_negative: float, among: NDArray | None = None
    ) -> Peaks:
        """Return the peaks above one S/N, and then the negative ones below minus the other.

        A peak is a local maximum of the S/N over position and over the templates `among`.
        """
        among = np.arange(len(self.images)) if among is None else among
        return self._peaks(least_peak, 1, among) + self._peaks(least_negative, -1, among)

    def _peak_pixels(self, template: int, least: float, sign: int) -> NDArray:
        """Return the flat indices of the pixels that may be the top of a peak in one image."""
        image = self.images[template]
        # A peak's highest pixel may lie below its top, and a cell's noise above the true one.
        snr = sign * max(0.75 * least - 0.1, 1e-6)
        pixels = self.noise[template].above(image, snr, self.oversample)
        for step in (1, -1, image.shape[1], -image.shape[1]):
            rise = image.take(pixels) - image.take(pixels + step, mode="wrap")
            pixels = pixels[sign * rise >= 0]
        return pixels

    def _peaks(self, least: float, sign: int, among: NDArray) -> Peaks:
        """Return the peaks of one `sign`, strongest first."""
        ny, nx = self.images.shape[1:]
        pixels = np.unique(np.concatenate([self._peak_pixels(one, least, sign) for one in among]))
        rows, columns = np.divmod(pixels, nx)
        if not len(rows):
            return Peaks(np.zeros((0, 2)), rows, np.zeros(0), np.zeros(0))
        period, extent = np.array(self._grid.shape[::-1]), np.array(self._extent[::-1])
        centres = np.column_stack([columns, rows]) / self.oversample
        centres -= period * (centres > (period + extent - 1) / 2)

        # Neighbours are compared at the central pixel's noise, whose steps would make peaks.
        deviation = sign * np.sqrt(self.variance_at(centres)[:, among]).T
        near_rows, near_columns = (
            (at[:, None] + [-1, 0, 1]) % n for at, n in ((rows, ny), (columns, nx))
        )
        around = self.images[
            among[:, None, None, None], near_rows[:, :, None], near_columns[:, None, :]
        ]
        around = around / deviation[:, :, None, None]
        best = around[:, :, 1, 1].argmax(axis=0)
        top = np.flatnonzero(around.max(axis=0).reshape(-1, 9).argmax(axis=1) == 4)
        shift, top_snr = _summits(around[best[top], top].astype(float))
        positions, templates = centres[top] + shift / self.oversample, among[best[top]]
        nominal_snr = top_snr * deviation[best[top], top]
        everywhere = np.repeat(nominal_snr[:, None], len(self.images), axis=1)
        variance = self.peak_variance(positions, everywhere, subtracted=False)
        snr = np.abs(nominal_snr) / np.sqrt(variance[np.arange(len(top)), templates])
        order = np.argsort(-snr, kind="stable")[: np.sum(snr > least)]
        return Peaks(positions, templates, nominal_snr, snr)[order]


def filtered_modes(model: SkyModel, weighted: NDArray) -> NDArray:
    """Return the modes of each template's nominal S/N, given modes times the inverse noise."""
    bank = model.bank
    spectra = bank.amplitudes * model.matched.sigma[:, None]
    modes = spectra.astype(model.grid.dtype) @ (weighted * model.on_modes.beams)
    for row, profile in zip(modes, bank.profile_of, strict=True):
        row *= model.on_modes.profile(bank.profiles[profile])
    return modes


def _summits(around: NDArray) -> tuple[NDArray, NDArray]:
    """Return the offset (x, y) and the height of the paraboloid through each 3 × 3 patch."""
    centre = around[:, 1, 1]
    dx, dy = (around[:, 1, 2] - around[:, 1, 0]) / 2, (around[:, 2, 1] - around[:, 0, 1]) / 2
    dxx = around[:, 1, 2] + around[:, 1, 0] - 2 * centre
    dyy = around[:, 2, 1] + around[:, 0, 1] - 2 * centre
    dxy = (around[:, 2, 2] + around[:, 0, 0] - around[:, 0, 2] - around[:, 2, 0]) / 4
    determinant = dxx * dyy - dxy**2
    determinant[determinant <= 0] = np.inf
    shift = np.column_stack([dxy * dy - dyy * dx, dxy * dx - dxx * dy]) / determinant[:, None]
    shift = np.clip(shift, -1, 1)
    return shift, centre + (dx * shift[:, 0] + dy * shift[:, 1]) / 2
