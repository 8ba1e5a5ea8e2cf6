"""Choose one grid for several bands, and bring each band and its beam onto it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from math import isqrt
from statistics import mode
from typing import Any

import astropy.units as u
import numpy as np
from numpy.typing import NDArray

from ..errors import InputError, blaming, option, option_set_to
from ..frames import at_j2000, frame_of, same_frame
from ..instruments.bands import Band
from ..memory import blank_maps
from ..readers.layers import Layer
from ..readers.metadata import InstrumentBeam, Metadata
from ..readers.options import MapOptions
from .grids.geometry import HealpixGrid, WcsGrid
from .grids.regrid import (
    flat_to_flat,
    healpix_to_flat,
    healpix_to_healpix,
    in_frame_of,
    interpolated_window,
    refinement_transfer,
    rotation_window,
)
from .grids.window import SamplingWindow

# With this many pixels to its FWHM, a Gaussian beam has 0.04 % of its power beyond Nyquist's limit.
_PIXELS_TO_A_BEAM = 3
# Pixels, or beams, that differ by less than this factor are equally fine.
_SAME_SIZE = 1.05
# Interpolation alone costs a rim of one pixel, so less than this fraction is not worth a warning.
_NOTABLE_LOSS = 0.1


@dataclass
class BandMap:
    """One band's map on its way into a stack. `factor` takes it to the stack's unit."""

    layer: Layer
    given: MapOptions
    metadata: Metadata
    band: Band
    factor: float = 1.0
    #: Whether `factor` holds for the central pixel only, as for a flat map in Jy/pixel.
    per_pixel: bool = False

    @property
    def healpix_grid(self) -> HealpixGrid:
        """The grid of a HEALPix layer."""
        frame, ordering = self.metadata.frame, self.metadata.ordering
        assert frame is not None
        assert ordering is not None
        nside, nested = isqrt(self.layer.shape[0] // 12), ordering.value == "NESTED"
        if nested and nside & (nside - 1):
            ring = option_set_to("ordering", "ring")
            raise InputError(f"a NESTED map cannot have Nside {nside}; give {ring}")
        return HealpixGrid(nside, nested, frame.value)

    @property
    def flat_grid(self) -> WcsGrid:
        """The grid of a flat layer."""
        return WcsGrid(self.layer.wcs, self.layer.shape)

    def load_into(self, data: NDArray, variance: NDArray | None) -> None:
        """Write the map in the stack's unit into `data`, and its variance into `variance`."""
        self.layer.load_into(data, variance, self.factor, keep_zeros=self.given.keep_zeros)
        if self.per_pixel:
            areas = self.flat_grid.relative_areas()
            data /= areas
            if variance is not None and self.layer.noise:
                variance /= areas**2

    def load(self, dtype: np.dtype) -> tuple[NDArray, NDArray | None]:
        """Return the map in the stack's unit on its own grid, and its variance if it has one."""
        data = np.empty(self.layer.shape, dtype)
        variance = np.empty_like(data) if self.layer.noise else None
        self.load_into(data, variance)
        return data, variance

    def smooth_beam(self, transfer: Callable[[NDArray], NDArray]) -> None:
        """Make a further smoothing of the map part of its beam."""
        self.band = replace(self.band, beam=self.band.beam.smoothed(transfer))


def allocate(layers: Sequence[Layer], shape: tuple[int, ...]) -> tuple[NDArray, NDArray | None]:
    """Return arrays for the layers on a grid of `shape`, and for their variances if any has one."""
    dtype = np.result_type(np.float32, *(layer.dtype for layer in layers))
    has_noise = any(layer.noise for layer in layers)
    # Only flat maps are read strip by strip, and those in memory are there already.
    may_use_disk = len(shape) == 2 and all(layer.path for layer in layers)
    arrays = blank_maps((len(layers), *shape), dtype, 1 + has_noise, may_use_disk=may_use_disk)
    return arrays[0], arrays[1] if has_noise else None


def _coarsest_useful(band_maps: Sequence[BandMap], sides: Sequence[float]) -> list[int]:
    """Return which of the bands' own grids are the coarsest that cost no band its resolution.

    `sides` are those of each band's pixels, in radians. A grid is fine enough for a band if it
    samples its beam well, or is the own grid of a band with that beam.
    """
    beams = [band_map.band.beam for band_map in band_maps]
    minor = np.array([beam.fwhm.to_value(u.rad) / np.sqrt(beam.axis_ratio) for beam in beams])
    alike = np.abs(np.log(minor / minor[:, None])) < np.log(_SAME_SIZE)
    enough = np.maximum(np.max(alike * sides, axis=1), minor / _PIXELS_TO_A_BEAM)
    limit = _SAME_SIZE * enough.min()
    best = max(side for side in sides if side <= limit)
    return [i for i, side in enumerate(sides) if best / _SAME_SIZE < side <= best]


