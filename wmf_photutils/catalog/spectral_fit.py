"""Spectra: our flux densities joined with a counterpart's, and a power law through them."""

import re
import warnings
from typing import NamedTuple

import astropy.units as u
import numpy as np
from astropy.table import Column, MaskedColumn, QTable, Table, vstack
from astropy.utils.exceptions import AstropyUserWarning
from numpy.typing import NDArray

from ..errors import InputError
from ..instruments.quantities import positive
from ..tables.columns import numbers, texts
from .power_law import PowerLawFit

OWN = "maps"  # the origin of our own points
_ASSUMED_ERROR = 0.1  # relative, for a flux density published without one
_SAME_BAND = 0.02  # relative difference in frequency
_FIT_COLUMNS = {
    "alpha": (None, "Index of the fitted power law, S ~ nu^alpha"),
    "alpha_err": (None, "Error of the index"),
    "pivot_flux": (u.Jy, "Flux density of the power law at pivot_frequency"),
    "pivot_frequency": (u.GHz, "Geometric mean frequency of the fitted points"),
    "scatter": (None, "Scatter of ln S beyond the errors"),
}


class Spectra(NamedTuple):
    """What `fit_spectra` returns. The tables share the column ``id``.

    Attributes
    ----------
    fits : `~astropy.table.QTable`
        A row for each source, masked where it has too few frequencies.
    points : `~astropy.table.QTable`
        A row for each flux density or upper limit.
    """

    fits: QTable
    points: QTable


def fit_spectra(
    sources: Table, photometry: Table | None = None, *, frequency_range: u.Quantity | None = None
) -> Spectra:
    """Fit a power law S ∝ ν^α to each source.

    Parameters
    ----------
    sources : `~astropy.table.Table`
        A source table. Its ``flux_<band>`` columns are used, with ``flux_covariance`` if it has
        that. Upper limits are kept for plots but not fitted.
    photometry : `~astropy.table.Table`, optional
        Further points, as from `identify`: ``id``, ``frequency`` (GHz), ``flux`` (Jy) and
        optionally ``flux_err`` (Jy), ``is_limit`` and ``origin``.
    frequency_range : `~astropy.units.Quantity`, optional
        The lowest and highest frequency to fit. By default all of the table's own bands, and
        other points from 0.1 to 300 GHz.

    Returns
    -------
    Spectra
        The tables ``fits`` (``alpha``, ``alpha_err``, ``spectral_class`` and more) and ``points``.
    """
    ids = Column(sources["id"] if "id" in sources.colnames else range(1, len(sources) + 1), "id")
    bands = sources.meta.get("bands") or []
    if not bands and any(re.fullmatch(r"flux_.+_err", name) for name in sources.colnames):
        warnings.warn(
            "the table's own fluxes are not fitted, as it does not give its bands' frequencies; "
            "keep source tables as ECSV, FITS or VOTable and open them with read_sources",
            AstropyUserWarning,
            stacklevel=2,
        )
    own, covariance = _own_points(sources, bands)
    points = vstack([own, _other_points(photometry, ids)]) if photometry else own
    points["fitted"] = _to_fit(points, frequency_range)

    results = []
    for row in range(len(sources)):
        chosen = points[points["fitted"] & (points["row"] == row)]
        results.append(_fit(chosen, None if covariance is None else covariance[row]))
    points["fitted"] &= np.array([fit is not None for fit in results], bool)[points["row"]]

    fits = QTable([ids, *(sources[c] for c in ("name", "counterpart") if c in sources.colnames)])
    missing = [fit is None for fit in results]
    values = np.reshape([_values(fit) for fit in results], (-1, len(_FIT_COLUMNS)))
    for column, (name, (unit, about)) in zip(values.T, _FIT_COLUMNS.items(), strict=True):
        fits[name] = MaskedColumn(column, mask=missing, unit=unit, description=about)
    classes = np.array([fit.spectral_class if fit else "" for fit in results], str)
    fits["spectral_class"] = MaskedColumn(
        classes, mask=missing, description="flat, steep, inverted"
    )
    fits["n_points"] = np.bincount(points["row"][points["fitted"]], minlength=len(sources))

    points.sort(["row", "frequency"])
    points.add_column(ids[points["row"].data], index=0)
    points.remove_columns(["row", "band"])
    return Spectra(fits, QTable(points, units={"frequency": u.GHz, "flux": u.Jy, "flux_err": u.Jy}))


