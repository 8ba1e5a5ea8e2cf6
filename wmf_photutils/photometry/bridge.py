"""`PhotutilsBridge`: one image, with all that photutils' photometry needs to measure it."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import astropy.units as u
import numpy as np
from astropy.table import QTable, Table
from numpy.typing import ArrayLike, NDArray
from photutils.aperture import EllipticalAperture
from photutils.background import LocalBackground
from photutils.psf import ImagePSF
from scipy import ndimage

from ..detection.finders import MatchedFilterStarFinder, table_or_none
from ..detection.result import Detection
from ..errors import InputError
from ..filters.radial import half_maximum_width
from ..instruments.bands import Band, band_index, widest_band
from ..instruments.quantities import intensity_per_kelvin, positive
from ..maps.flat import MapStack
from ..maps.geometry import central_metric, extra_blur, pixel_metrics, pixel_side
from ..maps.stamps import blur_slope, locate, require_calibration, source_profile

_SAMPLES_PER_FWHM = 16


class PhotutilsBridge:
    """One band, or the CMB-free combination, made ready for photutils.

    The image is in Jy per pixel, so our source tables serve as ``init_params`` as they are.

    Parameters
    ----------
    maps : `Detection` or `MapStack`
        The maps.
    band : str or int, optional
        The band to measure. Without it, a `Detection`'s combined map is measured, and fluxes are
        at its reference frequency.

    Attributes
    ----------
    data : `~astropy.units.Quantity`
        The image in Jy per central pixel, less its median, with NaN in the holes.
    mask : `~numpy.ndarray`
        True in the holes.
    """

    def __init__(self, maps: Detection | MapStack, band: str | int | None = None) -> None:
        stack = maps.maps if isinstance(maps, Detection) else maps
        if not isinstance(stack, MapStack):
            raise InputError("photutils needs flat maps: pass a MapStack or a Detection")
        require_calibration(stack, "a conversion to Jy")
        if band is not None:
            index = band_index(stack.bands, band)
            kelvin, self._band = stack.data[index], stack.bands[index]
        elif isinstance(maps, Detection):
            kelvin, frequency = maps.combined.data, maps._listing.settings.reference(stack.bands)
            self._band = Band("combined", frequency, widest_band(stack.bands).beam)
        else:
            raise InputError("name a band, or pass a Detection to measure its combined map")
        self._stack, self._side = stack, pixel_side(stack)
        self._jansky_per_kelvin = intensity_per_kelvin(self._band.ghz) * self._side**2
        self.mask = ~np.isfinite(kelvin)
        # A map's zero level is arbitrary, and an aperture would sum it.
        kelvin = np.where(self.mask, np.nan, kelvin)
        self.data = (kelvin - np.nanmedian(kelvin)) * self._jansky_per_kelvin * u.Jy
        self._radii, self._profile = source_profile(self._band.beam, stack.window)
        self._fwhm = half_maximum_width(self._radii, self._profile)

    @cached_property
    def psf_model(self) -> ImagePSF:
        """The beam with the pixel window, as a `~photutils.psf.ImagePSF` of unit flux."""
        metric = central_metric(self._stack)
        oversampling = int(np.ceil(_SAMPLES_PER_FWHM * self._side / self._fwhm))
        halves = self._radii[-1] * np.linalg.norm(np.linalg.inv(metric), axis=1) * oversampling
        x, y = (np.arange(-int(half), int(half) + 1) / oversampling for half in halves)
        distance = np.hypot(*(row[0] * x + row[1] * y[:, None] for row in metric))
        image = np.interp(distance, self._radii, self._profile, right=0) * self._side**2
        return ImagePSF(image, oversampling=oversampling)

    @property
    def fit_shape(self) -> int:
        """An odd number of pixels that spans about 1.5 FWHM."""
        return max(2 * round(0.75 * self._fwhm / self._side) + 1, 5)

    @property
    def local_background(self) -> LocalBackground:
        """A `~photutils.background.LocalBackground` from 1.75 to 2.5 FWHM."""
        return LocalBackground(1.75 * self._fwhm / self._side, 2.5 * self._fwhm / self._side)

    def init_params(self, sources: Table) -> QTable:
        """Return only the positions in this image, and this band's fluxes, of a source table."""
        x, y = locate(self._stack, sources).T
        params = QTable({"x": x, "y": y})
        for name in (f"flux_{self._band.name}", "flux"):
            if name in sources.colnames and not np.any(getattr(sources[name], "mask", False)):
                params["flux"] = u.Quantity(sources[name], u.Jy)
                return params
        peaks = ndimage.map_coordinates(np.nan_to_num(self.data.value), [y, x], order=1)
        params["flux"] = peaks / (self._profile[0] * self._side**2) * u.Jy
        return params

    def finder(self, threshold: float | None = None, **options: Any) -> MatchedFilterStarFinder:
        """Return a finder for this image and its residuals, with the options of any finder."""
        return _ImageFinder(self, threshold, **options)

    def apertures(self, sources: Table, radius: u.Quantity | None = None) -> EllipticalAperture:
        """Return pixel apertures that are circles on the sky, by default of radius one FWHM."""
        _, scales, axes = np.linalg.svd(central_metric(self._stack))
        short, long = self._radius(radius) / scales
        theta = float(np.arctan2(axes[1, 1], axes[1, 0]))
        return EllipticalAperture(locate(self._stack, sources), long, short, theta=theta)

    def to_jansky(self, results: Table, *, radius: u.Quantity | None = None) -> QTable:
        """Return photutils' results with ``flux_jy``, and ``flux_jy_err`` if they have errors.

        The flux is corrected for the projection at each position and, for an aperture, for the
        part of the beam outside it.

        Parameters
        ----------
        results : `~astropy.table.Table`
            From PSF photometry, or from `~photutils.aperture.aperture_photometry`, of `data` or
            of the same band in K.
        radius : `~astropy.units.Quantity`, optional
            The radius that was given to `apertures`.
        """
        fitted = "flux_fit" in results.colnames
        names = ("x_fit", "y_fit", "flux_fit", "flux_err")
        if not fitted:
            names = ("x_center", "y_center", "aperture_sum", "aperture_sum_err")
        if not set(names[:3]) <= set(results.colnames):
            raise InputError("results must come from PSF photometry or from aperture_photometry")
        unit = results[names[2]].unit
        if unit is None or not unit.is_equivalent((u.Jy, u.K)):
            raise InputError("the results have no unit; measure an image that is a Quantity")
        scale = (
            unit.to(u.Jy) if unit.is_equivalent(u.Jy) else unit.to(u.K) * self._jansky_per_kelvin
        )
        positions = np.column_stack([np.asarray(results[name], float) for name in names[:2]])
        stretch = np.sqrt(np.linalg.det(pixel_metrics(self._stack, positions))) / self._side
        response = self._response(
            stretch, extra_blur(self._stack, positions), None if fitted else self._radius(radius)
        )
        table = QTable(results, copy=True)
        for name, new in zip(names[2:], ("flux_jy", "flux_jy_err"), strict=True):
            if name in results.colnames:
                table[new] = np.asarray(results[name], float) * scale / response * u.Jy
        return table

    def _radius(self, radius: u.Quantity | None) -> float:
        return self._fwhm if radius is None else float(positive(radius, u.rad, "radius").value)

    def _response(self, stretch: NDArray, blur: NDArray, aperture: float | None) -> NDArray:
        """Return what is measured of a unit source where pixels are `stretch` times as wide."""
        radii = np.linspace(0, aperture or 0.85 * self._fwhm, 400)
        seen = np.interp(np.outer(stretch, radii), self._radii, self._profile, right=0)
        seen += np.outer(
            blur, np.interp(radii, self._radii, blur_slope(self._radii, self._profile))
        )
        if aperture is not None:
            return np.trapezoid(seen * 2 * np.pi * radii, radii)
        model = np.interp(radii, self._radii, self._profile)
        return seen @ (model * radii) / (model @ (model * radii))


