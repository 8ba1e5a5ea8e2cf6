"""A flat picture of a HEALPix map, which its searched part fills."""

from dataclasses import dataclass

import numpy as np
from astropy.wcs import WCS
from numpy.typing import NDArray

from ..maps.grids.geometry import centred_wcs, longitude_latitude, unit_vectors
from ..maps.grids.gridding import equal_area
from ..memory import chunks

# A partial sky that reaches more than 80° from its middle is shown as a whole one.
_WIDEST_PART = np.cos(np.radians(80))
# So many of its pixels outline a partial sky to well under a per cent of its size.
_OUTLINE_POINTS = 100_000


@dataclass(frozen=True)
class Projection:
    """An equal-area grid: Mollweide for a whole sky, zenithal about the middle of a partial one.

    `pixels` holds the HEALPix pixel under each pixel of the picture, or -1 off the sphere.
    """

    wcs: WCS
    pixels: NDArray

    @classmethod
    def of(cls, values: NDArray, nested: bool, frame: str, longest_side: int) -> "Projection":
        """Return the grid that shows the finite `values`, in at most `longest_side` pixels.

        That side is halved for as long as two of the picture's pixels still span one of the map's.
        """
        import healpy

        nside = healpy.npix2nside(len(values))
        resolution = np.degrees(healpy.nside2resol(nside))
        vectors = np.array(healpy.pix2vec(nside, _some_finite(values), nested))
        kind, middle, box = _extent(vectors, margin=resolution)
        size = box[1] - box[0]
        pixel = size.max() / longest_side
        while 2 * pixel <= resolution / 2:
            pixel *= 2
        ny, nx = np.ceil(size / pixel - 1e-6).astype(int).tolist()
        wcs = centred_wcs(middle[0], middle[1], frame, pixel, (ny, nx), kind)
        wcs.wcs.crpix -= box.mean(axis=0)[::-1] / pixel
        pixels = np.full((ny, nx), -1)
        # Row by row, since wcslib's temporary arrays are many times the result.
        for y, row in enumerate(pixels):
            lon, lat = wcs.pixel_to_world_values(np.arange(nx), y)
            on_sky = np.isfinite(lat)
            if on_sky.any():
                row[on_sky] = healpy.ang2pix(nside, lon[on_sky], lat[on_sky], nested, lonlat=True)
        return cls(wcs, pixels)

    def picture(self, values: NDArray) -> NDArray:
        """Return a map's own values on the grid, with NaN off the sphere."""
        return np.where(self.pixels < 0, np.nan, values[self.pixels]).astype(np.float32)


def is_whole_sky(wcs: WCS | None) -> bool:
    """Return whether a picture is a Mollweide ellipse."""
    return wcs is not None and wcs.wcs.ctype[0].endswith("MOL")


def _some_finite(values: NDArray) -> NDArray:
    """Return an even sample of the pixels that have a value."""
    count = sum(np.count_nonzero(np.isfinite(values[piece])) for piece in chunks(len(values)))
    step = 1 + count // _OUTLINE_POINTS
    return np.concatenate(
        [
            piece.start + np.flatnonzero(np.isfinite(values[piece]))[::step]
            for piece in chunks(len(values))
        ]
    )


def _extent(vectors: NDArray, margin: float) -> tuple[str, tuple[float, float], NDArray]:
    """Return the projection, its centre, and the lowest and highest (y, x), in degrees."""
    lon, lat = np.degrees(longitude_latitude(vectors.sum(axis=1)))
    middle = lon % 360, lat
    cosine = unit_vectors(*middle) @ vectors
    if not len(cosine) or cosine.min() < _WIDEST_PART:
        # Mollweide's ellipse has the semi-axes √2 and 2√2 radians.
        return "MOL", (0, 0), np.degrees(np.sqrt(2)) * np.array([[-1, -2], [1, 2]])
    # With a margin of 2 %, since the vectors are only a sample.
    plane = 1.02 * np.degrees(equal_area(vectors.T, middle).T[::-1])
    return "ZEA", middle, np.array([plane.min(axis=1) - margin, plane.max(axis=1) + margin])
