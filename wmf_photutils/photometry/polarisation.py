"""`measure_polarisation`: Q, U, the polarised flux and its angle at given positions."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord
from astropy.table import QTable
from numpy.typing import NDArray

from ..detection.field_search import FieldSearch
from ..engine.field import FieldTooSmallError
from ..engine.response_fit import Correction
from ..errors import InputError, option
from ..filters.threads import one_blas_thread
from ..instruments.bands import Band
from ..maps.positions import locate, missing_as_off_map, repeats
from ..maps.stacks import require_calibration
from ..maps.stokes import StokesAxes, StokesMaps, read_stokes
from ..maps.tiling.tiles import Tiling
from ..tables.column_definitions import POLARISATION_COLUMNS, put_columns
from .band_fit import HeldSources, unmeasured
from .fluxes import (
    LIMIT_SNR,
    TileTargets,
    fill_rows,
    flux_tiling,
    given_positions,
    measure_tiles,
    rows_to_fill,
)
from .polarised_flux import LinearPolarisation

#: The fraction of I that may leak into Q and U. PCCS2 has 0.76 % for unpolarised Orion A.
LEAKAGE = 0.01
#: A detection is as unlikely from noise as 3σ of either sign.
DETECTION_PROBABILITY = 0.0027
LIMIT_CONFIDENCE = 0.95
# Within this many FWHM of a pole, the meridians turn so much across a source that P loses 1 %.
_POLE_REACH = 4
# Leakage can explain a polarised flux that is less than this many errors above it.
_LEAKAGE_ERRORS = 2


def measure_polarisation(
    maps: Any,
    positions: Any,
    *,
    convention: str | None = None,
    angle_frame: str | None = None,
    leakage: float = LEAKAGE,
    **options: Any,
) -> QTable:
    """Measure the linear polarisation in every band, at given positions.

    Q and U are fitted as `measure_fluxes` fits the intensity, with its positions and response, and
    under their own noise. Results follow the IAU's convention, with angles from ICRS north.

    Parameters
    ----------
    maps : paths, images, or three stacks
        FITS files or images in memory that hold I, Q and U as columns, planes or extensions, or
        separate ones for each. Or the stacks of I, Q and U, in that order. Bands with no Q and U
        get only their intensity, with a warning.
    positions : table, path, `~astropy.coordinates.SkyCoord` or `Detection`
        Where to measure, as for `measure_fluxes`.
    convention : {"IAU", "COSMO"}, optional
        The maps' sign of U. By default it is their ``POLCCONV``; or else COSMO for HEALPix, IAU for
        a Stokes axis, and COSMO with a warning for other images.
    angle_frame : {"galactic", "equatorial", "ecliptic"}, optional
        The frame from whose north the maps' angles count, if it is not their own. ``reproject``
        leaves Q and U in the frame that they came from.
    leakage : float, optional
        The fraction of the intensity that may have leaked into Q and U. It sets only a flag.
    **options
        Those of `read_maps`.

    Returns
    -------
    `~astropy.table.QTable`
        The table of `measure_fluxes`. Each band also has ``stokes_q_<band>``, ``stokes_u_<band>``
        and the debiased ``pol_flux_<band>`` in Jy, ``pol_fraction_<band>``, and
        ``pol_angle_<band>`` in degrees, each with ``_err``. :doc:`/polarisation` lists the rest.

    Examples
    --------
    >>> import astropy.units as u
    >>> import wmf_photutils as wmf
    >>> skies = [wmf.simulate_field(seed=n, shape=128, pixel_scale=5 * u.arcmin) for n in range(3)]
    >>> where = skies[0].wcs.pixel_to_world(60, 68)
    >>> iqu = [wmf.inject_sources(sky, where, s * u.Jy) for sky, s in zip(skies, [900, 40, 30])]
    >>> table = wmf.measure_polarisation(iqu, where, convention="IAU")
    >>> table["pol_flux_K"].round(-1)
    <Quantity [50.] Jy>
    """
    return measure_stokes(read_stokes(maps, convention, angle_frame, options), positions, leakage)


@one_blas_thread()
def measure_stokes(maps: StokesMaps, positions: Any, leakage: float) -> QTable:
    """Do the work of `measure_polarisation`, for maps that have been read."""
    if not 0 <= leakage < 1:
        raise InputError(f"{option('leakage')} must be a fraction from 0 up to 1, got {leakage}")
    stack, bands = maps.intensity, maps.stokes_q.bands
    for one in (stack, maps.stokes_q, maps.stokes_u):
        require_calibration(one, "measuring polarisation in Jy")
    positions = given_positions(positions)
    reserved = [name.format(band=band.name) for band in bands for name in POLARISATION_COLUMNS]
    table = rows_to_fill(stack, positions, reserved)
    located, detected, tiling = locate(stack, table), "snr" in table.colnames, flux_tiling(stack)
    fit = _StokesFit(maps, tiling, len(table), detected)
    fluxes, flags, checked, summaries = measure_tiles(
        tiling, located, "fit", detected, fit.add_tile
    )
    fill_rows(table, stack, located, fluxes, flags, checked, summaries)

    # An uncertain response scales Q and U alike, as it does a flux of 1 Jy in that band alone.
    response_variance = np.zeros(len(stack.bands))
    if checked:
        unit_fluxes = np.eye(len(stack.bands))
        response_variance = np.einsum("bbb->b", checked.band_covariance(unit_fluxes, summaries))
    where, distinct = SkyCoord(table["ra"], table["dec"]), repeats(located)[0]
    near_pole, records = np.zeros(len(table), bool), {}
    for number, (band, axes, index) in enumerate(zip(bands, maps.axes, fit.indices, strict=True)):
        found = _in_icrs(fit.pairs(number), axes, where)
        flux, flux_variance = fluxes.values[:, index], fluxes.covariance[:, index, index]
        _add_columns(table, band, found, flux, flux_variance, response_variance[index], leakage)
        from_pole = 90 * u.deg - np.abs(90 * u.deg - where.separation(axes.pole))
        near_pole |= from_pole < _POLE_REACH * band.beam.fwhm
        records[band.name] = _band_record(axes, found[distinct], flux[distinct])
    put_columns(table, POLARISATION_COLUMNS, {"pol_near_pole": near_pole})
    table.meta["polarisation"] = {
        "convention": "IAU",
        "frame": "icrs",
        "angles": "from ICRS north through east",
        "detection_prob": DETECTION_PROBABILITY,
        "limit_confidence": LIMIT_CONFIDENCE,
        "leakage": float(leakage),
        "bands": records,
        "left_out": [band.name for band in stack.bands if band.name not in records],
    }
    return table


class _StokesFit:
    """Collects Q and U as they are stored, tile by tile, at the intensity's positions."""

    def __init__(self, maps: StokesMaps, tiling: Tiling, n_rows: int, detected: bool) -> None:
        names = [band.name for band in maps.intensity.bands]
        #: Which of the intensity's bands are polarised.
        self.indices = [names.index(band.name) for band in maps.stokes_q.bands]
        self._detected = detected
        self._tilings = [flux_tiling(stack) for stack in (maps.stokes_q, maps.stokes_u)]
        for own in self._tilings:
            own.cells = tiling.cells
        self._fluxes = [unmeasured(n_rows, len(self.indices)) for _ in self._tilings]

    def add_tile(self, tile: TileTargets, intensity: FieldSearch) -> None:
        """Fit Q and U in a tile whose `intensity` has been searched."""
        held = HeldSources.of(intensity, tile.pixels, detected=self._detected)
        correction = Correction(held.correction.of_bands(len(intensity.maps))[self.indices])
        positions = tile.patch.to_stack_positions(held.positions)
        for tiling, fluxes in zip(self._tilings, self._fluxes, strict=True):
            patch = tiling.patch(tile.index)
            pixels = missing_as_off_map(patch.to_field_positions(positions))
            moved = replace(held, positions=pixels, correction=correction)
            with suppress(FieldTooSmallError):
                fluxes[tile.rows[tile.own]] = moved.fluxes(patch.field())[tile.own]

    def pairs(self, band: int) -> LinearPolarisation:
        """Return Q and U in one band, as if their noise were independent."""
        stokes = np.column_stack([one.values[:, band] for one in self._fluxes])
        variances = np.column_stack([one.covariance[:, band, band] for one in self._fluxes])
        return LinearPolarisation(stokes, variances[:, :, None] * np.eye(2))


