"""`measure_light_curves`: fluxes at given positions in several epochs of one sky."""

import os
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence, Sized
from contextlib import suppress
from copy import deepcopy
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Any

import astropy.units as u
import numpy as np
from astropy.table import QTable
from astropy.time import Time
from astropy.utils.exceptions import AstropyUserWarning
from numpy.typing import NDArray

from ..detection.field_search import FieldSearch
from ..detection.record import Summary, beam_summary, checked_maps, slope_summary
from ..detection.settings import Settings
from ..engine.field import FieldTooSmallError
from ..errors import InputError, blaming, option
from ..filters.threads import one_blas_thread
from ..instruments.bands import Band
from ..maps.flat import MapStack
from ..maps.healpix import HealpixStack
from ..maps.positions import locate, repeats
from ..maps.reading import names_files, read_maps
from ..maps.stacks import Stack, require_calibration
from ..plots.light_curves import draw_light_curves
from ..readers.cards import observed_mjd, plain_cards
from ..readers.fits_scan import scan
from ..readers.objects import layers_by_object
from ..tables.column_definitions import (
    GAIN_COLUMNS,
    LIGHT_CURVE_COLUMNS,
    VARIABILITY_COLUMNS,
    describe_columns,
    put_columns,
)
from ..tables.columns import numbers
from ..tables.result_table import ResultTable
from .band_fit import HeldSources, fit_band_fluxes, unmeasured
from .epoch_mean import EpochMean, epoch_variances
from .epochs import EpochField, EpochFields, without_values
from .fluxes import LIMIT_SNR, fill_rows, given_positions, rows_to_fill
from .variability import EpochFluxes, Gains, fit_gains

if TYPE_CHECKING:
    from matplotlib.figure import FigureBase

#: The prior rms of the epochs' gains about 1.
GAIN_SCATTER = 0.05
# A fitted gain that is this many times the scatter from 1 contradicts it.
_SURPRISING = 3
# The years 1900 to 2200. Other numbers are years, Julian dates or counts.
_MJD_RANGE = 15_020, 124_593


@dataclass(frozen=True)
class LightCurves:
    """The result of `measure_light_curves`.

    Attributes
    ----------
    points : `~astropy.table.QTable`
        A row for each source, band and epoch: ``id``, ``band``, ``epoch`` (from 1), ``flux`` and
        ``flux_err`` in Jy, and ``time`` if the times are known. ``flux_err`` is the error of a
        change; it leaves out the sky that the epochs share.
    sources : `~astropy.table.QTable`
        The table of `measure_fluxes` for the epochs' mean, with ``n_epochs``, ``chi2``, ``dof``,
        ``steady_prob`` and ``excess_variance_<band>``.
    gains : `~astropy.table.QTable`
        A row for each band and epoch: ``gain``, ``gain_err`` and ``n_sources``.

    Examples
    --------
    >>> import astropy.units as u
    >>> import wmf_photutils as wmf
    >>> from astropy.timeseries import TimeSeries
    >>> skies = [wmf.simulate_field(seed=n, shape=128, pixel_scale=5 * u.arcmin) for n in (0, 1)]
    >>> where = skies[0].wcs.pixel_to_world(60, 68)
    >>> curves = wmf.measure_light_curves(skies, where, times=["2008-01-01", "2009-01-01"])
    >>> len(TimeSeries(curves.points))
    10
    """

    points: QTable
    sources: QTable
    gains: QTable

    def plot(self, figure: "FigureBase | None" = None, *, ids: Any = None) -> "FigureBase":
        """Draw the light curves, one source to a panel.

        Parameters
        ----------
        figure : `~matplotlib.figure.Figure` or `~matplotlib.figure.SubFigure`, optional
            Where to draw. By default a new figure of pyplot's.
        ids : int or sequence of int, optional
            The ``id`` of each source to show. By default the nine that are least likely steady.

        Returns
        -------
        `~matplotlib.figure.Figure`
        """
        return draw_light_curves(self.points, self.sources, figure, ids)


