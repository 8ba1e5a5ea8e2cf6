"""`EngineInputs`: maps and settings in the engine's units, which have no angle and no kelvin."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import astropy.units as u
import numpy as np
from numpy.typing import NDArray

from ..engine.field import Field, Geometry
from ..engine.model import SkyModel
from ..engine.solve import Problem
from ..errors import InputError, option
from ..filters.design import Rule
from ..filters.grid import NoModesError
from ..filters.missing_modes import MissingModes, find_missing_modes
from ..filters.response import Response
from ..filters.templates import Bank, Template, point
from ..filters.weights import check_covariance
from ..instruments.bands import Band, equal_beams
from ..instruments.profiles import Profile
from ..instruments.quantities import intensity_per_kelvin
from ..instruments.spectra import Spectrum
from ..maps.flat import MapStack
from ..maps.grids.geometry import central_metric, distortion, extra_blur, pixel_metrics, pixel_side
from ..maps.stacks import sampling_is_known
from ..maps.tiling.tiles import Cell, Patch
from .settings import Settings, relative_temperatures
from .stated_response import mode_weights, stated_missing, stated_response

#: For a tile, whether each pixel position lies in its own cell.
Owns = Callable[[NDArray], NDArray]

MAX_DISTORTION = 0.25
# In pixels. A narrower beam was surely given in the wrong unit.
_LEAST_FWHM = 1.1
# The filter's weights fade out toward its last multipole, so that lies a little beyond the signal.
_HEADROOM = 1.1
# A cut in the spectrum is not sharp in a small field, so the filter stops this far up to it.
_SHORT_OF_CUT = 0.95
# The safest scales, as kσ: above any high-pass, and where a Gaussian beam still passes a third.
_SAFE_SCALES = 0.15, 1.4
# A template may stand in for another whose sources lose at most 6 % of their S/N under it.
# More templates would cost about as much, in the threshold that their false peaks call for.
_LEAST_CORRELATION = 0.94
# A field must be this many times as wide as a template, to hold its filter and to show its noise.
_LEAST_WIDTHS = 6
# A small stamp still tries templates up to this many of its widths, and flags their rows.
_FEWEST_WIDTHS = 2.5


def cell_of(patch: Patch, cell: Cell) -> Owns:
    """Return the test of whether pixel positions in a patch's field lie in a cell."""
    return lambda pixels: cell.distance_inside(patch.to_stack_positions(pixels)) >= 0


def multipole_limit(bands: Sequence[Band], settings: Settings, ell_max: float) -> float:
    """Return the multipole up to which the search, and then the bands' fluxes, find signal."""
    limit = settings.multipole_limit(bands, ell_max)
    return max(limit, Settings().multipole_limit(bands, ell_max)) if settings.per_scale else limit


