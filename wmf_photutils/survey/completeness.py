"""`measure_completeness`: what a finder recovers of sources put into the user's own maps."""

from typing import Any

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord
from astropy.stats import mad_std
from astropy.table import QTable
from numpy.typing import NDArray
from scipy.spatial import KDTree

from ..detection.finder_base import FilterFinderBase
from ..detection.finders import WMFStarFinder
from ..errors import InputError, option
from ..instruments.bands import widest_fwhm
from ..instruments.quantities import positive
from ..maps.grids.car import CarGrid
from ..maps.grids.geometry import sky_positions
from ..maps.healpix import HealpixStack
from ..maps.stacks import Stack, require_calibration
from ..memory import require_memory
from ..simulation.injection import inject_sources, match_truth
from ..tables.column_definitions import COMPLETENESS_COLUMNS, describe_columns
from ..tables.result_table import ResultTable
from .search import Survey, search_sky

# In FWHM of the widest beam: between injected sources, which would otherwise raise the noise, and
# from the maps' own sources, which would otherwise be counted as found.
_SPACING = 6
_CLEARANCE = 1.5
# Sources above this many times the flux limit may raise the errors of fainter ones.
_BRIGHT = 10
# The default fluxes, in units of the flux limit.
_LEVELS = (0.5, 0.7, 0.85, 1, 1.2, 1.5, 2.5, 6)
# For each injected source, 20 trial positions and their coordinates are held at once.
_BYTES_A_SOURCE = 2000


