"""The pixels around a position, and point sources drawn on them, for flat and HEALPix maps."""

from collections.abc import Iterator
from dataclasses import replace
from functools import lru_cache

import astropy.units as u
import numpy as np
from numpy.typing import NDArray
from scipy import fft

from ..filters.radial import radial_profile
from ..instruments.beams import ELL_TIMES_FWHM, Beam, beam_axes
from ..instruments.filtering import Filtering
from ..memory import require_memory
from .flat import MapStack
from .grids.geometry import central_metric, east_and_north, extra_blur, north_east
from .grids.window import SamplingWindow
from .healpix import HealpixStack
from .stacks import Stack, window_of

# A profile ends where it has less than this fraction of the flux in each e-fold of the radius.
_FAINTEST_RING = 2e-4


def stamps(
    stack: Stack, positions: NDArray, radius: float, samples: int = 1, ellipse: Beam | None = None
) -> Iterator[tuple[NDArray, NDArray]]:
    """Yield the flat indices of the pixels within `radius` of each position, and their distances.

    `positions` are as `locate` returns them, and distances are in radians. For HEALPix, `samples`
    gives the distances of that many points a side in each pixel. With a beam as `ellipse`,
    distances are measured so that it is round.
    """
    if isinstance(stack, HealpixStack):
        return _healpix_stamps(stack, positions, radius, samples, ellipse)
    return _flat_stamps(stack, positions, radius, ellipse)


def _healpix_stamps(
    stack: HealpixStack, positions: NDArray, radius: float, samples: int, ellipse: Beam | None
) -> Iterator[tuple[NDArray, NDArray]]:
    import healpy

    nside, ratio = stack.nside, 1.0 if ellipse is None else ellipse.axis_ratio
    to_round = _to_round_beam(ellipse)
    for direction in positions:
        if not np.isfinite(direction).all():
            yield np.empty(0, int), np.empty(0)
            continue
        pixels = healpy.query_disc(nside, direction, radius * np.sqrt(ratio), nest=stack.nested)
        points, nested = pixels, stack.nested
        if samples > 1:
            parents = pixels if nested else healpy.ring2nest(nside, pixels)
            points, nested = (parents[:, None] * samples**2 + np.arange(samples**2)).ravel(), True
        offsets = np.array(healpy.pix2vec(nside * samples, points, nested)) - direction[:, None]
        if ratio == 1:
            yield pixels, 2 * np.arcsin(np.linalg.norm(offsets, axis=0) / 2)
            continue
        axes = east_and_north(*healpy.vec2ang(direction, lonlat=True))[0]
        distance = np.hypot(*(to_round @ axes @ offsets)).reshape(len(pixels), samples**2)
        inside = distance.min(axis=1) < radius
        yield pixels[inside], distance[inside].ravel()


def _flat_stamps(
    stack: MapStack, positions: NDArray, radius: float, ellipse: Beam | None
) -> Iterator[tuple[NDArray, NDArray]]:
    ny, nx = stack.shape
    with np.errstate(invalid="ignore", divide="ignore"):
        metrics = round_metrics(stack, positions, ellipse)
        areas = np.abs(metrics[:, 0, 0] * metrics[:, 1, 1] - metrics[:, 0, 1] * metrics[:, 1, 0])
        # The half sides of the box around the ellipse |metric @ step| = radius.
        halves = radius * np.linalg.norm(metrics, axis=1)[:, ::-1] / areas[:, None]
        corners = np.ceil([positions - halves, positions + halves])
    corners[:, ~np.isfinite(corners).all(axis=(0, 2))] = 0
    starts, ends = np.clip(corners, 0, [nx, ny]).astype(int)
    for (x, y), metric, start, end in zip(positions, metrics, starts, ends, strict=True):
        columns, rows = np.arange(start[0], end[0]), np.arange(start[1], end[1])[:, None]
        distance = np.hypot(*(row[0] * (columns - x) + row[1] * (rows - y) for row in metric))
        inside = distance < radius
        yield (rows * nx + columns)[inside], distance[inside]


def round_metrics(stack: MapStack, positions: NDArray, ellipse: Beam | None) -> NDArray:
    """Return the matrices that turn a step in pixels into radians in which a beam is round."""
    return _to_round_beam(ellipse) @ north_east(stack, positions)


def _to_round_beam(beam: Beam | None) -> NDArray:
    """Return the matrix that takes (east, north) to a beam's axes, scaled to make it round."""
    if beam is None:
        return np.eye(2)
    stretch = np.sqrt(beam.axis_ratio)
    return np.diag([1 / stretch, stretch]) @ beam_axes(beam)


def source_ellipse(beam: Beam, window: SamplingWindow) -> Beam | None:
    """Return an elliptical beam as the window leaves it, which is rounder; None if it is round."""
    return None if beam.axis_ratio == 1 else beam.smoothed(window.transfer)


