"""Put layers together: in order of frequency, in one unit and on one grid."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import isqrt, prod
from statistics import mode
from typing import Any

import astropy.units as u
import numpy as np
from astropy.stats import gaussian_sigma_to_fwhm
from numpy.typing import NDArray

from ..errors import InputError, blaming
from ..frames import frame_of, parse_frame
from ..instruments.bands import Band, frequency_order
from ..instruments.beams import GaussianBeam
from ..instruments.quantities import MAX_GHZ
from ..readers.facts import Facts, make_bands, settle
from ..readers.fits_scan import check_size
from ..readers.layers import Layer
from ..readers.options import Given, one_number
from .regrid import FlatGrid, HealpixGrid, move_flat, move_healpix, project_healpix, rotation_window
from .window import SamplingWindow

_NOMINAL_PIXEL = 1 * u.arcmin


@dataclass
class _Entry:
    """A layer with what was settled about it. `factor` takes it to the stack's unit."""

    layer: Layer
    facts: Facts
    band: Band
    factor: float = 1.0

    @property
    def healpix_grid(self) -> HealpixGrid:
        nside, nested = isqrt(self.layer.shape[0] // 12), self.facts["ordering"].value == "NESTED"
        if nested and nside & (nside - 1):
            raise InputError(f"a NESTED map cannot have Nside {nside}; give --ordering ring")
        return HealpixGrid(nside, nested, self.facts["frame"].value)


def pixel_of(layer: Layer, pixel_scale: u.Quantity | None = None) -> u.Quantity:
    """Return the side of a layer's pixels, for a beam given in pixels."""
    if layer.is_healpix:
        raise InputError("fwhm needs a unit such as arcmin for a HEALPix map")
    if layer.wcs is not None:
        return FlatGrid(layer.wcs, layer.shape).side
    return _NOMINAL_PIXEL if pixel_scale is None else pixel_scale


def stack_files(layers: Sequence[Layer], given: Sequence[Given]) -> dict[str, Any]:
    """Do as `stack_layers`, for layers whose size and frame come from files."""
    check_size(sum(prod(layer.shape) for layer in layers), "the maps have")
    all_flat = not any(layer.is_healpix for layer in layers)
    for layer, one in zip(layers, given, strict=True):
        if all_flat and one.frame and layer.wcs is not None:
            own = frame_of(layer.wcs).name
            if one.frame != parse_frame("icrs" if own.startswith("fk") else own):
                raise InputError(f"{layer.label}: its WCS is {own}, not {one.frame}; drop --frame")
    return stack_layers(layers, given)


def stack_layers(
    layers: Sequence[Layer], given: Sequence[Given], pixel_scale: u.Quantity | None = None
) -> dict[str, Any]:
    """Return the arguments of a `HealpixStack` if all layers are HEALPix, else of a `MapStack`."""
    flat = [layer for layer in layers if not layer.is_healpix]
    _share_wcs(flat, len(layers))
    if pixel_scale is None and flat and "WMFPIXEL" in flat[0].header:
        pixel_scale = one_number(flat[0].header["WMFPIXEL"], u.one, "WMFPIXEL") * u.arcmin
    facts = [
        settle(layer, one, lambda layer: pixel_of(layer, pixel_scale))
        for layer, one in zip(layers, given, strict=True)
    ]
    bands = make_bands(layers, facts)
    entries = [_Entry(layers[i], facts[i], bands[i]) for i in frequency_order(bands)]
    inputs = tuple(dict.fromkeys(entry.layer.path for entry in entries if entry.layer.path))
    angular = not flat or flat[0].wcs is not None or pixel_scale is not None
    for entry in () if angular else entries:
        if entry.facts["beam"].source not in ("argument, in pixels", "card FWHMPIX"):
            raise InputError(
                f"{entry.layer.label}: it has no celestial WCS, so its beam's size in pixels is "
                "unknown; add a WCS, or in Python give pixel_scale or a fwhm in pixels"
            )
    unit = _convert_units(entries, angular=angular, may_keep=len(flat) == len(layers))
    if not flat:
        return _healpix_stack(entries, inputs)
    data, variance, grid, window = _flat_maps(entries)
    return {
        "data": data,
        "bands": [entry.band for entry in entries],
        "wcs": grid.wcs,
        "unit": unit,
        "variance": variance,
        "pixel_scale": None if grid.wcs is not None else pixel_of(flat[0], pixel_scale),
        "angular": angular,
        "window": window,
        "inputs": inputs,
    }


def _share_wcs(flat: list[Layer], count: int) -> None:
    """Let maps without a WCS take that of the others, where there is no doubt which."""
    bare = [layer for layer in flat if layer.wcs is None]
    if not bare:
        return
    for layer in flat:
        if layer.shape != bare[0].shape:
            raise InputError(
                f"the shapes disagree: {bare[0].label} is {bare[0].shape} and {layer.label} is "
                f"{layer.shape}; cut them to one grid, or give each a WCS"
            )
    grids = [FlatGrid(layer.wcs, layer.shape) for layer in flat if layer.wcs is not None]
    if not all(grids[0].matches(grid) for grid in grids) or (not grids and len(flat) < count):
        raise InputError(f"{bare[0].label}: it has no WCS to align it with the others; add one")
    for layer in bare if grids else ():
        layer.wcs = grids[0].wcs


def _convert_units(entries: list[_Entry], *, angular: bool, may_keep: bool) -> u.UnitBase:
    """Set each entry's factor, and return the stack's unit."""
    units = [entry.facts["unit"].value for entry in entries]
    if may_keep and units[0].kind == "arbitrary" and len(set(units)) == 1:
        return units[0].unit
    for entry, unit in zip(entries, units, strict=True):
        band = entry.band
        factor = unit.kelvin(band.ghz, band.beam.solid_angle.value if angular else np.nan)
        if np.isfinite(factor):
            entry.factor = factor
            continue
        if may_keep and len(entries) == 1 and unit.kind != "Rayleigh-Jeans":
            return unit.unit
        if unit.kind in ("other", "arbitrary"):
            remedy = "give --unit, such as K_CMB, mK_RJ, MJy/sr or Jy/beam"
        elif band.frequency is None:
            remedy = "give --frequencies or --instrument"
        elif band.ghz > MAX_GHZ:
            remedy = f"{band.ghz:g} GHz is past the limit of {MAX_GHZ:g}; check --frequencies"
        else:
            remedy = "the beam needs a size on the sky, so give a WCS or pixel_scale"
        raise InputError(
            f"{entry.layer.label}: its unit ({unit}) cannot be converted to CMB temperature; "
            + remedy
        )
    return u.K


def _allocate(entries: list[_Entry], shape: tuple[int, ...]) -> tuple[NDArray, NDArray | None]:
    dtype = np.result_type(np.float32, *(entry.layer.dtype for entry in entries))
    try:
        data = np.empty((len(entries), *shape), dtype)
        return data, np.empty_like(data) if any(e.layer.noise for e in entries) else None
    except MemoryError:
        raise InputError("the maps do not fit in memory; give fewer or coarser ones") from None


def _healpix_stack(entries: list[_Entry], inputs: tuple[str, ...]) -> dict[str, Any]:
    grids = []
    for entry in entries:
        with blaming(entry.layer.label):
            grids.append(entry.healpix_grid)
    nside, frame = min(grid.nside for grid in grids), mode(grid.frame for grid in grids)
    target = HealpixGrid(nside, mode(grid.nested for grid in grids if grid.nside == nside), frame)
    data, variance = _allocate(entries, (12 * nside**2,))
    for i, (entry, grid) in enumerate(zip(entries, grids, strict=True)):
        with blaming(entry.layer.label):
            if grid == target:
                noise = None if variance is None else variance[i]
                entry.layer.load_into(data[i], noise, entry.factor)
                continue
            values, noise = entry.layer.load(data.dtype, entry.factor)
            data[i] = move_healpix(values, grid, target)
            if variance is not None:
                averaged = (grid.nside / nside) ** 2
                variance[i] = 1 if noise is None else move_healpix(noise, grid, target) / averaged
        # Averaging turns the fine pixel window into the coarse one; only rotation adds to it.
        if grid.frame != frame:
            beam = entry.band.beam.smoothed(rotation_window(grid.nside).transfer)
            entry.band = replace(entry.band, beam=beam)
    bands = [entry.band for entry in entries]
    return {
        "data": data,
        "bands": bands,
        "frame": frame,
        "nested": target.nested,
        "variance": variance,
        "inputs": inputs,
    }


def _common_grid(entries: list[_Entry]) -> FlatGrid:
    """Return the coarsest flat grid; of equally coarse ones, that which most bands share."""
    grids = [FlatGrid(e.layer.wcs, e.layer.shape) for e in entries if not e.layer.is_healpix]
    if grids[0].wcs is None or all(grids[0].matches(grid) for grid in grids):
        return grids[0]
    sides = [grid.side for grid in grids]
    coarse = [grid for grid, side in zip(grids, sides, strict=True) if side > 0.95 * max(sides)]
    return max(coarse, key=lambda grid: sum(grid.matches(other) for other in coarse))


def _flat_maps(entries: list[_Entry]) -> tuple[NDArray, NDArray | None, FlatGrid, SamplingWindow]:
    target = _common_grid(entries)
    data, variance = _allocate(entries, target.shape)
    windows = []
    for i, entry in enumerate(entries):
        layer, grid = entry.layer, FlatGrid(entry.layer.wcs, entry.layer.shape)
        with blaming(layer.label):
            windows.append(SamplingWindow.from_header(layer.header))
            if target.wcs is None or (not layer.is_healpix and target.matches(grid)):
                layer.load_into(data[i], None if variance is None else variance[i], entry.factor)
                continue
            values, noise = layer.load(data.dtype, entry.factor)
            if layer.is_healpix:
                data[i], noise, windows[i] = project_healpix(
                    values, noise, entry.healpix_grid, target
                )
            else:
                data[i], noise, sigma = move_flat(values, noise, grid, target)
                if sigma:
                    blur = GaussianBeam(sigma * gaussian_sigma_to_fwhm * u.rad)
                    entry.band = replace(entry.band, beam=entry.band.beam.smoothed(blur.transfer))
            if np.isnan(data[i]).all():
                raise InputError("it has no sky in common with the other maps; give one field")
            if variance is not None:
                variance[i] = 1 if noise is None else noise
    if len(set(windows)) == 1:
        return data, variance, target, windows[0]
    # A stack has one window, so windows that differ become part of their bands' beams.
    for entry, window in zip(entries, windows, strict=True):
        if window != SamplingWindow():
            entry.band = replace(entry.band, beam=entry.band.beam.smoothed(window.transfer))
    return data, variance, target, SamplingWindow(min(window.ell_max for window in windows))
