"""The beam's outline and the stick of polarisation at each source, on the sky or in pixels."""

from collections.abc import Mapping
from typing import Any

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord
from astropy.wcs import WCS
from numpy.typing import NDArray
from regions import (
    CirclePixelRegion,
    CircleSkyRegion,
    EllipsePixelRegion,
    EllipseSkyRegion,
    LinePixelRegion,
    LineSkyRegion,
    PixCoord,
    Region,
)

from ..errors import InputError
from ..frames import frame_of
from ..maps.grids.geometry import pixel_directions, wcs_north_east


def widest_beam(meta: Mapping[str, Any]) -> Mapping[str, Any]:
    """Return what a table records of its widest beam, if anything."""
    return max(meta.get("bands") or [{}], key=lambda band: band.get("fwhm_arcmin") or 0)


def outlines(
    centers: PixCoord | SkyCoord, size: Any, beam: Mapping[str, Any], meta: Mapping[str, Any]
) -> list[Region]:
    """Return circles of radius `size`, or ellipses of their area if `beam` is elliptical."""
    in_pixels, ratio = isinstance(centers, PixCoord), beam.get("axis_ratio", 1)
    if ratio == 1:
        circle = CirclePixelRegion if in_pixels else CircleSkyRegion
        return [circle(center, size) for center in centers]
    wcs = WCS(dict(meta["wcs"])) if meta.get("wcs") else None
    position_angle = beam["position_angle_deg"] * u.deg
    if in_pixels:
        angles = _pixel_angles(np.column_stack(centers.xy), position_angle, wcs)
    else:
        frame = frame_of(wcs) if wcs else meta.get("frame") or centers.frame
        angles = _sky_angles(centers, position_angle, frame)
    ellipse = EllipsePixelRegion if in_pixels else EllipseSkyRegion
    major, minor = 2 * size * ratio**0.5, 2 * size / ratio**0.5
    return [
        ellipse(center, major, minor, angle)
        for center, angle in zip(centers, angles % (180 * u.deg), strict=True)
    ]


def sticks(
    centers: PixCoord | SkyCoord, half: Any, angles: NDArray, meta: Mapping[str, Any]
) -> list[Region]:
    """Return lines that reach `half` each way, at position angles in degrees from ICRS north."""
    if isinstance(centers, SkyCoord):
        ends = (centers.icrs.directional_offset_by((angles + x) * u.deg, half) for x in (0, 180))
        return list(map(LineSkyRegion, *ends))
    if not meta.get("wcs"):
        raise InputError("sticks in pixels need the maps' WCS, which the table does not record")
    positions = np.column_stack(centers.xy)
    steps = half * pixel_directions(WCS(dict(meta["wcs"])), positions, angles)
    starts, ends = PixCoord(*(positions + steps).T), PixCoord(*(positions - steps).T)
    return list(map(LinePixelRegion, starts, ends))


def with_equatorial_ellipses(regions: list[Region]) -> list[Region]:
    """Return the regions with their ellipses in ICRS.

    Aladin reads every angle as equatorial, and `regions` changes the frame of a centre without
    turning the ellipse.
    """
    regions = list(regions)
    rows = [
        row
        for row, region in enumerate(regions)
        if isinstance(region, EllipseSkyRegion) and region.center.frame.name == "galactic"
    ]
    if not rows:
        return regions
    centers = SkyCoord([regions[row].center for row in rows]).icrs
    position_angles = u.Quantity([regions[row].angle for row in rows]) - 90 * u.deg
    angles = _sky_angles(centers, position_angles, "galactic") % (180 * u.deg)
    for row, center, angle in zip(rows, centers, angles, strict=True):
        regions[row] = regions[row].copy(center=center, angle=angle)
    return regions


def _pixel_angles(positions: NDArray, position_angle: u.Quantity, wcs: WCS | None) -> u.Quantity:
    """Return the angles from +x toward +y of a direction on the sky."""
    if wcs is None:
        return np.full(len(positions), 90) * u.deg + position_angle
    east_north = np.array([np.sin(position_angle), np.cos(position_angle)])
    dx, dy = (np.linalg.inv(wcs_north_east(wcs, positions)) @ east_north).T
    return np.degrees(np.arctan2(dy, dx)) * u.deg


def _sky_angles(centers: SkyCoord, position_angle: u.Quantity, frame: Any) -> u.Quantity:
    """Return a position angle in `frame` as `regions` counts it: from west, in its own frame."""
    ahead = centers.transform_to(frame).directional_offset_by(position_angle, 1 * u.arcmin)
    return (centers.position_angle(ahead).deg + 90) * u.deg