def _points(**columns: object) -> Table:
    """Return the points that can stand on logarithmic axes."""
    arrays = (array.ravel() for array in np.broadcast_arrays(*map(np.asarray, columns.values())))
    table = Table(list(arrays), names=list(columns))
    return table[(table["flux"] > 0) & (table["frequency"] > 0)]


def _column(table: Table, name: str, unit: u.UnitBase | None) -> NDArray:
    return numbers(table, name, unit) if name in table.colnames else np.full(len(table), np.nan)


def _own_points(sources: Table, bands: list[dict]) -> tuple[Table, NDArray | None]:
    flux, error, limit = (
        np.reshape(
            [_column(sources, f"flux_{band['name']}{suffix}", u.Jy) for band in bands],
            (len(bands), len(sources)),
        ).T
        for suffix in ("", "_err", "_limit")
    )
    is_limit = np.isfinite(limit)
    points = _points(
        row=np.arange(len(sources))[:, None],
        band=np.arange(len(bands)),
        origin=OWN,
        frequency=np.array([band["frequency_ghz"] for band in bands], float),
        flux=np.where(is_limit, limit, flux),
        flux_err=np.where(is_limit, np.nan, error),
        is_limit=is_limit,
    )
    if "flux_covariance" not in sources.colnames or not bands:
        return points, None
    if sources["flux_covariance"].shape[1:] != (len(bands),) * 2:
        raise InputError(f"flux_covariance does not fit the table's {len(bands)} bands")
    return points, numbers(sources, "flux_covariance", u.Jy**2)


def _other_points(photometry: Table, ids: Column) -> Table:
    if lacking := {"id", "frequency", "flux"} - set(photometry.colnames):
        raise InputError(f"photometry needs the columns {', '.join(sorted(lacking))}")
    rows = {key: row for row, key in enumerate(ids.tolist())}
    points = _points(
        row=[rows.get(key, -1) for key in photometry["id"].tolist()],
        band=-1,
        origin=texts(photometry, "origin") if "origin" in photometry.colnames else "other",
        frequency=numbers(photometry, "frequency", u.GHz),
        flux=numbers(photometry, "flux", u.Jy),
        flux_err=_column(photometry, "flux_err", u.Jy),
        is_limit=np.asarray(photometry.columns.get("is_limit", False), bool),
    )
    return points[points["row"] >= 0]


def _to_fit(points: Table, frequency_range: u.Quantity | None) -> NDArray:
    ghz, own = points["frequency"].data, points["band"].data >= 0
    if frequency_range is None:
        wanted = own | ((ghz >= 0.1) & (ghz <= 300))
    else:
        edges = positive(frequency_range, u.GHz, "frequency_range").value
        if np.shape(edges) != (2,) or edges[0] >= edges[1]:
            raise InputError("frequency_range takes the lowest and the highest frequency")
        wanted = (ghz >= edges[0]) & (ghz <= edges[1])
    # A catalogue's point in one of our bands is likely from the same maps, and no second opinion.
    repeats = np.any(np.abs(ghz[:, None] / np.unique(ghz[own]) - 1) < _SAME_BAND, axis=1) & ~own
    return wanted & ~repeats & ~points["is_limit"].data


def _fit(points: Table, band_covariance: NDArray | None) -> PowerLawFit | None:
    ghz, flux, error, band = (points[c].data for c in ("frequency", "flux", "flux_err", "band"))
    if not len(ghz) or ghz.max() / ghz.min() - 1 < _SAME_BAND:
        return None
    covariance = np.diag(np.where(error > 0, error, _ASSUMED_ERROR * flux) ** 2)
    if band_covariance is not None:
        own = band >= 0
        block = band_covariance[np.ix_(band[own], band[own])]
        if np.isfinite(block).all():
            covariance[np.ix_(own, own)] = block
    return PowerLawFit.from_fluxes(ghz * u.GHz, flux * u.Jy, covariance * u.Jy**2)


def _values(fit: PowerLawFit | None) -> tuple[float, ...]:
    if fit is None:
        return (np.nan,) * len(_FIT_COLUMNS)
    return fit.index, fit.index_err, fit.flux.value, fit.frequency.value, fit.scatter
