"""Beams from tables of their transfer functions."""

import numpy as np

from ..errors import InputError
from ..tables.columns import find_column, key, numbers, unit_of
from ..tables.files import TableLike, naming, read_table
from ..tables.readers import two_columns
from .beams import TabulatedBeam

_ELL = ("ell", "l", "multipole")
_B_ELL = ("bell", "bl", "beam", "transfer", "temperature", "t", "nominal")


def read_beam(source: TableLike) -> TabulatedBeam:
    """Read a beam's transfer function.

    Parameters
    ----------
    source : path or `~astropy.table.Table`
        Columns named ``ell`` and ``b_ell``; or ℓ and b_ℓ as the first two columns, as in WMAP's
        files; or a FITS table of b_ℓ from ℓ = 0, as healpy and Planck write them.

    Returns
    -------
    TabulatedBeam
    """
    table = read_table(source)
    with naming(source):
        ell, b_ell = find_column(table, _ELL), find_column(table, _B_ELL)
        if b_ell is None or (ell is None and table.colnames.index(b_ell) > 0):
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
        return TabulatedBeam(multipoles, values)
