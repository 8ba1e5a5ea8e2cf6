"""`Workspace`: maps and settings in the engine's own units, which have no angle and no kelvin."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import astropy.units as u
import numpy as np
from numpy.typing import NDArray

from ..engine.field import Field, Geometry
from ..engine.model import SkyModel
from ..engine.solution import Problem
from ..errors import InputError, option
from ..filters.band_limit import band_limits, lacks_large_scales
from ..filters.design import Rule
from ..filters.response import Response
from ..filters.templates import Bank, Template, point
from ..filters.weights import check_covariance
from ..instruments.bands import Band, equal_beams
from ..instruments.profiles import Profile
from ..instruments.quantities import intensity_per_kelvin
from ..instruments.spectra import Spectrum
from ..maps.flat import MapStack
from ..maps.geometry import central_metric, distortion, extra_blur, pixel_metrics, pixel_side
from ..maps.stamps import sampling_is_known
from ..maps.tiles import Cell, Patch
from .settings import Settings, relative_temperatures
from .stated_response import stated_response

#: For a tile, whether each pixel position lies in its own cell.
Owns = Callable[[NDArray], NDArray]

MAX_DISTORTION = 0.25
# In pixels. A narrower beam was surely given in the wrong unit.
_LEAST_FWHM = 1.1
# The filter's weights fade out toward its last multipole, so that lies a little beyond the signal.
_HEADROOM = 1.1
# A cliff in the spectrum is not sharp in a small field, so the filter stops this far up to it.
_SHORT_OF_CLIFF = 0.93
# A template may stand in for another whose sources lose at most 6 % of their S/N under it.
# More templates would cost about as much, in the threshold that their false peaks call for.
_STAND_IN = 0.94
# A field must be this many times as wide as a template, to hold its filter and to show its noise.
_LEAST_WIDTHS = 6


def cell_of(patch: Patch, cell: Cell) -> Owns:
    """Return the test of whether pixel positions in a patch's field lie in a cell."""
    return lambda pixels: cell.depth(patch.to_places(pixels)) >= 0


def multipole_limit(bands: Sequence[Band], settings: Settings, ell_max: float) -> float:
    """Return the multipole up to which the search, and then the bands' fluxes, find signal."""
    limit = settings.multipole_limit(bands, ell_max)
    return max(limit, Settings().multipole_limit(bands, ell_max)) if settings.per_scale else limit


