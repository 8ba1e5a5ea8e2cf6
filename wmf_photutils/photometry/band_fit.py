"""Fluxes in each band by one joint least-squares fit, with the CMB as correlated noise."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from scipy.special import j0

from ..detection.measurement import GAP_ERROR
from ..detection.search import search
from ..detection.sky_model import SkyModel
from ..detection.workspace import Workspace
from ..filters.design import Rule
from ..filters.fitting import Freedom, Sources
from ..filters.grid import mix
from ..filters.matched import MatchedFilter
from ..instruments.bands import Band, band_limit
from ..instruments.quantities import intensity_per_kelvin
from ..maps.flat import MapStack

_ANY_SPECTRUM = Freedom(spectrum=np.inf, position=0)
_RIGID = Freedom(spectrum=np.inf, position=0, shape=0)
# A source is left out of the noise once it adds this much to χ², beyond one for each band.
_SIGNIFICANT = 20
_MOST_NEIGHBOURS = 12
# If removing the sources changes the error by less than this, they were too faint to bias the fit.
_SETTLED = 0.15


def photometry_limit(bands: Sequence[Band], ell_max: float) -> float:
    """Return the highest multipole that the fit uses."""
    flat = 1 / intensity_per_kelvin([band.ghz for band in bands])
    return band_limit(bands, flat[None], ell_max)


def fit_band_fluxes(
    stack: MapStack, targets: NDArray, others: NDArray | None, *, detected: bool
) -> tuple[NDArray, NDArray, NDArray]:
    """Return fluxes (target, band) in Jy, their covariances, and flags for edges and holes.

    Parameters
    ----------
    targets
        Pixel positions (x, y). Those off the map or in a hole get NaN.
    others
        The positions of the field's clear sources, which are fitted too. Without them the field
        is searched first.
    detected
        Whether the targets are a finder's estimates, which all the bands together can improve.
    """
    workspace = Workspace(stack, photometry_limit(stack.bands, stack.window.ell_max))
    n_bands = len(stack)
    per_jansky = 1 / intensity_per_kelvin([band.ghz for band in stack.bands])
    per_jansky /= workspace.pixel**2 * workspace.scale
    rule = Rule(per_jansky[None], np.empty((0, n_bands)))
    model = SkyModel(workspace, rule)
    if others is None:
        search(model)
    known = model.sources.positions if others is None else workspace.from_map(others)

    positions = workspace.from_map(targets)
    observed = model.footprint.observed(positions)
    # Positions given twice are one source.
    wanted, row_of = np.unique(positions[observed].round(6), axis=0, return_inverse=True)
    close = workspace.grid.separations(wanted, known) < 0.5 * model.resolution

    _learn_noise(model, np.vstack([known, wanted[~close.any(axis=1)]]))
    noise = _relative_noise(model, wanted)
    model.replace_sources(Sources.blank(np.vstack([wanted, known[~close.any(axis=0)]]), n_bands))
    model.fit(_RIGID)
    # The first fit stops a thousandth short, which bright sources would show.
    if model.model_snr().max(initial=0) > 50:
        model.fit(_RIGID)
    if detected:
        _recentre(model)
    amplitudes, covariance = _joint_solution(model, len(wanted), 3 * workspace.fwhm)

    visible = model.visibility(wanted)[:, None]
    covariance *= noise[:, :, None] * noise[:, None, :] / visible[:, None]
    hidden = GAP_ERROR * (1 - visible) * amplitudes
    covariance += hidden[:, :, None] * hidden[:, None, :]
    to_flux = _unstretch(model, wanted)
    to_flux /= per_jansky[:, None]
    flux = np.full((len(targets), n_bands), np.nan)
    flux_covariance = np.full((len(targets), n_bands, n_bands), np.nan)
    flux[observed] = np.einsum("sij,sj->si", to_flux, amplitudes)[row_of]
    flux_covariance[observed] = (to_flux @ covariance @ np.swapaxes(to_flux, 1, 2))[row_of]
    flags = np.zeros(len(targets), int)
    flags[observed] = model.footprint.flags(positions[observed])
    return flux, flux_covariance, flags


def _pulls(model: SkyModel) -> NDArray:
    """Return the weighted residual's overlap with each source's shapes, (source, band, 6)."""
    weighed = model.matched.beam_modes * model.matched.weigh(model.residual)
    return model.grid.points(model.sources.positions).read(weighed)


def _recentre(model: SkyModel) -> None:
    """Take a Newton step to each clear source's centre. Beside it, sharp bands lose flux."""
    matched, sources = model.matched, model.sources
    # A band that holds only noise would draw the source to that noise.
    square, variance = sources.amplitudes**2, np.diag(np.linalg.inv(matched.moments[0]))
    trusted = sources.amplitudes * square / (square + 9 * variance)
    pull = np.einsum("sb,sbt->st", trusted, _pulls(model)[:, :, 1:3])
    stiffness = np.sum(trusted @ matched.moments[1] * sources.amplitudes, axis=1) / 2
    clear = (model.model_snr() ** 2 > _SIGNIFICANT + len(variance)) & (stiffness > 0)
    shift, most = np.zeros_like(pull), 0.4 * model.resolution
    shift[clear] = np.clip(pull[clear] / stiffness[clear, None], -most, most)
    moved = sources.positions + shift @ np.linalg.inv(model.grid.metric).T
    model.replace_sources(replace(sources, positions=moved))
    if model.footprint.any_beside_gap(moved[clear]):
        model.fit(_RIGID)


