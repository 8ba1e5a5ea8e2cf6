"""`PhotutilsBridge`: one image, with the PSF model and the finder that photutils needs for it."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from itertools import count
from typing import Any

import astropy.units as u
import numpy as np
from astropy.table import QTable, Table
from astropy.utils.exceptions import AstropyUserWarning
from numpy.typing import ArrayLike, NDArray
from photutils.aperture import ApertureStats, EllipticalAperture, SkyAperture
from photutils.background import LocalBackground
from photutils.psf import ImagePSF, PSFPhotometry, SourceGrouper
from scipy import ndimage

from ..detection.finder_base import table_or_none
from ..detection.finders import MatchedFilterStarFinder
from ..detection.result import Detection
from ..errors import InputError
from ..filters.radial import half_maximum_width
from ..instruments.bands import Band, band_index, intensities_per_kelvin, widest_band
from ..instruments.quantities import positive
from ..maps.flat import MapStack
from ..maps.grids.geometry import central_metric, map_middle, pixel_side
from ..maps.positions import exact_positions, locate, repeats
from ..maps.stacks import require_calibration
from ..maps.stamps import round_metrics, source_ellipse, source_profile
from ..tables.columns import numbers
from ..tables.positions import require_positions
from .pixel_sums import (
    SourceSums,
    aperture_sums,
    background_rings,
    columns_xy,
    fitted_sums,
    fluxes_and_errors,
    groups_of,
    recorded_aperture,
    recorded_method,
    recorded_ring,
    restore_fixed_positions,
    row_numbers,
)

# Sources closer than this, in FWHM, are fitted together. A Gaussian beyond it is below 0.4 % of
# its peak even in the corners of its neighbour's box.
_GROUP_FWHM = 2.5
# What an imperfect fit may leave of a source, as a fraction of its peak.
_LEFTOVER = 0.015
_SAMPLES_PER_FWHM = 16
_NUMBERS = count(1)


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

    Examples
    --------
    >>> import astropy.units as u
    >>> import wmf_photutils as wmf
    >>> field = wmf.simulate_field(seed=1, shape=128, pixel_scale=10 * u.arcmin)
    >>> where = field.wcs.pixel_to_world([40, 47], [60, 62])
    >>> field = wmf.inject_sources(field, where, [80, 20] * u.Jy)
    >>> fitted = wmf.PhotutilsBridge(field, "K").psf_photometry(where)
    >>> fitted["flux_jy"].round(-1)
    <Quantity [80., 20.] Jy>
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
            kelvin, ghz = maps.combined.data, maps.sources.meta["reference_frequency_ghz"]
            self._band = Band("combined", ghz * u.GHz, widest_band(stack.bands).beam)
        else:
            raise InputError("name a band, or pass a Detection to measure its combined map")
        self._side = pixel_side(stack)
        self._jansky_per_kelvin = intensities_per_kelvin([self._band])[0] * self._side**2
        self.mask = ~np.isfinite(kelvin)
        if self.mask.all():
            raise InputError("the image is all holes; choose another field, or mask less")
        # A map's zero level is arbitrary, and an aperture would sum it.
        kelvin = np.where(self.mask, np.nan, kelvin).astype(float)
        self.data = (kelvin - np.nanmedian(kelvin)) * self._jansky_per_kelvin * u.Jy
        self._image = replace(
            stack, data=self.data.value[None], bands=[self._band], unit=u.Jy, variance=None
        )

        self._radii, self._profile = source_profile(self._band.beam, stack.window)
        self._fwhm = half_maximum_width(self._radii, self._profile)
        self._peak = self._profile[0] * self._side**2
        ellipse = source_ellipse(self._band.beam, stack.window)
        self._metric = round_metrics(stack, map_middle(stack.shape), ellipse)[0]
        # A source's FWHM in pixels, in the direction in which it is longest.
        self._width = float(self._fwhm / np.linalg.svd(self._metric, compute_uv=False).min())

    def __repr__(self) -> str:
        ny, nx = self.mask.shape
        return (
            f"<PhotutilsBridge of {self._band.name}: {nx} x {ny} pixels in Jy per pixel, "
            f"FWHM {self._width:.3g} pixels>"
        )

    @cached_property
    def psf_model(self) -> ImagePSF:
        """The beam with the pixel window, as a `~photutils.psf.ImagePSF` of unit flux."""
        return self._new_model()

    def _new_model(self) -> ImagePSF:
        return sampled_psf(self._radii, self._profile * self._side**2, self._metric)

    @property
    def fit_shape(self) -> int:
        """An odd number of pixels that spans about 1.5 FWHM."""
        return max(2 * round(0.75 * self._width) + 1, 5)

    @property
    def local_background(self) -> LocalBackground:
        """A `~photutils.background.LocalBackground` from 1.75 to 2.5 FWHM."""
        return LocalBackground(1.75 * self._width, 2.5 * self._width)

    @property
    def grouper(self) -> SourceGrouper:
        """A `~photutils.psf.SourceGrouper` that joins sources within 2.5 FWHM."""
        return SourceGrouper(max(_GROUP_FWHM * self._width, self.fit_shape))

    def psf_photometry(self, sources: Any, *, fit_positions: bool = False) -> QTable:
        """Run `~photutils.psf.PSFPhotometry` with all the bridge's parts, and then `to_jansky`.

        Parameters
        ----------
        sources : table or `~astropy.coordinates.SkyCoord`
            Every source that matters in the image, since neighbours are fitted together. Rows that
            name one source share its fit.
        fit_positions : bool, optional
            Let each source move by up to half a FWHM. A faint one then climbs the nearest peak
            of the noise, and comes out too bright.

        Returns
        -------
        `~astropy.table.QTable`
            photutils' table, with ``flux_jy`` and ``flux_jy_err``.
        """
        params = self._params(sources)
        self._require_on_image(params)
        first, source_of = repeats(np.column_stack([params["x"], params["y"]]))
        model = self._new_model()
        model.x_0.fixed = model.y_0.fixed = not fit_positions
        photometry = PSFPhotometry(
            model,
            self.fit_shape,
            grouper=self.grouper,
            local_bkg_estimator=self.local_background,
            xy_bounds=self._width / 2 if fit_positions else None,
        )
        fitted = photometry(self.data, mask=self.mask, init_params=params[first])
        ring = photometry.local_bkg_estimator
        return self._from_fits(fitted, (ring.inner_radius, ring.outer_radius))[source_of]

    def _require_on_image(self, params: QTable) -> None:
        if not len(params):
            raise InputError("the table has no sources to measure")
        half = self.fit_shape // 2
        for row, center in enumerate(np.column_stack([params["x"], params["y"]]), 1):
            inside = self._on_image(center)
            x, y = np.rint(center).astype(int) if inside else (0, 0)
            box = self.mask[max(y - half, 0) : y + half + 1, max(x - half, 0) : x + half + 1]
            if not inside or box.all():
                raise InputError(
                    f"source {row} is off the image or in a hole, where photutils cannot fit; "
                    "remove such rows, or use measure_fluxes"
                )

    def init_params(self, sources: Any) -> QTable:
        """Return only the positions in this image, and this band's fluxes, of a source table.

        A source that several rows name is given once, since photutils would divide its flux.
        """
        params = self._params(sources)
        require_positions(np.asarray(params["x"]))
        first, _ = repeats(np.column_stack([params["x"], params["y"]]))
        if len(first) < len(params):
            rows = row_numbers(np.setdiff1d(np.arange(len(params)), first))
            message = f"row {rows} repeats an earlier source, and is left out"
            warnings.warn(message, AstropyUserWarning, stacklevel=2)
        return params[first]

    def _params(self, sources: Any) -> QTable:
        x, y = locate(self._image, sources).T
        image = np.nan_to_num(self.data.value)
        flux = ndimage.map_coordinates(image, np.nan_to_num([y, x]), order=1) / self._peak
        for name in ("flux", f"flux_{self._band.name}"):
            unit = sources[name].unit if name in getattr(sources, "colnames", ()) else None
            if unit is not None and unit.is_equivalent(u.Jy):
                stated = numbers(sources, name, u.Jy)
                flux = np.where(np.isfinite(stated), stated, flux)
        return QTable({"x": x, "y": y, "flux": flux * u.Jy})

    def finder(self, threshold: float | None = None, **options: Any) -> MatchedFilterStarFinder:
        """Return a finder for this image and its residuals, with the options of any finder."""
        return ImageFinder(self._image, self._width, self._peak, threshold, **options)

    def apertures(self, sources: Any, radius: u.Quantity | None = None) -> EllipticalAperture:
        """Return pixel apertures of the beam's shape out to one FWHM, or circles on the sky.

        Parameters
        ----------
        sources : table or `~astropy.coordinates.SkyCoord`
            Their centres.
        radius : `~astropy.units.Quantity`, optional
            The angular radius of circles.
        """
        positions = exact_positions(self._image, sources)
        require_positions(positions[:, 0])
        return EllipticalAperture(positions, **self._aperture_shape(radius))

    def _aperture_shape(self, radius: u.Quantity | None) -> dict[str, float]:
        metric, reach = self._metric, self._fwhm
        if radius is not None:
            metric, reach = central_metric(self._image), positive(radius, u.rad, "radius").value
        _, scales, axes = np.linalg.svd(metric)
        short, long = reach / scales
        return {"a": long, "b": short, "theta": float(np.arctan2(axes[1, 1], axes[1, 0]))}

    def to_jansky(
        self, results: Table | ApertureStats, *, radius: u.Quantity | None = None
    ) -> QTable:
        """Return photutils' results with the columns ``flux_jy`` and ``flux_jy_err``.

        The flux is photutils' over what the same measurement gives for a source of 1 Jy. That
        corrects for the projection, and for the part of the beam outside an aperture or in a hole.
        The error is the scatter of the same measurement over the sky nearby, since photutils' own
        takes the noise as white. A warning names the rows that a neighbour contaminates, and
        those whose fit left the image, which get NaN.

        Parameters
        ----------
        results : `~astropy.table.Table` or `~photutils.aperture.ApertureStats`
            From PSF photometry with `psf_model`, or from `~photutils.aperture.aperture_photometry`
            or ``ApertureStats`` with any one aperture, of `data` or of the same band in K.
        radius : `~astropy.units.Quantity`, optional
            The radius that was given to `apertures`, for a table that has lost its ``meta``.
        """
        if isinstance(results, ApertureStats):
            return self._from_statistics(results)
        names = getattr(results, "colnames", ())
        if "flux_fit" in names:
            return self._from_fits(results, recorded_ring(results))
        if "aperture_sum" not in names:
            raise InputError(
                "results must come from PSF photometry or from aperture_photometry with one "
                "aperture at a time, or be an ApertureStats itself and not its table"
            )
        return self._from_apertures(results, radius)

    def _from_fits(self, results: Table, ring: tuple[float, float] | None) -> QTable:
        """Convert PSF photometry, whose local background came from between the radii `ring`."""
        table = QTable(results, copy=True)
        restore_fixed_positions(table)
        measured = self._measured(table, "flux_fit")
        measured = np.where(self._fitted_on_image(table), measured, np.nan)

        def sums(rows: NDArray) -> SourceSums:
            fits = table[rows]
            iterated = fits.meta.get("mode") == "new"
            return SourceSums(
                columns_xy(fits, "fit"),
                fitted_sums(fits, self.psf_model, self.fit_shape, self.mask),
                background_rings(fits, ring, self.mask),
                groups_of(fits),
                np.asarray(fits["iter_detected"]) if iterated else np.ones(len(fits)),
            )

        return self._with_jansky(table, measured, sums)

    def _from_apertures(self, results: Table, radius: u.Quantity | None) -> QTable:
        table = QTable(results, copy=True)

        def sums(rows: NDArray) -> SourceSums:
            positions = columns_xy(table[rows], "center")
            aperture = recorded_aperture(table[rows], positions, self._image.wcs)
            if aperture is None:
                if radius is None:
                    warnings.warn(
                        "the table does not record its aperture, which is taken as the bridge's "
                        "default; give radius= if it was another",
                        AstropyUserWarning,
                        stacklevel=5,
                    )
                aperture = EllipticalAperture(positions, **self._aperture_shape(radius))
            return aperture_sums(aperture, self.mask, **recorded_method(table))

        return self._with_jansky(table, self._measured(table, "aperture_sum"), sums)

    def _from_statistics(self, statistics: ApertureStats) -> QTable:
        if statistics.sigma_clip is not None:
            raise InputError("sigma_clip takes a source's peak out of its sum; leave it out")
        aperture = statistics.aperture
        if isinstance(aperture, SkyAperture):
            if self._image.wcs is None:
                raise InputError("the results are from sky apertures, but these maps have no WCS")
            aperture = aperture.to_pixel(self._image.wcs)
        positions = np.atleast_2d(aperture.positions)
        method = {"method": statistics.sum_method, "subpixels": statistics.subpixels}

        def sums(rows: NDArray) -> SourceSums:
            chosen = aperture.copy()
            chosen.positions = positions[rows]
            return aperture_sums(chosen, self.mask, **method)

        table = QTable(statistics.to_table())
        return self._with_jansky(table, self._measured(table, "sum"), sums)

    def _measured(self, results: Table, name: str) -> NDArray:
        """Return a column of photutils' fluxes in the unit of `data`."""
        unit = results[name].unit
        if unit is None or not unit.is_equivalent((u.Jy, u.K)):
            raise InputError("the results have no unit; measure an image that is a Quantity")
        if unit.is_equivalent(u.Jy):
            return numbers(results, name, u.Jy)
        return numbers(results, name, u.K) * self._jansky_per_kelvin

    def _with_jansky(
        self, table: QTable, measured: NDArray, sums: Callable[[NDArray], SourceSums]
    ) -> QTable:
        """Add ``flux_jy`` and its error. `sums` tells how the given rows were measured."""
        flux, error = np.full((2, len(table)), np.nan)
        rows = np.flatnonzero(np.isfinite(measured))
        if len(rows):
            flux[rows], error[rows] = fluxes_and_errors(
                self._image, sums(rows), measured[rows], rows, self._width
            )
        table["flux_jy"], table["flux_jy_err"] = flux * u.Jy, error * u.Jy
        return table

    def _on_image(self, positions: NDArray) -> NDArray:
        size = np.array(self.mask.shape[::-1])
        return np.all((positions > -0.5) & (positions < size - 0.5), axis=-1)

    def _fitted_on_image(self, results: Table) -> NDArray:
        """Return which fits stayed on the image. The others' fluxes rest on a wing alone."""
        inside = self._on_image(columns_xy(results, "fit"))
        if not inside.all():
            warnings.warn(
                f"the fit in row {row_numbers(np.flatnonzero(~inside))} lies off the image, so its "
                "flux_jy is NaN; give the finder exclude_border=True, and photutils xy_bounds",
                AstropyUserWarning,
                stacklevel=4,
            )
        return inside