@one_blas_thread()
def measure_light_curves(
    epochs: Iterable[Any],
    positions: Any,
    *,
    times: Any = None,
    gain_scatter: float = GAIN_SCATTER,
    **options: Any,
) -> LightCurves:
    """Measure the flux density in every band and epoch, at given positions.

    Each epoch less the epochs' mean is fitted as in `measure_fluxes`, and the mean's flux is added
    back. The CMB, the foregrounds and confusion then stay out of the errors of the changes.

    Parameters
    ----------
    epochs : iterable
        For each epoch a `MapStack` or `HealpixStack`, its files, or its images in memory. Grids,
        holes and round beams may differ, but not the bands. They are taken one at a time, and the
        maps around the sources wait in a temporary folder. So files or a generator save memory.
    positions : table, path, `~astropy.coordinates.SkyCoord` or `Detection`
        Where to measure, as for `measure_fluxes`.
    times : `~astropy.time.Time`, or sequence of dates or of MJDs, optional
        One for each epoch. By default they come from cards such as ``DATE-OBS``, if there are any.
    gain_scatter : float, optional
        The rms by which the epochs' gains may differ from 1. Steady sources narrow it down, and
        what is left goes into ``flux_err``. With 0 the maps' calibration is taken as exact.
    **options
        Those of `read_maps`, for epochs that are not stacks yet.

    Returns
    -------
    `LightCurves`

    Examples
    --------
    >>> import astropy.units as u
    >>> import wmf_photutils as wmf
    >>> skies = [wmf.simulate_field(seed=n, shape=128, pixel_scale=5 * u.arcmin) for n in range(3)]
    >>> where = skies[0].wcs.pixel_to_world(60, 68)
    >>> epochs = [wmf.inject_sources(sky, where, s * u.Jy) for sky, s in zip(skies, [20, 50, 20])]
    >>> points = wmf.measure_light_curves(epochs, where).points
    >>> points["flux"][points["band"] == "K"].round(-1)
    <Quantity [20., 50., 20.] Jy>
    """
    if not 0 <= gain_scatter < 1:
        raise InputError(f"{option('gain_scatter')} must be from 0 up to 1, got {gain_scatter}")
    if isinstance(epochs, MapStack | HealpixStack | str | os.PathLike):
        epochs = [epochs]
    given = None if times is None else _checked_times(times)
    if isinstance(epochs, Sized):
        _check_count(len(epochs), given)
    positions = given_positions(positions)
    stated: list[float | None] = []
    inputs: list[str] = []
    with TemporaryDirectory(prefix="wmf-epochs-") as folder:
        for maps in epochs:
            maps = list(maps) if isinstance(maps, Iterator) else maps
            with blaming(f"epoch {len(stated) + 1}"):
                stack = _as_stack(maps, options)
                require_calibration(stack, "measuring light curves in Jy")
                mjd = observed_mjd(_headers(maps, stack)) if given is None else None
            if not stated:
                reserved = [
                    one.format(band=b.name) for one in VARIABILITY_COLUMNS for b in stack.bands
                ]
                table = rows_to_fill(stack, positions, reserved)
                _check_ids(table)
                first = without_values(stack)
                fields = EpochFields(first, table, Path(folder))
            with blaming(f"epoch {len(stated) + 1}"):
                fields.add(len(stated), stack)
            stated.append(mjd)
            inputs += stack.inputs
            del maps, stack
        _check_count(len(stated), given)
        fit = _EpochFit(len(stated), len(table), len(first.bands), "snr" in table.colnames)
        fit.add_fields(list(fields))
    located = locate(first, table)
    checked = checked_maps(fit.summaries, first, Settings()) if fit.summaries else None
    fill_rows(table, first, located, fit.mean, fit.flags, checked, fit.summaries)
    table.meta["inputs"] = list(dict.fromkeys(inputs))
    table.meta["light_curves"] = {"epochs": len(stated), "gain_scatter": float(gain_scatter)}
    when = _stated_times(stated) if given is None else given
    return _result(table, first.bands, fit.curves, located, when, gain_scatter)


def _as_stack(maps: Any, options: Mapping[str, Any]) -> Stack:
    if isinstance(maps, MapStack | HealpixStack):
        if options:
            raise InputError(f"a stack is read already; leave out {option(next(iter(options)))}")
        return maps
    return read_maps(maps, **options) if names_files(maps) else MapStack.from_maps(maps, **options)


