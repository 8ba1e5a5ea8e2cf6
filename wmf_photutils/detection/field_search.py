"""`FieldSearch`: one searched field, and which of its peaks pass the finder's threshold."""

from contextlib import suppress
from functools import cached_property

import astropy.units as u
import numpy as np
from numpy.typing import NDArray

from ..engine.field import WHOLE, Box
from ..engine.groups import close_pairs
from ..engine.measurement import PeakMeasurements
from ..engine.residual import SUBTRACTION_SNR
from ..engine.result import SearchResult
from ..engine.solve import solve
from ..errors import InputError
from ..filters.peak_statistics import discovery_limit
from ..instruments.bands import widest_band
from ..maps.flat import MapStack
from ..maps.grids.geometry import pixel_side
from .beam_check import wanted_correction
from .engine_inputs import EngineInputs, Owns
from .settings import Settings
from .targets import KINDS, typical_spectrum

# Within this many FWHM of an edge the errors grow so much that noise makes no rows, as simulated
# fields show. Unequal beams lose more, since they cancel no CMB there.
_BLIND_EDGE = {"equal": 0.45, "unequal": 0.75}
# Measuring a peak, under its own spectrum too, seldom raises it by more than these factors.
_SNR_SLACK, _FLUX_SLACK = 1.05, 1.5


