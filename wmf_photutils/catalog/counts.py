"""`number_counts`: dN/dS of a list, corrected for completeness, reliability and area."""

import warnings
from dataclasses import replace
from typing import Any

import astropy.units as u
import numpy as np
from astropy.stats import poisson_conf_interval
from astropy.table import QTable, Table
from astropy.utils.exceptions import AstropyUserWarning
from numpy.typing import NDArray
from scipy.special import ndtr

from ..detection.flags import SourceFlags
from ..detection.record import quantile_levels
from ..errors import InputError, option
from ..tables.column_definitions import COUNTS_COLUMNS, put_columns
from ..tables.columns import numbers
from ..tables.result_table import ResultTable
from .deboost import deboost
from .peak_list import ALL, PeakList, warn_of_missing_rows
from .posterior import FAINTEST_SNR, DifferentialCounts, at_true_position, posterior, stabilised
from .region import SearchedPart, region_of, sources_of

_BINS_A_DECADE = 5
_LEAST_COMPLETENESS = 0.5
# Noise boosts a flux by about γ/(S/N)², which is under 4 % above this S/N.
_UNBOOSTED_SNR = 8.0
# One row for each of the quantiles of the noise that a search records.
_ENOUGH_ROWS = 20


def number_counts(
    table: Any,
    bins: u.Quantity | None = None,
    *,
    kind: str | None = None,
    min_latitude: u.Quantity | None = None,
    mask: Any = None,
) -> QTable:
    """Return the number counts of a list, with Poisson errors.

    In each bin of deboosted flux, dN/dS = Σ R / (A ΔS). R is a row's reliability, and A the
    searched area weighted by the chance that a source there is listed in this bin.

    Parameters
    ----------
    table : `~astropy.table.Table`, `Survey`, `Detection` or path
        A finder's or a survey's whole table, in Jy; or the result or the folder that holds it. It
        is passed to `deboost` if it has not been.
    bins : `~astropy.units.Quantity`, optional
        The edges, as flux densities. By default there are five bins a decade, from the flux at
        which half of the sources are found.
    kind : {"radio", "dusty"}, optional
        Which of an `AutoStarFinder`'s sources to count; by default the commonest. The kinds are
        found to different depths, so they are counted apart.
    min_latitude, mask : optional
        Count only a part of the searched sky, given as for `search_sky`, with that part's area and
        depth. These need a `Survey`, a `Detection` or a folder that `write_results` wrote.

    Returns
    -------
    `~astropy.table.QTable`
        A row for each bin, with ``flux`` (Jy), ``dnds`` (1 / (Jy sr)), ``euclidean``, which is
        S^2.5 dN/dS, their 68 % intervals (``_lo``, ``_hi``) and the corrections. Sources outside
        the bins are not counted; ``meta["n_below"]`` and ``meta["n_above"]`` say how many.

    Examples
    --------
    >>> import astropy.units as u
    >>> import wmf_photutils as wmf
    >>> field = wmf.simulate_field(seed=0, shape=128)
    >>> field = wmf.inject_sources(field, field.wcs.pixel_to_world([40, 90], [50, 80]), 3 * u.Jy)
    >>> wmf.number_counts(wmf.WMFStarFinder()(field), [1, 2, 4] * u.Jy)["n_sources"].tolist()
    [0, 2]
    """
    result, table = table, sources_of(table)
    peaks = PeakList.of(table)
    _check(table, peaks)
    has_columns = {"flux_deboosted", "reliability"} <= set(table.colnames)
    if not (has_columns and "deboosting" in table.meta):
        table = deboost(table)
    record = table.meta["deboosting"]
    if reason := record.get("not_deboosted"):
        raise InputError(f"these sources cannot be counted by flux: {reason}")
    limit, inside = _limit(peaks), np.ones(len(table), bool)
    if min_latitude is not None or mask is not None:
        region = region_of(result, table, min_latitude, mask)
        inside, peaks = region.rows, _with_area_and_depth(peaks, region)
    _warn_of_galactic_plane(table[inside])
    kind = _chosen_kind(peaks[inside], kind)
    flux, reliability = numbers(table, "flux_deboosted", u.Jy), numbers(table, "reliability")
    rows = inside & (peaks.kind == kind) & np.isfinite(flux + reliability)
    flux, reliability = flux[rows], reliability[rows]
    prior = DifferentialCounts(*(np.array(record["counts"][kind][key]) for key in ("flux", "dnds")))
    selection = _Selection(peaks[rows], prior, limit)

    edges = _default_edges(selection.half_complete, flux) if bins is None else _checked(bins)
    middles = np.sqrt(edges[1:] * edges[:-1])
    n_rows, n_real = (np.histogram(flux, edges, weights=one)[0] for one in (None, reliability))
    in_bins = -np.diff(prior.above(edges))
    area = peaks.area * selection.rows_in(edges) / in_bins
    # The width that turns a number into dN/dS at the middle, for counts of the prior's slope.
    width = in_bins / np.exp(prior.log_density(middles))
    per_source = 1 / np.where(area > 0, area * width, np.nan)
    mean_reliability = n_real / np.where(n_rows > 0, n_rows, np.nan)
    # Only the mean number of false rows is subtracted, so the Poisson error is that of all rows.
    low, high = poisson_conf_interval(n_rows, "frequentist-confidence") - (n_rows - n_real)
    columns = {
        "flux": middles,
        "flux_lo": edges[:-1],
        "flux_hi": edges[1:],
        "n_sources": n_rows,
        "reliability": mean_reliability,
        "completeness": selection.completeness_in(edges),
        "effective_area": (area * u.sr).to_value(u.deg**2),
    }
    for end, number in (("", n_real), ("_lo", np.maximum(low, 0)), ("_hi", high)):
        columns[f"dnds{end}"] = number * per_source
        columns[f"euclidean{end}"] = number * per_source * middles**2.5

    kept = ("version", "inputs", "filter", "reference_frequency_ghz")
    meta = {key: table.meta[key] for key in kept if key in table.meta}
    meta["area_deg2"] = peaks.meta["area_deg2"]
    meta["deboosting"] = record | {"galactic_rows": int(peaks.galactic[inside].sum())}
    if min_latitude is not None:
        meta["min_latitude_deg"] = float(min_latitude.to_value(u.deg))
    if mask is not None:
        meta["mask"] = "array" if np.ndim(mask) else str(mask)
    meta |= {"kind": kind, "half_complete_jy": selection.half_complete}
    meta |= {"n_below": int(np.sum(flux < edges[0])), "n_above": int(np.sum(flux > edges[-1]))}
    counts = ResultTable(meta=meta)
    put_columns(counts, COUNTS_COLUMNS, {name: columns[name] for name in COUNTS_COLUMNS})
    return counts


