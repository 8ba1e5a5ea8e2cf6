"""Circles on sources, and labels that keep apart."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Lists longer than this get small circles and no labels.
_SHORT_LIST = 200
_MOST_LABELS = 40
# In units of matplotlib's font size.
_LARGE_RADIUS, _SMALL_RADIUS, _LABEL_SIZE = 0.55, 0.27, 0.8
_DIRECTIONS = [(1, 1), (-1, 1), (1, -1), (-1, -1), (1.4, 0), (-1.4, 0), (0, 1.4), (0, -1.4)]


def sources_in_words(n_sources: int) -> str:
    """Return "1 source", or the like."""
    return f"{n_sources:,} source{'' if n_sources == 1 else 's'}"


def mark_sources(
    axes: "Axes", positions: NDArray, ids: Sequence[Any], flagged: NDArray | None = None
) -> None:
    """Circle the sources at (x, y), and label the first of a short list where there is room."""
    from matplotlib import rcParams

    short, font = len(positions) <= _SHORT_LIST, rcParams["font.size"]
    radius = font * (_LARGE_RADIUS if short else _SMALL_RADIUS)
    flagged = np.zeros(len(positions), bool) if flagged is None else flagged
    kinds = [(~flagged, "black", "source"), (flagged, "#00a651", "extended or Galactic")]
    for rows, color, label in kinds:
        x, y = positions[rows].T
        circles = axes.scatter(x, y, (2 * radius) ** 2, facecolors="none", edgecolors=color)
        circles.set(linewidth=0.8 if short else 0.5, label=label)
    if flagged.any():
        axes.legend(loc="lower right", fontsize="small", borderaxespad=0.3)
    if short:
        labels = [str(one) for one in ids[:_MOST_LABELS]]
        _label_apart(axes, positions, labels, radius, font * _LABEL_SIZE)


def _label_apart(
    axes: "Axes", positions: NDArray, labels: Sequence[str], radius: float, size: float
) -> None:
    """Put each label beside its circle, or leave it out if there is no room. Sizes are in points.

    There may be more positions than labels. No label covers any of them, nor the beam's box, the
    legend or another text.
    """
    from matplotlib.patheffects import withStroke
    from matplotlib.transforms import Bbox

    axes.apply_aspect()
    to_points = 72 / axes.figure.dpi
    points = axes.transData.transform(positions) * to_points
    frame = Bbox(axes.bbox.get_points() * to_points)
    # A circle counts as the square inside it, of half-side r/√2, so a label may touch it.
    inner = 0.69 * radius
    taken = [Bbox([point - inner, point + inner]) for point in points if np.isfinite(point).all()]
    boxes = filter(None, [*axes.artists, *axes.texts, axes.get_legend()])
    taken += [Bbox(box.get_window_extent().get_points() * to_points) for box in boxes]
    outline = [withStroke(linewidth=size / 4, foreground="white")]
    for position, point, label in zip(positions, points, labels, strict=False):
        # A digit is 0.64 of the font's size wide.
        half = size * np.array([0.32 * len(label) + 0.1, 0.55])
        for direction in np.array(_DIRECTIONS):
            offset = direction * 0.75 * radius + np.sign(direction) * half
            box = Bbox([point + offset - half, point + offset + half])
            inside = frame.contains(*box.min) and frame.contains(*box.max)
            if inside and not box.count_overlaps(taken):
                taken.append(box)
                text = axes.annotate(label, position, offset, textcoords="offset points")
                text.set(ha="center", va="center", size=size, path_effects=outline)
                break
