"""Each row's flux and goodness of fit, from its amplitudes and its pixels in all the bands."""

from collections.abc import Sequence

import astropy.units as u
import numpy as np
from numpy.typing import NDArray
from scipy.special import chdtrc

from ..engine.measurement import PeakMeasurements
from ..engine.spectral_prior import BAND_SCATTER, SpectralPrior
from ..instruments.bands import Band
from .field_search import FieldSearch
from .flags import SourceFlags
from .settings import Settings
from .targets import KINDS, SCATTER_FRACTIONS, point_kinds, spectral_departures, typical_spectrum

Columns = dict[str, NDArray]

#: A row whose ``fit_prob`` is below this is flagged.
POOR_FIT = 1e-4
# The chance that a source is of the kind that is rarer in the lowest band.
_RARER_KIND = 0.01
# The fraction of the sources with their stated spectrum that are flagged by chance.
_MISMATCH_CHANCE = 1e-3
# A source fits its template's spectrum if its bands are this near to it.
_TEMPLATE_SCATTER = 0.1
# The prior is learnt from a list once it has this many sources above this S/N.
_LEAST_TRAINING_SOURCES, _TRAINING_SNR = 10, 7.0


def real_spectra(bands: Sequence[Band], settings: Settings) -> SpectralPrior:
    """Return the spectra of radio sources and dusty galaxies, as `Settings.temperatures`."""
    kinds = point_kinds(bands)
    typical = settings.temperatures(bands, [typical_spectrum(kind, bands) for kind in kinds])
    departures = spectral_departures(bands, u.Quantity(settings.reference(bands)).value)
    return SpectralPrior(typical, departures, np.tile(SCATTER_FRACTIONS, (len(kinds), 1)))


def fit_columns(search: FieldSearch, found: PeakMeasurements) -> Columns:
    """Return ``flux``, ``flux_err``, ``fit_prob`` and ``flags``.

    Where the flux follows from a prior, ``band_seen`` and ``band_information`` hold F·a and F of
    the measured amplitudes a, for `with_learned_spectra`.
    """
    settings, bands = search.settings, search.maps.bands
    n_rows, n_bands = len(found), len(bands)
    columns = {
        "flux": found.flux,
        "flux_err": found.errors.total,
        "fit_prob": np.full(n_rows, np.nan),
        "flags": np.zeros(n_rows, int),
    }
    has_prior = settings.any_spectrum and bands[0].frequency is not None
    if has_prior:
        columns["band_seen"] = np.zeros((n_rows, n_bands))
        columns["band_information"] = np.zeros((n_rows, n_bands, n_bands))
    rows = np.flatnonzero((found.snr > 0) | (settings.xycoords is not None))
    if not len(rows):
        return columns
    found = found[rows]
    data_overlaps, information, chance = _measured_in_all_bands(search, found)
    sign = np.full(len(rows), settings.xycoords is None)
    kinds = search.kinds[found.templates]
    is_cluster = kinds == KINDS.index("cluster")

    if n_bands > 1:
        spectra = settings.temperatures(bands, [target.spectrum for target in search.targets])
        own = np.eye(len(spectra))[found.templates]

        def chance_of_template(scatter: float) -> NDArray:
            fit = SpectralPrior.stated(spectra, scatter).fit(data_overlaps, information, own, sign)
            return fit.chance.max(axis=(1, 2))

        real = real_spectra(bands, settings)
        any_kind = np.ones((len(rows), len(real.typical)))
        # The broadest part of the prior is there to follow any bands, and proves nothing.
        as_real = (
            real.fit(data_overlaps, information, any_kind, sign).chance[:, :, :-1].max(axis=(1, 2))
        )
        spectrum = np.maximum(as_real * ~is_cluster, chance_of_template(_TEMPLATE_SCATTER))
        # The lesser of two independent p-values falls below p with the probability 1 − (1 − p)².
        chance = np.minimum(chance, spectrum)
        chance *= 2 - chance
        if not settings.any_spectrum:
            mismatch = chance_of_template(BAND_SCATTER) < _MISMATCH_CHANCE
            columns["flags"][rows] += SourceFlags.OTHER_SPECTRUM * mismatch
    columns["fit_prob"][rows] = chance
    columns["flags"][rows] += SourceFlags.POOR_FIT * (chance < POOR_FIT)
    if not has_prior:
        return columns
    if not search.flux_from_all_bands:
        data_overlaps, information = _measured_by_filter(search, found)
    points = rows[~is_cluster]
    columns["band_seen"][points] = data_overlaps[~is_cluster]
    columns["band_information"][points] = information[~is_cluster]
    _put_fluxes(
        columns,
        points,
        real_spectra(bands, settings),
        _odds(kinds[~is_cluster], bands),
        sign[~is_cluster],
    )
    return columns