def _with_area_and_depth(peaks: PeakList, region: SearchedPart) -> PeakList:
    """Return the list as if only `region` had been searched. Its rows are not yet chosen."""
    meta = dict(peaks.meta, noise_quantiles=region.depths)
    for key in ("area_deg2", "noise_peaks"):
        meta[key] = meta.get(key) and meta[key] * region.fraction
    if peaks.on_flux:
        # The flux limit is then the same everywhere, but the rows sample the area evenly.
        levels = quantile_levels(len(region.depths))
        meta["noise_quantiles"] = np.nanquantile(peaks.noise[region.rows], levels)
    return replace(peaks, meta=meta)


class _Selection:
    """How the sources of the prior become rows, in equal parts of the area with their own noise.

    Parameters
    ----------
    limit
        The list's threshold: a flux if it is cut in flux, and otherwise an S/N.
    """

    def __init__(self, peaks: PeakList, prior: DifferentialCounts, limit: float) -> None:
        self._prior, self._resolution_element = prior, peaks.resolution_element
        self._relative_error = float(np.median(peaks.relative_error))
        self._noise = _flux_of_unit_snr(peaks, prior)
        # A flux from all the bands can be more precise than the filter that selected its row.
        typical = np.median(peaks.flux / peaks.snr) if peaks.on_flux else np.median(self._noise)
        self._precision = min(float(np.median(peaks.noise) / typical), 1.0)
        least_snr = limit / self._noise if peaks.on_flux else np.full(len(self._noise), limit)
        self._least_flux = self._noise * np.maximum(at_true_position(least_snr), FAINTEST_SNR)
        trials = np.geomspace(self._noise[0] / 10, 10 * limit * max(self._noise[-1], 1), 2000)
        completeness = self._completeness(trials)
        self.half_complete = float(np.interp(_LEAST_COMPLETENESS, completeness, trials))

    def _completeness(self, flux: NDArray) -> NDArray:
        true = stabilised(flux[..., None], self._noise, self._relative_error)
        least = stabilised(self._least_flux, self._noise, self._relative_error)
        passing = ndtr(true - least).mean(axis=-1)
        # A source with a brighter one in its resolution element has no row of its own.
        return passing * np.exp(-self._resolution_element * self._prior.above(flux))

    def completeness_in(self, edges: NDArray) -> NDArray:
        """Return the fraction of each bin's sources that are listed, in whatever bin."""
        steps = (np.arange(32)[:, None] + 0.5) / 32
        flux = edges[:-1] * (edges[1:] / edges[:-1]) ** steps
        weights = flux * np.exp(self._prior.log_density(flux))
        return np.average(self._completeness(flux), axis=0, weights=weights)

    def rows_in(self, edges: NDArray) -> NDArray:
        """Return how many true rows for each sr have their deboosted flux in each bin."""
        below = np.zeros(len(edges))
        for noise, least in zip(self._noise, self._least_flux, strict=True):
            # The part of the filter's noise that the flux does not share blurs the threshold.
            blur = noise * np.sqrt(1 - self._precision**2)
            lowest = max(least - 3 * blur, least / 3)
            highest = 3 * max(edges[-1], least, 10 * noise)
            flux = np.geomspace(lowest, highest, 400)
            same = np.ones(len(flux))
            percentiles, evidence = posterior(
                flux,
                self._precision * noise * same,
                self._relative_error * same,
                self._prior,
                self._resolution_element,
            )
            passing = ndtr((flux - least) / blur) if blur > 0.05 * noise else 1
            each = np.exp(evidence) * flux * passing + 1e-300
            steps = np.sqrt(each[1:] * each[:-1]) * np.diff(np.log(flux))
            below += np.interp(np.log(edges), np.log(percentiles[1]), np.append(0, steps.cumsum()))
        return np.diff(below) / len(self._noise)