def healpix_maps(band_maps: list[BandMap]) -> dict[str, Any]:
    """Return the data, variance, frame and ordering of HEALPix bands on one grid."""
    grids = []
    for band_map in band_maps:
        with blaming(band_map.layer.label):
            grids.append(band_map.healpix_grid)
    best = [grids[i] for i in _coarsest_useful(band_maps, [1 / grid.nside for grid in grids])]
    frame = mode(at_j2000(grid.frame) for grid in grids)
    target = HealpixGrid(best[0].nside, mode(grid.nested for grid in best), frame)
    point_sampled = [one.layer.label for one in band_maps if not one.layer.has_pixel_window]
    alike = len(point_sampled) == len(band_maps) and all(grid == target for grid in grids)
    if point_sampled and not alike:
        raise InputError(
            f"{point_sampled[0]}: it was written from a stack with pixel_window=False; read it "
            "only with other such maps on the same grid"
        )
    data, variance = allocate([band_map.layer for band_map in band_maps], (12 * target.nside**2,))
    for i, (band_map, grid) in enumerate(zip(band_maps, grids, strict=True)):
        noise = None if variance is None else variance[i]
        with blaming(band_map.layer.label):
            if grid == target:
                band_map.load_into(data[i], noise)
            else:
                _move_healpix_band(band_map, grid, target, data[i], noise)
    return {
        "data": data,
        "variance": variance,
        "frame": frame,
        "nested": target.nested,
        "pixel_window": not point_sampled,
    }


def _move_healpix_band(
    band_map: BandMap,
    grid: HealpixGrid,
    target: HealpixGrid,
    data: NDArray,
    variance: NDArray | None,
) -> None:
    if grid.frame != target.frame:
        if band_map.band.beam.axis_ratio != 1:
            raise InputError(
                f"its beam is elliptical, and would have no one position angle in {target.frame}; "
                f"give maps in one frame, or a round beam with {option('fwhm')}"
            )
        band_map.smooth_beam(rotation_window(grid.nside).transfer)
    # Averaging needs nothing: it turns the fine pixel window into the coarse one.
    if grid.nside < target.nside:
        band_map.smooth_beam(partial(refinement_transfer, grid.nside, target.nside))
    values, noise = band_map.load(data.dtype)
    healpix_to_healpix(values, grid, target, data)
    if variance is not None and noise is not None:
        healpix_to_healpix(noise, grid, target, variance)
        # The variance of a mean over a pixel goes as the inverse of its area.
        variance *= (target.nside / grid.nside) ** 2
    elif variance is not None:
        variance[...] = 1


def _flat_target(band_maps: list[BandMap]) -> WcsGrid:
    """Return the coarsest useful grid; of equally coarse ones, that which most bands share."""
    flat = [band_map for band_map in band_maps if not band_map.layer.is_healpix]
    grids = [band_map.flat_grid for band_map in flat]
    if grids[0].wcs is None or all(grids[0].matches(grid) for grid in grids):
        return grids[0]
    best = [grids[i] for i in _coarsest_useful(flat, [grid.side.to_value(u.rad) for grid in grids])]
    return max(best, key=lambda grid: sum(grid.matches(other) for other in best))


def flat_maps(band_maps: list[BandMap]) -> dict[str, Any]:
    """Return the data, variance, WCS and window of bands on one flat grid."""
    target = _flat_target(band_maps)
    data, variance = allocate([band_map.layer for band_map in band_maps], target.shape)
    windows, moved_areas = [], {}
    for i, band_map in enumerate(band_maps):
        with blaming(band_map.layer.label):
            if band_map.layer.is_healpix:
                grid = band_map.healpix_grid
                values, noise = band_map.load(data.dtype)
                flat = healpix_to_flat([values] if noise is None else [values, noise], grid, target)
                data[i], noise = flat[0], None if noise is None else flat[1]
                averaged = band_map.layer.has_pixel_window
                windows.append(
                    interpolated_window(grid.nside, grid.frame, target, averaged=averaged)
                )
                band_map.band = in_frame_of(target, band_map.band, grid.frame)
            elif target.wcs is None or target.matches(band_map.flat_grid):
                band_map.load_into(data[i], None if variance is None else variance[i])
                windows.append(own_window(band_map.layer, band_map.given, band_map.metadata))
                continue
            else:
                data[i], noise, window, moved_areas[i] = _move_flat_band(
                    band_map, target, data.dtype
                )
                windows.append(window)
            if np.isnan(data[i]).all():
                raise InputError("it has no sky in common with the other maps; give one field")
            if variance is not None:
                variance[i] = 1 if noise is None else noise
    if moved_areas:
        _warn_of_lost_area(band_maps, data, moved_areas)
    window = _one_window(band_maps, windows)
    return {"data": data, "variance": variance, "wcs": target.wcs, "window": window}


