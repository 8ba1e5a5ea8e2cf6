"""Adding a column with its unit, description and UCD."""

import astropy.units as u
import numpy as np
from astropy.table import MaskedColumn, QTable
from astropy.utils.masked import Masked
from numpy.typing import NDArray


def put_column(
    table: QTable,
    name: str,
    values: NDArray,
    unit: u.UnitBase | None,
    description: str,
    ucd: str,
    style: str | None = ".4g",
) -> None:
    """Add or replace a column, masked where a number is NaN or a text is empty."""
    missing = values == "" if values.dtype.kind == "U" else np.isnan(values)
    if unit is None:
        table[name] = MaskedColumn(values, mask=missing) if missing.any() else values
    else:
        table[name] = Masked(values << unit, mask=missing) if missing.any() else values << unit
    info = table[name].info
    info.description, info.format, info.meta = description, style, {"ucd": ucd}
