"""The overview of one field."""

from typing import TYPE_CHECKING, Any, NamedTuple

import astropy.units as u
import numpy as np
from astropy.table import QTable
from numpy.typing import NDArray

from ..instruments.bands import Band, widest_band
from ..instruments.beams import Beam
from ..maps.flat import MapStack
from .layout import add_panel, canvas
from .panels import (
    SNR_STYLE,
    color_bar,
    finite_sample,
    free_corner,
    hide_vertical_label,
    histogram,
    map_panel,
    show_beam,
)
from .source_markers import mark_sources, sources_in_words

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.colors import Normalize
    from matplotlib.figure import Figure, FigureBase

# The ratios of brightness between bands beyond which the fainter one would look blank: on a shared
# linear colour scale, and on any shared scale.
_LINEAR_RANGE, _SHARED_RANGE = 5, 100
# Pixels with more than this many times the lower quartile of the noise do not set a colour scale.
_NOISY_RIM = 1.5
_KELVINS = {-9: "nK", -6: "µK", -3: "mK", 0: "K"}


def field_size(maps: MapStack) -> tuple[float, float]:
    """Return the width and height, in inches, that suit the overview of these maps."""
    n_rows, n_columns = _grid(maps)
    ny, nx = maps.shape
    return 4.7 * n_columns, (0.9 + 3.1 * np.clip(ny / nx, 0.6, 1.5)) * n_rows


def draw_field(
    detection: Any, figure: "FigureBase | None" = None, sources: QTable | None = None
) -> dict[str, "Axes"]:
    """Draw a `Detection`: its bands, their combination, the S/N map and a histogram.

    Return the axes under the keys ``band_<name>``, ``combined``, ``snr`` and ``histogram``.
    `sources` are circled in place of the detection's own.
    """
    with canvas(figure, field_size(detection.maps)) as ready:
        return _draw(detection, ready, detection.sources if sources is None else sources)


def field_figure(detection: Any, sources: QTable) -> "Figure":
    """Return a field's overview, on a figure that pyplot does not know of."""
    from matplotlib.figure import Figure

    figure = Figure(field_size(detection.maps))
    draw_field(detection, figure, sources)
    return figure


def _draw(detection: Any, figure: "FigureBase", sources: QTable) -> dict[str, "Axes"]:
    maps = detection.maps
    n_rows, n_columns = _grid(maps)
    margins = {"left": 0.18 / n_columns, "right": 1 - 0.21 / n_columns}
    margins |= {"bottom": 0.16 / n_rows, "top": 1 - 0.09 / n_rows}
    grid = figure.add_gridspec(n_rows, n_columns, wspace=0.54, hspace=0.35, **margins)
    cells = iter(grid)
    positions = np.column_stack([sources["x_centroid"], sources["y_centroid"]])
    corner = free_corner(positions, maps.shape)

    def panel(values: NDArray, title: str, beam: Beam, **style: Any) -> "Axes":
        cell = next(cells)
        axes = map_panel(figure, cell, values, maps.wcs, title, **style)
        if not cell.is_first_col():
            hide_vertical_label(axes)
        if maps.angular:
            show_beam(axes, beam, maps.pixel_scale, corner)
        return axes

    widest = widest_band(maps.bands).beam
    layers = {
        f"band_{band.name}": (values, _title(band), band.beam)
        for band, values in zip(maps.bands, maps.data, strict=True)
    }
    title = f"{detection.sources.meta['filter']} combination"
    layers["combined"] = detection.combined.data, title, widest
    deep = _deep_pixels(detection.noise.data)
    samples = [finite_sample(values[deep], 50_000) for values, *_ in layers.values()]
    drawn = {}
    for (key, layer), sample, scale in zip(layers.items(), samples, _scales(samples), strict=True):
        values, title, beam = layer
        exponent, norm = _in_short_numbers(scale)
        centred = ((values - np.median(sample)) / 10.0**exponent).astype(np.float32)
        drawn[key] = panel(centred, title, beam, cmap="RdBu_r", norm=norm)
        color_bar(drawn[key], f"Map − median, {_unit_text(exponent, maps.unit)}".rstrip(", "))

    title = f"S/N, with {sources_in_words(len(sources))}"
    drawn["snr"] = panel(detection.snr.data, title, widest, **SNR_STYLE)
    color_bar(drawn["snr"], "")
    mark_sources(drawn["snr"], positions, sources["id"])

    drawn["histogram"] = axes = add_panel(figure, next(cells))
    if (level := detection.flux_threshold) is None:
        histogram(axes, detection.snr.data, {"threshold": detection.snr_threshold}, "S/N")
    else:
        label = f"Filtered map, {level.unit}"
        histogram(axes, detection.filtered.data, {"threshold": level.value}, label)
    return drawn


def _grid(maps: MapStack) -> tuple[int, int]:
    """Return the rows and columns for the bands and three more panels."""
    n_panels = len(maps.bands) + 3
    n_rows = -(-n_panels // 4)
    return n_rows, -(-n_panels // n_rows)


def _title(band: Band) -> str:
    if not band.ghz > 0:
        return band.name
    return ("" if band.name.isdigit() else f"{band.name}, ") + f"{band.ghz:.4g} GHz"


def _deep_pixels(noise: NDArray) -> NDArray:
    """Return the searched pixels without a noisy rim, whose outliers would wash out the rest."""
    return noise <= _NOISY_RIM * np.percentile(finite_sample(noise), 25)


class _Scale(NamedTuple):
    """A colour scale from −`limit` to `limit`, which is asinh beyond `linear`, if that is given."""

    limit: float
    linear: float | None = None


def _scales(samples: list[NDArray]) -> list[_Scale]:
    """Return each map's scale. They share one, except where a map would look blank on it."""
    spreads = [float(np.percentile(np.abs(one - np.median(one)), 99.5)) for one in samples]
    *bands, combined = spreads
    least, most = min(filter(None, bands), default=1), max(bands) or 1
    if most > _SHARED_RANGE * least:
        return [_Scale(spread or 1) for spread in spreads]
    shared = _Scale(most, least if most > _LINEAR_RANGE * least else None)
    too_faint = 0 < _LINEAR_RANGE * combined < least
    return [shared] * len(bands) + [_Scale(combined) if too_faint else shared]


def _in_short_numbers(scale: _Scale) -> tuple[int, "Normalize"]:
    """Return a power of ten that keeps a colour bar's ticks short, and the scale in that unit."""
    from matplotlib.colors import AsinhNorm, Normalize

    exponent = 3 * int(np.floor(np.log10(scale.limit) / 3))
    limit = scale.limit / 10.0**exponent
    if scale.linear is None:
        return exponent, Normalize(-limit, limit)
    return exponent, AsinhNorm(scale.linear / 10.0**exponent, vmin=-limit, vmax=limit)


def _unit_text(exponent: int, unit: u.UnitBase) -> str:
    if unit == u.K and exponent in _KELVINS:
        return _KELVINS[exponent]
    return (f"$10^{{{exponent}}}$ " if exponent else "") + unit.to_string()