def source_profile(beam: Beam, window: SamplingWindow) -> tuple[NDArray, NDArray]:
    """Return radii in radians and a point source's profile of unit integral, out to its rim.

    For an elliptical beam the radii are the distances in which `source_ellipse` is round.
    """
    fwhm = beam.fwhm.to_value(u.rad)
    # The rough FWHM of the whole, where a Gaussian's is 2.4 σ.
    width = np.linalg.norm([fwhm, window.pixel, window.along, window.across, 2.4 * window.blur])
    ell = np.linspace(0, ELL_TIMES_FWHM / fwhm, 2048)
    ellipse = source_ellipse(beam, window)
    transfer = ellipse.transfer(ell) if ellipse else beam.transfer(ell) * window.transfer(ell)
    return _profile_to_rim(tuple(ell.tolist()), tuple(transfer.tolist()), float(width))


# Every tile, epoch and batch of injected sources asks for the same few profiles, and each takes
# over a million values of a Bessel function.
@lru_cache(maxsize=32)
def _profile_to_rim(
    ell: tuple[float, ...], transfer: tuple[float, ...], width: float
) -> tuple[NDArray, NDArray]:
    """Return the read-only radii and profile of `transfer`, out to at most 12 times `width`."""
    radius = width * np.linspace(0, 12**0.5, 700) ** 2
    profile = radial_profile(np.array(ell), np.array(transfer), radius)
    radius.flags.writeable = profile.flags.writeable = False
    rim = np.flatnonzero(2 * np.pi * radius**2 * np.abs(profile) > _FAINTEST_RING)[-1] + 1
    return radius[:rim], profile[:rim]


def source_images(
    stack: Stack, positions: NDArray, beam: Beam
) -> Iterator[tuple[NDArray, NDArray]]:
    """Yield the flat indices and values, in 1/sr, of a source of unit integral at each position."""
    samples, window = _samples_a_side(stack, beam), window_of(stack)
    window = replace(window, pixel=window.pixel / samples)
    radius, profile = source_profile(beam, window)
    # A profile changes by half its Laplacian per unit variance of further smoothing. With s = r²,
    # the Laplacian of a round profile p is 4 d/ds (s dp/ds).
    blur_slope = 2 * np.gradient(radius**2 * np.gradient(profile, radius**2), radius**2)
    blurs = np.zeros(len(positions))
    if isinstance(stack, MapStack):
        blurs = np.einsum("sii->s", extra_blur(stack, positions)) / 2
    near = stamps(stack, positions, radius[-1], samples, source_ellipse(beam, window))
    for (pixels, distance), blur in zip(near, blurs, strict=True):
        image = np.interp(distance, radius, profile + blur * blur_slope if blur else profile)
        yield pixels, image if samples == 1 else image.reshape(-1, samples**2).mean(axis=1)


def add_sources(stack: Stack, positions: NDArray, integrals: NDArray) -> NDArray:
    """Return a copy of the data with sources added; `integrals` (source, band) are in K sr."""
    require_memory(stack.data.nbytes, "a copy of the maps", "use fewer bands at a time")
    data = np.array(stack.data, np.result_type(stack.data, np.float32), order="C")
    for values, band, column in zip(data, stack.bands, integrals.T, strict=True):
        added = values if band.filtering is None else np.zeros_like(values)
        flat = added.reshape(-1)
        images = source_images(stack, positions, band.beam)
        for (pixels, image), total in zip(images, column, strict=True):
            flat[pixels] += total * image
        if band.filtering is not None:
            values += _filtered(stack, added, band.filtering)
    return data


def _filtered(stack: Stack, image: NDArray, filtering: Filtering) -> NDArray:
    """Return an image on a stack's grid after the filter that its maps have passed."""
    if isinstance(stack, MapStack):
        sides = np.linalg.norm(central_metric(stack), axis=0)
        along_x = 2 * np.pi * fft.rfftfreq(image.shape[1], sides[0])
        along_y = 2 * np.pi * fft.fftfreq(image.shape[0], sides[1])[:, None]
        passed = filtering.passed(along_x, along_y, np.hypot(along_x, along_y))
        return fft.irfft2(fft.rfft2(image) * passed, image.shape)
    import healpy

    ring = healpy.reorder(image, n2r=True) if stack.nested else image
    ell = np.arange(3.0 * stack.nside)
    passed = filtering.passed(ell, 0 * ell, ell)
    # Scales beyond the last multipole are taken to pass as that one does.
    rest = healpy.almxfl(healpy.map2alm(ring.astype(float)), passed - passed[-1])
    ring = passed[-1] * ring + healpy.alm2map(rest, stack.nside)
    return healpy.reorder(ring, r2n=True) if stack.nested else ring


def _samples_a_side(stack: Stack, beam: Beam) -> int:
    """Return how finely to sample each pixel: its own shape matters where the beam is small."""
    if isinstance(stack, MapStack) or not stack.pixel_window or stack.nside & (stack.nside - 1):
        return 1
    # That is under 5 pixels to the FWHM, since a pixel's side is close to 1 / Nside radians.
    return 4 if beam.fwhm.to_value(u.rad) * stack.nside < 5 else 1
