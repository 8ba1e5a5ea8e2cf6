"""The counts that deboosting assumes: the list's own, the user's, or a default."""

from numbers import Real
from typing import Any

import astropy.units as u
import numpy as np
from astropy.table import Table
from numpy.typing import NDArray
from scipy.optimize import minimize_scalar

from ..errors import InputError, option
from ..tables.columns import numbers
from .peak_list import PeakList
from .posterior import DifferentialCounts, log_peak_density

#: Between the 2.15 of bright radio sources and the Euclidean 2.5.
DEFAULT_SLOPE = 2.3
#: N sources give the slope to (γ − 1)/√N, so fewer than these know it less well than the default.
FEWEST_SOURCES = 20
#: A source above this S/N is secure, since noise makes few such peaks.
SECURE_SNR = 5.0
_SLOPE_BOUNDS = (1.2, 4.5)
# The slope is fitted up to this many times the least secure S/N, where boosting matters.
_SNR_RANGE = 30


def prior_of(peaks: PeakList, given: Any) -> tuple[DifferentialCounts, dict[str, Any]]:
    """Return the counts for rows of one kind, and their record for the table's ``meta``."""
    least = _least_secure_snr(peaks)
    secure = (peaks.snr >= least) & (peaks.snr < _SNR_RANGE * least) & ~peaks.galactic
    noise = float(np.median(peaks.noise)) if len(secure) else 1.0
    record: dict[str, Any] = {"origin": "given", "clear_sources": int(secure.sum())}
    if given is not None and not isinstance(given, Real):
        counts = _tabulated(given, peaks.unit)
        slope = float(counts.slope(SECURE_SNR * noise))
    else:
        if given is not None:
            slope = _checked_slope(given)
        elif secure.sum() < FEWEST_SOURCES:
            slope, record["origin"] = DEFAULT_SLOPE, "default"
        else:
            slope, error = _fit_slope(peaks.snr[secure], least[secure])
            record |= {"origin": "list", "slope_err": round(error, 3)}
        # Only the blending of faint sources depends on how many there are.
        detectable = np.exp(_log_number(np.array([SECURE_SNR]), slope))[0]
        number = max(np.sum(peaks.snr >= SECURE_SNR), 1) / detectable / (peaks.area or 1)
        counts = DifferentialCounts.power_law(slope, noise, number / noise)
    nodes = {"flux": counts.flux.tolist(), "dnds": counts.dnds.tolist()}
    return counts, record | {"slope": round(slope, 3)} | nodes


def _least_secure_snr(peaks: PeakList) -> NDArray:
    """Return the S/N above which each row would be both secure and in the list."""
    if peaks.on_flux:
        least = peaks.snr * peaks.flux.min(initial=np.inf) / peaks.flux
    else:
        least = np.full(len(peaks.snr), peaks.snr.min(initial=np.inf))
    return np.maximum(least, SECURE_SNR)


def _tabulate(least: NDArray, slope: float) -> tuple[NDArray, NDArray]:
    log_snr = np.linspace(np.log(least.min()), np.log(_SNR_RANGE * least.max()), 100)
    return log_snr, log_peak_density(np.exp(log_snr), slope)


def _log_number(least: NDArray, slope: float) -> NDArray:
    """Return ln of the number of peaks within the range above `least`, for dN/ds = s^−slope."""
    log_snr, log_density = _tabulate(least, slope)
    each = np.exp(log_density + log_snr)
    below = np.append(0, np.cumsum(np.sqrt(each[1:] * each[:-1]) * np.diff(log_snr)))
    start, end = (np.interp(np.log(snr), log_snr, below) for snr in (least, _SNR_RANGE * least))
    return np.log(end - start)


def _fit_slope(snr: NDArray, least: NDArray) -> tuple[float, float]:
    """Return the likeliest slope and its error.

    A power law has the same slope in S/N as in flux, whatever the noise of each row.
    """

    def cost(slope: float) -> float:
        log_density = np.interp(np.log(snr), *_tabulate(least, slope))
        return float(np.sum(_log_number(least, slope) - log_density))

    best = minimize_scalar(cost, bounds=_SLOPE_BOUNDS, method="bounded", options={"xatol": 0.002})
    curvature = (cost(best.x - 0.1) + cost(best.x + 0.1) - 2 * best.fun) / 0.1**2
    return float(best.x), float(max(curvature, 1) ** -0.5)


def _checked_slope(slope: Any) -> float:
    if not 1 < slope < 10:
        raise InputError(
            f"{option('counts')} must fall: give the slope γ of dN/dS ∝ S^−γ, between 1 and 10, "
            f"such as 2.5; got {slope!r}"
        )
    return float(slope)


def _tabulated(table: Any, unit: u.UnitBase) -> DifferentialCounts:
    name = option("counts")
    if not isinstance(table, Table) or not {"flux", "dnds"} <= set(table.colnames):
        raise InputError(f"{name} takes a slope, or a table with the columns flux and dnds")
    if unit.is_equivalent(u.Jy):
        flux = (numbers(table, "flux", u.Jy) * u.Jy).to_value(unit)
        dnds = (numbers(table, "dnds", 1 / (u.Jy * u.sr)) / u.Jy).to_value(1 / unit)
    else:
        flux, dnds = numbers(table, "flux", unit), numbers(table, "dnds", 1 / (unit * u.sr))
    if len(table) < 2 or not np.all((flux > 0) & (dnds > 0) & np.isfinite(flux + dnds)):
        raise InputError(
            f"{name} needs two or more rows, whose flux and dnds are all positive; leave out "
            "empty bins"
        )
    order = np.argsort(flux)
    counts = DifferentialCounts(flux[order], dnds[order])
    if np.any(np.diff(counts.flux) == 0) or np.any(counts.slopes <= 0) or counts.slopes[-1] <= 1:
        raise InputError(
            f"{name} must fall from each flux to the next, and faster than 1/S at the bright end; "
            "dnds is dN/dS, not S^2.5 dN/dS"
        )
    return counts