def with_learned_spectra(columns: Columns, bands: Sequence[Band], settings: Settings) -> Columns:
    """Return the columns with fluxes under the spectra of the list's own bright rows, if many.

    A list that is cut in flux keeps the fluxes that it was cut by.
    """
    if "band_seen" not in columns or len(bands) < 2 or settings.threshold.kind == "min_flux":
        return columns
    measured = np.trace(columns["band_information"], axis1=1, axis2=2) > 0
    odds = _odds(columns.get("kind", np.zeros(len(measured), int)), bands)
    training = measured & (columns["snr"] > _TRAINING_SNR) & (columns["fit_prob"] > POOR_FIT)
    training &= columns["flags"] & SourceFlags.FOREGROUND == 0
    if training.sum() < _LEAST_TRAINING_SOURCES or settings.profiles:
        return columns
    prior = real_spectra(bands, settings).learned(
        columns["band_seen"][training], columns["band_information"][training], odds[training]
    )
    columns = columns | {name: columns[name].copy() for name in ("flux", "flux_err")}
    _put_fluxes(columns, measured, prior, odds[measured], np.ones(measured.sum()))
    return columns


def _put_fluxes(
    columns: Columns, rows: NDArray, prior: SpectralPrior, odds: NDArray, sign: NDArray
) -> None:
    fit = prior.fit(columns["band_seen"][rows], columns["band_information"][rows], odds, sign)
    columns["flux"][rows], columns["flux_err"][rows] = fit.flux_and_error()


def _odds(kinds: NDArray, bands: Sequence[Band]) -> NDArray:
    """Return the odds (row, kind) of `point_kinds`, given the kind of template that found a row."""
    codes = [KINDS.index(kind) for kind in point_kinds(bands)]
    likeliest = np.where(np.isin(kinds, codes), kinds, codes[0])
    return np.where(likeliest[:, None] == codes, 1, _RARER_KIND)


def _measured_in_all_bands(
    search: FieldSearch, found: PeakMeasurements
) -> tuple[NDArray, NDArray, NDArray]:
    """Return F·a and F of the rows' amplitudes, and the chance of a shape that fits as badly."""
    amplitudes, chi2, dof = search.result.amplitudes_of_peaks(found)
    errors = found.errors
    # The band fit knows nothing of a neighbour's misfit, or of the background under a broad peak.
    inflation = errors.statistical**2 / (errors.noise**2 + errors.gap**2 + errors.blend**2)
    chance = chdtrc(dof, chi2 / inflation)
    if search.result.noise_is_known or len(search.maps) == 1:
        return *_measured_by_filter(search, found), chance
    amplitudes = amplitudes.scaled(np.full(len(search.maps), 1 / search.inputs.flux_scale))
    values = amplitudes.values / found.unfitted_fraction[:, None]
    information = (
        np.linalg.inv(amplitudes.covariance) * (found.unfitted_fraction / inflation)[:, None, None]
    )
    return (information @ values[:, :, None])[:, :, 0], information, chance


def _measured_by_filter(search: FieldSearch, found: PeakMeasurements) -> tuple[NDArray, NDArray]:
    """Return F·a and F in the finder's own channels, under the noise of each row's own error."""
    result, scale = search.result, search.inputs.flux_scale
    error = np.hypot(found.errors.statistical, found.errors.sampling)
    weight = (result.sigma[found.templates] / error) ** 2
    information = result.band_information(found.templates) * scale**2
    return found.data_overlaps * scale * weight[:, None], information * weight[:, None, None]
