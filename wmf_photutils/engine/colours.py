"""What a source's bands say about its spectrum, and about its flux if that spectrum is in doubt."""

import numpy as np
from numpy.typing import NDArray
from scipy.special import chdtrc

from ..filters.design import Rule
from ..filters.matched import MatchedFilter
from .appraisal import Appraisal
from .measurement import Measurements, measure_at
from .model import SkyModel

#: The share by which calibration and variability move a single band off a smooth spectrum.
BAND_SCATTER = 0.03


def flux_of_any_spectrum(
    seen: NDArray, information: NDArray, spectra: NDArray, basis: NDArray
) -> tuple[NDArray, NDArray, NDArray]:
    """Return the most likely flux, its error and its χ², for spectra that scatter as real ones do.

    The amplitudes are ``S · spectrum · exp(Φu)``, with u ~ N(0, 1).

    Parameters
    ----------
    seen, information
        F·a and F, for each source's measured amplitudes a and their inverse covariance F.
    spectra
        The typical amplitudes for unit flux, (source, band).
    basis
        Φ, (band, departure). It vanishes at the reference frequency.
    """
    departure = np.zeros((len(seen), basis.shape[1]))
    for _ in range(12):
        shape = spectra * np.exp(departure @ basis.T)
        weighed = (information @ shape[:, :, None])[:, :, 0]
        precision = np.sum(weighed * shape, axis=1)
        flux = np.sum(seen * shape, axis=1) / precision
        slopes = (flux[:, None] * shape)[:, :, None] * basis
        # The flux is solved for exactly, so only what it cannot take up bears on the spectrum.
        taken_up = (weighed[:, None, :] @ slopes)[:, 0] / precision[:, None]
        slopes = slopes - shape[:, :, None] * taken_up[:, None, :]
        covariance = np.linalg.inv(
            slopes.swapaxes(1, 2) @ information @ slopes + np.eye(basis.shape[1])
        )
        pull = ((seen - weighed * flux[:, None])[:, None, :] @ slopes)[:, 0] - departure
        step = (covariance @ pull[:, :, None])[:, :, 0]
        largest = np.abs(step @ basis.T).max(axis=1, keepdims=True)
        if largest.max(initial=0) < 0.003:
            break
        departure += step / np.maximum(largest, 1)
    variance = 1 / precision + np.einsum("si,sij,sj->s", taken_up, covariance, taken_up)
    return flux, np.sqrt(variance), np.sum(departure**2, axis=1) - flux**2 * precision


def chance_of_spectrum(seen: NDArray, information: NDArray, spectra: NDArray) -> NDArray:
    """Return how often a source that has its assumed spectrum fits it this badly.

    The arguments are those of `flux_of_any_spectrum`. Each band may be off by `BAND_SCATTER`.
    """
    scale = np.sqrt(np.diagonal(information, axis1=1, axis2=2))
    values, vectors = np.linalg.eigh(information / (scale[:, :, None] * scale[:, None, :]))
    measured = values > 1e-9
    root = np.sqrt(np.where(measured, values, 1))
    # In this basis the data have unit noise.
    data = np.einsum("sbi,sb->si", vectors, seen / scale) / root * measured
    bands = vectors.swapaxes(1, 2) * (scale * spectra)[:, None, :] * (root * measured)[:, :, None]
    model = bands.sum(axis=2)
    flux = np.sum(data * model, axis=1) / np.sum(model**2, axis=1)
    spread = BAND_SCATTER * flux[:, None, None] * bands
    weights = np.linalg.inv(spread @ spread.swapaxes(1, 2) + np.eye(seen.shape[1]))

    def product(one: NDArray, other: NDArray) -> NDArray:
        return np.einsum("si,sij,sj->s", one, weights, other)

    chi2 = product(data, data) - product(data, model) ** 2 / product(model, model)
    return chdtrc(np.maximum(measured.sum(axis=1) - 1, 1), np.maximum(chi2, 0))


def local_information(matched: MatchedFilter, found: Measurements) -> tuple[NDArray, NDArray]:
    """Return F·a and F of each row, under the noise that its own error implies."""
    nominal = matched.sigma[found.templates] / found.errors.statistical
    information = matched.own_overlaps[found.templates][:, :, 0, :, 0]
    return found.seen * nominal[:, None] ** 2, information * nominal[:, None, None] ** 2


def freely_weighted(model: SkyModel, found: Measurements) -> tuple[MatchedFilter, Measurements]:
    """Return the rows of a filter with fixed weights, which tells no spectrum, measured again.

    This takes the best filter that cancels the same components.
    """
    free = model.under(Rule(model.rule.nulls))
    return free.matched, measure_at(Appraisal(free), found.positions, found.templates, np.zeros(3))
