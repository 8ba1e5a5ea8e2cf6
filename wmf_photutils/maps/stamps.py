"""The pixels around a position, and point sources drawn on them, for flat and HEALPix maps."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, TypeVar

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord
from astropy.table import Table
from numpy.typing import NDArray

from ..errors import InputError
from ..filters.radial import radial_profile
from ..instruments.beams import Beam
from ..tables.readers import read_positions
from .flat import MapStack
from .geometry import extra_blur, pixel_metrics, pixel_positions
from .healpix import HealpixStack
from .window import SamplingWindow

Stack = MapStack | HealpixStack
AnyStack = TypeVar("AnyStack", bound=Stack)


def locate(stack: Stack, positions: Any) -> NDArray:
    """Return a table's or a SkyCoord's positions as pixel (x, y), or for HEALPix as directions."""
    if isinstance(stack, MapStack) and stack.wcs is None:
        if not isinstance(positions, Table) or "x_centroid" not in positions.colnames:
            raise InputError("the maps have no WCS, so positions need x_centroid and y_centroid")
        return np.column_stack([positions["x_centroid"], positions["y_centroid"]]).astype(float)
    if not isinstance(positions, SkyCoord):
        table = read_positions(positions)
        positions = SkyCoord(table["ra"], table["dec"])
    positions = positions.reshape(-1)
    if isinstance(stack, MapStack):
        return pixel_positions(stack.wcs, positions)
    local = positions.transform_to(stack.frame).represent_as("unitspherical")
    return local.to_cartesian().xyz.value.T


def stamps(
    stack: Stack, places: NDArray, radius: float, samples: int = 1
) -> Iterator[tuple[NDArray, NDArray]]:
    """Yield the flat indices of the pixels within `radius` of each place, and their distances.

    `places` are as `locate` returns them, and distances are in radians. For HEALPix, `samples`
    gives the distances of that many points a side in each pixel.
    """
    if isinstance(stack, HealpixStack):
        import healpy

        for direction in places:
            pixels = healpy.query_disc(stack.nside, direction, radius, nest=stack.nested)
            points, nested = pixels, stack.nested
            if samples > 1:
                parents = pixels if nested else healpy.ring2nest(stack.nside, pixels)
                points, nested = (
                    (parents[:, None] * samples**2 + np.arange(samples**2)).ravel(),
                    True,
                )
            offsets = np.array(healpy.pix2vec(stack.nside * samples, points, nested)).T - direction
            yield pixels, 2 * np.arcsin(np.linalg.norm(offsets, axis=1) / 2)
        return
    ny, nx = stack.shape
    with np.errstate(invalid="ignore", divide="ignore"):
        metrics = pixel_metrics(stack, places)
    for (x, y), metric in zip(places, metrics, strict=True):
        if not (np.isfinite(metric).all() and metric[0, 0] * metric[1, 1] > 0):
            yield np.empty(0, int), np.empty(0)
            continue
        half_x, half_y = radius * np.linalg.norm(np.linalg.inv(metric), axis=1)
        columns = np.arange(*np.clip([np.ceil(x - half_x), x + half_x], 0, nx), dtype=float)
        rows = np.arange(*np.clip([np.ceil(y - half_y), y + half_y], 0, ny), dtype=float)[:, None]
        distance = np.hypot(*(row[0] * (columns - x) + row[1] * (rows - y) for row in metric))
        inside = distance < radius
        yield (rows * nx + columns).astype(int)[inside], distance[inside]


def window_of(stack: Stack) -> SamplingWindow:
    """Return the smoothing that a stack's pixels add to its beams."""
    if isinstance(stack, MapStack):
        return stack.window
    return SamplingWindow.of_healpix(stack.nside, averaged=stack.pixel_window)


def source_profile(beam: Beam, window: SamplingWindow) -> tuple[NDArray, NDArray]:
    """Return radii in radians and a point source's profile of unit integral, out to its rim."""
    fwhm = beam.fwhm.to_value(u.rad)
    width = np.linalg.norm([fwhm, window.pixel, window.along, window.across, 2.4 * window.blur])
    ell, radius = np.linspace(0, 16 / fwhm, 2048), width * np.linspace(0, 12**0.5, 700) ** 2
    profile = radial_profile(ell, beam.transfer(ell) * window.transfer(ell), radius)
    rim = np.flatnonzero(2 * np.pi * radius**2 * np.abs(profile) > 2e-4)[-1] + 1
    return radius[:rim], profile[:rim]


def blur_slope(radius: NDArray, profile: NDArray) -> NDArray:
    """Return a profile's change per unit variance of further smoothing: half its Laplacian."""
    area = radius**2
    return 2 * np.gradient(area * np.gradient(profile, area), area)


def add_sources(stack: Stack, places: NDArray, integrals: NDArray) -> NDArray:
    """Return a copy of the data with sources added; `integrals` (source, band) are in K sr."""
    data = np.array(stack.data, order="C")
    blurs = extra_blur(stack, places) if isinstance(stack, MapStack) else np.zeros(len(places))
    for values, band, column in zip(data, stack.bands, integrals.T, strict=True):
        samples = _samples_a_side(stack, band.beam)
        window = window_of(stack)
        radius, profile = source_profile(band.beam, replace(window, pixel=window.pixel / samples))
        near = stamps(stack, places, radius[-1], samples)
        change = blur_slope(radius, profile)
        for (pixels, distance), total, blur in zip(near, column, blurs, strict=True):
            seen = np.interp(distance, radius, profile + blur * change).reshape(
                len(pixels), samples**2
            )
            values.reshape(-1)[pixels] += total * seen.mean(axis=1)
    return data


def _samples_a_side(stack: Stack, beam: Beam) -> int:
    """Return how finely to sample each pixel: its own shape matters where the beam is small."""
    if isinstance(stack, MapStack) or not stack.pixel_window or stack.nside & (stack.nside - 1):
        return 1
    return 4 if beam.fwhm.to_value(u.rad) * stack.nside < 5 else 1


def is_calibrated(stack: Stack) -> bool:
    """Return whether the stack's values can be turned into Jy."""
    return stack.calibrated if isinstance(stack, MapStack) else stack.bands[0].frequency is not None


def require_calibration(stack: Stack, purpose: str) -> None:
    """Raise unless the stack's values can be turned into Jy."""
    if not is_calibrated(stack):
        raise InputError(
            f"{purpose} needs maps with a physical unit, frequencies, and beams given as angles"
        )
