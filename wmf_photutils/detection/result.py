"""`Detection`: what a finder saw in one field."""

from functools import cached_property
from typing import TYPE_CHECKING

import astropy.units as u
import numpy as np
from astropy.nddata import CCDData
from astropy.table import QTable
from numpy.typing import NDArray

from ..filters.theory import false_alarm_probability
from ..filters.threads import one_blas_thread
from ..maps.flat import MapStack
from ..maps.grids.geometry import sky_positions
from ..plots.field import draw_field
from ..version import __version__
from .field_search import FieldSearch
from .record import beam_summary, checked_maps, search_record, search_summary, slope_summary
from .row_fits import with_learned_spectra
from .rows import peak_columns
from .settings import Settings
from .table import flux_unit, measured_table

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import FigureBase


class Detection:
    """The sources in one field, and the maps behind them. A finder's ``detect`` returns one.

    Attributes
    ----------
    maps : `MapStack`
        The maps that were searched.
    statistics : `PeakStatistics`
        The peaks that noise alone would give in this field.

    Examples
    --------
    >>> import wmf_photutils as wmf
    >>> wmf.WMFStarFinder(6).detect(wmf.simulate_field(seed=0, shape=128))
    <Detection (WMF): 0 sources above S/N 6 in K, Ka, Q, V, W: 128 x 128 pixels>
    """

    @one_blas_thread()
    def __init__(self, maps: MapStack, settings: Settings) -> None:
        settings = settings.suited_to(maps.bands)
        self._search = search = FieldSearch(maps, settings)
        self.maps, self.statistics = maps, search.statistics
        self._checked = checked_maps(
            [beam_summary(search)], maps, settings, search.result.response_fit
        )

    @cached_property
    @one_blas_thread()
    def sources(self) -> QTable:
        """The source table, strongest first. It may have no rows."""
        search, settings = self._search, self._search.settings
        peaks = peak_columns(search, search.peaks)
        measured = peaks = with_learned_spectra(peaks, self.maps.bands, settings)
        rows = np.flatnonzero(peaks["passes"])[: settings.n_brightest]
        if settings.xycoords is not None:
            measured = peak_columns(search, search.forced(settings.xycoords))
            measured["false_alarm_prob"] = false_alarm_probability(measured["snr"])
            rows = np.sort(np.argsort(-measured["snr"])[: settings.n_brightest])
        columns = {name: values[rows] for name, values in measured.items()}
        where = None
        if self.maps.wcs is not None:
            pixels = np.column_stack([columns["x_centroid"], columns["y_centroid"]])
            where = sky_positions(self.maps.wcs, pixels)
        meta = {
            "weights": self.weights.tolist(),
            "expected_false": float(self.statistics.expected_false(self.snr_threshold)),
            "negative_peaks": int(peaks["negative"].sum()),
            "broad_peaks": int(peaks["broad"].sum()),
            "snr_threshold": self.snr_threshold,
            "noise_peaks": self.statistics.n_peaks,
            "beam_check": self._checked.record,
        }
        summary = search_summary(search, search.noise_sample, search.listed_area)
        negative = {"snr": -peaks["snr"], "kind": search.kinds[search.peaks.templates]}
        negative = {name: values[peaks["negative"]] for name, values in negative.items()}
        meta |= search_record([summary], self.maps, settings, negative)
        slopes = [slope_summary(search)] if len(rows) else []
        response_error = self._checked.relative_flux_error(slopes)
        return measured_table(columns, where, self.maps, settings, meta, response_error)

    @cached_property
    def snr_threshold(self) -> float:
        """The threshold as an S/N; for a threshold in flux, at the field's median noise."""
        return self._search.snr_threshold

    @property
    def flux_threshold(self) -> u.Quantity | None:
        """The level of a threshold in flux, such as a percentile of the filtered map, or None."""
        on_flux = self._search.settings.threshold.on_flux
        return self._search.flux_level * flux_unit(self.maps) if on_flux else None

    @cached_property
    def weights(self) -> NDArray:
        """The band weights of `combined`; for a bank, those of its middle spectrum.

        Where the weights follow the angular scale, these are their mean over the scales passed.
        """
        return self._search.weights

    @cached_property
    def combined(self) -> CCDData:
        """The bands' weighted sum at the widest beam, scaled to the reference frequency."""
        maps, search = self.maps, self._search
        if search.field.equal_beams:
            values = np.tensordot(self.weights, np.where(search.field.holes, np.nan, maps.data), 1)
        else:
            values = search.result.combined_image(self.weights, search.widest)
        return self._image(values, maps.unit)

    @cached_property
    def filtered(self) -> CCDData:
        """The flux of a source centred on each pixel; for a bank, under its best spectrum."""
        values = self._search.result.filtered_image(self._search.leading)
        return self._image(values, flux_unit(self.maps))

    @cached_property
    def noise(self) -> CCDData:
        """The flux error of an isolated source at each pixel."""
        return self._image(self._search.noise_image(), flux_unit(self.maps))

    @cached_property
    def snr(self) -> CCDData:
        """The filtered map over its local noise, without the subtracted sources' sidelobes."""
        return self._image(self._search.snr_image(), u.one)

    def plot(self, figure: "FigureBase | None" = None) -> dict[str, "Axes"]:
        """Draw the bands, their combination, the S/N map with its sources, and its histogram.

        Parameters
        ----------
        figure : `~matplotlib.figure.Figure` or `~matplotlib.figure.SubFigure`, optional
            Where to draw. By default a new figure of pyplot's. The panels fill it, in a fixed
            layout, and on a small figure the lettering shrinks to fit.

        Returns
        -------
        dict of `~matplotlib.axes.Axes`
            Under the keys ``"band_<name>"``, ``"combined"``, ``"snr"`` and ``"histogram"``.

        Examples
        --------
        >>> import wmf_photutils as wmf
        >>> from matplotlib.figure import Figure
        >>> detection = wmf.WMFStarFinder().detect(wmf.simulate_field(seed=0, shape=128))
        >>> "snr" in detection.plot(Figure(figsize=(18, 9)))
        True
        """
        return draw_field(self, figure)

    def __repr__(self) -> str:
        name, (ny, nx) = self._search.settings.filter, self.maps.shape
        bands = ", ".join(band.name for band in self.maps.bands)
        return (
            f"<Detection ({name}): {len(self.sources)} sources above S/N {self.snr_threshold:.3g} "
            f"in {bands}: {ny} x {nx} pixels>"
        )

    def _image(self, values: NDArray, unit: u.UnitBase) -> CCDData:
        name = self._search.settings.filter
        return self.maps.image(values, unit, FILTER=name, CREATOR=f"wmf_photutils {__version__}")