def _headers(maps: Any, stack: Stack) -> list[Mapping[str, Any]]:
    """Return the cards of an epoch's files or images, or else those that its WCS has kept."""
    files = [path for path in map(Path, stack.inputs) if path.is_file()]
    headers: list[Mapping[str, Any]] = [hdu.cards for path in files for hdu in scan(path)]
    if not (maps is stack or names_files(maps)):
        headers = [layer.header for layers in layers_by_object(maps, None) for layer in layers]
    if observed_mjd(headers) is None and (wcs := getattr(stack, "wcs", None)):
        return [plain_cards(wcs.to_header())]
    return headers


def _check_ids(table: QTable) -> None:
    """Give new ids to joined lists, in which one id can stand for two sources."""
    if len(set(table["id"].tolist())) < len(table):
        table["id_input"] = table["id"]
        table["id"][:] = np.arange(1, len(table) + 1)
        _warn("some rows share an id, so all are numbered anew; their own is kept as id_input")


def _checked_times(times: Any) -> Time:
    problem = f"{option('times')} takes dates such as 2019-07-26, or MJDs such as 58690.5"
    try:
        if isinstance(times, Time) or np.asarray(times).dtype.kind not in "fiu":
            return Time(times).reshape(-1)
        mjd = u.Quantity(times, u.day).value.reshape(-1)
    except (ValueError, TypeError):
        raise InputError(f"{problem}; got {times!r}") from None
    if not np.all((mjd > _MJD_RANGE[0]) & (mjd < _MJD_RANGE[1])):
        raise InputError(f"{problem}; got {mjd.tolist()}")
    return Time(mjd, format="mjd")


def _check_count(count: int, times: Time | None) -> None:
    if count < 2:
        raise InputError(
            f"a light curve needs two or more epochs, got {count}; for a single epoch use "
            "measure_fluxes or wmf measure"
        )
    if times is not None and len(times) != count:
        raise InputError(f"{option('times')} has {len(times)} value(s) for {count} epochs")


def _stated_times(stated: list[float | None]) -> Time | None:
    """Return the times in the epochs' cards, if they tell the epochs apart."""
    if None not in stated and len(set(stated)) > 1:
        return Time(stated, format="mjd")
    if any(stated):
        cause = "all epochs state the same time"
        if None in stated:
            cause = f"epoch {stated.index(None) + 1} states no time"
        _warn(f"{cause}, so the light curves have none; give {option('times')}")
    return None


class _EpochFit:
    """Collects the fluxes of the mean and of each epoch, field by field."""

    def __init__(self, n_epochs: int, n_rows: int, n_bands: int, detected: bool) -> None:
        self.mean, self.flags = unmeasured(n_rows, n_bands), np.zeros(n_rows, int)
        self.summaries: list[Summary] = []
        shape, self._detected = (n_epochs, n_rows, n_bands), detected
        self.curves = EpochFluxes(np.full(shape, np.nan), np.full((*shape, n_bands), np.nan))

    def add_fields(self, fields: list[EpochField]) -> None:
        """Measure the fields. Of several, those with too little sky are passed over."""
        for field in fields:
            try:
                if field.stored:
                    self._add_field(field)
            except FieldTooSmallError:
                if len(fields) == 1:
                    raise

    def _add_field(self, field: EpochField) -> None:
        """Search a field's mean, and fit its sources in each epoch's difference from that."""
        mean, rows = EpochMean(field.maps()), field.rows[field.own]
        search = FieldSearch(mean.maps, Settings())
        found, flags = fit_band_fluxes(search, field.pixels, detected=self._detected)
        self.mean[rows], self.flags[rows] = found[field.own], flags[field.own]
        self.summaries.append(beam_summary(search) | slope_summary(search))

        held = HeldSources.of(search, field.pixels, detected=self._detected)
        nearest = np.rint(np.nan_to_num(field.pixels[field.own])).astype(int)
        x, y = np.clip(nearest, 0, np.array(mean.maps.shape[::-1]) - 1).T
        change, weight_fractions = np.full((2, *self.curves.flux[:, rows].shape), np.nan)
        covariance = self.curves.covariance[:, rows]
        for epoch, maps in field.maps():
            difference, weight_fraction = mean.difference(epoch, maps)
            weight_fractions[epoch] = weight_fraction[:, y, x].T
            with suppress(FieldTooSmallError):
                fluxes = held.fluxes(difference)[field.own]
                change[epoch], covariance[epoch] = fluxes.values, fluxes.covariance
        # Where one epoch alone saw a source, it is the mean.
        alone = np.all(weight_fractions == 1, axis=-1)
        weight_fractions[~(weight_fractions < 1)] = np.nan
        of_differences = np.diagonal(covariance, axis1=-2, axis2=-1)
        scale = np.sqrt(epoch_variances(of_differences, weight_fractions) / of_differences)
        covariance = covariance * scale[..., None] * scale[..., None, :]
        change[alone], covariance[alone] = 0, self.mean.covariance[rows[np.nonzero(alone)[1]]]
        unmatched = (field.resampling_error * self.mean.values[rows]) ** 2
        covariance += unmatched[..., None] * np.eye(unmatched.shape[-1])
        flux = self.mean.values[rows] + change
        self.curves.flux[:, rows] = np.where(np.isfinite(covariance[..., 0]), flux, np.nan)
        self.curves.covariance[:, rows] = covariance


