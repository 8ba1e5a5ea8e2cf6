"""Fluxes by the paper's method: the sum of a map within the beam."""

import astropy.units as u
import numpy as np
from astropy.stats import mad_std
from numpy.typing import NDArray
from scipy.spatial import KDTree

from ..detection.footprint import Footprint
from ..detection.workspace import Workspace
from ..errors import InputError
from ..filters.radial import half_maximum_width
from ..instruments.bands import Band
from ..instruments.quantities import intensity_per_kelvin
from ..maps.flat import MapStack
from ..maps.geometry import pixel_side
from ..maps.stamps import source_profile, stamps
from .band_fit import photometry_limit

# The radii of the aperture and of the background ring around it, in FWHM.
_APERTURE, _RING = 1.0, 1.5
_BLANK_APERTURES_A_SIDE = 24


def sum_band_fluxes(stack: MapStack, targets: NDArray) -> tuple[NDArray, NDArray, NDArray]:
    """Return what `fit_band_fluxes` does, from sums within one FWHM less a ring's background.

    The covariance is that of the same sums at a lattice of positions, so it includes the CMB.
    """
    workspace = Workspace(stack, photometry_limit(stack.bands, stack.window.ell_max))
    footprint, positions = Footprint(workspace), workspace.from_map(targets)
    observed = footprint.observed(positions)
    margin = _RING * workspace.fwhm * workspace.pixel / pixel_side(stack)
    sides = [np.linspace(margin, n - margin, _BLANK_APERTURES_A_SIDE) for n in stack.shape[::-1]]
    lattice = np.stack(np.meshgrid(*sides), axis=-1).reshape(-1, 2)
    if observed.any():
        apart = KDTree(targets[observed]).query(lattice)[0]
        lattice = lattice[apart >= min(1.7 * margin, np.median(apart))]
    places = np.vstack([targets[observed], lattice])
    sums = np.column_stack(
        [
            _sums(stack, band, values, places)
            for band, values in zip(stack.bands, stack.data, strict=True)
        ]
    )
    blank = sums[observed.sum() :]
    blank = blank[np.isfinite(blank).all(axis=1)]
    if len(blank) < 30:
        raise InputError("the field has too many holes to measure the noise of a sum in the beam")
    quiet = np.abs(blank - np.median(blank, axis=0)) < 4 * mad_std(blank, axis=0)
    covariance = np.atleast_2d(np.cov(blank[quiet.all(axis=1)].T))

    flux = np.full((len(targets), len(stack)), np.nan)
    flux[observed] = sums[: observed.sum()]
    flux[~np.isfinite(flux).all(axis=1)] = np.nan
    flags = np.zeros(len(targets), int)
    flags[observed] = footprint.flags(positions[observed])
    return flux, covariance + 0 * flux[:, :, None], flags


def _sums(stack: MapStack, band: Band, values: NDArray, places: NDArray) -> NDArray:
    radii, profile = source_profile(band.beam, stack.window)
    fwhm = max(band.beam.fwhm.to_value(u.rad), half_maximum_width(radii, profile))
    flat, result = values.ravel(), np.full(len(places), np.nan)
    for row, (pixels, distance) in enumerate(stamps(stack, places, _RING * fwhm)):
        valid = np.isfinite(flat[pixels])
        pixels, distance = pixels[valid], distance[valid]
        inside = distance < _APERTURE * fwhm
        if inside.any() and not inside.all() and valid.mean() > 0.5:
            weights = np.where(inside, 1 / inside.sum(), -1 / np.sum(~inside))
            # The same sum over a source of unit flux corrects for what the aperture misses.
            result[row] = weights @ flat[pixels] / (weights @ np.interp(distance, radii, profile))
    return result * intensity_per_kelvin(band.ghz)
