"""`SearchResult`: all that the rest of the package may know of a searched field."""

from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from ..filters.peak_statistics import PeakStatistics
from . import images
from .band_fluxes import BandAmplitudes, BandFit, with_all_bands
from .field import WHOLE, Box
from .measurement import PeakMeasurements, faint_peaks, measure, measure_at
from .model import SkyModel
from .response_fit import Correction, ResponseFit
from .response_sample import SHAPE, ResponseSample, band_flux_slopes, filter_flux_slopes
from .second_opinion import SecondOpinion
from .source_statistics import SourceStatistics


class SearchResult:
    """A searched field, as named arrays in the engine's units.

    Positions (x, y) and lengths are in the pixels of the field's grid. A *template* is a row of the
    attributes below. Images are on the maps' own pixels, with NaN in the holes.

    Attributes
    ----------
    origin
        Each template's index in the bank that the search was given.
    is_point, amplitudes
        Whether it is a point, and its sum over each band's pixels for unit flux.
    sigma, resolution
        Its nominal flux error, and the FWHM of its filtered source.
    correlations
        Those between the templates' filtered maps.
    point_template
        The template for a source of which nothing is known.
    noise_is_known
        Whether the noise was given, and not measured.
    response_sample, response_fit
        What the bright sources say about the response.
    correction
        How the response that was used differs from the stated one.
    second_opinion
        Whether the result makes sense.
    """

    def __init__(
        self,
        statistics: SourceStatistics,
        response_sample: ResponseSample,
        response_fit: ResponseFit,
        correction: Correction,
        earlier_all_bands: SkyModel | None,
    ) -> None:
        self._statistics, self._model = statistics, statistics.model
        self._earlier_all_bands = earlier_all_bands
        self._matched = matched = self._model.matched
        bank = self._model.bank
        self.origin, self.is_point, self.amplitudes = bank.origin, bank.points, bank.amplitudes
        self.sigma, self.resolution = matched.sigma, matched.resolution
        self.correlations, self.point_template = matched.correlations, bank.point_template
        self.noise_is_known = self._model.rule.noise_is_known
        self.response_sample, self.response_fit = response_sample, response_fit
        self.correction = correction
        self.second_opinion = SecondOpinion.of(statistics)

    def peaks(self, least_snr: float, templates: NDArray) -> PeakMeasurements:
        """Return the subtracted sources, and the peaks of either sign under some `templates`."""
        faint = faint_peaks(self._statistics, least_snr, templates)
        return measure(self._statistics, faint.positions, faint.templates, self._point_shape)

    def at(self, positions: NDArray, template: int) -> PeakMeasurements:
        """Return one row for each position: that of the subtracted source there, if any."""
        templates = np.full(len(positions), template)
        return measure_at(self._statistics, positions, templates, self._point_shape)

    @property
    def _point_shape(self) -> NDArray:
        """The size and elongations that points have, where the response was left wrong."""
        terms, template = self.response_fit.terms, self.point_template
        left = terms - self.correction.of_bands(len(terms))
        sensitivity = np.abs(self._matched.kernels[template, :, 3] * self.amplitudes[template])
        weights = sensitivity * self._model.response.variances()
        return np.average(left[:, SHAPE], axis=0, weights=weights)

    # The filter.

    def peak_statistics(self, templates: NDArray, area: float) -> PeakStatistics:
        """Return the statistics of the peaks that noise makes under some templates."""
        return PeakStatistics._of_filter(self._matched, templates, area)

    def band_weights(self, template: int) -> NDArray:
        """Return a template's band weights, averaged over the scales that its filter passes."""
        return self._matched.weights(template)

    def band_information(self, templates: NDArray) -> NDArray:
        """Return the inverse covariance (template, band, band) of a source's amplitudes."""
        return self._matched.band_information(templates)

    def flux_of(self, amplitudes: NDArray, templates: NDArray) -> NDArray:
        """Return the flux that each template's filter gives for a source of these amplitudes."""
        return self._matched.kernels[templates, :, 0] @ amplitudes

    def filter_flux_slopes(self, template: int) -> NDArray:
        """Return by what fraction a template's flux follows each term of the response."""
        return filter_flux_slopes(self._model, template)

    # The bands, under the filter that cancels nothing.

    @cached_property
    def _band_fit(self) -> BandFit:
        return BandFit(with_all_bands(self._model, self._earlier_all_bands))

    @property
    def all_bands_sigma(self) -> NDArray:
        """What `sigma` would be if nothing had to cancel."""
        return self._band_fit.model.matched.sigma

    def band_flux_slopes(self) -> NDArray:
        """Return how each band's amplitude follows the response's terms, (band, band, term)."""
        return band_flux_slopes(self._band_fit.model)

    def amplitudes_of_peaks(
        self, peaks: PeakMeasurements
    ) -> tuple[BandAmplitudes, NDArray, NDArray]:
        """Return peaks' amplitudes, and the χ² of their shapes with its degrees of freedom."""
        return self._band_fit.of_peaks(peaks.positions, peaks.templates)

    def amplitudes_at(self, positions: NDArray, *, exact: bool) -> BandAmplitudes:
        """Return the amplitudes at distinct positions, which the fit may move unless `exact`."""
        return self._band_fit.of_list(positions, exact=exact)

    def fitted_positions(self, positions: NDArray, *, exact: bool) -> NDArray:
        """Return where `amplitudes_at` measures, and after those the other subtracted sources."""
        model = self._band_fit.model
        templates = np.full(len(positions), self.point_template)
        rows = model.nearest_sources(positions, templates, once=True)
        found, positions = rows >= 0, positions.copy()
        if not exact:
            positions[found] = model.sources.positions[rows[found]]
        return np.vstack([positions, np.delete(model.sources.positions, rows[found], axis=0)])

    # Images.

    def combined_image(self, weights: NDArray, band: int) -> NDArray:
        """Return the bands' weighted sum at the beam of one `band`, in the maps' unit."""
        return images.combined_image(self._model, weights, band)

    def filtered_image(self, templates: NDArray) -> NDArray:
        """Return the flux of a source centred on each pixel, under the best of the `templates`."""
        return images.filtered_image(self._model, templates)

    def snr_image(self, templates: NDArray, box: Box = WHOLE) -> NDArray:
        """Return the best S/N of the `templates`, without the subtracted sources' sidelobes."""
        return images.snr_image(self._statistics, templates, box)

    def flux_errors(self, templates: NDArray, rows: NDArray, columns: NDArray) -> NDArray:
        """Return the flux error (template, row, column) of an isolated source on a lattice."""
        return images.flux_errors(self._statistics, templates, rows, columns)

    def foreground_image(self, weights: NDArray, band: int) -> NDArray:
        """Return the residual's local power on one band's scale, over that of the faint sky."""
        return images.foreground_image(self._model, weights, band)
