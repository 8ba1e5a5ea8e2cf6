"""Tables of one quantity against another: spectra, bandpasses, beams and transfer functions."""

from collections.abc import Iterable

import astropy.units as u
import numpy as np
from astropy.table import Table
from numpy.typing import NDArray

from ..errors import InputError
from .columns import SPECTRAL_KEYS, find_column, key, numbers, unit_of
from .files import TableLike, naming, read_table

_FLUX = ("fluxdensity", "flux", "snu", "s")
_TRANSMISSION = ("transmission", "response", "bandpass", "passband", "throughput", "tau")


def read_spectrum_table(source: TableLike) -> tuple[u.Quantity, NDArray]:
    """Read a source spectrum.

    Parameters
    ----------
    source : path or `~astropy.table.Table`
        Columns named ``frequency`` and ``flux``, or those as the first two columns. Frequencies
        without a unit are in GHz. The flux density may have any scale.

    Returns
    -------
    frequency : `~astropy.units.Quantity`
        Increasing, in GHz.
    flux : `~numpy.ndarray`
        Relative flux density.
    """
    table = read_table(source)
    with naming(source):
        x, y, unit = spectral_columns(table, _FLUX, "flux")
        flux_unit = unit_of(table, y)
        if flux_unit and not flux_unit.is_equivalent((u.Jy, u.Jy / u.sr, u.Jy / u.beam, u.one)):
            raise InputError(f"column {y!r} is in '{flux_unit}'; give flux density, such as Jy")
        axis, flux = numbers(table, x), numbers(table, y)
        usable = (axis > 0) & np.isfinite(axis) & np.isfinite(flux)
        if not usable.all():
            raise InputError(
                f"data row {np.argmin(usable) + 1} needs a positive frequency and a finite flux"
            )
        ghz, order = np.unique(unit.to(u.GHz, axis, u.spectral()), return_index=True)
        if len(ghz) < max(len(table), 2):
            raise InputError("a spectrum needs two or more rows, each at its own frequency")
    return ghz * u.GHz, flux[order]


def spectral_columns(table: Table, keys: Iterable[str], wanted: str) -> tuple[str, str, u.UnitBase]:
    """Return the column of frequency or wavelength, that of one of `keys`, and the first's unit."""
    x, y = find_column(table, SPECTRAL_KEYS), find_column(table, keys)
    x, y = two_columns(table, x, y, f"frequency and {wanted}")
    unit = unit_of(table, x) or (u.one if key(x).startswith("wave") else u.GHz)
    if not unit.is_equivalent(u.GHz, u.spectral()):
        raise InputError(f"column {x!r} needs a unit of frequency or wavelength: '{x} [GHz]'")
    return x, y, unit


def two_columns(table: Table, x: str | None, y: str | None, wanted: str) -> tuple[str, str]:
    """Complete a pair of columns by their order, where that is safe."""
    others = [name for name in table.colnames if name not in (x, y)]
    unnamed = table.colnames[:2] == ["col1", "col2"]
    if not (x and y) and len(table.colnames) != 2 and not unnamed:
        raise InputError(
            f"cannot tell which of its columns ({', '.join(table.colnames[:12])}) to use; "
            f"name two of them {wanted}"
        )
    return x or others.pop(0), y or others.pop(0)


def read_transmission(source: TableLike) -> tuple[u.Quantity, NDArray]:
    """Return the frequencies and the transmission in a table of a bandpass."""
    table = read_table(source)
    with naming(source):
        x, y, unit = spectral_columns(table, _TRANSMISSION, "transmission")
        axis, transmission = numbers(table, x).ravel(), numbers(table, y).ravel()
        if (blank := np.isnan(axis + transmission)).any():
            raise InputError(
                f"data row {np.argmax(blank) + 1} needs a frequency and a transmission; fill it "
                "in or remove the row"
            )
        # A spectrometer's table starts at zero frequency, where nothing passes.
        kept = axis != 0
        return (axis[kept] * unit).to(u.GHz, u.spectral()), transmission[kept]
