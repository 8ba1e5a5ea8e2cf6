"""Our own CSV: plain names and values, and all else as JSON in the heading of one empty column.

While such a file is as we wrote it, it is read cell for cell. `delimited` could not do that, since
it must trim cells, skip comments and guess types. Once a spreadsheet or an editor has changed the
file, `delimited` reads it, and `restore_csv_metadata` puts back what still applies.
"""

import csv
import json
import re
import warnings
from collections.abc import Iterable
from contextlib import suppress
from io import StringIO
from pathlib import Path
from typing import Any

import astropy.units as u
import numpy as np
from astropy.table import Column, MaskedColumn, QTable, Table
from numpy.typing import NDArray

from ..errors import InputError
from .columns import RowsWarning, in_any_case, key, numbers, texts
from .stored_metadata import (
    changed_texts,
    check_version,
    column_from_info,
    column_info,
    values_and_mask,
)

_METADATA_PREFIX = "wmf_notes "
#: The start of the heading that holds the metadata, also after a spreadsheet has restyled it.
METADATA_HEADING = re.compile(r"wmf[_ ]notes ", re.I)
_ANGLES = {"ra": u.deg, "dec": u.deg, "glon": u.deg, "glat": u.deg, "position_err": u.arcmin}
_NAMES = ("name", "counterpart")
_WHOLE_NUMBERS = ("id", "flags")
_MEASURED = ("x_centroid", "y_centroid", "snr", "flux", "flux_err")
_TRUE, _FALSE = ("true", "1", "1.0"), ("false", "0", "0.0", "")
# A spreadsheet takes such text for a formula. The apostrophe is here so that the guard is undone.
FORMULA = re.compile(r"\s*[=+\-@＝＋－＠]|[\t\r\n']")


def write_csv(table: QTable, path: Path) -> None:
    """Write the values. An array column becomes one column for each element."""
    header, columns, infos = [], [], {}
    for name, column in table.columns.items():
        info = column_info(column)
        if name in _ANGLES and _ANGLES[name].is_equivalent(column.info.unit or u.one):
            column = column.to(_ANGLES[name])
            info["unit"] = _ANGLES[name].to_string()
        infos[name] = info
        values, mask = values_and_mask(column)
        for index in np.ndindex(values.shape[1:]):
            header.append(_element(name, index))
            columns.append(np.ma.array(values[:, *index], mask=mask[:, *index]).tolist())
    if len(table.meta) > 1 or not all(_needs_no_metadata(*item) for item in infos.items()):
        content = {"meta": table.meta, "columns": infos}
        header.append(_METADATA_PREFIX + json.dumps(content, separators=(",", ":")))
        columns.append([None] * len(table))
    with path.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, quoting=csv.QUOTE_NONNUMERIC)
        for row in [header, *zip(*columns, strict=True)]:
            writer.writerow(
                f"'{cell}" if isinstance(cell, str) and FORMULA.match(cell) else cell
                for cell in row
            )


def _element(name: str, index: tuple[int, ...]) -> str:
    return "_".join([name, *map(str, index)])


def _owners(infos: dict[str, Any]) -> dict[str, str]:
    """Return the column to which each heading belongs."""
    return {
        _element(name, index): name
        for name, info in infos.items()
        for index in np.ndindex(*info["shape"])
    }


def _needs_no_metadata(name: str, info: dict[str, Any]) -> bool:
    kinds = ("str",) if name in _NAMES else ("int64", "float64")
    unit = _ANGLES[name].to_string() if name in _ANGLES else None
    extras = info["shape"] or info["description"] or info["meta"]
    return info["dtype"] in kinds and info["unit"] == unit and not extras


def parse_own_csv(text: str, *, ours: bool) -> Table | None:
    """Return the table if `text` is still as `write_csv` wrote it, and otherwise None.

    A file without our metadata counts only if it is said to be `ours`.
    """
    if re.match(rf'"[^\n]*,"{_METADATA_PREFIX}{{', text):
        csv.field_size_limit(max(csv.field_size_limit(), text.find("\n")))
        try:
            columns = _cells(text)
            return _restore(columns, _pop_metadata(columns), strict=True)
        except (ValueError, KeyError, OverflowError):
            return None
    if ours and _is_bare(text):
        return Table({name: _guessed(name, cells) for name, cells in _cells(text).items()})
    return None


def _is_bare(text: str) -> bool:
    """Return whether `text` is one line of headings and then rows, with nothing to work out.

    All its headings are quoted, as we write them, or else no row has the two numbers by which
    `delimited` could tell it from a title.
    """
    if METADATA_HEADING.search(text) or not re.match(r"[^#<\n;\t]+(\n|$)", text):
        return False
    return bool(re.match(r'"[^\n]*"\r?(\n|$)', text) or not re.search(r"\d.*[,;\t].*\d", text))


def restore_csv_metadata(edited: Table) -> Table:
    """Return a table that `delimited` has read, with what its metadata still says of it."""
    if not any(map(METADATA_HEADING.match, edited.colnames)):
        return edited
    columns = {name: np.array(texts(edited, name), str) for name in edited.colnames}
    stored = _pop_metadata(columns)
    known = _owners(stored["columns"]) or (*_ANGLES, *_NAMES, *_WHOLE_NUMBERS, *_MEASURED)
    spellings = {key(name): name for name in known if name not in columns}
    renamed = {name: spellings.pop(key(name), name) for name in columns if name not in known}
    columns = {renamed.get(name, name): cells for name, cells in columns.items()}
    unknown = [old for old, new in renamed.items() if old == new and edited[old].unit is None]
    _warn_of_new_headings(columns, unknown, stored["columns"])
    table = _restore(columns, stored, strict=False)
    for column in edited.itercols():
        name = renamed.get(column.name, column.name)
        if column.unit is not None and name in table.colnames:  # stated since, in a heading
            table[name].unit = column.unit
    return table


