"""photutils' measurements as weighted sums of pixels, and their fluxes and errors in Jy.

Every flux that photutils reports is, to first order, Σ w·image. The same sum over a source of
1 Jy gives its scale, and the same sum moved over the sky nearby gives its noise.
"""

import re
import warnings
from ast import literal_eval
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from astropy.table import Table
from astropy.utils.exceptions import AstropyUserWarning
from astropy.wcs import WCS
from numpy.typing import NDArray
from photutils import aperture as apertures
from photutils.psf import ImagePSF
from scipy.signal import correlate
from scipy.special import ndtri

from ..errors import InputError
from ..maps.flat import MapStack
from ..maps.grids.geometry import pixel_side
from ..maps.stamps import source_images

# The median of |x| for a unit Gaussian.
_MEDIAN_DEVIATION = ndtri(0.75)
# A sum counts as blank sky if at most this fraction of its weight falls in holes.
_MAX_LOST_WEIGHT = 0.1
# At least this fraction of the sums is used, however few of them are clean.
_LEAST_USABLE = 0.2
# How far around a source its noise is measured, in FWHM. That takes in some 200 beam areas.
_NOISE_REACH = 8
# Sources above this S/N are taken out of the image before its noise is measured.
_SUBTRACTED_SNR = 3
# Subtracting a fitted source takes the noise with it, down to this fraction of its peak.
_CORE_LEVEL = 1 / 16
# A sum that holds less than this fraction of a source says nothing about it.
_LEAST_RESPONSE = 1e-3


@dataclass(frozen=True)
class PixelSum:
    """Weights for some pixels of an image, which are given by their flat indices."""

    pixels: NDArray
    weights: NDArray

    def of(self, image: NDArray) -> float:
        """Return the weighted sum of an image."""
        return float(self.weights @ image.flat[self.pixels])

    def of_stamp(self, pixels: NDArray, values: NDArray) -> float:
        """Return the weighted sum of an image that is 0 outside `pixels`, which increase."""
        if not len(pixels):
            return 0.0
        at = np.minimum(np.searchsorted(pixels, self.pixels), len(pixels) - 1)
        return float(self.weights @ np.where(pixels[at] == self.pixels, values[at], 0))

    def less_background(self, ring: NDArray) -> "PixelSum":
        """Return the same sum of an image from which the mean of the pixels `ring` is taken."""
        if not len(ring):
            return self
        level = np.full(len(ring), -self.weights.sum() / len(ring))
        return PixelSum(np.append(self.pixels, ring), np.append(self.weights, level))

    def scatter(self, noise: NDArray, position: NDArray, reach: int, blank: NDArray) -> float:
        """Return the robust rms of this sum, moved up to `reach` pixels over an image of noise.

        The sum is for a source at `position`, which is kept on the pixels `blank` if there are any.
        """
        if not len(self.pixels):
            return np.nan
        rows, columns = np.unravel_index(self.pixels, noise.shape)
        kernel = np.zeros((np.ptp(rows) + 1, np.ptp(columns) + 1))
        np.add.at(kernel, (rows - rows.min(), columns - columns.min()), self.weights)
        top, left = max(rows.min() - reach, 0), max(columns.min() - reach, 0)
        nearby = noise[top : rows.max() + 1 + reach, left : columns.max() + 1 + reach]
        sums = correlate(np.nan_to_num(nearby), kernel, "valid", "fft")

        usable = np.ones(sums.shape, bool)
        if np.isnan(nearby).any():
            lost = correlate(1.0 * np.isnan(nearby), np.abs(kernel), "valid", "fft")
            allowed = _MAX_LOST_WEIGHT * np.abs(kernel).sum()
            usable = lost <= max(allowed, np.quantile(lost, _LEAST_USABLE))
        y = np.arange(sums.shape[0]) + round(position[1]) + top - rows.min()
        x = np.arange(sums.shape[1]) + round(position[0]) + left - columns.min()
        on_blank = usable & blank.take(y, axis=0, mode="clip").take(x, axis=1, mode="clip")
        if on_blank.sum() > _LEAST_USABLE * usable.sum():
            usable = on_blank
        return float(np.median(np.abs(sums[usable])) / _MEDIAN_DEVIATION)


