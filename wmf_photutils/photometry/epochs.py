"""`EpochFields`: the sky around the sources in every epoch, on shared grids and kept on disk."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import astropy.units as u
import numpy as np
from astropy.table import QTable
from numpy.typing import NDArray
from scipy import fft

from ..errors import InputError
from ..filters.resampling import fill_holes
from ..instruments.bands import Band
from ..maps.flat import MapStack
from ..maps.grids.geometry import WcsGrid, central_metric, pixel_side, unit_vectors
from ..maps.grids.regrid import flat_to_flat
from ..maps.grids.window import SamplingWindow
from ..maps.healpix import HealpixStack
from ..maps.positions import locate
from ..maps.stacks import Stack, same_grid, window_of
from ..maps.tiling.patches import HealpixPatch
from ..maps.tiling.tiles import Tiling
from .fluxes import flux_tiling, tile_targets

# Quintic splines and the smoothing before them reach this many pixels.
_SPLINE_REACH = 8
# Pixels of side p lower a fitted flux by (p²/12) / 2σ² = 0.23 (p/FWHM)². Where grids differ, their
# pixels' shapes and the interpolation leave up to about half of that unmatched.
_UNMATCHED_PIXEL = 0.1
# One band's beam may be wider than in the epoch with the widest beams. Its modes are then
# amplified, by at most this factor.
_MOST_SHARPENING = 2.0
# Two epochs are compared on so many pixels, and are copies if they agree to this much of the rms.
_SAMPLE_SIZE, _IDENTICAL = 1000, 1e-5
_SAME_FREQUENCY = 0.01


class _Stored(NamedTuple):
    """One epoch's maps of a field: their file, their response, and a few of their values."""

    epoch: int
    path: Path
    bands: Sequence[Band]
    window: SamplingWindow
    sample: NDArray


@dataclass
class EpochField:
    """A tile of the first epoch that covers some sources, and every epoch's maps on its pixels.

    Attributes
    ----------
    rows, own, pixels
        The sources in the field, which of them it measures, and their positions (x, y).
    blank
        The field, with no values.
    resampled_pixel
        The largest pixel in radians, if the epochs' grids differ, or else 0.
    """

    rows: NDArray
    own: NDArray
    pixels: NDArray
    blank: MapStack
    stored: list[_Stored] = field(default_factory=list)
    resampled_pixel: float = 0.0

    @property
    def resampling_error(self) -> NDArray:
        """The fraction of each band's flux by which unlike grids may differ."""
        fwhm = np.array([band.beam.fwhm.to_value(u.rad) for band in self.blank.bands])
        return _UNMATCHED_PIXEL * (self.resampled_pixel / fwhm) ** 2

    def maps(self) -> Iterator[tuple[int, MapStack]]:
        """Yield each epoch's number and maps, all smoothed to the widest response."""
        ell = np.linspace(0, np.sqrt(2) * np.pi / _steps(self.blank).min(), 512)
        transfers = [
            np.array([band.beam.transfer(ell) for band in one.bands]) * one.window.transfer(ell)
            for one in self.stored
        ]
        widest = int(np.argmin([np.sum(one**2) for one in transfers]))
        reference = self.stored[widest]
        blank = replace(self.blank, bands=reference.bands, window=reference.window)
        for one, transfer in zip(self.stored, transfers, strict=True):
            with np.load(one.path) as arrays:
                data, variance = arrays["data"], arrays.get("variance")
            if not np.array_equal(transfer, transfers[widest]):
                ratio = transfers[widest] / np.maximum(transfer, 1e-12)
                data = _filtered(data, _steps(self.blank), ell, np.clip(ratio, 0, _MOST_SHARPENING))
            yield one.epoch, replace(blank, data=data, variance=variance)


class _Origin(NamedTuple):
    """The tiles of an epoch that was the first to cover some sources, and the fields among them."""

    blank: Stack
    cells: Any
    fields: dict[int, EpochField]