def _flux_of_unit_snr(peaks: PeakList, prior: DifferentialCounts) -> NDArray:
    """Return the flux that gives S/N 1, for equal parts of the sources, in rising order.

    It follows the depth at a source's position, and its colours. A list that is cut in S/N holds
    a source whose flux of unit S/N is σ in proportion to N(>σ), which is undone here.
    """
    quantiles = np.array(peaks.meta["noise_quantiles"])
    # Noise has raised the S/N of the rows near the threshold more than their fluxes.
    bright = peaks[peaks.snr >= min(_UNBOOSTED_SNR, np.quantile(peaks.snr, 0.7))]
    own = bright.flux / bright.snr
    power = 0 if peaks.on_flux else prior.slope(5 * np.median(own)) - 1
    if len(own) >= _ENOUGH_ROWS and not peaks.on_flux:
        levels = quantile_levels(len(quantiles))
        # The weights are capped, so that a few rows in much higher noise do not dominate.
        weights = np.minimum(own, 3 * np.median(own)) ** power
        return np.quantile(own, levels, weights=weights, method="inverted_cdf")
    # Otherwise the search's quantiles, which ignore the sources' colours, are scaled to the rows.
    listed = quantiles**-power
    median = np.interp(0.5, (np.cumsum(listed) - listed / 2) / listed.sum(), quantiles)
    return quantiles * np.median(own) / median


