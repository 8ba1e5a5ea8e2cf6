"""The one door for tables: recognise a file by its content, and read it."""

import codecs
import csv
import gzip
import re
import warnings
import zlib
from contextlib import AbstractContextManager
from io import BytesIO
from typing import TypeAlias

import astropy.units as u
from astropy.io import fits, votable
from astropy.table import Column, Table
from astropy.utils.exceptions import AstropyWarning

from ..atomic import PathLike
from ..errors import InputError, blaming
from .columns import parse_unit
from .selection import select_column, select_extension, split_selection
from .text import parse_delimited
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
    return blaming("table" if isinstance(source, Table) else source)


def read_table(source: TableLike) -> Table:
    """Read a table in any of the forms that users bring.

    Parameters
    ----------
    source : path or `~astropy.table.Table`
        Delimited text, ECSV, FITS, VOTable or a WMAP text catalogue, gzipped or not. The content
        decides, not the suffix. A table is copied. ``FILE[NAME]`` picks an extension of a FITS
        file, by name or number, or a column, which keeps any axis of multipole or frequency.

    Returns
    -------
    `~astropy.table.Table`
        The columns as the file names them, with UCDs in their ``meta``.
    """
    if isinstance(source, Table):
        table = source.copy()
    else:
        path, names = split_selection(source)
        content = path.read_bytes()
        with naming(source), warnings.catch_warnings():
            # Archives bend the standards in ways that do not touch the values.
            warnings.simplefilter("ignore", AstropyWarning)
            try:
                table = _parse(content, names)
            except InputError:
                raise
            except _DAMAGE as error:
                raise InputError(f"it is damaged or cut off ({error}); get it again") from None
    for column in table.itercols():
        if isinstance(column, Column) and isinstance(column.unit, u.UnrecognizedUnit):
            column.unit = parse_unit(column.unit.name) or column.unit
    return table


def _parse(content: bytes, names: list[str]) -> Table:
    if content.startswith(b"\x1f\x8b"):
        content = gzip.decompress(content)
    if content.startswith(b"SIMPLE  ="):
        return _parse_fits(content, names)
    return select_column(_parse_text(content), names)


def _parse_text(content: bytes) -> Table:
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise InputError("it is a spreadsheet or a zip archive; save the table as CSV")
    text = _decode(content)
    if re.match(r"\s*<[?!a-zA-Z]", text):
        return _parse_votable(text)
    if text.lstrip().startswith("# %ECSV"):
        return Table.read(text.strip().split("\n"), format="ascii.ecsv")
    return parse_wmap_catalog(text) if is_wmap_catalog(text) else parse_delimited(text)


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
    # Ctrl-Z ends files from DOS programs.
    return re.sub(r"\r\n?", "\n", text).replace("\ufeff", "").rstrip("\x1a")


def _parse_fits(content: bytes, names: list[str]) -> Table:
    with fits.open(BytesIO(content)) as hdus:
        hdu, names = select_extension(hdus, names)
        if hdu.header.get("PIXTYPE") == "HEALPIX":
            raise InputError("it is a HEALPix map, not a table")
        table = Table.read(hdu, unit_parse_strict="silent")
        for number, name in enumerate(hdu.columns.names, 1):
            ucd = table.meta.pop(f"TUCD{number}", None)
            description = table.meta.pop(f"TCOMM{number}", None)
            if isinstance(column := table.columns.get(name), Column):
                column.meta.update({"ucd": ucd} if ucd else {})
                column.description = column.description or description
    table.convert_bytestring_to_unicode()
    return select_column(table, names)


def _parse_votable(text: str) -> Table:
    if not re.search(r"<(\w+:)?VOTABLE", text):
        raise InputError("it is a web page or other markup, not a table; download it again")
    body = re.sub(r"^\s*<\?xml[^>]*>", "", text)  # its declared encoding no longer holds
    content = BytesIO(f'<?xml version="1.0" encoding="utf-8"?>{body}'.encode())
    element = votable.parse(content, verify="ignore").get_first_table()
    table = element.to_table(use_names_over_ids=True)
    for name in table.colnames:
        if table[name].dtype == object and all(isinstance(c, str) for c in table[name].data.data):
            table[name] = table[name].astype(str)
    return table