class FieldSearch:
    """A field, searched under a finder's settings.

    It deals in plain arrays. `Detection` makes a table and images of them, and a survey's tile
    hands them to the merge.

    Attributes
    ----------
    targets
        What each template of the model's bank stands for.
    listed, leading
        The templates whose sources are listed, and those of them that are of the first kind.
    area, listed_area
        The solid angle for which `statistics` counts peaks, and that in which sources are listed.
    """

    def __init__(
        self, maps: MapStack, settings: Settings, owns: Owns | None = None, *, retry: bool = True
    ) -> None:
        settings.check(maps.bands)
        self.maps, self.settings = maps, settings
        inputs, self.result = _solved(maps, settings, owns, retry=retry)
        self.inputs, self.field = inputs, inputs.field
        field = self.field
        self.targets = [inputs.targets[index] for index in self.result.origin]
        self.listed = np.flatnonzero([target.listed for target in self.targets])
        #: The code in `KINDS` of each template.
        self.kinds = np.array([KINDS.index(target.kind) for target in self.targets])
        kinds = self.kinds[self.listed]
        self.leading = self.listed[kinds == kinds[0]]

        self._border = field.fwhm if settings.exclude_border else 0.0
        blind = (
            0 if maps.rim else _BLIND_EDGE["equal" if field.equal_beams else "unequal"] * field.fwhm
        )
        pixels = self._pixels_within(max(self._border, blind))
        self.area = pixels * field.pixel**2
        self.listed_area = self._pixels_within(self._border) * field.pixel**2
        self.statistics = self.result.peak_statistics(self.listed, pixels)

    def _pixels_within(self, border: float) -> float:
        inner = np.maximum(1 - 2 * border / np.array(self.field.extent), 0.01)
        return float(self.field.footprint.area * np.prod(inner))

    @property
    def main(self) -> int:
        """The template that stands for the bank."""
        return int(self.leading[len(self.leading) // 2])

    @cached_property
    def weights(self) -> NDArray:
        """The band weights for the `main` template, averaged over the scales passed."""
        weights = self.result.band_weights(self.main)
        spectrum = self.targets[self.main].spectrum
        return weights / (weights @ self.settings.temperatures(self.maps.bands, [spectrum])[0])

    @property
    def resolution(self) -> float:
        """The FWHM of a filtered source of the `main` template, in the pixels of the grid."""
        return float(self.result.resolution[self.main])

    @property
    def flux_from_all_bands(self) -> bool:
        """Whether ``flux`` comes from all the bands. With ``null`` it must cancel that too."""
        settings, several = self.settings, len(self.maps) > 1
        return (
            settings.any_spectrum and several and not (settings.null or self.result.noise_is_known)
        )

    @property
    def false_fractions(self) -> NDArray:
        """The fraction of the noise peaks that each of `KINDS` is expected to take."""
        expected = np.zeros(len(KINDS))
        for kind in set(self.kinds[self.listed].tolist()):
            own = self.listed[self.kinds[self.listed] == kind]
            statistics = self.result.peak_statistics(own, 1.0)
            expected[kind] = statistics.expected_false(SUBTRACTION_SNR)
        return expected / expected.sum()

    @property
    def mmf_gain(self) -> float:
        """How many times smaller the flux error would be if nothing had to cancel."""
        return float(self.result.sigma[self.main] / self.result.all_bands_sigma[self.main])

    @cached_property
    def _gains(self) -> NDArray:
        """The flux that each `leading` template gives for a unit source of the quoted spectrum.

        An automatic bank differs from tile to tile, so its noise is quoted for a typical source.
        """
        target = self.targets[self.main]
        if not target.optional:
            return np.ones(len(self.leading))
        typical = self.inputs.amplitudes([typical_spectrum(target.kind, self.maps.bands)])[0]
        return np.maximum(self.result.flux_of(typical, self.leading), 1e-6)

    def _least_error(self, rows: NDArray, columns: NDArray) -> NDArray:
        """Return the flux error on a lattice, under the best template for the quoted spectrum."""
        errors = self.result.flux_errors(self.leading, rows, columns)
        return np.min(errors / self._gains[:, None, None], axis=0)

    def snr_image(self, box: Box = WHOLE) -> NDArray:
        """Return the best S/N of the listed templates at each pixel of the maps."""
        return self.result.snr_image(self.listed, box)

    def noise_image(self, box: Box = WHOLE) -> NDArray:
        """Return the flux error of an isolated source at each pixel of the maps."""
        errors = self._least_error(*self.field.map_lattice(box))
        return np.where(self.field.holes[box], np.nan, errors)

    @property
    def widest(self) -> int:
        """The band with the widest beam."""
        return self.maps.bands.index(widest_band(self.maps.bands))

    @property
    def foreground_power(self) -> NDArray:
        """The power that the sources leave around each pixel, over that of the faint sky."""
        return self.result.foreground_image(self.weights, self.widest)

    @cached_property
    def noise_sample(self) -> NDArray:
        """The flux error at observed positions that are spread evenly over the field."""
        step = max(int(np.sqrt(np.prod(self.field.extent) / 4000)), 1)
        rows, columns = (np.arange(step // 2, n, step) for n in self.field.extent)
        errors = self._least_error(rows, columns)
        observed = ~self.field.footprint.gaps[np.ix_(rows, columns)]
        return errors[observed] if observed.any() else errors.ravel()

    @cached_property
    def snr_threshold(self) -> float:
        """The threshold as an S/N; for a threshold in flux, at the field's median noise."""
        threshold = self.settings.threshold
        if threshold.on_flux:
            return self.flux_level / float(np.median(self.noise_sample))
        if threshold.kind != "fdr":
            return self.least_snr
        probabilities = self.statistics.false_alarm_prob(self.peaks.snr[self.peaks.snr > 0])
        limit = discovery_limit(probabilities, self.statistics.n_peaks, threshold.value)
        return max(self.statistics.threshold(limit), self.least_snr)

    @cached_property
    def flux_level(self) -> float:
        """The level of a threshold in flux."""
        if self.settings.threshold.kind == "min_flux":
            return self.settings.threshold.value
        rim = round(self.maps.rim / pixel_side(self.maps))
        values = self.result.filtered_image(self.leading)[rim : -rim or None, rim : -rim or None]
        return self.settings.threshold.flux_level(values[np.isfinite(values)])

    @cached_property
    def least_snr(self) -> float:
        """The S/N below which no peak can pass."""
        threshold = self.settings.threshold
        if not threshold.on_flux:
            return threshold.snr_level(self.statistics)
        slack = _FLUX_SLACK if threshold.kind == "min_flux" else _SNR_SLACK
        return self.flux_level / float(slack * self.noise_sample.max())

    def passes(self, flux: NDArray, snr: NDArray) -> NDArray:
        """Return whether each peak is above the threshold."""
        on_flux = self.settings.threshold.on_flux
        return flux > self.flux_level if on_flux else snr > self.snr_threshold

    @cached_property
    def peaks(self) -> PeakMeasurements:
        """The `candidates` that may pass the threshold."""
        return self.candidates(self.least_snr)

    def candidates(self, least: float) -> PeakMeasurements:
        """Return the peaks down to about S/N `least`, strongest first, and the negative ones."""
        found = self.result.peaks(least / _SNR_SLACK, self.listed)
        inside = self.field.footprint.edge_distance(found.positions) > self._border
        found = found[found.usable & inside & np.isin(found.templates, self.listed)]
        found = found[np.argsort(-found.snr, kind="stable")]
        return found if self.settings.min_separation is None else self._apart(found)

    def _apart(self, found: PeakMeasurements) -> PeakMeasurements:
        """Return the peaks with no stronger one within `min_separation`, and the negative ones."""
        separation = u.Quantity(self.settings.min_separation)
        radians = separation.value * pixel_side(self.maps)
        if separation.unit.is_equivalent(u.rad):
            radians = separation.to_value(u.rad)
        on_sky = self.field.grid.to_sky(found.positions[found.snr > 0])
        first, second, _ = close_pairs(on_sky, on_sky, radians / self.field.pixel)
        keep = np.ones(len(found), bool)
        for stronger, weaker in sorted(
            zip(first[first < second], second[first < second], strict=True)
        ):
            keep[weaker] &= not keep[stronger]
        return found[keep]

    def forced(self, xycoords: NDArray) -> PeakMeasurements:
        """Return the measurements at pixel positions (x, y), or of the subtracted sources there."""
        positions = self.field.from_map(xycoords)
        observed = self.field.footprint.observed(positions)
        if not observed.all():
            raise InputError(
                f"xycoords {xycoords[~observed][0].tolist()} is off the map or in a hole; leave "
                "it out, or use measure_fluxes, which flags such rows"
            )
        return self.result.at(positions, self.main)


def _solved(
    maps: MapStack, settings: Settings, owns: Owns | None, *, retry: bool
) -> tuple[EngineInputs, SearchResult]:
    """Search the maps. If the result makes no sense, `retry` on the middle scales alone."""
    correct = wanted_correction(settings, maps)
    inputs = EngineInputs(maps, settings, owns)
    result = solve(inputs.problem, correct)
    if retry and result.second_opinion.faults:
        with suppress(InputError):
            cautious = EngineInputs(maps, settings, owns, cautious=True)
            safer = solve(cautious.problem, correct)
            if safer.second_opinion.faults < result.second_opinion.faults / 2:
                return cautious, safer
    return inputs, result
