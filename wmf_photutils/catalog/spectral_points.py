"""The points of spectra: a source table's own, and those of other catalogues."""

import astropy.units as u
import numpy as np
from astropy.table import Column, Table
from numpy.typing import NDArray

from ..errors import InputError, option
from ..instruments.quantities import positive
from ..tables.columns import in_any_case, numbers, texts

OWN = "maps"  # the origin of our own points
_LIMIT_SIGMAS = 3
SAME_BAND = 0.02  # relative difference in frequency


def _points(**columns: object) -> Table:
    """Return the points that can stand on logarithmic axes."""
    arrays = (array.ravel() for array in np.broadcast_arrays(*map(np.asarray, columns.values())))
    table = Table(list(arrays), names=list(columns))
    return table[(table["flux"] > 0) & (table["frequency"] > 0)]


def _column(table: Table, name: str, unit: u.UnitBase | None) -> NDArray:
    found = in_any_case(table, name)
    return numbers(table, found, unit) if found else np.full(len(table), np.nan)


def own_points(sources: Table, bands: list[dict]) -> tuple[Table, NDArray | None]:
    """Return the points in the table's own bands, and each source's covariance between them."""
    flux, error, limit = (
        np.reshape(
            [_column(sources, f"flux_{band['name']}{suffix}", u.Jy) for band in bands],
            (len(bands), len(sources)),
        ).T
        for suffix in ("", "_err", "_limit")
    )
    limit = np.where(np.isnan(limit) & (flux <= 0), _LIMIT_SIGMAS * error, limit)
    is_limit = np.isfinite(limit)
    points = _points(
        row=np.arange(len(sources))[:, None],
        band=np.arange(len(bands)),
        origin=OWN,
        frequency=np.array([band["frequency_ghz"] for band in bands], float),
        flux=np.where(is_limit, limit, flux),
        flux_err=np.where(is_limit, np.nan, error),
        is_limit=is_limit,
        measured=flux,
        measured_err=error,
    )
    if "flux_covariance" not in sources.colnames or not bands:
        return points, None
    if sources["flux_covariance"].shape[1:] != (len(bands),) * 2:
        raise InputError(f"flux_covariance does not fit the table's {len(bands)} bands")
    return points, numbers(sources, "flux_covariance", u.Jy**2)


def other_points(photometry: Table, ids: Column) -> Table:
    """Return the points in `photometry` that belong to the sources `ids`."""
    photometry = Table(photometry, names=[n.lower() for n in photometry.colnames], copy=False)
    if lacking := {"id", "frequency", "flux"} - set(photometry.colnames):
        raise InputError(f"photometry needs the columns {', '.join(sorted(lacking))}")
    rows = {key: row for row, key in enumerate(ids.tolist())}
    flux, error = (_column(photometry, name, u.Jy) for name in ("flux", "flux_err"))
    flags = texts(photometry, "is_limit") if "is_limit" in photometry.colnames else [""]
    is_limit = np.isin([flag.strip().lower() for flag in flags], ["true", "t", "1", "1.0", "yes"])
    is_weak = (flux <= 0) & ~is_limit
    points = _points(
        row=[rows.get(key, -1) for key in photometry["id"].tolist()],
        band=-1,
        origin=texts(photometry, "origin") if "origin" in photometry.colnames else "other",
        frequency=numbers(photometry, "frequency", u.GHz),
        flux=np.where(is_weak, _LIMIT_SIGMAS * error, flux),
        flux_err=np.where(is_weak, np.nan, error),
        is_limit=is_limit | is_weak,
        measured=np.where(is_limit, np.nan, flux),
        measured_err=np.where(is_limit, np.nan, error),
    )
    return points[points["row"] >= 0]


def to_fit(points: Table, frequency_range: u.Quantity | None) -> NDArray:
    """Return which points may be fitted."""
    ghz, own = points["frequency"].data, points["band"].data >= 0
    if frequency_range is None:
        wanted = own | ((ghz >= 0.1) & (ghz <= 300))
    else:
        edges = positive(frequency_range, u.GHz, "frequency_range").value
        if np.shape(edges) != (2,) or edges[0] >= edges[1]:
            raise InputError(
                f"{option('frequency_range')} takes the lowest and the highest frequency"
            )
        wanted = (ghz >= edges[0]) & (ghz <= edges[1])
    # A catalogue's point in one of our bands is likely from the same maps, and no second opinion.
    repeats = np.any(np.abs(ghz[:, None] / np.unique(ghz[own]) - 1) < SAME_BAND, axis=1) & ~own
    measured = np.isfinite(points["measured"].data)
    measured &= (points["measured_err"].data > 0) | ~points["is_limit"].data
    return wanted & ~repeats & measured