def _unstretch(model: SkyModel, positions: NDArray) -> NDArray:
    """Return the matrices that turn fitted amplitudes into true ones, (position, band, band)."""
    information = model.workspace.stretched_information(model.matched, positions)
    return np.linalg.solve(information, model.matched.moments[0])


def _learn_noise(model: SkyModel, positions: NDArray) -> None:
    """Measure the noise with the significant sources gone. Fitting the rest would eat noise."""
    n_bands = len(model.residual)
    blank = Sources.blank(positions, n_bands)
    for done in range(2):
        model.replace_sources(blank)
        # The shapes only come into play once there are amplitudes, in the second round.
        model.fit(_ANY_SPECTRUM, fill=bool(done) or not model.workspace.edges_can_wait)
        blank = model.sources
        # Against a noise that still holds bright sources, the robust level is the one to use.
        flux = model.grid.inverse(model.matched.flux_modes(model.residual))
        level = np.median(np.abs(flux[0, ~model.workspace.gaps])) / (0.6745 * model.matched.sigma)
        significant = (model.model_snr() / min(level[0], 1)) ** 2 > _SIGNIFICANT + n_bands
        model.replace_sources(model.sources[significant])
        before = model.matched.sigma[0]
        model.measure_noise()
        if abs(model.matched.sigma[0] / before - 1) < _SETTLED:
            return


def _relative_noise(model: SkyModel, positions: NDArray) -> NDArray:
    """Return each band's local flux error over its nominal one, (position, band)."""
    matched = model.matched
    covariance = np.linalg.inv(matched.moments[0])
    kernels = covariance @ (matched.beams[:, :, None] * matched.precision)
    kernels /= np.sqrt(np.diag(covariance))[:, None]
    nominal = model.grid.inverse(mix(model.grid.spread(kernels), model.residual))
    variance = model.local_noise(nominal, kernels)[0] * (1 + matched.overfit)
    return np.sqrt(model.workspace.sample(variance, positions).T)


def _joint_solution(model: SkyModel, n_wanted: int, reach: float) -> tuple[NDArray, NDArray]:
    """Return the first sources' amplitudes and covariances, each solved with its neighbours."""
    matched, sources = model.matched, model.sources
    pull = _pulls(model)[:, :, 0]
    # Where pixels are small a source sums to more than its rigid model. The grid ignores the mean,
    # which would turn that surplus into a slight deficit for every source.
    stretch = model.workspace.stretch(sources.positions)
    true = _unstretch(model, sources.positions) @ sources.amplitudes[:, :, None]
    surplus = np.sum(true[:, :, 0] / stretch[:, None] ** 2 - sources.amplitudes, axis=0)
    pull += matched.information[0] @ surplus / model.grid.size
    distance = model.grid.separations(sources.positions, sources.positions)
    n_bands = pull.shape[1]
    amplitudes = sources.amplitudes[:n_wanted].copy()
    covariance = np.empty((n_wanted, n_bands, n_bands))
    for row in range(n_wanted):
        group = np.argsort(distance[row], kind="stable")[:_MOST_NEIGHBOURS]
        group = group[distance[row, group] < reach]
        inverse = _inverse_information(matched, distance[np.ix_(group, group)])[:n_bands]
        amplitudes[row] += inverse @ pull[group].ravel()
        covariance[row] = inverse[:, :n_bands]
    return amplitudes, covariance


def _inverse_information(matched: MatchedFilter, distance: NDArray) -> NDArray:
    grid = matched.grid
    overlap = j0(distance[:, :, None] * grid.k) * grid.modes / grid.size
    blocks = np.tensordot(overlap, matched.information, axes=1)
    information = blocks.transpose(0, 2, 1, 3).reshape(len(distance) * blocks.shape[2], -1)
    return np.linalg.inv(information + 1e-9 * np.diag(np.diag(information)))
