"""The maps of a searched field, on the pixels of its stack, with NaN in the holes."""

import numpy as np
from numpy.typing import NDArray

from ..instruments.bands import widest_band
from .residual import FilteredResidual
from .sky_model import SkyModel


def combined_image(model: SkyModel, weights: NDArray) -> NDArray:
    """Return the bands' weighted sum at the widest beam, in the maps' unit."""
    workspace, stack = model.workspace, model.workspace.stack
    if workspace.equal_beams:
        return np.tensordot(weights, np.where(workspace.holes, np.nan, stack.data), axes=1)
    beams = np.maximum(model.matched.beams, 1e-30)
    widest = beams[:, [stack.bands.index(widest_band(stack.bands))]]
    kernels = model.grid.spread(weights * np.minimum(widest / beams, 10))
    return workspace.image(np.sum(kernels * model.filled, axis=0)) * workspace.scale


def filtered_image(model: SkyModel) -> NDArray:
    """Return the flux of a source centred on each pixel; for a bank, under its best spectrum."""
    flux = model.workspace.image(model.matched.flux_modes(model.filled))
    best = np.argmax(flux / model.matched.sigma[:, None, None], axis=0)[None]
    return np.take_along_axis(flux, best, axis=0)[0]


def noise_image(residual: FilteredResidual) -> NDArray:
    """Return the flux error of an isolated source at each pixel."""
    workspace = residual.model.workspace
    noise = workspace.smooth_image(residual.flux_errors().min(axis=0))
    return np.where(workspace.holes, np.nan, noise)


def snr_image(residual: FilteredResidual) -> NDArray:
    """Return the filtered map over its local noise, without the rings around clear sources."""
    model, clean = residual.model, _clean_sources(residual.model)
    errors = model.workspace.smooth_image(residual.flux_errors(model.grid.inverse(clean)))
    return np.max(model.workspace.image(residual.flux_modes + clean) / errors, axis=0)


def _clean_sources(model: SkyModel) -> NDArray:
    """Return the modes of the subtracted sources as Gaussians of their filtered heights."""
    matched, sources = model.matched, model.sources
    coefficients = sources.filtered(matched)[0][:, :, None] * (np.arange(6) == 0)
    core = np.exp(-0.5 * (model.grid.k * model.resolution / 2.355) ** 2)
    # Rolled off before the Nyquist frequency, where a sharp cut would ring again.
    core *= np.cos(np.pi / 2 * np.clip(model.grid.k / np.pi * 2 - 1, 0, 1)) ** 2
    core /= model.grid.integrate(core) + 1 / model.grid.size
    # The grid leaves out the mean, but the Gaussians stand on top of the residual's.
    mean, core = core[0], model.grid.spread(core)
    core[0, 0] = mean
    return core * model.grid.points(sources.positions).draw(coefficients)