class ImageFinder(MatchedFilterStarFinder):
    """Finds sources in `image`, one band in Jy per pixel, and in what fits leave of it.

    A source of 1 Jy has a peak of `peak` there, and is `width` pixels wide.
    """

    def __init__(
        self, image: MapStack, width: float, peak: float, threshold: float | None, **options: Any
    ) -> None:
        super().__init__(threshold, **options)
        self._original, self._source_width, self._source_peak = image, width, peak

    def detect(self, data: Any, *, mask: ArrayLike | None = None) -> Detection:
        """Search an array on the grid of the original image."""
        if np.shape(data) != self._original.shape:
            raise InputError(f"this finder is for its bridge's image, of {self._original.shape}")
        if isinstance(data, u.Quantity) and not data.unit.is_equivalent(u.Jy):
            raise InputError("this finder is for its bridge's data, which are in Jy")
        values = u.Quantity(data, u.Jy).value
        return super().detect(replace(self._original, data=values[None]), mask=mask)

    def find_stars(self, data: Any, *, mask: ArrayLike | None = None) -> QTable | None:
        """Return the sources, without what an imperfect fit left behind in a residual."""
        sources = self.detect(data, mask=mask).sources
        model = np.nan_to_num(self._original.data[0] - u.Quantity(data, u.Jy).value)
        model = np.abs(model - np.median(model))
        nearby = ndimage.maximum_filter(model, 2 * int(2 * self._source_width) + 1)
        where = [sources["y_centroid"], sources["x_centroid"]]
        leftover = model + _LEFTOVER * nearby
        at_sources = ndimage.map_coordinates(leftover, where, order=1, mode="nearest")
        return table_or_none(sources[sources["flux"].value * self._source_peak > at_sources])


