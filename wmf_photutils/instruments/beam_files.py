"""Beams and bandpasses from tables."""

from contextlib import suppress

import astropy.units as u
import numpy as np
from astropy.io import fits
from astropy.table import Table
from numpy.typing import NDArray

from ..errors import InputError
from ..tables.columns import MULTIPOLE_KEYS, find_column, key, numbers, unit_of
from ..tables.files import TableLike, naming, read_table
from ..tables.readers import spectral_columns, two_columns
from .beams import TabulatedBeam

_B_ELL = ("bell", "bl", "beam", "transfer", "temperature", "t", "nominal")
_TRANSMISSION = ("transmission", "response", "bandpass", "passband", "throughput", "tau")
# The tables of Planck's HFI stop here, where its sharpest beams still pass 7 %. Its maps do not.
_HFI_LAST_ELL = 4000


def read_beam(source: TableLike) -> TabulatedBeam:
    """Read a beam's transfer function.

    Parameters
    ----------
    source : path or `~astropy.table.Table`
        Columns named ``ell`` and ``b_ell``; or ℓ and b_ℓ as the first two columns, as in WMAP's
        files; or a FITS table of b_ℓ from ℓ = 0, as healpy and Planck write them.
        ``FILE[NAME]`` picks an extension or a column, as in
        ``LFI_RIMO_R3.31.fits[BEAMWF_030X030]``.

    Returns
    -------
    TabulatedBeam
        It is 0 beyond the table, except that one which ends at ℓ = 4000, as those of Planck's HFI
        do, is continued as a Gaussian.

    Examples
    --------
    >>> import wmf_photutils as wmf
    >>> from astropy.table import Table
    >>> table = Table({"ell": [0, 100, 200, 300, 400], "b_ell": [1, 0.76, 0.33, 0.08, 0.01]})
    >>> float(wmf.read_beam(table).transfer(150))
    0.545
    """
    table = read_table(source)
    with naming(source):
        ell, b_ell = find_column(table, MULTIPOLE_KEYS), find_column(table, _B_ELL)
        if b_ell is None or (ell is None and table.colnames.index(b_ell) > 0):
            _refuse_instrument_model(source)
            ell, b_ell = two_columns(table, ell, b_ell, "ell and b_ell")
        if key(b_ell) in ("wl", "well", "window", "bl2", "bell2"):
            raise InputError(f"column {b_ell!r} is a window function; give its square root, b_ell")
        values = numbers(table, b_ell).ravel()
        multipoles = numbers(table, ell).ravel() if ell else np.arange(len(values))
        if ell and (unit_of(table, ell) or key(ell) in ("theta", "angle", "radius", "r")
                    or np.any(np.diff(multipoles) % 1 > 0)):  # fmt: skip
            raise InputError(
                f"column {ell!r} does not hold multipoles; for a radial profile, compute b_ell "
                "with healpy.beam2bl"
            )
        return TabulatedBeam(*_completed(multipoles, values))


def _refuse_instrument_model(source: TableLike) -> None:
    """Say how to pick a beam from a file that holds many, as Planck's RIMO files do."""
    if isinstance(source, Table) or not str(source).endswith(".fits"):
        return
    with suppress(OSError), fits.open(source) as hdus:
        if names := [hdu.name for hdu in hdus if hdu.name.startswith("BEAMWF_")]:
            raise InputError(f"it holds {len(names)} beams; pick one, as in '{source}[{names[0]}]'")


def _completed(ell: NDArray, b_ell: NDArray) -> tuple[NDArray, NDArray]:
    """Continue a table of HFI's with the Gaussian through its last row, down to 10⁻⁴."""
    if len(ell) != len(b_ell) or not len(ell) or ell[-1] != _HFI_LAST_ELL or not b_ell[0] > 0:
        return ell, b_ell
    last = b_ell[-1] / b_ell[0]
    if not 1e-3 < last <= 0.2:
        return ell, b_ell
    beyond = np.arange(ell[-1] + 1, ell[-1] * np.sqrt(np.log(1e-4) / np.log(last)))
    return np.append(ell, beyond), np.append(b_ell, b_ell[0] * last ** ((beyond / ell[-1]) ** 2))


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
