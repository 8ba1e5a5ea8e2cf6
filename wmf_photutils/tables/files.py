"""Reading any table: a file is recognised by its content, and handed to its parser."""

import codecs
import csv
import gzip
import os
import re
import warnings
import zlib
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any, TypeAlias

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.table import Column, Table
from astropy.utils.exceptions import AstropyWarning

from ..atomic import PathLike
from ..errors import InputError, blaming
from .angles import WHOLE_DEGREES
from .columns import RowsWarning, find_column, numbers, parse_column_unit
from .delimited import parse_delimited
from .formats import parse_ecsv, parse_fits, parse_layout, parse_votable
from .own_csv import (
    parse_own_csv,
    restore_csv_metadata,
    with_angle_units,
    with_whole_numbers,
)
from .selection import select_column, split_selection
from .wmap import is_wmap_catalog, parse_wmap_catalog

TableLike: TypeAlias = PathLike | Table

# UTF-32 comes first because its mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# What astropy's readers raise on damaged files.
_DAMAGE = (ValueError, TypeError, LookupError, OSError, EOFError, zlib.error, csv.Error,
           fits.VerifyError)  # fmt: skip


def naming(source: TableLike) -> AbstractContextManager[None]:
    """Put the file's name in front of an `InputError` raised inside."""
    return blaming(source if isinstance(source, str | os.PathLike) else "table")


def as_table(source: Any) -> Table:
    """Return a table as it is, or the table of photutils' `SourceCatalog` or `ApertureStats`."""
    if hasattr(source, "to_table") and not isinstance(source, SkyCoord):
        source = source.to_table()
    if not isinstance(source, Table):
        found = "None, as from a finder that found nothing" if source is None else type(source)
        raise InputError(f"a table is needed, got {found}")
    return source


def read_table(source: TableLike, *, ours: bool = False) -> Table:
    """Read a table in any of the forms that users bring.

    Parameters
    ----------
    source : path or `~astropy.table.Table`
        Delimited text, ECSV, FITS, VOTable or a WMAP text catalogue, gzipped or not. The content
        decides, not the suffix. A table is copied. ``FILE[NAME]`` picks an extension of a FITS
        file, by name or number, or a column, which keeps any axis of multipole or frequency.
    ours : bool, optional
        Whether delimited text comes from `write_sources`, so that its angles have known units.

    Returns
    -------
    `~astropy.table.Table`
        The columns as the file names them, with UCDs in their ``meta``.
    """
    is_path = isinstance(source, str | os.PathLike)
    table = _read_file(source, ours) if is_path else as_table(source).copy()
    for column in table.itercols():
        if isinstance(column, Column) and isinstance(column.unit, u.UnrecognizedUnit):
            column.unit = parse_column_unit(column.unit.name) or column.unit
    return with_whole_numbers(table) if ours or "format_version" in table.meta else table


def _read_file(source: PathLike, ours: bool) -> Table:
    path, names = split_selection(source)
    if path.is_dir():
        raise InputError(f"{path} is a folder; name the table, such as {path / 'sources.ecsv'}")
    content = path.read_bytes()
    with naming(source), warnings.catch_warnings(record=True) as caught:
        # Archives bend the standards in ways that do not touch the values.
        warnings.simplefilter("ignore", AstropyWarning)
        warnings.simplefilter("always", RowsWarning)
        try:
            table = _parse(content, names, ours)
        except InputError:
            raise
        except _DAMAGE as error:
            raise InputError(f"it is damaged or cut off ({error}); get it again") from None
    for warning in caught:
        warnings.warn(f"{source}: {warning.message}", warning.category, stacklevel=4)
    return table


def _parse(content: bytes, names: list[str], ours: bool) -> Table:
    if content.startswith(b"\x1f\x8b"):
        content = gzip.decompress(content)
    if content.startswith(b"SIMPLE  ="):
        if b"XTENSION= 'TABLE" not in content:
            return parse_fits(content, names)
        # An ASCII table may hold -00. Latin-1 maps bytes to characters one to one.
        return _with_signed_zeros(
            lambda text: parse_fits(text.encode("latin-1"), names), content.decode("latin-1")
        )
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise InputError("it is a spreadsheet or a zip archive; save the table as CSV")
    if content.startswith((b"\x89HDF", b"PAR1", b"#ASDF")):
        raise InputError("it is an HDF5, Parquet or ASDF file; write the table as ECSV or FITS")
    return _with_signed_zeros(lambda text: _parse_decoded(text, names, ours), _decode(content))


def _with_signed_zeros(parse: Callable[[str], Table], text: str) -> Table:
    """Parse `text`, and keep the sign of -00 in a column of whole degrees.

    Every reader of a typed format drops it, but none drops that of -01. So a second reading, with
    that in its place, shows which zeros had one.
    """
    table = parse(text)
    name = find_column(table, WHOLE_DEGREES)
    if name and table[name].dtype.kind == "i" and 0 in (whole := numbers(table, name)):
        with warnings.catch_warnings(action="ignore"):
            marked = parse(re.sub(r"(-0?)0(?![\d.])", r"\g<1>1", text))
        table[name] = table[name].astype(float)
        table[name][:] = np.copysign(whole, numbers(marked, name))
    return table


def _parse_decoded(exact: str, names: list[str], ours: bool) -> Table:
    # Ctrl-Z ends files from DOS programs.
    text = re.sub(r"\r\n?", "\n", exact).replace("\ufeff", "").rstrip("\x1a")
    if re.match(r"(?s)\s*(?=<).*?<(\w+:)?VOTABLE", text):
        return parse_votable(text, names)
    table = parse_own_csv(exact, ours=ours)
    return select_column(_parse_text(text, ours) if table is None else table, names)


def _parse_text(text: str, ours: bool) -> Table:
    if text.lstrip().startswith("# %ECSV"):
        return parse_ecsv(text)
    if is_wmap_catalog(text):
        return parse_wmap_catalog(text)
    if (table := parse_layout(text)) is not None:
        return table
    if re.match(r"\s*<[?!a-zA-Z]", text):
        raise InputError("it is a web page or other markup, not a table; download it again")
    table = restore_csv_metadata(parse_delimited(text))
    return with_angle_units(table) if ours and "format_version" not in table.meta else table


def _decode(content: bytes) -> str:
    encoding = next((name for mark, name in _MARKS.items() if content.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in content[:2]:
        encoding = "utf-16-be" if content[0] == 0 else "utf-16-le"
    if declared := re.match(rb"<\?xml[^>]*encoding=[\"']([\w-]+)", content):
        encoding = declared[1].decode()
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise InputError(f"line {line} is not {encoding} text; save the table as UTF-8") from None
    if "\0" in text:
        raise InputError("it is a binary file, not a table; give CSV, ECSV, FITS or VOTable")
    return text.removeprefix("\ufeff")
