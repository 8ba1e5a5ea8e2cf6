"""Fluxes in Jy, and their errors, from weighted sums of an image's pixels."""

import warnings
from itertools import product
from typing import NamedTuple

import numpy as np
from astropy.utils.exceptions import AstropyUserWarning
from numpy.typing import NDArray

from ..maps.flat import MapStack
from ..maps.geometry import pixel_side
from ..maps.stamps import source_images
from .estimators import PixelSum, group_members

# How far around a source its noise is measured, in FWHM. That takes in some 200 beam areas.
_NOISE_REACH = 8
# Sources above this S/N are taken out of the image before its noise is measured.
_CLEAR_SNR = 3
# Subtracting a fitted source takes the noise with it, down to this share of its peak.
_CORE_LEVEL = 1 / 16
# A sum that holds less than this share of a source says nothing about it.
_LEAST_RESPONSE = 1e-3


class Measurements(NamedTuple):
    """How each of some sources was measured."""

    places: NDArray
    sums: list[PixelSum]
    #: The pixels from which its background was taken.
    rings: list[NDArray]
    #: A label that the sources of one fit share.
    groups: NDArray
    #: Its round of an iterative fit. The sources of earlier rounds had been subtracted.
    rounds: NDArray


def calibrate(
    image: MapStack, taken: Measurements, measured: NDArray, rows: NDArray, width: float
) -> tuple[NDArray, NDArray]:
    """Return the fluxes and errors of sums `measured` on one band in Jy per pixel.

    `rows` are their rows in the user's table, and `width` is a source's FWHM in pixels.
    """
    area = pixel_side(image) ** 2
    shapes = source_images(image, taken.places, image.bands[0].beam)
    sources = [(pixels, area * values) for pixels, values in shapes]
    net = [one.less_background(ring) for one, ring in zip(taken.sums, taken.rings, strict=True)]
    response = np.array([one.of_stamp(*source) for one, source in zip(net, sources, strict=True)])
    response[response < _LEAST_RESPONSE] = np.nan
    flux = measured / response

    def from_group(fluxes: NDArray) -> NDArray:
        """Return what each sum holds of the sources that were fitted with it, itself too."""
        held = np.zeros(len(fluxes))
        for members in group_members(taken.groups):
            for row, other in product(members, repeat=2):
                held[row] += fluxes[other] * taken.sums[row].of_stamp(*sources[other])
        return held

    # One PSF serves the whole field, so a fit leaves a little of each neighbour.
    own = np.array([one.of_stamp(*source) for one, source in zip(taken.sums, sources, strict=True)])
    flux -= (from_group(np.nan_to_num(flux)) - flux * own) / response

    def model_of(fluxes: NDArray) -> NDArray:
        model = np.zeros(image.shape)
        for (pixels, values), total in zip(sources, fluxes, strict=True):
            model.flat[pixels] += total * values
        return model

    def errors(subtracted: NDArray) -> NDArray:
        """Return the errors from the image less these fluxes, away from where they were."""
        noise, blank = image.data[0] - model_of(subtracted), np.ones(image.shape, bool)
        for row in np.flatnonzero(subtracted):
            pixels, values = sources[row]
            blank.flat[pixels[values > _CORE_LEVEL * values.max(initial=0)]] = False
        reach = int(np.ceil(_NOISE_REACH * width))
        pairs = zip(net, taken.places, strict=True)
        return np.array([one.scatter(noise, at, reach, blank) for one, at in pairs]) / response

    clear = np.where(np.abs(flux) > _CLEAR_SNR * errors(np.nan_to_num(flux)), flux, 0)
    error = errors(clear)

    from_neighbours = -from_group(clear)
    for number in np.unique(taken.rounds):
        model = model_of(clear * (taken.rounds >= number))
        for row in np.flatnonzero(taken.rounds == number):
            from_neighbours[row] += taken.sums[row].of(model)
    spoilt = np.abs(from_neighbours) / response > np.hypot(error, 0.01 * flux)
    if spoilt.any():
        _warn_of_neighbours(rows[spoilt])
    return flux, error


def row_numbers(rows: NDArray) -> str:
    """Return the first few rows of a table as a message names them."""
    listed = ", ".join(str(row + 1) for row in rows[:10])
    return f"{listed}{', ...' if len(rows) > 10 else ''} (counted from 1)"


def _warn_of_neighbours(rows: NDArray) -> None:
    warnings.warn(
        f"neighbours add more than its error to the flux in row {row_numbers(rows)}; fit "
        "them together, with bridge.psf_photometry or grouper=bridge.grouper",
        AstropyUserWarning,
        stacklevel=4,
    )
