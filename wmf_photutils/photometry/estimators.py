"""photutils' measurements as weighted sums of pixels, so that they can be calibrated.

Every flux that photutils reports is, to first order, Σ w·image. The same sum over a source of
1 Jy gives its scale, and the same sum moved over the sky nearby gives its noise.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from astropy.table import Table
from astropy.wcs import WCS
from numpy.typing import NDArray
from photutils import aperture as apertures
from photutils.psf import ImagePSF
from scipy.signal import correlate
from scipy.special import ndtri

from ..errors import InputError

# The median of |x| for a unit Gaussian.
_MEDIAN_DEVIATION = ndtri(0.75)
# A sum counts as blank sky if at most this share of its weight falls in holes.
_MAX_LOST_WEIGHT = 0.1
# At least this share of the sums is used, however few of them are clean.
_LEAST_USABLE = 0.2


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

    def scatter(self, noise: NDArray, place: NDArray, reach: int, blank: NDArray) -> float:
        """Return the robust rms of this sum, moved up to `reach` pixels over an image of noise.

        The sum is for a source at `place`, which is kept on the pixels `blank` if there are any.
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
        y = np.arange(sums.shape[0]) + round(place[1]) + top - rows.min()
        x = np.arange(sums.shape[1]) + round(place[0]) + left - columns.min()
        on_blank = usable & blank.take(y, axis=0, mode="clip").take(x, axis=1, mode="clip")
        if on_blank.sum() > _LEAST_USABLE * usable.sum():
            usable = on_blank
        return float(np.median(np.abs(sums[usable])) / _MEDIAN_DEVIATION)


def aperture_sums(aperture: Any, results: Table, holes: NDArray) -> list[PixelSum]:
    """Return the sums that `~photutils.aperture.aperture_photometry` took."""
    arguments = str(results.meta.get("aperture_photometry_args"))
    stated = re.fullmatch(r"method='(\w+)', subpixels=(\d+)", arguments)
    options = {"method": stated[1], "subpixels": int(stated[2])} if stated else {}
    return [_masked_sum(mask, holes) for mask in aperture.to_mask(**options)]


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


def background_rings(results: Table, holes: NDArray) -> list[NDArray]:
    """Return the pixels from which PSF photometry took each row's local background, if any."""
    estimator = str(results.meta.get("local_bkg_estimator")).replace("np.float64(", "")
    radii = re.search(r"inner_radius=([\d.]+)\)?, outer_radius=([\d.]+)", estimator)
    if not radii or "x_init" not in results.colnames:
        return [np.empty(0, int)] * len(results)
    rings = apertures.CircularAnnulus(columns_xy(results, "init"), float(radii[1]), float(radii[2]))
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
