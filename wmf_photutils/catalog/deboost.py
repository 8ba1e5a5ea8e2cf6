"""`deboost`: true fluxes and a reliability for the rows of a list."""

from collections.abc import Iterator
from copy import deepcopy
from typing import Any

import numpy as np
from astropy.table import QTable, Table
from numpy.typing import NDArray

from ..engine.residual import SUBTRACTION_SNR
from ..tables.column_definitions import DEBOOSTING_COLUMNS, put_columns
from ..tables.result_table import ResultTable
from .peak_list import ALL, PeakList, warn_of_missing_rows
from .posterior import DifferentialCounts, posterior
from .prior import DEFAULT_SLOPE, FEWEST_SOURCES, SECURE_SNR, prior_of
from .reliability import reliabilities

_FORCED = "the positions were given, so the rows are not peaks that noise could have chosen"
_SIZED = "the flux of a source whose size is fitted follows that size more than the counts"


def deboost(table: Table, counts: float | Table | None = None) -> QTable:
    """Return a copy of a source table with deboosted fluxes and a reliability for each row.

    Faint sources outnumber bright ones, so noise raises more of them into a list than it takes
    out. This finds each row's true flux with the counts as a prior (Crawford et al. 2010).

    Parameters
    ----------
    table : `~astropy.table.Table`
        A finder's or a survey's whole table. Choose rows afterwards.
    counts : float or `~astropy.table.Table`, optional
        The slope γ of dN/dS ∝ S^−γ, or a table of ``flux`` (Jy) and ``dnds`` (1 / (Jy sr)) at the
        reference frequency. By default γ is fitted to the list, or is 2.3 if that has fewer than 20
        sources between S/N 5 and 150.

    Returns
    -------
    `~astropy.table.QTable`
        With ``flux_deboosted``, the median of the true flux if the row is a source; its 16th and
        84th percentiles ``flux_deboosted_lo`` and ``flux_deboosted_hi``; and ``reliability``, the
        chance that it is a source. ``meta["deboosting"]`` says what was assumed. The fluxes are
        masked for clusters, and for given positions unless `counts` are given too.

    Examples
    --------
    >>> import astropy.units as u
    >>> import wmf_photutils as wmf
    >>> from astropy.table import QTable
    >>> table = QTable({"snr": [10, 5], "flux": [1.0, 0.5] * u.Jy, "flux_err": [0.1, 0.1] * u.Jy})
    >>> wmf.deboost(table, counts=2.1)["flux_deboosted"].round(2)
    <Quantity [0.97, 0.43] Jy>
    """
    peaks = PeakList.of(table)
    record: dict[str, Any] = {"counts": {}}
    percentiles, reliability = np.full((3, len(table)), np.nan), np.full(len(table), np.nan)
    usable = np.isfinite(peaks.noise)
    for kind in np.unique(peaks.kind[usable]).tolist() or [ALL]:
        rows = usable & (peaks.kind == kind)
        prior, record["counts"][kind] = prior_of(peaks[rows], counts)
        percentiles[:, rows] = _true_fluxes(peaks[rows], prior)

    if peaks.forced:
        record["reliability"] = {"origin": "forced"}
    else:
        rows = peaks.snr > 0
        slopes = {kind: counts["slope"] for kind, counts in record["counts"].items()}
        reliability[rows], record["reliability"] = reliabilities(peaks[rows], slopes)
        warn_of_missing_rows(table, "its reliabilities are too low; deboost before choosing rows")
    record["galactic_rows"] = int(peaks.galactic.sum())
    if peaks.forced and counts is None:
        percentiles[:], record["not_deboosted"] = np.nan, _FORCED
    elif peaks.settings.get("with_clusters"):
        percentiles[:, peaks.kind == "cluster"] = np.nan
    elif "y0" in table.colnames or len(peaks.settings.get("profiles") or ()) > 1:
        percentiles[:], record["not_deboosted"] = np.nan, _SIZED

    result = ResultTable(table, copy=True)
    result.meta = deepcopy(table.meta) | {"deboosting": record}
    unit = table["flux"].unit
    low, median, high = percentiles if unit is None else percentiles << unit
    columns = {
        "flux_deboosted": median,
        "flux_deboosted_lo": low,
        "flux_deboosted_hi": high,
        "reliability": reliability,
    }
    put_columns(result, DEBOOSTING_COLUMNS, columns)
    return result


def _true_fluxes(peaks: PeakList, prior: DifferentialCounts) -> NDArray:
    # At a fitted position the noise is higher, by 2 in (S/N)² for each coordinate, and the source
    # is off centre, which takes 1 for each. A flux that is more precise than the filter shares only
    # a part of that noise. Only a subtracted source has its position fitted with all the bands.
    shared = (peaks.noise * peaks.snr / peaks.flux) ** 2
    added = np.where(peaks.snr > SUBTRACTION_SNR, 2 * shared, 4 * shared - 2) * (not peaks.forced)
    flux = peaks.flux * np.sqrt(np.maximum(1 - added / np.maximum(peaks.snr**2, 2), 0))
    return posterior(flux, peaks.noise, peaks.relative_error, prior, peaks.resolution_element)[0]


def _prior_in_words(counts: dict[str, Any]) -> str:
    bright = f"sources above S/N {SECURE_SNR:g} outside the Galaxy's foregrounds"
    if counts["origin"] == "default":
        return (
            f"the default slope of the counts, {DEFAULT_SLOPE}: a fit needs {FEWEST_SOURCES} "
            f"{bright}, and there are {counts['clear_sources']}"
        )
    if counts["origin"] == "list":
        return (
            f"counts of slope {counts['slope']:.2f} +- {counts['slope_err']:.2f}, fitted to "
            f"{counts['clear_sources']} {bright}"
        )
    return f"the given counts, of slope {counts['slope']:.2f}"


def deboosting_in_words(record: dict[str, Any]) -> Iterator[str]:
    """Yield sentences that say what `deboost` assumed."""
    if reason := record.get("not_deboosted"):
        yield f"Fluxes are not deboosted: {reason}."
    else:
        for kind, counts in record["counts"].items():
            whose = "" if kind == ALL else f" of {kind} sources"
            yield f"The column flux_deboosted{whose} assumes {_prior_in_words(counts)}."
    n_negative = record["reliability"].get("negative_peaks")
    yield {
        "negative peaks": f"Reliability is from the {n_negative} negative peaks.",
        "default": "Reliability rests on Gaussian noise by default, as negative peaks are few.",
        "forced": "Given positions have no reliability; see false_alarm_prob.",
        "unknown": "There is no reliability, as the table does not record its search's noise.",
    }[record["reliability"]["origin"]]
    if record["galactic_rows"] and n_negative is not None:
        yield (
            f"For the {record['galactic_rows']} rows in the Galactic plane or in foregrounds, a "
            "high reliability says only that they are not noise. They may be Galactic."
        )