class Workspace:
    """A field, its response, its bank and its rule.

    Attributes
    ----------
    limits
        For each band, the multipole beyond which it has been filtered away, or infinity.
    high_passed
        For each band, whether it has lost its large scales.
    """

    def __init__(self, stack: MapStack, settings: Settings, owns: Owns | None = None) -> None:
        self.stack, self.settings, self._owns = stack, settings, owns
        geometry = _geometry(stack)
        ell_max = _HEADROOM * multipole_limit(stack.bands, settings, np.inf)
        self._prepare(geometry, min(ell_max, stack.window.ell_max))
        rule = self._rule()
        self.limits, self.high_passed = np.full(len(stack), np.inf), np.zeros(len(stack), bool)
        if not rule.noise_is_known:
            check_covariance(self.field.step_covariance, len(stack))
            self._find_filtering(geometry)
        self.targets = settings.targets(stack.bands)
        if not settings.profiles:
            # The automatic bank ends with its largest clusters, and does without those if it must.
            while (
                len(self.targets) > 2
                and self.targets[-2].profile
                and self._too_large(self.targets[-1].profile)
            ):
                self.targets.pop()
        amplitudes = self.amplitudes([target.spectrum for target in self.targets])
        profiles = {id(one.profile): self._on_grid(one.profile) for one in self.targets}
        pairs = zip(amplitudes, self.targets, strict=True)
        self._bank = Bank([Template(row, profiles[id(one.profile)]) for row, one in pairs])

    def _prepare(self, geometry: Geometry, ell_max: float) -> None:
        self.field = Field(self.stack.data, self.stack.variance, geometry, ell_max)
        self.response = stated_response(self.stack, self.field)

    def _find_filtering(self, geometry: Geometry) -> None:
        """Look in the spectra for scales that were removed, and give them no weight."""
        grid, modes = self.field.grid, self.field.tapered[0]
        power = np.diagonal(grid.cross_power(modes), axis1=1, axis2=2)
        beams = self.response.transfer(grid.ring_k * np.sqrt(0.5), grid.ring_k * np.sqrt(0.5))
        self.high_passed = lacks_large_scales(grid, power, self.response.variances())
        self.limits = band_limits(grid, power, beams.T) / self.field.pixel
        if np.isfinite(self.limits).all():
            self._prepare(geometry, _SHORT_OF_CLIFF * self.limits.max())
        self.response = replace(self.response, limits=self.limits * self.field.pixel)

    @property
    def problem(self) -> Problem:
        """What the engine has to solve."""
        owns, to_map = self._owns, self.field.to_map
        return Problem(self.response, self._model, owns and (lambda places: owns(to_map(places))))

    def _model(self, response: Response) -> SkyModel:
        """Return a model with the fewest templates that cover each kind under the maps' noise."""
        model = SkyModel(self.field, response, self._rule(), self._bank)
        kinds = np.array([target.kind if target.optional else "" for target in self.targets])
        kept = np.flatnonzero(kinds == "").tolist()
        for kind in sorted(set(kinds) - {""}):
            kept += model.matched.covering(np.flatnonzero(kinds == kind), _STAND_IN)
        if len(kept) < len(self._bank):
            model.keep_templates(np.sort(kept))
        return model

    def amplitudes(self, spectra: Sequence[Spectrum]) -> NDArray:
        """Return the sum over each band's pixels of sources with unit flux, (spectrum, band)."""
        stack = self.stack
        solid_angle = pixel_side(stack) ** 2
        if stack.calibrated:
            reference = u.Quantity(self.settings.reference(stack.bands))
            solid_angle = float(1 / intensity_per_kelvin(reference.value))
        return self.settings.temperatures(stack.bands, spectra) * solid_angle / self.amplitude_unit

    @property
    def amplitude_unit(self) -> float:
        """The engine's unit of a source's integral, in the maps' unit times steradians."""
        return self.field.pixel**2 * self.field.scale

    def _too_large(self, profile: Profile | None) -> bool:
        if profile is None:
            return False
        variance = self.response.variances(profile.transfer(self.response.k / self.field.pixel))
        return bool(
            _LEAST_WIDTHS * np.sqrt(8 * np.log(2) * variance.max()) > min(self.field.extent)
        )

    def _on_grid(self, profile: Profile | None) -> Any:
        if profile is None:
            return point
        if self._too_large(profile):
            raise InputError(
                f"the template of size {profile.size:.3g} is too large for this field, which must "
                f"be {_LEAST_WIDTHS} times as wide as it appears; give a smaller "
                f"{option('profile')}, or a larger field or tile"
            )
        return lambda k: profile.transfer(k / self.field.pixel)

    def _rule(self) -> Rule:
        settings, stack, field = self.settings, self.stack, self.field
        power_unit = (field.pixel * field.scale) ** 2
        covariance = None
        cmb: Any = None
        if settings.covariance is not None:
            if settings.noise == "white" and sampling_is_known(stack):
                raise InputError(
                    "a cutout's interpolated pixels have no white noise, so a covariance cannot "
                    'set its level; leave out noise="white" or the covariance'
                )
            per_pixel = np.atleast_2d(self._squared(settings.covariance, "covariance"))
            covariance = per_pixel * pixel_side(stack) ** 2 / power_unit
        if settings.cmb_spectrum is not None:
            c_ell = self._squared(settings.cmb_spectrum, "cmb_spectrum") / power_unit
            cmb = partial(np.interp, xp=np.arange(len(c_ell)) * field.pixel, fp=c_ell, right=0)
        return Rule(
            settings.nulls(stack.bands),
            weights=settings.fixed_weights(len(stack)),
            per_scale=settings.per_scale,
            suppress=tuple(
                (relative_temperatures(spectrum, stack.bands), factor)
                for spectrum, factor in settings.suppress
            ),
            covariance=covariance,
            cmb=cmb,
            white=settings.noise == "white",
        )

    def _squared(self, values: Any, name: str) -> NDArray:
        """Return `values` in the maps' unit squared. Where only ratios count, any unit does."""
        unit = self.stack.unit
        only_ratios = self.settings.noise != "white" and self.settings.cmb_spectrum is None
        if only_ratios or (unit != u.K and not isinstance(values, u.Quantity)):
            return np.asarray(values, float)
        try:
            return u.Quantity(values).to_value(unit**2)
        except u.UnitsError:
            raise InputError(f"{name} needs a unit such as {unit**2}") from None


def _geometry(stack: MapStack) -> Geometry:
    if distortion(stack) > MAX_DISTORTION:
        raise InputError(
            f"the pixel scale changes by more than {MAX_DISTORTION:.0%} over this map, too "
            "much for one transform; search it in tiles with search_sky"
        )
    widths = [float(band.beam.fwhm.to_value(u.rad)) for band in stack.bands]
    in_pixels = max(widths) / pixel_side(stack)
    if in_pixels < _LEAST_FWHM and not sampling_is_known(stack):
        raise InputError(
            f"the beam is only {in_pixels:.2g} pixels wide; give the width of a source in these "
            "maps (--fwhm is in arcmin; in Python, a bare fwhm is pixels)"
        )
    return Geometry(
        central_metric(stack),
        partial(pixel_metrics, stack),
        partial(extra_blur, stack),
        widest=max(widths),
        sharpest=min(widths),
        equal_beams=equal_beams(stack.bands),
        rim=stack.rim,
    )