class EpochFields:
    """Takes the epochs one at a time, and keeps their maps of a `table`'s rows in a `folder`."""

    def __init__(self, first: Stack, table: QTable, folder: Path) -> None:
        self._first, self._table, self._folder = first, table, folder
        self._origins: list[_Origin] = []
        self._uncovered = np.ones(len(table), bool)
        self._n_files = 0

    def __iter__(self) -> Iterator[EpochField]:
        return (one for origin in self._origins for one in origin.fields.values())

    def add(self, epoch: int, stack: Stack) -> None:
        """Store an epoch's maps of every field, and of new ones for the sources that had none."""
        _check_alike(stack, self._first)
        tiling = flux_tiling(stack)
        own_cells = tiling.cells
        for origin in self._origins:
            alike = same_grid(stack, origin.blank)
            tiling.cells = origin.cells if alike else own_cells
            for index, one in origin.fields.items():
                piece = tiling.patch(index).field() if alike else _piece_around(stack, one.blank)
                if not alike:
                    pixels = (one.resampled_pixel, _pixel(stack), _pixel(origin.blank))
                    one.resampled_pixel = max(pixels)
                if piece is not None:
                    self._store(epoch, one, _on_grid_of(one.blank, piece))
        tiling.cells = own_cells
        if self._uncovered.any():
            self._add_fields(epoch, stack, tiling)

    def _add_fields(self, epoch: int, stack: Stack, tiling: Tiling) -> None:
        positions, wanted = locate(stack, self._table), self._uncovered.copy()
        if isinstance(stack, MapStack):
            far_corner = np.array(stack.shape[::-1]) - 0.5
            wanted &= np.all((positions >= -0.5) & (positions <= far_corner), axis=1)
        self._uncovered &= ~wanted
        fields = {}
        for tile in tile_targets(tiling, positions, wanted):
            maps = tile.patch.field()
            fields[tile.index] = EpochField(tile.rows, tile.own, tile.pixels, without_values(maps))
            self._store(epoch, fields[tile.index], maps)
        if fields:
            self._origins.append(_Origin(without_values(stack), tiling.cells, fields))

    def _store(self, epoch: int, target: EpochField, maps: MapStack) -> None:
        if maps.holes.all():
            return
        values = maps.data.reshape(len(maps), -1)
        _refuse_constant(values[:, ~maps.holes.ravel()], maps.bands)
        sample = values[:, np.linspace(0, values.shape[1] - 1, _SAMPLE_SIZE).astype(int)]
        for earlier in target.stored:
            if repeated := _identical_bands(sample, earlier.sample):
                raise InputError(
                    f"its map of band {maps.bands[repeated[0]].name} is that of epoch "
                    f"{earlier.epoch + 1} again; give each epoch once"
                )
        self._n_files += 1
        path = self._folder / f"{self._n_files}.npz"
        noise = {} if maps.variance is None else {"variance": maps.variance}
        np.savez(path, data=maps.data, **noise)  # type: ignore[arg-type]
        target.stored.append(_Stored(epoch, path, maps.bands, maps.window, sample))


def without_values(stack: Any) -> Any:
    """Return a stack with the same grid and bands, which holds no memory."""
    return replace(stack, data=np.broadcast_to(np.float32(0), stack.data.shape), variance=None)


def _check_alike(stack: Stack, first: Stack) -> None:
    """Raise unless the same sky would look the same in two epochs, but for round beams."""

    def in_words(bands: Sequence[Band]) -> str:
        return ", ".join(f"{band.name} ({band.ghz:.4g} GHz)" for band in bands)

    pairs = list(zip(stack.bands, first.bands, strict=False))
    if len(stack.bands) != len(first.bands) or any(
        abs(one.ghz / other.ghz - 1) > _SAME_FREQUENCY for one, other in pairs
    ):
        raise InputError(
            f"its bands are {in_words(stack.bands)}, but those of epoch 1 are "
            f"{in_words(first.bands)}; give every epoch the same bands"
        )
    for one, other in pairs:
        for key in ("filtering", "axis_ratio", "position_angle_deg"):
            if one.describe().get(key) != other.describe().get(key):
                raise InputError(
                    f"its band {one.name} has another {key} than in epoch 1, so the sky would not "
                    "cancel; give every epoch the same filtering and ellipse of the beam"
                )
    bare = [isinstance(one, MapStack) and one.wcs is None for one in (stack, first)]
    if any(bare) and not same_grid(stack, first):
        raise InputError("it is on another grid than epoch 1, and one has no WCS; give each a WCS")