def sampled_psf(radii: NDArray, profile: NDArray, metric: NDArray) -> ImagePSF:
    """Return a radial profile on pixels, whose offsets the 2 × 2 `metric` turns into radians."""
    narrowest = half_maximum_width(radii, profile) / np.linalg.norm(metric, 2)
    oversampling = int(np.ceil(_SAMPLES_PER_FWHM / narrowest))
    halves = radii[-1] * np.linalg.norm(np.linalg.inv(metric), axis=1) * oversampling
    x, y = (np.arange(-int(half), int(half) + 1) / oversampling for half in halves)
    distance = np.hypot(*(row[0] * x + row[1] * y[:, None] for row in metric))
    image = np.interp(distance, radii, profile, right=0)
    return _own_class()(image, oversampling=oversampling)


class _NumberedPSF(ImagePSF):
    def __reduce__(self) -> tuple[Any, ...]:
        return _empty_model, (), self.__dict__


def _own_class() -> type[ImagePSF]:
    """Return a subclass of `~photutils.psf.ImagePSF` with a name of its own.

    photutils 3.0 caches the model of a group of sources under the name of the PSF's class. With
    plain ``ImagePSF``, a second band's groups would be fitted with the first band's beam.
    """
    return type(f"ImagePSF{next(_NUMBERS)}", (_NumberedPSF,), {"__module__": __name__})


def _empty_model() -> ImagePSF:
    return object.__new__(_own_class())