def measure_completeness(
    maps: Any,
    finder: FilterFinderBase | None = None,
    *,
    fluxes: u.Quantity | None = None,
    n_sources: int = 50,
    seed: int = 0,
    **options: Any,
) -> QTable:
    """Inject sources at random into the maps, search again, and report what comes back.

    Parameters
    ----------
    maps, finder
        As for `search_sky`. The maps need a physical unit and sky coordinates.
    fluxes : `~astropy.units.Quantity`, optional
        Flux densities to inject, in Jy, with the finder's spectrum. By default eight, from half
        to six times the median flux limit.
    n_sources : int, optional
        How many to inject at each flux. A small field is searched many times over.
    seed : int, optional
        Seeds the positions.
    **options
        Passed to `search_sky`.

    Returns
    -------
    `~astropy.table.QTable`
        One row for each flux: completeness, flux bias, position error and reliability.

    Examples
    --------
    >>> import astropy.units as u
    >>> import wmf_photutils as wmf
    >>> field = wmf.simulate_field(seed=0, shape=128, pixel_scale=6 * u.arcmin)
    >>> table = wmf.measure_completeness(field, fluxes=[0.01, 5] * u.Jy, n_sources=2)
    >>> table["completeness"].tolist()
    [0.0, 1.0]
    """
    count = option("n_sources")
    if n_sources < 1:
        raise InputError(f"{count} must be at least 1, got {n_sources}")
    if isinstance(seed, int) and seed < 0:
        raise InputError(f"{option('seed')} must not be negative")
    total = n_sources * int(np.size(_LEVELS if fluxes is None else fluxes))
    require_memory(total * _BYTES_A_SOURCE, f"injecting {total:,} sources", f"lower {count}")
    if "checkpoint" in options:
        raise InputError("each injection makes other maps, so no checkpoint can serve")
    finder = finder or WMFStarFinder()
    options["photometry"] = None
    baseline = search_sky(maps, finder, **options)
    stack, settings = baseline.maps, finder._settings
    require_calibration(stack, "injecting sources")
    if "ra" not in baseline.sources.colnames:
        raise InputError("injecting sources needs maps with a WCS")
    limit = np.nanmedian(baseline.flux_limit)
    if fluxes is None:
        fluxes = limit * np.array(_LEVELS)
    levels = np.unique(positive(fluxes, u.Jy, "fluxes").value)
    fwhm = widest_fwhm(stack.bands)

    rng = np.random.default_rng(seed)
    injected = rng.permutation(np.repeat(levels, n_sources))
    # The faint levels share their maps, and each bright one has its own.
    groups = np.where(injected * u.Jy > _BRIGHT * limit, injected, 0)
    measured = np.full((len(injected), 3), np.nan)
    waiting = np.arange(len(injected))
    while len(waiting):
        rows = waiting[groups[waiting] == groups[waiting[0]]]
        positions = _free_positions(baseline, len(rows), fwhm, rng)
        rows = rows[: len(positions)]
        waiting = np.setdiff1d(waiting, rows)
        with_sources = inject_sources(
            stack,
            positions,
            injected[rows] * u.Jy,
            spectrum=settings.spectra[len(settings.spectra) // 2],
            reference_frequency=settings.reference_frequency,
        )
        found = search_sky(with_sources, finder, **options).sources
        match, distance = match_truth(positions, found, fwhm / 2)
        hit = match >= 0
        flux, error = (found[name].value[match[hit]] for name in ("flux", "flux_err"))
        measured[rows[hit]] = np.column_stack([flux, error, distance.value[hit]])

    table = ResultTable(rows=[_summary(level, measured[injected == level]) for level in levels])
    table["n_sources"], table["reliability"] = _reliability(baseline, levels)
    describe_columns(table, COMPLETENESS_COLUMNS)
    table.meta.update(baseline.sources.meta, seed=seed)
    return table


def _free_positions(
    baseline: Survey, wanted: int, fwhm: u.Quantity, rng: np.random.Generator
) -> SkyCoord:
    """Return up to `wanted` searched positions, apart from each other and from the sources."""
    pixels = rng.integers(baseline.snr.size, size=max(20 * wanted, 100_000))
    searched = pixels[np.isfinite(baseline.snr.flat[pixels])]
    positions = _within(baseline.maps, searched[: 20 * wanted], rng)
    positions = positions[match_truth(positions, baseline.sources, _CLEARANCE * fwhm)[0] < 0]
    if not len(positions):
        raise InputError("the searched area has no room for injected sources")
    vectors = positions.cartesian.xyz.value.T
    tree, free = KDTree(vectors), np.ones(len(vectors), bool)
    chosen: list[int] = []
    for row, vector in enumerate(vectors):
        if free[row] and len(chosen) < wanted:
            chosen.append(row)
            free[tree.query_ball_point(vector, _SPACING * fwhm.to_value(u.rad))] = False
    return positions[chosen]


def _within(stack: Stack, pixels: NDArray, rng: np.random.Generator) -> SkyCoord:
    """Return a random position within about each of the pixels."""
    offsets = rng.uniform(-0.5, 0.5, (len(pixels), 2))
    if not isinstance(stack, HealpixStack):
        rows, columns = np.unravel_index(pixels, stack.shape)
        stack_positions = np.column_stack([columns, rows]) + offsets
        if (grid := CarGrid.of(stack.wcs, stack.shape)) is not None:
            # Sources are spread evenly over the sky, where CAR pixels crowd toward a pole.
            areas = np.cos(np.radians(grid.angles(stack_positions)[1]))
            accepted = rng.random(len(stack_positions)) * areas.max(initial=0) < areas
            stack_positions = stack_positions[accepted]
        return sky_positions(stack.wcs, stack_positions)
    import healpy

    lon, lat = healpy.pix2ang(stack.nside, pixels, stack.nested, lonlat=True)
    centres = SkyCoord(lon * u.deg, lat * u.deg, frame=stack.frame)
    return centres.spherical_offsets_by(*offsets.T * healpy.nside2resol(stack.nside) * u.rad)


def _summary(level: float, measured: NDArray) -> dict[str, Any]:
    found = measured[np.isfinite(measured[:, 0])]
    fraction = len(found) / len(measured)
    flux, error, distance = np.median(found, axis=0) if len(found) else [np.nan] * 3
    # The binomial variance, with half a source added so that none or all found is not certain.
    variance = fraction * (1 - fraction) + 0.5 / len(measured)
    return {
        "flux": level * u.Jy,
        "n_injected": len(measured),
        "completeness": fraction,
        "completeness_err": np.sqrt(variance / len(measured)),
        "flux_bias": flux / level - 1,
        "flux_scatter": (mad_std(found[:, 0]) if len(found) > 2 else np.nan) * u.Jy,
        "flux_err": error * u.Jy,
        "position_error": distance * u.arcmin,
    }


def _reliability(baseline: Survey, levels: NDArray) -> tuple[NDArray, NDArray]:
    edges = np.concatenate([[0], np.sqrt(levels[1:] * levels[:-1]), [np.inf]])
    rows = np.histogram(baseline.sources["flux"].value, edges)[0]
    negative = np.histogram(baseline.negative_fluxes.value, edges)[0]
    return rows, np.where(rows > 0, np.maximum(1 - negative / np.maximum(rows, 1), 0), np.nan)
