"""Which of a searched field's peaks are listed, and with what columns."""

from functools import cached_property

import astropy.units as u
import numpy as np
from numpy.typing import NDArray

from ..errors import InputError
from ..filters.peak_statistics import PeakStatistics, discovery_limit
from ..instruments.spectra import PowerLaw
from ..maps.flat import MapStack
from ..maps.geometry import pixel_side
from .flags import SourceFlags
from .images import filtered_image
from .measurement import Measurements, measure_at, measure_peaks, measure_sources
from .residual import SUBTRACTION_SNR
from .search import search
from .settings import Settings
from .sky_model import SkyModel
from .workspace import Workspace

# The bound on the relative gain in information at which a field is searched again on a finer grid.
# The true gain is about a tenth of the bound, and the flux error falls by half of that.
_WORTH_FINER_SCALES = 0.1


class Listing:
    """One field, searched, under a finder's threshold and photutils' shared options.

    It deals in plain arrays. `Detection` makes a table and images of them, and a survey's tile
    hands them to the merge.
    """

    def __init__(self, maps: MapStack, settings: Settings) -> None:
        settings.check(maps.bands)
        self.maps, self.settings = maps, settings
        limits = settings.multipole_limits(maps)
        for limit in limits:
            self.workspace = workspace = Workspace(maps, limit)
            self.model = SkyModel(workspace, settings.rule(workspace))
            self.residual = search(self.model)
            gain = self.model.matched.gain_beyond(workspace.k_max, limits[-1] * workspace.pixel)
            if gain < _WORTH_FINER_SCALES:
                break
        self._border = workspace.fwhm if settings.exclude_border else 0.0
        # Unequal beams cancel no CMB within half a beam of an edge, so noise makes no rows there.
        lost = 0 if workspace.rim or workspace.equal_beams else 0.55 * workspace.fwhm
        border = max(self._border, lost)
        inner = np.prod(np.maximum(1 - 2 * border / np.array(workspace.extent), 0.01))
        area = self.model.footprint.area * inner
        #: The solid angle for which `statistics` counts peaks.
        self.area = area * workspace.pixel**2
        self.statistics = PeakStatistics._of_filter(self.model.matched, area)

    @cached_property
    def snr_threshold(self) -> float:
        """The threshold as an S/N; for the paper's thresholds, at the field's median noise."""
        threshold = self.settings.threshold
        if threshold.on_flux:
            return self.flux_level / float(np.median(self._observed_noise))
        if threshold.kind != "fdr":
            return self.least_snr
        probabilities = self.statistics.false_alarm_prob(self.peaks.snr)
        limit = discovery_limit(probabilities, self.statistics.n_peaks, threshold.value)
        return max(self.statistics.threshold(limit), self.least_snr)

    @cached_property
    def weights(self) -> NDArray:
        """The band weights for the middle spectrum, averaged over the scales passed."""
        middle = len(self.settings.spectra) // 2
        weights = self.model.matched.weights(middle)
        return weights / (weights @ self.settings.temperatures(self.maps.bands)[middle])

    @cached_property
    def _observed_noise(self) -> NDArray:
        return self.residual.flux_errors()[:, ~self.workspace.gaps]

    @cached_property
    def flux_level(self) -> float:
        """The level of one of the paper's thresholds in the filtered map."""
        rim = round(self.maps.rim / pixel_side(self.maps))
        values = filtered_image(self.model)[rim : -rim or None, rim : -rim or None]
        return self.settings.threshold.flux_level(values[np.isfinite(values)])

    @cached_property
    def least_snr(self) -> float:
        """The S/N below which no peak can pass."""
        if self.settings.threshold.on_flux:
            return 0.9 * self.flux_level / float(self._observed_noise.max())
        return self.settings.threshold.snr_level(self.statistics)

    def passes(self, flux: NDArray, snr: NDArray) -> NDArray:
        """Return whether each peak is above the threshold."""
        on_flux = self.settings.threshold.on_flux
        return flux > self.flux_level if on_flux else snr > self.snr_threshold

    @cached_property
    def peaks(self) -> Measurements:
        """The peaks that may pass the threshold, strongest first."""
        return self.candidates(self.least_snr)

    def candidates(self, least: float) -> Measurements:
        """Return the peaks down to about S/N `least` that photutils' shared options allow."""
        found = measure_peaks(self.residual, least)
        found = found[self.model.footprint.edge_distance(found.positions) > self._border]
        found = found[np.argsort(-found.snr)]
        separation = self.settings.min_separation
        if separation is None:
            return found
        angle = isinstance(separation, u.Quantity) and separation.unit != u.pix
        radians = (
            separation.to_value(u.rad)
            if angle
            else u.Quantity(separation).value * pixel_side(self.maps)
        )
        distance = self.model.grid.separations(found.positions, found.positions)
        close = distance * self.workspace.pixel < radians
        keep = np.ones(len(close), bool)
        for row in range(len(close)):
            keep[row] = not np.any(close[row, :row] & keep[:row])
        return found[keep]

    def forced(self, xycoords: NDArray) -> Measurements:
        """Return the measurements at pixel positions (x, y)."""
        positions = self.workspace.from_map(xycoords)
        observed = self.model.footprint.observed(positions)
        if not observed.all():
            raise InputError(
                f"xycoords {xycoords[~observed][0].tolist()} is off the map or in a hole; leave "
                "it out, or use measure_fluxes, which flags such rows"
            )
        return measure_at(self.residual, positions)

    def negative_peaks(self) -> tuple[NDArray, NDArray, NDArray]:
        """Return pixel position, S/N and flux of the troughs beyond the threshold."""
        positions, depth, spectra = self.residual.peaks(self.least_snr, sign=-1)
        flux = (
            depth * self.residual.noise_at(positions, spectra) * self.model.matched.sigma[spectra]
        )
        # The deepest have been subtracted.
        if np.any(self.model.sources.filtered(self.model.matched)[0] < 0):
            found = measure_sources(self.residual)
            found = found[found.flux < 0]
            positions = np.vstack([positions, found.positions])
            depth, flux = np.append(depth, -found.snr), np.append(flux, -found.flux)
        inside = self.model.footprint.observed(positions) & self.passes(flux, depth)
        inside &= self.model.footprint.edge_distance(positions) > self._border
        return self.workspace.to_map(positions[inside]), depth[inside], flux[inside]

    @property
    def subtracted(self) -> NDArray:
        """The pixel positions of the clear sources, listed or not."""
        return self.workspace.to_map(self.model.sources.positions)

    def columns(self, found: Measurements) -> dict[str, NDArray]:
        """Return the measured columns as plain arrays, with angles in radians."""
        workspace, positions = self.workspace, found.positions
        pixels = workspace.to_map(positions)
        # Only neighbours that are clear or listed make a blend.
        counted = self.passes(found.flux, found.snr) | (abs(found.snr) > SUBTRACTION_SNR)
        distance = self.model.grid.separations(positions, positions[counted])
        flags = self.model.footprint.flags(positions) + (
            SourceFlags.BLENDED
            * np.any((distance > 0) & (distance < 2 * self.model.resolution), axis=1)
            + SourceFlags.EXTENDED * (found.extension > 3)
            + SourceFlags.NEAR_BRIGHT * (found.glare > 0.5)
        )
        indices = [s.index if isinstance(s, PowerLaw) else np.nan for s in self.settings.spectra]
        return {
            "x_centroid": pixels[:, 0],
            "y_centroid": pixels[:, 1],
            "position_err": np.hypot(
                found.position_err * workspace.pixel, self.maps.window.position_error
            ),
            "snr": found.snr,
            "flux": found.flux,
            "flux_err": np.hypot(found.flux_err, found.model_err),
            "spectral_index": np.array(indices, float)[found.spectra],
            "false_alarm_prob": self.statistics.false_alarm_prob(found.snr),
            "flags": flags,
        }
