"""Taking sources out of maps: subtracting them, or masking them."""

import warnings
from dataclasses import replace

import astropy.units as u
import numpy as np
from astropy.table import Table
from astropy.utils.exceptions import AstropyUserWarning
from numpy.typing import NDArray

from ..errors import InputError
from ..instruments.bands import widest_fwhm
from ..instruments.quantities import intensity_per_kelvin, positive
from ..maps.stamps import AnyStack, Stack, add_sources, locate, require_calibration, stamps
from ..tables.columns import numbers
from .fluxes import measure_fluxes


def subtract_sources(maps: AnyStack, sources: Table) -> AnyStack:
    """Return a copy of the maps with the sources subtracted from every band.

    Parameters
    ----------
    maps : `MapStack` or `HealpixStack`
        The maps.
    sources : `~astropy.table.Table`
        Positions, with a ``flux_<band>`` in Jy for every band. If any is lacking, all are measured
        with `measure_fluxes`. Masked fluxes are not subtracted.
    """
    require_calibration(maps, "subtracting sources")
    names = [f"flux_{band.name}" for band in maps.bands]
    if not set(names) <= set(sources.colnames):
        sources = measure_fluxes(maps, sources)
    flux = np.column_stack([_jansky(sources, name) for name in names])
    integrals = flux / intensity_per_kelvin([band.ghz for band in maps.bands])
    return replace(maps, data=add_sources(maps, locate(maps, sources), -integrals))


def source_mask(maps: Stack, sources: Table, radius: u.Quantity | None = None) -> NDArray:
    """Return a map that is true around the sources, shaped like one band.

    Parameters
    ----------
    maps : `MapStack` or `HealpixStack`
        The grid.
    sources : `~astropy.table.Table`
        Positions.
    radius : `~astropy.units.Quantity`, optional
        An angle, by default 1.5 FWHM of the widest beam, where a Gaussian has fallen to 0.2 %.
    """
    if radius is None:
        radius = 1.5 * widest_fwhm(maps.bands)
    radians = positive(radius, u.rad, "radius")
    if radians < 0.25 * widest_fwhm(maps.bands):
        warnings.warn(
            f"a radius of {radius:g} masks little of a beam {widest_fwhm(maps.bands):.3g} wide",
            AstropyUserWarning,
            stacklevel=2,
        )
    mask = np.zeros(maps.data.shape[1:], bool)
    for pixels, _ in stamps(maps, locate(maps, sources), radians.value):
        mask.flat[pixels] = True
    return mask


def _jansky(sources: Table, name: str) -> NDArray:
    column = sources[name]
    if column.unit is None or not column.unit.is_equivalent(u.Jy):
        raise InputError(f"the column {name} needs a unit such as Jy")
    return np.nan_to_num(numbers(sources, name, u.Jy), posinf=0, neginf=0)
