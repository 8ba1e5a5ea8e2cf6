"""An account of how each map file was understood, for ``wmf info``."""

from dataclasses import dataclass, field
from math import isqrt
from typing import Any

import astropy.units as u
import numpy as np

from ..errors import InputError, option
from ..frames import frame_of
from ..instruments.beams import GaussianBeam
from ..memory import pieces
from ..readers.cards import POINT_SAMPLED_CARD, Fact
from ..readers.files import Paths, file_layers, pair_files
from ..readers.layers import Layer
from ..readers.metadata import Metadata, find_metadata
from ..readers.options import MapOptions, options_per_map
from ..readers.recognition import with_recorded_parent
from ..readers.stokes import without_polarisation
from .common_grid import allocate, is_binned, own_window
from .grids.car import recentred
from .grids.geometry import WcsGrid
from .grids.window import SamplingWindow
from .stacking import pixel_of


@dataclass(frozen=True)
class MapDescription:
    """How one map was understood. Printing it gives the text of ``wmf info``.

    Attributes
    ----------
    label : str
        The file, and the plane of a cube.
    facts : dict
        For ``band``, ``frequency``, ``beam``, ``unit``, ``frame`` and so on, a named pair of
        ``value`` and ``source``. An unknown value is None, and its source says how to supply it.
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
    if name == "beam" and value.axis_ratio != 1:
        major, minor = (value.fwhm * value.axis_ratio**power for power in (0.5, -0.5))
        return f"{major.value:.4g} x {minor:.4g} at {value.position_angle:.4g}"
    if name == "beam":
        shape = "Gaussian" if isinstance(value, GaussianBeam) else "not Gaussian"
        return f"{value.fwhm:.4g}, {shape}"
    if name == "frequency":
        return f"{value:g} GHz"
    if name == "bandpass":
        return f"{value.width:.3g} wide"
    if name == "coverage":
        return f"{100 * value:.5g} % of the pixels"
    return value.name if name == "instrument" else str(value)


def describe_map(
    path: Paths, *, pixel_window: bool = False, **options: Any
) -> list[MapDescription]:
    """Say how files are understood and where each fact comes from, even if some are unknown.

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
        unknown value is None, and its source says how to supply it.

    Examples
    --------
    >>> from pathlib import Path
    >>> from tempfile import TemporaryDirectory
    >>> import wmf_photutils as wmf
    >>> with TemporaryDirectory() as folder:
    ...     wmf.simulate_field(seed=0, shape=64).write(Path(folder, "field.fits"))
    ...     descriptions = wmf.describe_map(Path(folder, "field.fits"))
    >>> descriptions[0].facts["frequency"]
    Fact(value=22.8, source='card FREQ')
    """
    found: list[Layer | MapDescription] = []
    for file, noise_file in pair_files(path):
        try:
            found += file_layers(file, noise_file)
        except (InputError, OSError) as error:
            found.append(MapDescription(str(file), error=str(error)))
    layers = [one for one in found if isinstance(one, Layer)]
    if len(kept := without_polarisation(layers, options)) < len(layers):
        intensities = iter(kept)
        labels = {layer.label for layer in kept}
        found = [
            next(intensities) if isinstance(one, Layer) else one
            for one in found
            if one.label in labels or not isinstance(one, Layer)
        ]
    return [
        _describe(one, given, pixel_window) if isinstance(one, Layer) else one
        for one, given in zip(found, options_per_map(len(found), **options), strict=True)
    ]


def _window(
    layer: Layer, given: MapOptions, metadata: Metadata, pixel_window: bool, parent_source: str
) -> Fact:
    """Say how the smoothing by the pixels is allowed for."""
    if layer.is_healpix and not layer.has_pixel_window:
        return Fact("none", f"card {POINT_SAMPLED_CARD}")
    if layer.is_healpix:
        return Fact("added to the beam", "HEALPix grid")
    if layer.wcs is not None and is_binned(layer, given, metadata):
        return Fact("added to the beam", metadata.beam.source)
    if own_window(layer, given, metadata) != SamplingWindow():
        source = "header"
        if given.parent_nside:
            interpolation = given.interpolation or "bilinear"
            source = f"{parent_source}: Nside {given.parent_nside}, {interpolation}"
        remedy = f"; leave out {option('pixel_window')}" if pixel_window else ""
        return Fact("added to the beam", source + remedy)
    if pixel_window:
        return Fact("added to the beam", "argument")
    remedy = f"if it is not, give {option('pixel_window')} or {option('parent_nside')}"
    return Fact("taken as part of the beam", remedy)


def _describe(layer: Layer, given: MapOptions, pixel_window: bool) -> MapDescription:
    try:
        if layer.is_healpix:
            grid = f"HEALPix, Nside {isqrt(layer.shape[0] // 12)}"
        else:
            grid = f"{layer.shape[1]} x {layer.shape[0]}"
            layer.wcs = recentred(layer.wcs, (layer.shape[0], layer.shape[1]))
        parent_source = "argument" if given.parent_nside else "HISTORY"
        given = with_recorded_parent(layer, given)
        metadata = find_metadata(layer, given, pixel_of)
        facts = metadata.facts()
        if metadata.instrument_band and metadata.instrument_band.bandpass:
            facts["bandpass"] = Fact(metadata.instrument_band.bandpass, "its instrument")
        if layer.wcs is not None:
            side = WcsGrid(layer.wcs, layer.shape).side
            side = side.to(u.arcsec) if side < 0.999 * u.arcmin else side
            grid += f" {layer.wcs.wcs.ctype[0][5:]}, {side:.4g}"
            facts["frame"] = Fact(frame_of(layer.wcs).name, "WCS")
        elif not layer.is_healpix:
            facts["frame"] = Fact(None, "it has no celestial WCS; add one")
        facts["window"] = _window(layer, given, metadata, pixel_window, parent_source)
        data, noise = allocate([layer], layer.shape)
        layer.load_into(data[0], None if noise is None else noise[0], keep_zeros=given.keep_zeros)
    except InputError as error:
        return MapDescription(layer.label, error=f"{layer.label}: {error}")
    facts["noise"] = Fact("uniform", "no hit count or variance")
    if layer.noise:
        facts["noise"] = Fact("varies", layer.noise.source)
    observed = sum(np.count_nonzero(np.isfinite(part)) for part in pieces(data))
    facts["coverage"] = Fact(observed / data.size, "pixel values")
    return MapDescription(layer.label, {"grid": Fact(grid, layer.location), **facts})
