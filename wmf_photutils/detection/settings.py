"""A finder's settings, and the filter rule that they give for a stack of maps."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any

import astropy.units as u
import numpy as np
from numpy.typing import NDArray

from ..errors import InputError
from ..filters.design import Rule
from ..filters.weights import check_covariance, check_separable, uwmf_weights
from ..instruments.bands import Band, band_limit, widest_band
from ..instruments.quantities import intensity_per_kelvin
from ..instruments.spectra import PowerLaw, Spectrum
from ..maps.flat import MapStack
from ..maps.geometry import pixel_side
from .thresholds import Threshold
from .workspace import Workspace

CANCELLING = ("WMF", "UWMF")


@dataclass(frozen=True)
class Settings:
    """A finder's arguments, checked. `WMFStarFinder` describes them."""

    filter: str
    threshold: Threshold
    spectra: tuple[Spectrum, ...] = (PowerLaw(0.0),)
    reference_frequency: u.Quantity | None = None
    per_scale: bool = True
    noise: str = "estimate"
    covariance: Any = None
    cmb_spectrum: Any = None
    null: tuple[Spectrum, ...] = ()
    suppress: tuple[tuple[Spectrum, float], ...] = ()
    min_separation: Any = None
    exclude_border: bool = False
    n_brightest: int | None = None
    xycoords: NDArray | None = None

    def describe(self) -> dict[str, Any]:
        """Return the settings as plain values, for a table's ``meta``."""
        plain = {field.name: _plain(getattr(self, field.name)) for field in fields(self)[2:]}
        return {self.threshold.kind: self.threshold.value, **plain}

    def reference(self, bands: Sequence[Band]) -> u.Quantity | None:
        """Return the frequency at which fluxes are quoted."""
        return bands[0].frequency if self.reference_frequency is None else self.reference_frequency

    def temperatures(self, bands: Sequence[Band]) -> NDArray:
        """Return each spectrum's temperature in the bands, over that at the reference frequency."""
        reference = self.reference(bands)
        if bands[0].frequency is None or reference is None:
            return np.ones((len(self.spectra), 1))
        ghz = np.array([band.ghz for band in bands])
        fluxes = np.array([spectrum.flux(ghz * u.GHz, reference) for spectrum in self.spectra])
        return fluxes * intensity_per_kelvin(reference.value) / intensity_per_kelvin(ghz)

    def flux_scale(self, stack: MapStack) -> float:
        """Return the integral of a source of unit flux, in the maps' unit times steradians."""
        if stack.calibrated:
            return float(1 / intensity_per_kelvin(u.Quantity(self.reference(stack.bands)).value))
        return pixel_side(stack) ** 2

    def check(self, bands: Sequence[Band]) -> None:
        """Raise unless the filter can work on these bands."""
        n_bands, sources = len(bands), self.temperatures(bands)
        if self.filter == "MF" and n_bands > 1:
            raise InputError(
                f"the plain matched filter takes one map, not {n_bands}; use the WMF for several"
            )
        if self.filter in CANCELLING or self.null:
            for source in sources:
                check_separable(source, self._nulls(bands))
        weights = self._fixed_weights(n_bands)
        if weights is not None and np.any(np.abs(sources @ weights) < 1e-6 * np.abs(sources).max()):
            raise InputError(
                f"the {self.filter}'s weights cancel this spectrum; use the WMF or MMF"
            )
        if len(sources) > 1 and (weights is not None or n_bands - len(self._nulls(bands)) < 2):
            raise InputError(
                f"the {self.filter} of {n_bands} band(s) has only one combination, so no spectrum "
                "of a bank fits better than another; give one spectrum"
            )
        if self.covariance is not None:
            check_covariance(np.atleast_2d(np.asarray(self.covariance, float)), n_bands)

    def multipole_limits(self, stack: MapStack) -> list[float]:
        """Return the highest multipole that the filter may use, after one that may be enough."""
        bands, ell_max, one = stack.bands, stack.window.ell_max, np.ones((1, 1))
        if not self.per_scale:
            return [band_limit([widest_band(bands)], one, ell_max)]
        sources = self.temperatures(bands)
        full = band_limit(bands, sources, ell_max)
        # Sharper bands in which the source is faint often add little on their own finest scales.
        brightest = np.abs(sources).argmax(axis=1)
        quick = 1.35 * max(band_limit([bands[i]], one, ell_max) for i in brightest)
        return [quick, full] if 0.5 < quick / full < 0.85 else [full]

    def rule(self, workspace: Workspace) -> Rule:
        """Return the filter's rule, in the workspace's units."""
        stack, area = workspace.stack, workspace.pixel**2
        power_unit = area * workspace.scale**2
        covariance, cmb = None, None
        if self.covariance is not None:
            if self.noise == "white" and np.isfinite(stack.window.ell_max):
                raise InputError(
                    "a cutout's interpolated pixels have no white noise, so a covariance cannot "
                    'set its level; leave out noise="white" or the covariance'
                )
            per_pixel = np.atleast_2d(self._squared(self.covariance, stack, "covariance"))
            covariance = per_pixel * pixel_side(stack) ** 2 / power_unit
        if self.cmb_spectrum is not None:
            c_ell = self._squared(self.cmb_spectrum, stack, "cmb_spectrum") / power_unit

            def cmb(k: NDArray) -> NDArray:
                return np.interp(k / workspace.pixel, np.arange(len(c_ell)), c_ell, right=0)

        weights = self._fixed_weights(len(stack))
        return Rule(
            self.temperatures(stack.bands) * self.flux_scale(stack) / (area * workspace.scale),
            self._nulls(stack.bands),
            weights=weights,
            per_scale=self.per_scale,
            suppress=tuple((_temperature(s, stack.bands), factor) for s, factor in self.suppress),
            covariance=covariance,
            cmb=cmb,
            white=self.noise == "white",
        )

    def _fixed_weights(self, n_bands: int) -> NDArray | None:
        if self.filter == "UWMF":
            return uwmf_weights(n_bands)
        return np.full(n_bands, 1 / n_bands) if self.filter == "AMF" else None

    def _nulls(self, bands: Sequence[Band]) -> NDArray:
        cmb = [np.ones(len(bands))] if self.filter in CANCELLING else []
        rows = cmb + [_temperature(spectrum, bands) for spectrum in self.null]
        return np.reshape(rows, (-1, len(bands)))

    def _squared(self, values: Any, stack: MapStack, name: str) -> NDArray:
        """Return `values` in the maps' unit squared. Where only ratios count, any unit does."""
        only_ratios = self.noise != "white" and self.cmb_spectrum is None
        if only_ratios or (stack.unit != u.K and not isinstance(values, u.Quantity)):
            return np.asarray(values, float)
        try:
            return u.Quantity(values).to_value(stack.unit**2)
        except u.UnitsError:
            raise InputError(f"{name} needs a unit such as {stack.unit**2}") from None


def _temperature(spectrum: Spectrum, bands: Sequence[Band]) -> NDArray:
    return spectrum.temperature([band.ghz for band in bands] * u.GHz)


def _plain(value: Any) -> Any:
    if isinstance(value, u.Quantity):
        return {"value": value.value.tolist(), "unit": value.unit.to_string()}
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, Spectrum):
        return repr(value)
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    return [_plain(item) for item in value] if isinstance(value, list | tuple) else value