def _refuse_constant(observed: NDArray, bands: Sequence[Band]) -> None:
    """Raise if a band has one value in all of a field's pixels, which would pass for no noise."""
    for band, values in zip(bands, observed, strict=True):
        if len(values) > 1 and values.min() == values.max():
            raise InputError(
                f"its map of band {band.name} is {values[0]:zg} everywhere around some sources, so "
                "it holds no data there; leave the epoch out, or set its unobserved pixels to NaN"
            )


def _identical_bands(sample: NDArray, other: NDArray) -> list[int]:
    both = np.isfinite(sample + other).all(axis=0)
    if both.sum() < 3:
        return []
    apart = np.median(np.abs(sample - other)[:, both], axis=1)
    return np.flatnonzero(apart < _IDENTICAL * sample[:, both].std(axis=1)).tolist()


def _pixel(stack: Stack) -> float:
    """Return the side in radians of the pixels that a stack was made on."""
    own = pixel_side(stack) if isinstance(stack, MapStack) else np.sqrt(np.pi / 3) / stack.nside
    return float(max(own, window_of(stack).pixel))


def _steps(maps: MapStack) -> NDArray:
    """Return the sides of the pixels along y and x, in radians."""
    return np.linalg.norm(central_metric(maps), axis=0)[::-1]


def _piece_around(stack: Stack, target: MapStack) -> MapStack | None:
    """Return flat maps of the part of a stack that lies under `target`, if any does."""
    grid = WcsGrid(target.wcs, target.shape)
    y, x = (axis.ravel() for axis in np.meshgrid(*(np.linspace(0, n - 1, 33) for n in grid.shape)))
    if isinstance(stack, HealpixStack):
        lon, lat = grid.positions(x, y, stack.frame)
        centre = float(lon[len(lon) // 2]), float(lat[len(lat) // 2])
        outline = unit_vectors(lon, lat)[np.isfinite(lon + lat)]
        margin, finest = _SPLINE_REACH * _pixel(stack), np.pi / _steps(target).min()
        return HealpixPatch.cut(stack, centre, outline, margin, finest).field()
    there = np.array(grid.pixels_in(WcsGrid(stack.wcs, stack.shape), x, y))[::-1]
    there = there[:, np.isfinite(there).all(axis=0)]
    if not there.size:
        return None
    reach = _SPLINE_REACH * max(pixel_side(target) / pixel_side(stack), 1)
    low = np.clip(there.min(axis=1) - reach, 0, stack.shape).astype(int)
    high = np.clip(there.max(axis=1) + reach, 0, stack.shape).astype(int)
    return stack[low[0] : high[0], low[1] : high[1]] if np.all(high - low > 1) else None


def _on_grid_of(target: MapStack, maps: MapStack) -> MapStack:
    """Return `maps` on the pixels of `target`, with beams that hold any smoothing by the move."""
    if same_grid(target, maps):
        return maps
    old, new = (WcsGrid(one.wcs, one.shape) for one in (maps, target))
    noise = [None] * len(maps) if maps.variance is None else maps.variance
    moved = [flat_to_flat(*pair, old, new) for pair in zip(maps.data, noise, strict=True)]
    data, variance, transfers = zip(*moved, strict=True)
    bands = [
        band if transfer is None else replace(band, beam=band.beam.smoothed(transfer))
        for band, transfer in zip(maps.bands, transfers, strict=True)
    ]
    return replace(
        target,
        data=np.array(data),
        variance=None if maps.variance is None else np.array(variance),
        bands=bands,
        window=replace(maps.window, nside=0),
    )


def _filtered(data: NDArray, steps: NDArray, ell: NDArray, transfers: NDArray) -> NDArray:
    """Return maps times a function of the multipole. Mirroring them keeps their edges smooth."""
    holes = ~np.isfinite(data).all(axis=0)
    filled = fill_holes(data, holes, 2) if holes.any() else data
    along_y, along_x = (
        np.pi * np.arange(n) / (n * step) for n, step in zip(holes.shape, steps, strict=True)
    )
    multipoles = np.hypot(along_y[:, None], along_x)
    modes = fft.dctn(filled, axes=(1, 2))
    modes *= [np.interp(multipoles, ell, transfer) for transfer in transfers]
    return np.where(holes, np.nan, fft.idctn(modes, axes=(1, 2)))