def _check(table: Table, peaks: PeakList) -> None:
    if peaks.forced:
        raise InputError(
            "sources at given positions are no sample of the sky; count a blind search"
        )
    for key in ("area_deg2", "snr_threshold", "noise_quantiles", "expected_false"):
        if table.meta.get(key) is None or (key == "area_deg2" and not table.meta[key] > 0):
            raise InputError(
                f"the table's meta has no {key}, which counts need; search the maps again with "
                "this release, and store the table with write_sources"
            )
    if peaks.unit != u.Jy:
        raise InputError(
            f"counts need fluxes in Jy, not in '{peaks.unit}'; give the maps a unit, frequencies "
            "and beams"
        )
    if not np.isfinite(peaks.noise).any():
        raise InputError(
            "the list has no sources to count; lower the threshold, or search more sky"
        )
    warn_of_missing_rows(
        table, f"its counts are too low; give {option('mask')} instead of choosing rows"
    )


def _warn_of_galactic_plane(table: Table) -> None:
    flags = np.asarray(table["flags"]) if "flags" in table.colnames else 0
    if in_plane := np.count_nonzero(flags & SourceFlags.GALACTIC_PLANE.value):
        warnings.warn(
            f"{in_plane} of the rows lie in the Galactic plane, and are counted too; for "
            f"extragalactic counts give {option('min_latitude')}",
            AstropyUserWarning,
            stacklevel=3,
        )


def _chosen_kind(peaks: PeakList, kind: str | None) -> str:
    kinds, sizes = np.unique(peaks.kind[np.isfinite(peaks.noise)], return_counts=True)
    if kind is None:
        return str(kinds[sizes.argmax()])
    if kind not in kinds:
        have = f"it has {', '.join(kinds)}"
        if ALL in kinds:
            have = "only AutoStarFinder's lists are complete for each kind"
        raise InputError(f"{option('kind')} {kind!r} cannot be counted in this list: {have}")
    return kind


def _limit(peaks: PeakList) -> float:
    """Return the list's threshold, which is its last row if it was cut to the brightest."""
    if peaks.on_flux:
        # The paper's thresholds cut the filter's own flux, which the table does not hold.
        level = peaks.meta["snr_threshold"] * np.nanmedian(peaks.noise)
        level = peaks.settings.get("min_flux", level)
        return float(max(level, np.nanmin(peaks.flux)) if peaks.is_cut else level)
    if not peaks.is_cut:
        return float(peaks.meta["snr_threshold"])
    least = float(np.nanmin(peaks.snr))
    warnings.warn(
        f"the list lacks its faint end, and is counted as if its threshold were S/N {least:.3g}",
        AstropyUserWarning,
        stacklevel=3,
    )
    return least


def _default_edges(first: float, flux: NDArray) -> NDArray:
    n_bins = int(_BINS_A_DECADE * np.log10(max(flux.max() / first, 1))) + 1
    return first * 10 ** (np.arange(n_bins + 1) / _BINS_A_DECADE)


def _checked(bins: Any) -> NDArray:
    in_jansky = isinstance(bins, u.Quantity) and bins.unit.is_equivalent(u.Jy)
    edges = bins.to_value(u.Jy) if in_jansky else np.zeros(0)
    is_list = np.ndim(edges) == 1 and len(edges) > 1 and np.isfinite(edges).all()
    if not is_list or np.any(np.diff(edges, prepend=0) <= 0):
        raise InputError(f"{option('bins')} takes two or more rising, positive flux densities")
    return edges