def _result(
    table: QTable,
    bands: Sequence[Band],
    raw: EpochFluxes,
    positions: NDArray,
    times: Time | None,
    gain_scatter: float,
) -> LightCurves:
    """Return the tables, after fitting the gains to each source once."""
    first, source_of = repeats(positions)
    gains = fit_gains(EpochFluxes(raw.flux[:, first], raw.covariance[:, first]), gain_scatter)
    applied = gains.of_others[:, source_of]
    curves = raw.calibrated(applied, gains.variance_of_others[:, source_of])
    _warn_of_gains(gains, gain_scatter)
    names = np.array([band.name for band in bands])
    _add_variability(table, bands, curves)
    meta = {key: table.meta[key] for key in ("format_version", "version", "bands", "light_curves")}

    row, band, epoch = np.indices((len(table), len(names), len(curves.flux))).reshape(3, -1)
    points = _long_table(names[band], epoch, times, meta)
    points.add_column(table["id"][row], index=0)
    cubes = {"flux": curves.flux, "flux_err": curves.errors(gain_scatter), "gain": applied}
    put_columns(
        points, LIGHT_CURVE_COLUMNS, {name: one[epoch, row, band] for name, one in cubes.items()}
    )

    band, epoch = np.indices((len(names), len(curves.flux))).reshape(2, -1)
    by_epoch = _long_table(names[band], epoch, times, meta)
    planes = {"gain": gains.gain, "gain_err": gains.variance**0.5, "n_sources": gains.n_sources}
    put_columns(by_epoch, GAIN_COLUMNS, {name: one[epoch, band] for name, one in planes.items()})
    return LightCurves(points, table, by_epoch)


def _long_table(band: NDArray, epoch: NDArray, times: Time | None, meta: dict[str, Any]) -> QTable:
    table = ResultTable({"band": band, "epoch": epoch + 1}, meta=deepcopy(meta))
    if times is not None:
        table["time"] = Time(times.mjd[epoch], format="mjd", scale=times.scale)
    describe_columns(table, LIGHT_CURVE_COLUMNS)
    return table


def _add_variability(table: QTable, bands: Sequence[Band], curves: EpochFluxes) -> None:
    columns = {
        "n_epochs": curves.measured.sum(axis=0),
        "chi2": np.where(curves.dof > 0, curves.chi2, np.nan),
        "dof": curves.dof,
        "steady_prob": curves.steady_probability,
    }
    put_columns(table, VARIABILITY_COLUMNS, columns)
    excess, mean = curves.excess_variance()
    for index, band in enumerate(bands):
        detected = mean[:, index] > LIMIT_SNR * numbers(table, f"flux_{band.name}_err", u.Jy)
        rms = np.sqrt(np.maximum(excess[:, index], 0))
        fractional = rms / np.where(detected, mean[:, index], np.nan)
        put_columns(table, VARIABILITY_COLUMNS, {"excess_variance_{band}": fractional}, band)


def _warn_of_gains(gains: Gains, scatter: float) -> None:
    departure = np.abs(gains.gain - 1).max(axis=1)
    if scatter and departure.max() > _SURPRISING * scatter:
        _warn(
            f"the gain of epoch {departure.argmax() + 1} is {100 * departure.max():.0f} % from the "
            f"mean; check its unit and beam, or raise {option('gain_scatter')}"
        )


def _warn(message: str) -> None:
    warnings.warn(message, AstropyUserWarning, stacklevel=5)
