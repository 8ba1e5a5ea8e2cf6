"""The panels that overviews are made of: a map on sky axes, and a histogram."""

from typing import TYPE_CHECKING, Any

import astropy.units as u
import numpy as np
from astropy.stats import mad_std
from astropy.wcs import WCS
from numpy.typing import NDArray

from ..instruments.beams import Beam, beam_axes
from ..maps.grids.geometry import wcs_north_east
from .layout import add_panel
from .projection import is_whole_sky

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import FigureBase

#: One scale for every S/N map. Noise is pale on it, and no bright source hides the faint ones.
SNR_STYLE = {"cmap": "RdBu_r", "vmin": -10, "vmax": 10}
_HOLE_COLOR = "0.7"
_AXIS_NAMES = {
    "RA": "RA",
    "DEC": "Dec",
    "GLON": "Galactic longitude",
    "GLAT": "Galactic latitude",
    "ELON": "Ecliptic longitude",
    "ELAT": "Ecliptic latitude",
}
_LARGEST_SIDE = 1400
_SAMPLE_SIZE = 1_000_000


def finite_sample(values: NDArray, size: int = _SAMPLE_SIZE) -> NDArray:
    """Return the finite values, or evenly spaced ones if there are more than `size`."""
    flat = values.reshape(-1)
    starts = range(0, len(flat), _SAMPLE_SIZE)
    pieces = [flat[start : start + _SAMPLE_SIZE] for start in starts]
    step = 1 + sum(np.count_nonzero(np.isfinite(piece)) for piece in pieces) // size
    return np.concatenate([piece[np.isfinite(piece)][::step].copy() for piece in pieces])


