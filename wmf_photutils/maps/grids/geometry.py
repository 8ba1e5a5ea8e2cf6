"""Pixel grids: where their pixels lie on the sky, and how large they are."""

from collections.abc import Iterator
from typing import Any, NamedTuple, Protocol

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord
from astropy.wcs import WCS
from numpy.typing import NDArray

from ...errors import InputError
from ...frames import convert, frame_of, same_frame
from ...memory import CHUNK, chunks
from ...readers.sky_wcs import SAME_PIXEL
from .window import SamplingWindow

# The pixels that are interpolated from HEALPix at once.
STRIP = CHUNK // 2
_AXIS_NAMES = {
    "galactic": ("GLON", "GLAT"),
    "icrs": ("RA--", "DEC-"),
    "barycentricmeanecliptic": ("ELON", "ELAT"),
}


class HealpixGrid(NamedTuple):
    """The pixels of a HEALPix map."""

    nside: int
    nested: bool
    frame: str


class WcsGrid(NamedTuple):
    """The pixels of a flat map, on the sky."""

    wcs: WCS
    shape: tuple[int, ...]

    @property
    def metric(self) -> NDArray:
        """The matrix that turns a step in pixels into radians on the sky, at the middle."""
        with np.errstate(invalid="ignore", divide="ignore"):
            metric = wcs_metrics(self.wcs, map_middle(self.shape))[0]
        if not metric[0, 0] * metric[1, 1] > 0:
            raise InputError("its WCS puts the middle of the map off the sky")
        return metric

    @property
    def side(self) -> u.Quantity:
        """The side of a square with the area of the central pixel."""
        return (np.sqrt(np.linalg.det(self.metric)) * u.rad).to(u.arcmin)

    def relative_areas(self) -> NDArray:
        """Return each pixel's solid angle over that of the central one; NaN off the sky."""
        areas, central = np.empty(self.shape), np.linalg.det(self.metric)
        for piece in chunks(areas.size, CHUNK // 8):
            y, x = np.unravel_index(np.arange(piece.start, piece.stop), self.shape)
            with np.errstate(invalid="ignore", divide="ignore"):
                metrics = wcs_metrics(self.wcs, np.column_stack([x, y]))
                areas.reshape(-1)[piece] = metrics[:, 0, 0] * metrics[:, 1, 1] / central
        return np.where(areas > 0, areas, np.nan)

    def strips(self) -> Iterator[tuple[slice, "WcsGrid"]]:
        """Yield the rows and the grids of parts of at most `STRIP` pixels, or of one row."""
        ny, nx = self.shape
        for rows in chunks(ny, max(STRIP // nx, 1)):
            yield rows, WcsGrid(self.wcs[rows, :], (rows.stop - rows.start, nx))

    def positions(self, x: NDArray, y: NDArray, frame: Any) -> tuple[NDArray, NDArray]:
        """Return the longitudes and latitudes in degrees of pixels (`x`, `y`), in `frame`."""
        lon, lat = self.wcs.all_pix2world(x, y, 0)
        own = frame_of(self.wcs)
        return (lon, lat) if same_frame(own, frame) else convert(lon, lat, own, frame)

    def pixels_in(self, other: "WcsGrid", x: NDArray, y: NDArray) -> tuple[NDArray, NDArray]:
        """Return where this grid's pixels (`x`, `y`) lie in the `other`."""
        return other.wcs.world_to_pixel_values(*self.positions(x, y, frame_of(other.wcs)))

    def matches(self, other: "WcsGrid") -> bool:
        """Return whether the two grids are the same, to rounding."""
        if self.shape != other.shape:
            return False
        plain = not (self.wcs.has_distortion or other.wcs.has_distortion)
        if self.wcs is other.wcs or (plain and self.wcs.wcs.compare(other.wcs.wcs)):
            return True
        y, x = np.meshgrid(*(np.linspace(0, n - 1, 5) for n in self.shape))
        there = np.array(self.pixels_in(other, x, y))
        return bool(np.all(np.abs(there - [x, y]) < SAME_PIXEL))


def centred_wcs(
    lon: float, lat: float, frame: str, pixel: float, shape: tuple[int, int], projection: str
) -> WCS:
    """Return a WCS with north up and east left. Angles are in degrees."""
    wcs = WCS(naxis=2)
    wcs.wcs.ctype = [f"{axis}-{projection}" for axis in _AXIS_NAMES[frame]]
    wcs.wcs.crval = [lon, lat]
    wcs.wcs.crpix = [(shape[1] + 1) / 2, (shape[0] + 1) / 2]
    wcs.wcs.cdelt = [-pixel, pixel]
    wcs.wcs.lonpole = 180
    wcs.wcs.set()
    wcs.array_shape = shape
    return wcs


def local_axes(lon: float, lat: float) -> NDArray:
    """Return unit vectors pointing west, north and outward at a position in degrees."""
    cos_lon, sin_lon = np.cos(np.radians(lon)), np.sin(np.radians(lon))
    cos_lat, sin_lat = np.cos(np.radians(lat)), np.sin(np.radians(lat))
    return np.array(
        [
            [sin_lon, -cos_lon, 0],
            [-sin_lat * cos_lon, -sin_lat * sin_lon, cos_lat],
            [cos_lat * cos_lon, cos_lat * sin_lon, sin_lat],
        ]
    )


class FlatMaps(Protocol):
    """What the geometry needs of a `MapStack`."""

    wcs: WCS | None
    pixel_scale: u.Quantity | None
    window: SamplingWindow

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of one map, (ny, nx)."""


def unit_vectors(lon: NDArray, lat: NDArray) -> NDArray:
    """Return directions (..., 3) for longitudes and latitudes in degrees."""
    lon, lat = np.radians(lon), np.radians(lat)
    return np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], axis=-1)


def longitude_latitude(vectors: NDArray) -> tuple[NDArray, NDArray]:
    """Return the longitudes and latitudes, in radians, of directions (..., 3) of any length."""
    x, y, z = np.moveaxis(vectors, -1, 0)
    return np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))


def map_middle(shape: tuple[int, ...]) -> NDArray:
    """Return the middle of a map of `shape` as a list of one position (x, y)."""
    return (np.array([shape[::-1]]) - 1) / 2


def sky_positions(wcs: WCS, positions: NDArray) -> SkyCoord:
    """Return the sky coordinates of pixel `positions`, rows of (x, y)."""
    lon, lat = wcs.pixel_to_world_values(*positions.T)
    return SkyCoord(lon * u.deg, lat * u.deg, frame=frame_of(wcs))


def pixel_positions(wcs: WCS, coordinates: SkyCoord) -> NDArray:
    """Return rows of (x, y) for sky coordinates; NaN where the projection has none."""
    local = coordinates.transform_to(frame_of(wcs)).spherical
    return np.column_stack(wcs.world_to_pixel_values(local.lon.deg, local.lat.deg))


def pixel_metrics(stack: FlatMaps, positions: NDArray) -> NDArray:
    """Return for each (x, y) the matrix that turns a step in pixels into radians on the sky."""
    if stack.wcs is None:
        side = u.Quantity(stack.pixel_scale).to_value(u.rad)
        return np.tile(np.eye(2) * side, (len(positions), 1, 1))
    return wcs_metrics(stack.wcs, positions)


def wcs_metrics(wcs: WCS, positions: NDArray) -> NDArray:
    """Return `pixel_metrics` for the pixels of a WCS."""
    tangents = _tangents(wcs, positions)
    # The triangular factor of their QR decomposition: the first axis lies along the map's x.
    along = np.linalg.norm(tangents[:, 0], axis=1)
    skew = np.sum(tangents[:, 0] * tangents[:, 1], axis=1) / along
    across = np.sqrt(np.sum(tangents[:, 1] ** 2, axis=1) - skew**2)
    return np.stack([along, skew, 0 * along, across], axis=1).reshape(-1, 2, 2)


def north_east(stack: FlatMaps, positions: NDArray) -> NDArray:
    """Return for each (x, y) the matrix that turns a step (dx, dy) into radians (east, north).

    The directions are those of the map's own frame. Without a WCS, north is +y and east is −x.
    """
    if stack.wcs is None:
        return np.diag([-1.0, 1.0]) @ pixel_metrics(stack, positions)
    return wcs_north_east(stack.wcs, positions)


def wcs_north_east(wcs: WCS, positions: NDArray) -> NDArray:
    """Return `north_east` for the pixels of a WCS."""
    axes = east_and_north(*wcs.pixel_to_world_values(*positions.T))
    return axes @ _tangents(wcs, positions).transpose(0, 2, 1)


def pixel_directions(wcs: WCS, positions: NDArray, angles: NDArray) -> NDArray:
    """Return unit steps (dx, dy) at pixel `positions`, for degrees from ICRS north through east."""
    where = sky_positions(wcs, positions)
    ahead = where.icrs.directional_offset_by(angles * u.deg, 1 * u.arcsec)
    local = where.position_angle(ahead.transform_to(where.frame)).rad
    east_north = np.column_stack([np.sin(local), np.cos(local)])
    steps = np.linalg.solve(wcs_north_east(wcs, positions), east_north[:, :, None])[:, :, 0]
    return steps / np.linalg.norm(steps, axis=1, keepdims=True)


def east_and_north(lon: NDArray, lat: NDArray) -> NDArray:
    """Return the directions (n, 2, 3) of east and north at longitudes and latitudes in degrees."""
    return np.stack([unit_vectors(lon + 90, 0 * lat), unit_vectors(lon, lat + 90)], axis=1)


def _tangents(wcs: WCS, positions: NDArray) -> NDArray:
    """Return the change of direction (n, 2, 3) for a step of one pixel in x and in y."""
    steps = np.array([[[0.5, 0], [0, 0.5]], [[-0.5, 0], [0, -0.5]]])
    ends = positions[:, None, None, :] + steps
    vectors = unit_vectors(*wcs.pixel_to_world_values(ends[..., 0], ends[..., 1]))
    return vectors[:, 0] - vectors[:, 1]


def extra_blur(stack: FlatMaps, positions: NDArray) -> NDArray:
    """Return the covariance in rad² by which the window at each (x, y) exceeds the mean one.

    Its axes are those of `pixel_metrics`.
    """
    if stack.wcs is None or not stack.window.nside:
        return np.zeros((len(positions), 2, 2))
    excess = stack.window.excess(*np.radians(stack.wcs.pixel_to_world_values(*positions.T)))
    axes, steps = np.linalg.qr(_tangents(stack.wcs, positions).swapaxes(1, 2))
    axes *= np.sign(np.diagonal(steps, axis1=1, axis2=2))[:, None]
    return axes.swapaxes(1, 2) @ excess @ axes


def central_metric(stack: FlatMaps) -> NDArray:
    """Return `pixel_metrics` at the middle of the map."""
    return pixel_metrics(stack, map_middle(stack.shape))[0]


def pixel_side(stack: FlatMaps) -> float:
    """Return the side in radians of a square with the area of the central pixel."""
    return float(np.sqrt(np.linalg.det(central_metric(stack))))


def distortion(stack: FlatMaps) -> float:
    """Return the largest relative change of scale between the map's middle and its rim."""
    ny, nx = stack.shape
    rim = np.array([(x, y) for x in (0, nx / 2, nx - 1) for y in (0, ny / 2, ny - 1)], float)
    metrics = pixel_metrics(stack, rim)
    if not np.isfinite(metrics).all() or np.any(np.linalg.det(metrics) <= 0):
        return np.inf
    scales = np.linalg.svd(metrics @ np.linalg.inv(central_metric(stack)), compute_uv=False)
    return float(np.abs(scales - 1).max())