def _move_flat_band(
    band_map: BandMap, target: WcsGrid, dtype: np.dtype
) -> tuple[NDArray, NDArray | None, SamplingWindow, float]:
    """Return a band's map, variance and window on `target`, and its own area in those pixels."""
    grid, window = band_map.flat_grid, own_window(band_map.layer, band_map.given, band_map.metadata)
    values, noise = band_map.load(dtype)
    area = np.count_nonzero(~np.isnan(values)) * float(grid.side / target.side) ** 2
    values, noise, transfer = flat_to_flat(values, noise, grid, target)
    if transfer is not None:
        band_map.smooth_beam(transfer)
    if not same_frame(frame_of(grid.wcs), frame_of(target.wcs)):
        band_map.band = in_frame_of(target, band_map.band, frame_of(grid.wcs))
        window = replace(window, nside=0)
    return values, noise, window, area


def is_binned(layer: Layer, given: MapOptions, metadata: Metadata) -> bool:
    """Return whether a flat layer has the beam of an instrument whose beams leave out the pixel."""
    instrument = metadata.instrument
    preset = isinstance(metadata.beam, InstrumentBeam) and instrument and instrument.value.binned
    # Our own maps say for themselves what their pixels do.
    return bool(preset and not given.parent_nside and not {"BAND", "WMFLMAX"} & layer.header.keys())


def own_window(layer: Layer, given: MapOptions, metadata: Metadata) -> SamplingWindow:
    """Return the window of a flat layer: from its stated parent, or else from its cards."""
    if layer.wcs is not None and is_binned(layer, given, metadata):
        return SamplingWindow(pixel=float(WcsGrid(layer.wcs, layer.shape).side.to_value(u.rad)))
    if given.parent_nside is None:
        return SamplingWindow.from_header(layer.header)
    if layer.wcs is None:
        raise InputError(f"{option('parent_nside')} needs maps with a celestial WCS; add one")
    frame = metadata.parent.value if metadata.parent else None
    if frame is None and frame_of(layer.wcs).name == "galactic":
        frame = "galactic"
    if frame is None:
        layer.warn(
            "the frame of its HEALPix parent is unknown, so the mean window of the whole sky is "
            f"used, which can put fluxes a few per cent off; give {option('frame')}"
        )
    grid, nearest = WcsGrid(layer.wcs, layer.shape), given.interpolation == "nearest"
    return interpolated_window(given.parent_nside, frame, grid, nearest=nearest)


def _one_window(band_maps: list[BandMap], windows: list[SamplingWindow]) -> SamplingWindow:
    """Return the stack's window. Windows that differ become part of their bands' beams."""
    if len(set(windows)) == 1:
        return windows[0]
    for band_map, window in zip(band_maps, windows, strict=True):
        if window != SamplingWindow():
            band_map.smooth_beam(window.limited_transfer)
    return SamplingWindow(max(window.ell_max for window in windows))


def _warn_of_lost_area(
    band_maps: list[BandMap], data: NDArray, moved_areas: dict[int, float]
) -> None:
    observed = ~np.isnan(data)
    areas = {
        i: moved_areas.get(i, np.count_nonzero(observed[i]))
        for i, band_map in enumerate(band_maps)
        if not band_map.layer.is_healpix
    }
    widest = max(areas, key=areas.__getitem__)
    lost = 1 - np.count_nonzero(observed.all(axis=0)) / areas[widest]
    if lost > _NOTABLE_LOSS:
        band_maps[widest].layer.warn(
            f"{100 * lost:.0f} % of its area is lost, since only the sky that every band covers is "
            "searched; to search the rest, leave out the bands that cover less"
        )
