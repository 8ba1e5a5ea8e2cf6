"""The maps of a searched field, on the pixels that it came in, with NaN in the holes."""

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from ..filters.cells import SmoothMap
from ..filters.grid import Grid
from ..filters.points import N_TERMS, draw_points
from ..filters.templates import point
from .field import WHOLE, Box
from .model import SkyModel
from .residual import SUBTRACTION_SNR, filtered_modes
from .source_statistics import SourceStatistics

# A band is never sharpened by more than this, where a wide beam's wings outlast a narrow one's.
_MOST_SHARPENING = 10


def combined_image(model: SkyModel, weights: NDArray, widest: int) -> NDArray:
    """Return the bands' weighted sum at the beam of the band `widest`, in the maps' unit."""
    combined = model.grid.inverse(combined_modes(model, model.filled, weights, widest))
    return model.field.image(combined) * model.field.scale


def combined_modes(model: SkyModel, modes: NDArray, weights: NDArray, band: int) -> NDArray:
    """Return the weighted sum of the bands' `modes`, at the beam of one `band`."""
    combined, beams = np.empty(modes.shape[1], modes.dtype), model.on_modes.beams
    for _, span in model.grid.blocks(len(modes)):
        at_one_beam = to_beam(beams[:, span], band) * modes[:, span]
        combined[span] = weights.astype(modes.dtype) @ at_one_beam
    return combined


def to_beam(beams: NDArray, band: int) -> NDArray:
    """Return the factors (band, mode) that give every band the beam of one."""
    return np.minimum(beams[band] / np.maximum(beams, 1e-30), _MOST_SHARPENING)


def filtered_image(model: SkyModel, templates: NDArray) -> NDArray:
    """Return the flux of a source centred on each pixel, under the best of the `templates`."""
    modes = filtered_modes(model, model.noise_weights.inverse_noise.weigh(model.filled))[templates]
    nominal_snr = model.field.image(model.grid.inverse(modes))
    best = np.argmax(nominal_snr, axis=0)
    return (
        np.take_along_axis(nominal_snr, best[None], axis=0)[0]
        * model.matched.sigma[templates[best]]
    )


def flux_errors(
    statistics: SourceStatistics,
    templates: NDArray,
    rows: NDArray,
    columns: NDArray,
    nominal_snr: NDArray | None = None,
) -> NDArray:
    """Return the flux error (template, row, column) of an isolated source on a lattice.

    It is that of a subtracted source, or of peaks with the given `nominal_snr`.
    """
    residual, errors = statistics.residual, []
    for index, template in enumerate(templates):
        level = residual.noise[template].across(rows, columns)
        subtraction_level = np.float32(SUBTRACTION_SNR) * np.sqrt(level.variance)
        peak_snr = subtraction_level if nominal_snr is None else nominal_snr[index]
        # A subtracted source is judged a little more strictly. In a map that must not be a step,
        # which would pile the pixels up at one S/N.
        subtracted = (
            True
            if nominal_snr is None
            else np.clip(np.abs(peak_snr) / subtraction_level * 2 - 1.5, 0, 1)
        )
        variance = residual.variance_for_peaks(template, level, peak_snr, subtracted)
        errors.append(np.sqrt(variance) * statistics.model.matched.sigma[template])
    return np.array(errors)


def foreground_image(model: SkyModel, weights: NDArray, widest: int) -> NDArray:
    """Return the residual's local power on the beam's scale, over that of the faint sky.

    A Laplacian stands in for the filter, whose sidelobes would spread a bright foreground far.
    """
    grid, fwhm = model.grid, model.field.fwhm
    # At a sharp cut in k, a bright fill beyond the edges would ring across the whole field.
    has_edges = not model.field.footprint.rim
    laplacian = grid.on_modes(grid.k**2 * (roll_off(grid) if has_edges else 1))
    image = grid.inverse(laplacian * combined_modes(model, model.residual, weights, widest))
    power = ndimage.gaussian_filter(image**2, fwhm / 2, mode="wrap")
    quiet = np.quantile(power[model.field.footprint.interior], 0.25) + 1e-30
    return SmoothMap(power / quiet).across(*model.field.map_lattice())


def snr_image(statistics: SourceStatistics, templates: NDArray, box: Box = WHOLE) -> NDArray:
    """Return the best S/N of the `templates`, without the subtracted sources' sidelobes."""
    model, field = statistics.model, statistics.model.field
    modes = statistics.residual.modes[templates]
    clean, mean = _clean_sources(statistics, templates)
    on_grid = model.grid.inverse(modes + clean)
    on_grid += mean[:, None, None]
    nominal_snr = field.image(on_grid, box)
    errors = flux_errors(statistics, templates, *field.map_lattice(box), nominal_snr)
    return np.max(nominal_snr * model.matched.sigma[templates, None, None] / errors, axis=0)


def roll_off(grid: Grid) -> NDArray:
    """Return a factor that falls to 0 at the last Fourier coefficient, where a cut would ring."""
    return np.cos(np.pi / 2 * np.clip(2 * grid.k / grid.k_max - 1, 0, 1)) ** 2


def _clean_sources(statistics: SourceStatistics, templates: NDArray) -> tuple[NDArray, NDArray]:
    """Return the modes and the means of the subtracted sources, as Gaussians of their heights."""
    model, sources = statistics.model, statistics.sources
    grid, shown = model.grid, np.isin(sources.templates, templates)
    sigma = model.matched.resolution[templates, None] / np.sqrt(8 * np.log(2))
    cores = np.exp(-0.5 * (grid.k * sigma) ** 2) * roll_off(grid)
    peaks = (2 * cores.sum(axis=1) + 1) / grid.size
    terms = np.zeros((shown.sum(), len(templates), N_TERMS))
    terms[:, :, 0] = statistics.nominal_snr[shown][:, templates] / peaks
    if not shown.any():
        return np.zeros((len(templates), 1)), np.zeros(len(templates))
    modes = draw_points(grid, sources.positions[shown], terms)
    modes *= grid.on_modes(cores) * model.on_modes.for_stamps(point)
    return modes, terms[:, :, 0].sum(axis=0) / grid.size