class EngineInputs:
    """A field, its response, its bank and its rule.

    Attributes
    ----------
    cautious
        Whether only the safest scales are used.
    found_missing
        The multipoles that the maps lack, beyond those that they are stated to.
    largest_size
        The largest automatic template that the field can measure, in radians, or infinity if it
        can measure them all.
    """

    response: Response

    def __init__(
        self,
        stack: MapStack,
        settings: Settings,
        owns: Owns | None = None,
        *,
        cautious: bool = False,
    ) -> None:
        self.stack, self.settings, self._owns, self.cautious = stack, settings, owns, cautious
        geometry, missing = _geometry(stack), stated_missing(stack)
        self._prepare(geometry, missing)
        self.found_missing = MissingModes(np.full(len(stack), np.inf))
        if not self._rule().noise_is_known:
            _check_noise(self.field, stack.bands)
            self.found_missing = self._find_missing(missing)
        further = self.found_missing
        if cautious:
            sigmas = self.response.stated_sigmas * self.field.pixel
            lowest, highest = _SAFE_SCALES
            further |= MissingModes(
                highest / np.maximum(sigmas, np.median(sigmas)), lowest / sigmas.max()
            )
        if further.in_every_band:
            self._prepare(geometry, missing | further)
        else:
            self.response = replace(
                self.response, limits=(missing | further).highest * self.field.pixel
            )
        self.targets, self.largest_size = settings.targets(stack.bands), np.inf
        if not settings.profiles:
            self._drop_large_clusters()
        amplitudes = self.amplitudes([target.spectrum for target in self.targets])
        profiles = {id(one.profile): self._on_grid(one.profile) for one in self.targets}
        pairs = zip(amplitudes, self.targets, strict=True)
        self._bank = Bank(
            [
                Template(row, profiles[id(one.profile)], one.colour_spread, one.listed)
                for row, one in pairs
            ]
        )

    def _prepare(self, geometry: Geometry, missing: MissingModes) -> None:
        stack = self.stack
        ell_max = _HEADROOM * multipole_limit(stack.bands, self.settings, np.inf)
        ell_max = min(ell_max, stack.window.ell_max, _SHORT_OF_CUT * missing.highest.max())
        try:
            self.field = Field(
                stack.data, stack.variance, geometry, ell_max, mode_weights(stack, missing)
            )
        except NoModesError:
            raise InputError(
                "the stated filtering passes nothing on the scales that this field and its beams "
                "hold; check its multipoles, and that a 2-D transfer function has ell = 0 in "
                "its corner"
            ) from None
        response = stated_response(stack, self.field)
        self.response = replace(response, limits=missing.highest * self.field.pixel)

    def _find_missing(self, stated: MissingModes) -> MissingModes:
        """Look in the spectra for modes that were removed, beyond the `stated` ones."""
        grid, (modes, coverage) = self.field.grid, self.field.tapered
        modes = grid.times(self.response.compensation(grid.kx, grid.ky), modes)
        diagonal = grid.ring_k * np.sqrt(0.5)
        beams = replace(self.response, limits=np.inf).transfer(diagonal, diagonal)
        found = find_missing_modes(grid, modes, beams, coverage).scaled(1 / self.field.pixel)
        is_new = found.highest < _SHORT_OF_CUT**2 * stated.highest
        return replace(found, highest=np.where(is_new, found.highest, np.inf))

    def _drop_large_clusters(self) -> None:
        """Do without the largest clusters of the automatic bank, if the field is too small."""
        clusters = [one.profile for one in self.targets if one.profile and one.listed]
        sizes = [float(one.size.to_value(u.rad)) for one in clusters]
        measurable = [self._widths_in_field(one) >= _LEAST_WIDTHS for one in clusters]
        if not all(measurable):
            self.largest_size = sizes[max(sum(measurable) - 1, 0)]
        self.targets = [
            one
            for one in self.targets
            if one.profile is None
            or one.profile in clusters[:1]
            or self._widths_in_field(one.profile)
            >= (_FEWEST_WIDTHS if one.listed else _LEAST_WIDTHS)
        ]

    @property
    def problem(self) -> Problem:
        """What the engine has to solve."""
        owns, to_map = self._owns, self.field.to_map
        return Problem(
            self.response, self._model, owns and (lambda positions: owns(to_map(positions)))
        )

    def _model(self, response: Response) -> SkyModel:
        """Return a model with the fewest templates that cover each kind under the maps' noise."""
        model = SkyModel(self.field, response, self._rule(), self._bank)
        kinds = np.array([target.kind if target.optional else "" for target in self.targets])
        kept = np.flatnonzero(kinds == "").tolist()
        for kind in sorted(set(kinds) - {""}):
            kept += model.matched.covering(np.flatnonzero(kinds == kind), _LEAST_CORRELATION)
        if len(kept) < len(self._bank):
            model.keep_templates(np.sort(kept))
        return model

    def amplitudes(self, spectra: Sequence[Spectrum]) -> NDArray:
        """Return the sum over each band's pixels of sources with unit flux, (spectrum, band)."""
        return self.settings.temperatures(self.stack.bands, spectra) * self.flux_scale

    @property
    def flux_scale(self) -> float:
        """The engine's amplitude of a source of unit flux, at the reference frequency."""
        stack = self.stack
        solid_angle = pixel_side(stack) ** 2
        if stack.calibrated:
            reference = u.Quantity(self.settings.reference(stack.bands))
            solid_angle = float(1 / intensity_per_kelvin(reference.value))
        elif stack.bands[0].is_compton_y and stack.angular:
            solid_angle = (u.arcmin**2).to(u.sr)
        return solid_angle / self.amplitude_unit

    @property
    def amplitude_unit(self) -> float:
        """The engine's unit of a source's integral, in the maps' unit times steradians."""
        return self.field.pixel**2 * self.field.scale

    def _widths_in_field(self, profile: Profile) -> float:
        """Return how many times a template's FWHM, under the widest beam, fits in the field."""
        variance = self.response.variances(profile.transfer(self.response.k / self.field.pixel))
        return float(min(self.field.extent) / np.sqrt(8 * np.log(2) * variance.max()))

    def _on_grid(self, profile: Profile | None) -> Any:
        if profile is None:
            return point
        if self.settings.profiles and self._widths_in_field(profile) < _LEAST_WIDTHS:
            raise InputError(
                f"the template of size {profile.size:.3g} is too large for this field, which must "
                f"be {_LEAST_WIDTHS} times as wide as it appears; give a smaller "
                f"{option('profile', '--source-fwhm or --theta500')}, or a larger field or tile"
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


def _check_noise(field: Field, bands: Sequence[Band]) -> None:
    """Raise unless every band has noise of its own to measure."""
    variances = np.diag(field.step_covariance)
    if flat := [
        band.name for band, variance in zip(bands, variances, strict=True) if not variance > 0
    ]:
        raise InputError(
            f"the map of band {', '.join(flat)} is all zeros or one constant, so it has no "
            "noise to "
            "measure; check the file and the part of the sky, or leave that band out"
        )
    check_covariance(field.step_covariance, len(bands))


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
