"""Adding point sources to maps."""

from dataclasses import replace
from typing import Any

import astropy.units as u
import numpy as np

from ..errors import InputError
from ..instruments.quantities import intensity_per_kelvin
from ..instruments.spectra import PowerLaw, Spectrum
from ..maps.stamps import AnyStack, add_sources, locate, require_calibration


def inject_sources(
    maps: AnyStack,
    positions: Any,
    flux: u.Quantity,
    *,
    spectrum: Spectrum | None = None,
    reference_frequency: u.Quantity | None = None,
) -> AnyStack:
    """Return a copy of the maps with point sources added.

    Parameters
    ----------
    maps : `MapStack` or `HealpixStack`
        The maps. Each band's beam and the pixel window shape the sources.
    positions : `~astropy.coordinates.SkyCoord` or table
        Where the sources go.
    flux : `~astropy.units.Quantity`
        Flux density at the reference frequency, in Jy: one value, or one for each source.
    spectrum : `Spectrum`, optional
        By default flat in flux density.
    reference_frequency : `~astropy.units.Quantity`, optional
        By default the lowest band.
    """
    require_calibration(maps, "injecting sources")
    places = locate(maps, positions)
    try:
        jansky = np.broadcast_to(u.Quantity(flux).to_value(u.Jy), len(places))
    except ValueError:
        raise InputError("flux needs a unit such as Jy, and one value or one a source") from None
    ghz = np.array([band.ghz for band in maps.bands])
    reference = ghz[0] * u.GHz if reference_frequency is None else reference_frequency
    shape = (spectrum or PowerLaw()).flux(ghz * u.GHz, reference) / intensity_per_kelvin(ghz)
    return replace(maps, data=add_sources(maps, places, np.outer(jansky, shape)))