def _warn_of_new_headings(titles: Iterable[str], new: list[str], infos: dict[str, Any]) -> None:
    """Warn where one heading has gone and another has come, as when a column is renamed."""
    units = {title: infos[name]["unit"] for title, name in _owners(infos).items()}
    gone = [title for title, unit in units.items() if unit and title not in titles]
    if gone and new:
        warnings.warn(
            f"column {gone[0]!r} is gone, and {new[0]!r} is new and has no unit; if it was "
            f"renamed, restore its heading, or give its unit as in '{new[0]} [{units[gone[0]]}]'",
            RowsWarning,
            stacklevel=2,
        )


def with_angle_units(table: Table) -> Table:
    """Give a table without metadata the units of our angles. A flux may be in the map's unit."""
    for name, unit in _ANGLES.items():
        column = table.columns.get(in_any_case(table, name) or name)
        if column is not None and column.unit is None and column.dtype.kind in "iuf":
            column.unit = unit
    return table


def with_whole_numbers(table: Table) -> Table:
    """Make integers of our numbers and flags again, where another program made floats of them."""
    for name in _WHOLE_NUMBERS:
        column = table.columns.get(name)
        if not (isinstance(column, Column) and column.dtype.kind == "f"):
            continue
        values = numbers(table, name)
        if np.all(np.abs(values) < 2**53) and not any(values % 1):
            table[name] = column.astype(int)
    return table


def _cells(text: str) -> dict[str, NDArray]:
    lines = filter(None, csv.reader(StringIO(text, newline="")))
    header, *rows = [[cell.removeprefix("'") for cell in line] for line in lines]
    if any(len(row) != len(header) for row in rows):
        raise InputError("the rows do not all have as many cells as the header")
    if len(set(header)) < len(header):
        raise InputError("two columns have the same name; rename one")
    return {title: np.array([row[i] for row in rows], str) for i, title in enumerate(header)}


def _restore(columns: dict[str, NDArray], stored: dict[str, Any], *, strict: bool) -> Table:
    check_version(stored["meta"])
    table = Table(meta=stored["meta"])
    owners = _owners(stored["columns"])
    while columns:
        title = next(iter(columns))
        try:
            name = owners[title]
            table[name] = _described_column(name, stored["columns"][name], columns)
        except (KeyError, ValueError, OverflowError):  # a column added or edited since
            if strict:
                raise
            table[title] = _guessed(title, columns.pop(title))
            if title in owners and table[title].dtype.kind == "U":
                message = f"column {title!r} is read as text, since not all its cells are numbers"
                warnings.warn(message, RowsWarning, stacklevel=2)
    return table


def _pop_metadata(columns: dict[str, NDArray]) -> dict[str, Any]:
    if title := next(filter(METADATA_HEADING.match, columns), None):
        del columns[title]
        with suppress(ValueError, KeyError, TypeError):
            stored = json.loads(title[len(_METADATA_PREFIX) :])
            return {"meta": dict(stored["meta"]), "columns": dict(stored["columns"])}
        warnings.warn(
            "its last heading, which describes the columns and the search, was changed or "
            "cut short, so its units are lost; copy that heading from the file as it was written",
            RowsWarning,
            stacklevel=2,
        )
    return {"meta": {}, "columns": {}}


def _described_column(name: str, info: dict[str, Any], columns: dict[str, NDArray]) -> Column:
    """Return the column that `info` describes, and take its cells out of `columns`."""
    titles = [_element(name, index) for index in np.ndindex(*info["shape"])]
    cells = np.transpose([columns[title] for title in titles]).reshape(-1, *info["shape"])
    mask = cells == ""
    if info["dtype"] == "str":
        values = cells
    elif info["dtype"] == "bool":
        if not np.isin(np.char.lower(cells), _TRUE + _FALSE).all():
            raise ValueError(f"{name} is not true or false")
        values = np.isin(np.char.lower(cells), _TRUE)
    elif np.dtype(info["dtype"]).kind in "iu":
        # A spreadsheet may write 0 as 0.0. Floats would round a long integer.
        whole = changed_texts(cells, lambda cell: re.sub(r"\.0*$", "", cell) or "0")
        values = whole.astype(info["dtype"])
    else:
        values = np.where(mask, "0", cells).astype(info["dtype"])
    if values.dtype.kind == "f":
        values[mask] = np.nan
    for title in titles:
        del columns[title]
    return column_from_info(values, mask, {**info, "masked": info["masked"] or mask.any()})


def _guessed(name: str, cells: NDArray) -> Column:
    mask = cells == ""
    values = cells if name in _NAMES else _numbers_if_all(cells, mask)
    unit = None if values.dtype.kind == "U" else _ANGLES.get(name)
    return MaskedColumn(values, mask=mask, unit=unit) if mask.any() else Column(values, unit=unit)


def _numbers_if_all(cells: NDArray, mask: NDArray) -> NDArray:
    for kind in (int, float):
        try:
            return np.where(mask, "0", cells).astype(kind)
        except (ValueError, OverflowError):
            continue
    return cells