class SourceSums(NamedTuple):
    """How each of some sources was measured."""

    positions: NDArray
    sums: list[PixelSum]
    #: The pixels from which its background was taken.
    rings: list[NDArray]
    #: A label that the sources of one fit share.
    groups: NDArray
    #: Its round of an iterative fit. The sources of earlier rounds had been subtracted.
    rounds: NDArray


def aperture_sums(aperture: Any, holes: NDArray, **method: Any) -> SourceSums:
    """Return the sums within apertures, whose masks are made by `method`. Each stands alone."""
    sums = [_masked_sum(mask, holes) for mask in aperture.to_mask(**method)]
    no_rings = [np.empty(0, int)] * len(sums)
    return SourceSums(aperture.positions, sums, no_rings, np.arange(len(sums)), np.ones(len(sums)))


def recorded_method(results: Table) -> dict[str, Any]:
    """Return the ``method`` and ``subpixels`` that a table of aperture photometry records."""
    arguments = _recorded_arguments(results, "aperture_photometry_args", "method", "subpixels")
    return arguments or {}


def recorded_ring(results: Table) -> tuple[float, float] | None:
    """Return the radii of the local background that a table of PSF photometry records, if any."""
    radii = _recorded_arguments(results, "local_bkg_estimator", "inner_radius", "outer_radius")
    return None if radii is None else (radii["inner_radius"], radii["outer_radius"])


def _recorded_arguments(results: Table, key: str, *names: str) -> dict[str, Any] | None:
    """Return arguments that photutils' tables record only as text, such as ``subpixels=5``.

    The tables hold no value in their place. `PhotutilsBridge.psf_photometry` and ``ApertureStats``
    pass the values themselves. Should photutils write the text otherwise, the user is warned.
    """
    if (text := results.meta.get(key)) is None:
        return None
    value = r"(?:np\.\w+\()?('\w+'|[\d.]+)"
    matches = {name: re.search(rf"\b{name}={value}", str(text)) for name in names}
    arguments = {name: literal_eval(match[1]) for name, match in matches.items() if match}
    if len(arguments) == len(names):
        return arguments
    warnings.warn(
        f"the table's {key} does not give {' and '.join(names)}, so flux_jy does not allow for "
        "them; measure with the bridge's psf_photometry, or with ApertureStats",
        AstropyUserWarning,
        stacklevel=4,
    )
    return None


def recorded_aperture(results: Table, positions: NDArray, wcs: WCS | None) -> Any:
    """Return the pixel aperture that a table of aperture photometry records, or None."""
    kind = getattr(apertures, str(results.meta.get("aperture")), None)
    if kind is None:
        return None
    shape = {
        key.removeprefix("aperture_"): value
        for key, value in results.meta.items()
        if key.startswith("aperture_") and key != "aperture_photometry_args"
    }
    if issubclass(kind, apertures.PixelAperture):
        return kind(positions, **shape)
    if wcs is None:
        raise InputError("the results are from sky apertures, but these maps have no WCS")
    on_sky = results.columns.get("sky_center", wcs.pixel_to_world(*positions.T))
    return kind(on_sky, **shape).to_pixel(wcs)


def background_rings(
    results: Table, radii: tuple[float, float] | None, holes: NDArray
) -> list[NDArray]:
    """Return the pixels from which PSF photometry took each row's local background, if any."""
    if radii is None or "x_init" not in results.colnames:
        return [np.empty(0, int)] * len(results)
    rings = apertures.CircularAnnulus(columns_xy(results, "init"), *radii)
    return [_masked_sum(mask, holes).pixels for mask in rings.to_mask(method="center")]


