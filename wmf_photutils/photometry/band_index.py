"""A spectral index from a table's own bands, and the class radio or dusty.

Every search ends with this fit, so it takes all rows at once. ``catalog.spectral_index`` fits one
source at a time, since it also allows for variability between other catalogues' surveys.
"""

from collections.abc import Sequence

import numpy as np
from astropy.table import QTable
from numpy.typing import NDArray

from ..detection.targets import DUST_DOMINATES_GHZ, DUST_SHOWS_GHZ
from ..engine.spectral_prior import BAND_SCATTER
from ..instruments.bands import Band, colour_corrections
from ..instruments.spectra import PowerLaw
from ..tables.column_definitions import PHOTOMETRY_COLUMNS, put_columns

INDEX_COLUMNS = ("band_index", "band_index_err")
_TRIAL_INDICES = np.arange(-5, 7.01, 0.25)
# Synchrotron sources have indices near −0.6 and dusty ones near 3.5. Few lie half way.
_DIVIDING_INDEX = 1.5
# A class needs this much χ² in its favour: two standard deviations.
_TWO_SIGMA_CHI2 = 4.0
# An index is given for a source that the bands detect at 3σ, if its error is at most 1.
_LEAST_SNR, _LARGEST_ERROR = 3, 1


def add_band_index(
    table: QTable, bands: Sequence[Band], flux: NDArray, covariance: NDArray
) -> None:
    """Put ``band_index`` and its error into `table`, and ``kind`` unless it has another's."""
    ours = PHOTOMETRY_COLUMNS["kind"].description
    own_kind = "kind" not in table.colnames or table["kind"].info.description == ours
    names = [*INDEX_COLUMNS, *["kind"] * own_kind]
    # A cluster's spectrum changes sign, and is no power law.
    is_cluster = np.zeros(len(table), bool) if own_kind else np.asarray(table["kind"]) == "cluster"
    only_clusters = "y0" in table.colnames and "size" not in table.colnames
    if only_clusters or len({band.ghz for band in bands}) < 2:
        table.remove_columns([name for name in names if name in table.colnames])
        return
    index, error, dusty_over_radio = np.full((3, len(flux)), np.nan)
    variance = np.diagonal(covariance, axis1=1, axis2=2)
    rows = np.isfinite(flux + covariance.sum(axis=2)).all(axis=1) & (variance > 0).all(axis=1)
    rows &= ~is_cluster
    index[rows], error[rows], dusty_over_radio[rows] = fit_power_laws(
        bands, flux[rows], covariance[rows]
    )
    put_columns(table, PHOTOMETRY_COLUMNS, {"band_index": index, "band_index_err": error})
    if own_kind:
        radio = (dusty_over_radio < -_TWO_SIGMA_CHI2) & (bands[0].ghz < DUST_DOMINATES_GHZ)
        dusty = (dusty_over_radio > _TWO_SIGMA_CHI2) & (bands[-1].ghz > DUST_SHOWS_GHZ)
        kind = np.select([radio, dusty], ["radio", "dusty"], "")
        put_columns(table, PHOTOMETRY_COLUMNS, {"kind": kind})


def fit_power_laws(
    bands: Sequence[Band], flux: NDArray, covariance: NDArray
) -> tuple[NDArray, NDArray, NDArray]:
    """Return indices, their errors, and the χ² by which an index above 1.5 beats one below.

    The fit minimises χ² = (f − A m)ᵀ C⁻¹ (f − A m), m being what the bands would quote for ν^α.
    Each band may be off by `BAND_SCATTER`. What the data do not support is NaN.
    """
    scatter = (BAND_SCATTER * flux)[:, :, None] ** 2 * np.eye(len(bands))
    weights = np.linalg.inv(covariance + scatter)
    weighted_flux = np.einsum("sbc,sc->sb", weights, flux)
    constant, linear, quadratic = _log_quoted(bands)

    def quoted(index: NDArray) -> NDArray:
        return np.exp(constant + linear * index[:, None] + quadratic * index[:, None] ** 2)

    def product(one: NDArray, other: NDArray) -> NDArray:
        return np.einsum("sb,sbc,sc->s", one, weights, other)

    # What the best positive amplitude takes off χ², (source, trial).
    shapes = quoted(_TRIAL_INDICES)
    norms = np.tensordot(weights, shapes[:, :, None] * shapes[:, None, :], ([1, 2], [1, 2]))
    trial_delta_chi2 = np.maximum(weighted_flux @ shapes.T, 0) ** 2 / norms

    index = _TRIAL_INDICES[trial_delta_chi2.argmax(axis=1)]
    # Gauss–Newton steps from the best trial, each of at most half the trials' spacing.
    for _ in range(4):
        shape = quoted(index)
        norm, overlap = product(shape, shape), np.sum(weighted_flux * shape, axis=1)
        slope = shape * (linear + 2 * quadratic * index[:, None])
        slope -= shape * (product(shape, slope) / norm)[:, None]
        amplitude = overlap / norm
        information = amplitude**2 * product(slope, slope) + 1e-12
        step = amplitude * np.sum(weighted_flux * slope, axis=1) / information
        index = index + np.clip(step, -0.125, 0.125)
    delta_chi2 = amplitude * overlap

    # A spectrum that is no power law has a less certain index, by √(χ²/dof) (Birge's ratio).
    chi2 = np.sum(weighted_flux * flux, axis=1) - delta_chi2
    misfit = np.maximum(chi2 / max(len(bands) - 2, 1), 1)
    # For a faint source χ² is no parabola, and the error must reach to all that it allows.
    allowed = delta_chi2[:, None] - trial_delta_chi2 < _TWO_SIGMA_CHI2 * misfit[:, None]
    reach = np.max(np.abs(_TRIAL_INDICES - index[:, None]) * allowed, axis=1)
    error = np.maximum(np.sqrt(misfit / information), reach / np.sqrt(_TWO_SIGMA_CHI2))

    detected = (amplitude > 0) & (delta_chi2 > _LEAST_SNR**2 * misfit)
    supported = detected & (error <= _LARGEST_ERROR) & ~allowed[:, 0] & ~allowed[:, -1]
    supported &= (_TRIAL_INDICES[0] < index) & (index < _TRIAL_INDICES[-1])
    above = np.maximum(
        trial_delta_chi2[:, _TRIAL_INDICES >= _DIVIDING_INDEX].max(axis=1),
        delta_chi2 * (index > _DIVIDING_INDEX),
    )
    below = np.maximum(
        trial_delta_chi2[:, _TRIAL_INDICES <= _DIVIDING_INDEX].max(axis=1),
        delta_chi2 * (index < _DIVIDING_INDEX),
    )
    return (
        np.where(supported, index, np.nan),
        np.where(supported, error, np.nan),
        np.where(detected, (above - below) / misfit, np.nan),
    )


def _log_quoted(bands: Sequence[Band]) -> NDArray:
    """Return the parabola in α, (term, band), of ln(the flux that a band quotes for ν^α)."""
    log_ghz = np.log([band.ghz for band in bands])
    indices = np.array([-1.0, 1.0, 3.5])
    corrections = [colour_corrections(bands, PowerLaw(index)) for index in indices]
    logs = np.outer(indices, log_ghz - log_ghz.mean()) - np.log(corrections)
    return np.linalg.solve(np.vander(indices, increasing=True), logs)