class _ImageFinder(MatchedFilterStarFinder):
    """Knows the grid and beam of the bare arrays that photutils hands over."""

    def __init__(self, bridge: PhotutilsBridge, threshold: float | None, **options: Any) -> None:
        super().__init__(threshold, **options)
        self._original = replace(
            bridge._stack,
            data=bridge.data.value[None],
            bands=[bridge._band],
            unit=u.Jy,
            variance=None,
        )
        self._fwhm = bridge._fwhm / bridge._side
        self._peak = bridge._profile[0] * bridge._side**2

    def detect(self, data: Any, *, mask: ArrayLike | None = None) -> Detection:
        if np.shape(data) != self._original.shape:
            raise InputError(f"this finder is for its bridge's image, of {self._original.shape}")
        if isinstance(data, u.Quantity) and not data.unit.is_equivalent(u.Jy):
            raise InputError("this finder is for its bridge's data, which are in Jy")
        values = u.Quantity(data, u.Jy).value
        return super().detect(replace(self._original, data=values[None]), mask=mask)

    def find_stars(self, data: Any, *, mask: ArrayLike | None = None) -> QTable | None:
        detection = self.detect(data, mask=mask)
        sources = detection.sources
        # In a residual, what an imperfect fit left behind must not count as a new source.
        model = np.nan_to_num(self._original.data[0] - detection.maps.data[0])
        model -= np.median(model)
        nearby = ndimage.maximum_filter(np.abs(model), 2 * int(2 * self._fwhm) + 1)
        where = [sources["y_centroid"], sources["x_centroid"]]
        leftover = ndimage.map_coordinates(
            np.abs(model) + 0.015 * nearby, where, order=1, mode="nearest"
        )
        return table_or_none(sources[sources["flux"].value * self._peak > leftover])