def fitted_sums(results: Table, model: ImagePSF, fit_shape: int, holes: NDArray) -> list[PixelSum]:
    """Return the sums that least-squares fits of `model` amount to, group by group.

    They are the rows for the fluxes in the pseudo-inverse of the fit's Jacobian, so they allow for
    neighbours and for positions that were fitted too.
    """
    height, width = np.broadcast_to(results.meta.get("fit_shape", fit_shape), 2)
    fitted = columns_xy(results, "fit")
    start = columns_xy(results, "init") if "x_init" in results.colnames else fitted
    rectangles = apertures.RectangularAperture(np.ceil(start - 0.5), width, height)
    boxes = rectangles.to_mask(method="center")
    sums: dict[int, PixelSum] = {}
    for members in group_members(groups_of(results)):
        # photutils counts a pixel once for each box that holds it.
        pixels = np.concatenate([_masked_sum(boxes[row], holes).pixels for row in members])
        y, x = np.unravel_index(pixels, holes.shape)
        jacobian = [model.evaluate(x, y, 1.0, *fitted[row]) for row in members]
        for row in members:
            for step in 0.01 * np.eye(2)[fitted[row] != start[row]]:
                ahead, behind = (model.evaluate(x, y, 1.0, *fitted[row] + s) for s in (step, -step))
                jacobian.append((ahead - behind) / 0.02)
        weights = np.linalg.pinv(np.transpose(jacobian))
        sums |= {row: PixelSum(pixels, one) for row, one in zip(members, weights, strict=False)}
    return [sums[row] for row in range(len(results))]


def restore_fixed_positions(results: Table) -> None:
    """Mend photutils 3.0's results for a group with fixed positions, which it reports as 0."""
    for axis in "xy":
        if {f"{axis}_fit", f"{axis}_init"} <= set(results.colnames):
            lost = results[f"{axis}_fit"] == 0
            results[f"{axis}_fit"][lost] = results[f"{axis}_init"][lost]


def columns_xy(results: Table, kind: str) -> NDArray:
    """Return the columns ``x_<kind>`` and ``y_<kind>`` as rows of (x, y)."""
    return np.column_stack([np.asarray(results[f"{axis}_{kind}"], float) for axis in "xy"])


def groups_of(results: Table) -> NDArray:
    """Return a label for each row, which those that were fitted together share."""
    return np.asarray(
        results["group_id"] if "group_id" in results.colnames else range(len(results))
    )


def group_members(groups: NDArray) -> Iterator[NDArray]:
    """Yield the rows of each group."""
    order = np.argsort(groups, kind="stable")
    yield from np.split(order, np.flatnonzero(np.diff(groups[order])) + 1)


def _masked_sum(mask: apertures.ApertureMask, holes: NDArray) -> PixelSum:
    in_image, in_mask = mask.get_overlap_slices(holes.shape)
    if in_image is None:
        return PixelSum(np.empty(0, int), np.empty(0))
    weights = mask.data[in_mask] * ~holes[in_image]
    rows, columns = np.nonzero(weights)
    pixels = (rows + in_image[0].start) * holes.shape[1] + columns + in_image[1].start
    return PixelSum(pixels, weights[rows, columns])


def fluxes_and_errors(
    image: MapStack, taken: SourceSums, measured: NDArray, rows: NDArray, width: float
) -> tuple[NDArray, NDArray]:
    """Return the fluxes and errors of sums `measured` on one band in Jy per pixel.

    `rows` are their rows in the user's table, and `width` is a source's FWHM in pixels.
    """
    area = pixel_side(image) ** 2
    shapes = source_images(image, taken.positions, image.bands[0].beam)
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
        pairs = zip(net, taken.positions, strict=True)
        return np.array([one.scatter(noise, at, reach, blank) for one, at in pairs]) / response

    bright_flux = np.where(np.abs(flux) > _SUBTRACTED_SNR * errors(np.nan_to_num(flux)), flux, 0)
    error = errors(bright_flux)

    from_neighbours = -from_group(bright_flux)
    for number in np.unique(taken.rounds):
        model = model_of(bright_flux * (taken.rounds >= number))
        for row in np.flatnonzero(taken.rounds == number):
            from_neighbours[row] += taken.sums[row].of(model)
    contaminated = np.abs(from_neighbours) / response > np.hypot(error, 0.01 * flux)
    if contaminated.any():
        _warn_of_neighbours(rows[contaminated])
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
        stacklevel=6,
    )
