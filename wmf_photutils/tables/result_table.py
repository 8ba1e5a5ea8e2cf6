"""`ResultTable`: a `~astropy.table.QTable` that prints its main columns and writes clean FITS."""

import json
import math
import re
from numbers import Real
from typing import Any

from astropy.io import registry
from astropy.table import QTable, TableFormatter

from .stored_metadata import FITS_METADATA, plain_values


class _Formatter(TableFormatter):
    """Prints the main columns of a wide source table, which astropy would cut from its middle."""

    def _pformat_table(self, table: QTable, *args: Any, **options: Any) -> tuple[list[str], Any]:
        lines, extras = super()._pformat_table(table, *args, **options)
        names = _main_columns(table) if _is_shortened(lines) else []
        for count in range(len(names), 0, -1):
            shown = [name for name in table.colnames if name in names[:count]]
            lines, extras = super()._pformat_table(table[shown], *args, **options)
            if not _is_shortened(lines):
                lines.append(f"({count} of {len(table.colnames)} columns; pprint_all() shows all)")
                break
        return lines, extras


def _is_shortened(lines: list[str]) -> bool:
    return "..." in lines[0].split()


def _main_columns(table: QTable) -> list[str]:
    """Return the columns of a source table that are worth printing, the most important first."""
    present = set(table.colnames)
    fluxes = [one for one in table.colnames if one.startswith("flux_") and f"{one}_err" in present]
    if not (fluxes or {"snr", "flux"} <= present):
        return []
    position = ["name"] if "name" in present else ["x_centroid", "y_centroid"]
    wanted = ["id", "snr", "flux", *position, "flags", "steady_prob", *fluxes, "flux_err"]
    wanted += [f"pol_{name}" for name in fluxes]
    return [name for name in wanted if name in present]


class ResultTable(QTable):
    """The `~astropy.table.QTable` in which sources, counts, spectra and light curves are returned.

    Where a source table is too wide to print, it shows ``snr``, ``flux`` and the fluxes in as many
    bands as fit. Its ``write`` method puts the nested ``meta`` into FITS without warnings.
    """

    TableFormatter = _Formatter


def _write_fits(table: ResultTable, output: Any, *args: Any, **options: Any) -> None:
    """Write as astropy does, with the whole ``meta`` as JSON in the card that we read it from."""
    plain = QTable(table, copy=True)
    plain.meta = {_keyword(key): value for key, value in table.meta.items() if _fits_card(value)}
    stored = json.dumps({"meta": plain_values(table.meta), "columns": {}}, separators=(",", ":"))
    plain.meta[FITS_METADATA] = card_text(stored)
    for column in plain.itercols():
        if column.info.format == "d":  # FITS has no display format without a width
            column.info.format = None
    plain.write(output, *args, format="fits", **options)


def card_text(json_text: str) -> str:
    """Escape the signs that can be lost where a long string passes from one card to the next."""
    return re.sub("['& ]", lambda sign: f"\\u{ord(sign[0]):04x}", json_text)


def _keyword(key: str) -> str:
    standard = re.fullmatch(r"[\w-]{1,8}", key, re.ASCII) or key.upper().startswith("HIERARCH ")
    return key if standard else f"HIERARCH {key}"


def _fits_card(value: Any) -> bool:
    """Return whether a header can hold a value, or a flat list of values as repeated cards."""
    if isinstance(value, list):
        return all(not isinstance(item, list) and _fits_card(item) for item in value)
    if isinstance(value, str):
        return value.isascii() and value.isprintable()
    return value is None or (isinstance(value, Real) and math.isfinite(value))


registry.register_writer("fits", ResultTable, _write_fits)
