"""The tables and plots of ``wmf reproduce``."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from astropy.table import QTable

from ..filters.theory import roc_curve
from ..paper.experiment import FILTERS, INDICES, index_loss
from ..paper.fields import PaperFields
from ..plots.completeness import binomial_bars
from ..plots.field import draw_field, field_size
from ..plots.panels import histogram
from .overlays import write_regions
from .source_files import write_sources
from .spectrum_plot import plot_spectra

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_POINTS: dict[str, Any] = {"fmt": "o", "markersize": 2.5, "capsize": 2, "elinewidth": 1}


def write_experiment(deflections: QTable, roc: QTable, loss: QTable, folder: Path) -> None:
    """Write the numerical experiment. Lines are the formulas, and points the Monte Carlo."""
    for name, table in (("deflections", deflections), ("roc", roc), ("wrong_index", loss)):
        write_sources(table, folder / f"{name}.ecsv")
    curves, losses = _four_panels("$P_D$"), _four_panels("$(P_D^* - P_D) / P_D$")
    for true, index in enumerate(INDICES):
        axes = curves.axes[true]
        axes.plot([0, 1], [0, 1], "k--", linewidth=0.7)
        for name in FILTERS:
            (line,) = axes.plot(*roc_curve(deflections[name][true]), label=name)
            points = roc[(roc["filter"] == name) & (roc["index"] == index)]
            measured = np.array([points["p_fa_measured"], points["p_d_measured"]])
            x_bars, y_bars = (binomial_bars(share, roc.meta["trials"]) for share in measured)
            axes.errorbar(
                measured[0],
                measured[1],
                xerr=x_bars,
                yerr=y_bars,
                color=line.get_color(),
                **_POINTS,
            )
        axes, p_fa = losses.axes[true], np.geomspace(1e-3, 0.999, 200)
        for assumed, wrong in enumerate(INDICES):
            (line,) = axes.plot(p_fa, index_loss(p_fa, true, assumed), label=f"α* = {wrong:g}")
            points = loss[(loss["index"] == index) & (loss["assumed"] == wrong)]
            measured = np.array([points[name] for name in ("p_fa", "loss_measured", "loss_err")])
            axes.errorbar(*measured, color=line.get_color(), **_POINTS)
    for name, figure in (("roc", curves), ("wrong_index", losses)):
        figure.axes[0].legend(loc="lower right")
        figure.suptitle(f"Lines: formulas. Points: {roc.meta['trials']} trials, with 1σ errors.")
        figure.savefig(folder / f"{name}.png", dpi=100)


def _four_panels(label: str) -> "Figure":
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10, 8), layout="constrained")
    for axes, index in zip(figure.subplots(2, 2, sharey=True).flat, INDICES, strict=True):
        axes.set(xlabel="$P_{FA}$", ylabel=label, title=f"α = {index:g}")
    return figure


def write_fields(fields: PaperFields, folder: Path) -> None:
    """Write the maps, histograms, source lists, counterparts and spectra of the three fields."""
    from matplotlib.figure import Figure

    histograms = Figure(figsize=(15, 4.5), layout="constrained")
    panels = zip(fields.detections, fields.levels, histograms.subplots(1, 3), strict=True)
    for number, (detection, levels, axes) in enumerate(panels, 1):
        overview = Figure(field_size(detection.maps))
        rows = fields.sources[fields.sources["field"] == number]
        _mark_known(draw_field(detection, overview, rows)["snr"], fields)
        overview.savefig(folder / f"field{number}.png", dpi=90)
        histogram(axes, detection.filtered.data, levels, "Filtered map, Jy")
        axes.set_title(f"Field {number}")
    histograms.savefig(folder / "histograms.png", dpi=100)
    write_sources(fields.sources, folder / "field_sources.ecsv")
    write_regions(fields.sources, folder / "field_sources.reg", color_by="status")
    write_sources(fields.summary, folder / "field_summary.ecsv")
    write_sources(fields.new_sources, folder / "counterparts.ecsv")
    write_sources(fields.spectra.fits, folder / "spectra.ecsv")
    plot_spectra(fields.spectra, folder / "spectra.png")


def _mark_known(axes: "Axes", fields: PaperFields) -> None:
    """Mark the paper's new sources and WMAP's own on a field's S/N map."""
    marks = [
        (fields.wmap_positions, "s", "#00a651", "WMAP catalogue"),
        (fields.paper_positions, "D", "magenta", "new in the paper"),
    ]
    handles = []
    for positions, marker, color, label in marks:
        x, y = axes.wcs.world_to_pixel(positions)  # type: ignore[attr-defined]
        style: dict[str, Any] = {
            "facecolors": "none",
            "edgecolors": color,
            "linewidths": 1.3,
            "zorder": 2,
        }
        handles.append(axes.scatter(x, y, 170, marker=marker, label=label, **style))
    place: dict[str, Any] = {"loc": "upper center", "bbox_to_anchor": (0.5, -0.135), "ncols": 2}
    axes.legend(handles=handles, fontsize="small", markerscale=0.5, frameon=False, **place)