def _in_icrs(stored: LinearPolarisation, axes: StokesAxes, where: SkyCoord) -> LinearPolarisation:
    """Return Q and U with the correlation of their noise, the IAU's sign and ICRS north."""
    if axes.correlation is not None:
        product = stored.covariance[:, 0, 0] * stored.covariance[:, 1, 1]
        shared = axes.correlation(where) * np.sqrt(product)
        off_diagonal = np.multiply.outer(shared, 1 - np.eye(2))
        stored = replace(stored, covariance=stored.covariance + off_diagonal)
    if axes.convention.value == "COSMO":
        stored = stored.transformed(np.diag([1.0, -1.0]))
    return stored.turned(where.position_angle(axes.pole).rad)


def _add_columns(
    table: QTable,
    band: Band,
    found: LinearPolarisation,
    flux: NDArray,
    flux_variance: NDArray,
    response_variance: float,
    leakage: float,
) -> None:
    """Add one band's columns. The response's relative variance cancels in the fraction."""
    stokes, polarised, chance = found.stokes, found.debiased, found.noise_probability
    covariance = found.covariance + response_variance * stokes[:, :, None] * stokes[:, None, :]
    detected_flux = np.where(flux > LIMIT_SNR * np.sqrt(flux_variance), flux, np.nan)
    fraction = polarised / detected_flux
    fraction_err = np.sqrt(found.error**2 + fraction**2 * flux_variance) / detected_flux
    limit = found.upper_limits(chance >= DETECTION_PROBABILITY, LIMIT_CONFIDENCE)
    could_leak = polarised - _LEAKAGE_ERRORS * found.error < leakage * np.abs(flux)
    values = {
        "stokes_q_{band}": stokes[:, 0],
        "stokes_q_{band}_err": np.sqrt(covariance[:, 0, 0]),
        "stokes_u_{band}": stokes[:, 1],
        "stokes_u_{band}_err": np.sqrt(covariance[:, 1, 1]),
        "stokes_qu_{band}_cov": covariance[:, 0, 1],
        "pol_flux_{band}": polarised,
        "pol_flux_{band}_err": LinearPolarisation(stokes, covariance).error,
        "pol_flux_{band}_limit": limit,
        "pol_fraction_{band}": fraction,
        "pol_fraction_{band}_err": fraction_err,
        "pol_angle_{band}": np.degrees(found.angle),
        "pol_angle_{band}_err": np.degrees(found.angle_error),
        "pol_noise_prob_{band}": chance,
        "pol_leakage_{band}": (chance < DETECTION_PROBABILITY) & could_leak,
    }
    put_columns(table, POLARISATION_COLUMNS, values, band)


def _band_record(axes: StokesAxes, found: LinearPolarisation, flux: NDArray) -> dict[str, Any]:
    """Return how a band's maps were understood, and the mean squared fraction of its sources."""
    measured = np.isfinite(found.measured + flux)
    mean, error = None, None
    if measured.any():
        mean, error = found[measured].mean_squared_fraction(flux[measured])
    return {
        "map_convention": axes.convention.value,
        "map_convention_from": axes.convention.source,
        "map_pole_icrs_deg": [round(float(x), 6) for x in (axes.pole.ra.deg, axes.pole.dec.deg)],
        "sources": int(measured.sum()),
        "mean_squared_fraction": mean,
        "mean_squared_fraction_err": error,
    }