def map_panel(
    figure: "FigureBase", cell: Any, values: NDArray, wcs: WCS | None, title: str, **style: Any
) -> "Axes":
    """Draw a map under a coordinate grid. `style` goes to ``imshow``."""
    from astropy.visualization.wcsaxes.frame import EllipticalFrame

    frame = {"frame_class": EllipticalFrame} if is_whole_sky(wcs) else {}
    axes = add_panel(figure, cell, projection=wcs, **frame)
    (ny, nx), step = values.shape, -(-max(values.shape) // _LARGEST_SIDE)
    shown = values[::step, ::step]
    top, right = step * np.array(shown.shape)
    extent = (-step / 2, right - step / 2, -step / 2, top - step / 2)
    # Resampling colours instead of values would take four times the memory.
    image = axes.imshow(shown, origin="lower", extent=extent, interpolation_stage="data", **style)
    image.set_cmap(image.cmap.with_extremes(bad=_HOLE_COLOR))
    axes.set(xlim=(-0.5, nx - 0.5), ylim=(-0.5, ny - 0.5), title=title.replace("$", r"\$"))
    if wcs is None:
        axes.set(xlabel="x, pixels", ylabel="y, pixels")
    elif frame:
        _label_ellipse(axes)
    else:
        _label_sides(axes, wcs)
    axes.grid(color="black", alpha=0.25, linewidth=0.5)
    return axes


def _label_sides(axes: Any, wcs: WCS) -> None:
    sides = zip(axes.coords, wcs.wcs.ctype, "bl", strict=True)
    for coordinate, ctype, side in sides:
        name = ctype[:4].strip("-")
        coordinate.set_axislabel(_AXIS_NAMES.get(name, name), minpad=0.6)
        coordinate.set_ticks(number=5)
        coordinate.set_ticklabel(exclude_overlapping=True)
        coordinate.set_ticks_position(side)
        coordinate.set_ticklabel_position(side)
        coordinate.set_axislabel_position(side)


def hide_vertical_label(axes: Any) -> None:
    """Leave out the name of the vertical axis, to make room for a neighbour's colour bar."""
    if hasattr(axes, "coords"):
        axes.coords[1].set_axislabel_position("")
    else:
        axes.set_ylabel("")


def _label_ellipse(axes: Any) -> None:
    """Label the longitudes along a parallel, since the equator of a Galactic map is crowded."""
    axes.images[0].set_clip_path(axes.coords.frame.patch)
    for coordinate, spacing in zip(axes.coords, (60, 30), strict=True):
        coordinate.set_axislabel(" ")
        coordinate.set_ticks(spacing=spacing * u.deg)
    axes.coords[0].set_ticklabel_visible(False)
    axes.coords[0].set_ticks_visible(False)
    box = {"facecolor": "white", "alpha": 0.7, "linewidth": 0, "pad": 1}
    for lon in np.arange(-120, 121, 60) % 360:
        x, y = axes.wcs.world_to_pixel_values(lon, -15)
        axes.text(x, y, f"{lon}°", ha="center", va="center", size="small", bbox=box)


def color_bar(axes: "Axes", label: str) -> None:
    """Put the colour bar of a panel's map beside it."""
    from matplotlib.colors import AsinhNorm

    whole = is_whole_sky(getattr(axes, "wcs", None))
    width = 0.04 * min(axes.get_data_ratio(), 1)
    bounds = (1.07, 0.1, width, 0.8) if whole else (1.02, 0, width, 1)
    bar_axes = axes.inset_axes(bounds)
    (image,) = axes.images
    bar = axes.figure.colorbar(image, cax=bar_axes, label=label, extend="both", format="{x:g}")
    if isinstance(image.norm, AsinhNorm):
        # matplotlib's own ticks, at the powers of ten, crowd about zero.
        evenly = image.norm.inverse(np.array([0.06, 0.28, 0.72, 0.94]))
        bar.set_ticks([0, *(float(f"{tick:.1g}") for tick in evenly)])
        bar.minorticks_off()


def free_corner(positions: NDArray, shape: tuple[int, ...]) -> str:
    """Return the corner that is farthest from the nearest (x, y); the lower right is a legend's."""
    corners = {"lower left": (0, 0), "upper left": (0, shape[0]), "upper right": shape[::-1]}
    distances = {name: np.hypot(*(positions - corner).T) for name, corner in corners.items()}
    return max(corners, key=lambda name: np.nanmin(distances[name], initial=max(shape) / 3))


def show_beam(
    axes: "Axes", beam: Beam, pixel_scale: u.Quantity | None = None, corner: str = "lower left"
) -> None:
    """Draw a beam's half-power contour in a corner, as it is at the map's middle.

    `pixel_scale` serves where the axes have no WCS.
    """
    from matplotlib.offsetbox import AnchoredOffsetbox, AuxTransformBox, HPacker, TextArea
    from matplotlib.patches import Polygon

    turn = np.linspace(0, 2 * np.pi, 61)
    radius, stretch = beam.fwhm.to_value(u.rad) / 2, np.sqrt(beam.axis_ratio)
    along, across = radius * stretch * np.cos(turn), radius / stretch * np.sin(turn)
    east_north = beam_axes(beam).T @ [along, across]
    if (wcs := getattr(axes, "wcs", None)) is None:
        per_pixel = np.diag([-1, 1]) * u.Quantity(pixel_scale).to_value(u.rad)
    else:
        middle = np.mean([axes.get_xlim(), axes.get_ylim()], axis=1)
        (per_pixel,) = wcs_north_east(wcs, middle[None])
    if not np.isfinite(per_pixel).all():
        return
    contour = AuxTransformBox(axes.transData)
    contour.add_artist(Polygon(np.linalg.solve(per_pixel, east_north).T, color="0.2", linewidth=0))
    width = TextArea(f"{beam.fwhm.to_value(u.arcmin):.3g}′ beam", textprops={"size": "x-small"})
    both = HPacker(children=[contour, width], align="center", pad=0, sep=3)
    box = AnchoredOffsetbox(corner, child=both, pad=0.25, borderpad=0.3)
    box.patch.set(linewidth=0.5, alpha=0.8)
    # Above the map, and beneath the marks of sources.
    box.set_zorder(0.5)
    axes.add_artist(box)


def histogram(axes: "Axes", values: NDArray, levels: dict[str, float], label: str) -> None:
    """Draw the distribution of a map's pixels, a Gaussian of its width, and thresholds."""
    values = finite_sample(values)
    centre, width = np.median(values), mad_std(values) or np.std(values) or 1
    highest = max([centre + 12 * width, *levels.values()])
    edges = np.linspace(centre - 6 * width, 1.05 * highest, 120)
    density = np.histogram(values, edges)[0] / (len(values) * (edges[1] - edges[0]))
    axes.stairs(density, edges, fill=True, color="0.7", label="pixels")
    gaussian = np.exp(-0.5 * ((edges - centre) / width) ** 2) / (width * np.sqrt(2 * np.pi))
    axes.plot(edges, gaussian, label="Gaussian")
    for (name, level), color in zip(levels.items(), ("C3", "C2"), strict=False):
        axes.axvline(level, color=color, label=f"{name}: {level:.3g}")
    axes.set(yscale="log", ylim=(density[density > 0].min() / 2, 3 * density.max()))
    axes.set(xlabel=label, ylabel="Density", title="Pixel values")
    axes.legend(fontsize="small", loc="upper right")
