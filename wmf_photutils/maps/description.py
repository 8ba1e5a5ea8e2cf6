"""An account of how each map file was understood, for ``wmf info``."""

from dataclasses import dataclass, field
from math import isqrt
from typing import Any

import astropy.units as u
import numpy as np

from ..errors import InputError
from ..frames import frame_of
from ..instruments.beams import GaussianBeam
from ..readers.facts import settle
from ..readers.files import Paths, as_paths, file_layers
from ..readers.layers import Fact, Layer
from ..readers.options import Given, share_out
from .regrid import FlatGrid
from .stacking import pixel_of
from .window import SamplingWindow


@dataclass(frozen=True)
class MapDescription:
    """How one map was understood. Printing it gives the text of ``wmf info``.

    Attributes
    ----------
    label : str
        The file, and the plane of a cube.
    facts : dict
        For ``band``, ``frequency``, ``beam``, ``unit``, ``frame`` and so on, a named pair of
        ``value`` and ``source``. An unknown value is None, and its source says how to settle it.
    error : str or None
        Why the file could not be read at all.
    """

    label: str
    facts: dict[str, Fact] = field(default_factory=dict)
    error: str | None = None

    def __str__(self) -> str:
        lines = [self.error or self.label]
        for name, (value, source) in self.facts.items():
            text = "unknown" if value is None else _in_words(name, value)
            lines.append(f"  {name:<11}{text:<30} {source}")
        return "\n".join(lines)


def _in_words(name: str, value: Any) -> str:
    if name == "beam":
        shape = "Gaussian" if isinstance(value, GaussianBeam) else "not Gaussian"
        return f"{value.fwhm:.4g}, {shape}"
    if name == "frequency":
        return f"{value:g} GHz"
    if name == "coverage":
        return f"{100 * value:.5g} % of the pixels"
    return value.name if name == "instrument" else str(value)


def describe_map(
    path: Paths, *, pixel_window: bool = False, **options: Any
) -> list[MapDescription]:
    """Say how files are understood and where each fact comes from, without stopping at a gap.

    Parameters
    ----------
    path : path-like or iterable of path-like
        One file or several.
    pixel_window : bool, optional
        Whether `MapStack.with_pixel_window` will be applied. It changes only the ``window`` fact.
    **options
        Those of `read_maps`.

    Returns
    -------
    list
        One description for each map; a cube has several. Each has a ``label``, an ``error`` if
        the file cannot be read, and ``facts``: a dict of named pairs (``value``, ``source``). An
        unknown value is None, and its source says how to settle it.
    """
    found: list[Layer | MapDescription] = []
    for file in as_paths(path):
        try:
            found += file_layers(file)
        except (InputError, OSError) as error:
            found.append(MapDescription(str(file), error=str(error)))
    return [
        _describe(one, given, pixel_window) if isinstance(one, Layer) else one
        for one, given in zip(found, share_out(len(found), **options), strict=True)
    ]


def _window(layer: Layer, pixel_window: bool) -> Fact:
    """Say how the smoothing by the pixels is allowed for."""
    if layer.is_healpix:
        return Fact("added to the beam", "HEALPix grid")
    if SamplingWindow.from_header(layer.header) != SamplingWindow():
        remedy = "; leave out --pixel-window" if pixel_window else ""
        return Fact("added to the beam", f"header{remedy}")
    if pixel_window:
        return Fact("added to the beam", "argument")
    return Fact("taken as part of the beam", "if it is not, give --pixel-window")


def _describe(layer: Layer, given: Given, pixel_window: bool) -> MapDescription:
    try:
        if layer.is_healpix:
            grid = f"HEALPix, Nside {isqrt(layer.shape[0] // 12)}"
        else:
            grid = f"{layer.shape[1]} x {layer.shape[0]}"
        facts = settle(layer, given, pixel_of)
        if layer.wcs is not None:
            side = FlatGrid(layer.wcs, layer.shape).side
            side = side.to(u.arcsec) if side < 0.999 * u.arcmin else side
            grid += f" {layer.wcs.wcs.ctype[0][5:]}, {side:.4g}"
            facts["frame"] = Fact(frame_of(layer.wcs).name, "WCS")
        elif not layer.is_healpix:
            facts["frame"] = Fact(None, "it has no celestial WCS; add one")
        facts["window"] = _window(layer, pixel_window)
        data, _ = layer.load(np.result_type(np.float32, layer.dtype))
    except InputError as error:
        return MapDescription(layer.label, error=f"{layer.label}: {error}")
    facts["noise"] = Fact("uniform", "no hit count or variance")
    if layer.noise:
        facts["noise"] = Fact("varies", layer.noise.source)
    facts["coverage"] = Fact(np.count_nonzero(np.isfinite(data)) / data.size, "pixel values")
    return MapDescription(layer.label, {"grid": Fact(grid, layer.place), **facts})
