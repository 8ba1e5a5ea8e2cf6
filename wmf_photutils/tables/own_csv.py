"""Our own CSV: plain names and values, with all else as notes in one last, empty column."""

import csv
import json
import re
import warnings
from io import StringIO
from pathlib import Path
from typing import Any

import astropy.units as u
import numpy as np
from astropy.table import Column, MaskedColumn, QTable, Table
from numpy.typing import NDArray

from ..errors import InputError
from .columns import RowsWarning
from .notes import check_version, describe, described, values_and_mask

NOTES = "wmf_notes "
_ANGLES = {"ra": u.deg, "dec": u.deg, "glon": u.deg, "glat": u.deg, "position_err": u.arcmin}
_NAMES = ("name", "counterpart")
# A spreadsheet takes such text for a formula. The apostrophe is here so that the guard is undone.
FORMULA = re.compile(r"\s*[=+\-@＝＋－＠]|[\t\r\n']")


def write_csv(table: QTable, path: Path) -> None:
    """Write the values. An array column becomes one column for each element."""
    header, columns, notes = [], [], {}
    for name, column in table.columns.items():
        note = describe(column)
        if name in _ANGLES and _ANGLES[name].is_equivalent(column.info.unit or u.one):
            column = column.to(_ANGLES[name])
            note["unit"] = _ANGLES[name].to_string()
        notes[name] = note
        values, mask = values_and_mask(column)
        for index in np.ndindex(values.shape[1:]):
            header.append(_element(name, index))
            columns.append(np.ma.array(values[:, *index], mask=mask[:, *index]).tolist())
    if len(table.meta) > 1 or not all(_goes_without_saying(*item) for item in notes.items()):
        content = {"meta": table.meta, "columns": notes}
        header.append(NOTES + json.dumps(content, separators=(",", ":")))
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


def _goes_without_saying(name: str, note: dict[str, Any]) -> bool:
    kinds = ("str",) if name in _NAMES else ("int64", "float64")
    unit = _ANGLES[name].to_string() if name in _ANGLES else None
    extras = note["shape"] or note["description"] or note["meta"]
    return note["dtype"] in kinds and note["unit"] == unit and not extras


def notes_delimiter(text: str) -> str | None:
    """Return the delimiter before our notes, if the header of `text` has them."""
    match = re.match(rf'[^\n]*?([,;\t])"{NOTES}{{', text)
    return match[1] if match else None


def parse_csv(text: str, delimiter: str) -> Table:
    """Return the table. Without notes only the angles get units: a flux may be in the map's."""
    csv.field_size_limit(max(csv.field_size_limit(), len(text.partition("\n")[0])))
    lines = filter(any, csv.reader(StringIO(text, newline=""), delimiter=delimiter))
    header, *rows = [[cell.removeprefix("'") for cell in line] for line in lines] or [[]]
    if not header or any(len(row) != len(header) for row in rows):
        raise InputError("the rows do not all have as many cells as the header")
    columns = {title: np.array([row[i] for row in rows], str) for i, title in enumerate(header)}
    if len(columns) < len(header):
        raise InputError("two columns have the same name; rename one")
    notes = _pop_notes(columns)
    check_version(notes["meta"])
    table = Table(meta=notes["meta"])
    starts = {_element(name, (0,) * len(n["shape"])): name for name, n in notes["columns"].items()}
    while columns:
        title = next(iter(columns))
        try:
            table[starts[title]] = _noted(starts[title], notes["columns"][starts[title]], columns)
        except (KeyError, ValueError, OverflowError):  # a column added or edited since
            table[title] = _guessed(title, columns.pop(title))
    return table


def _pop_notes(columns: dict[str, NDArray]) -> dict[str, Any]:
    if title := next((title for title in columns if title.startswith(NOTES)), None):
        del columns[title]
        try:
            return json.loads(title.removeprefix(NOTES))
        except ValueError:
            warnings.warn("its last heading is damaged, so units are lost", RowsWarning, 2)
    return {"meta": {}, "columns": {}}


def _noted(name: str, note: dict[str, Any], columns: dict[str, NDArray]) -> Column:
    """Return the column that `note` describes, and take its cells out of `columns`."""
    titles = [_element(name, index) for index in np.ndindex(*note["shape"])]
    cells = np.transpose([columns[title] for title in titles]).reshape(-1, *note["shape"])
    mask = cells == ""
    if note["dtype"] == "str":
        values = cells
    elif note["dtype"] == "bool":
        values = np.char.lower(cells) == "true"
    else:
        # We write no thousands, so a comma is a spreadsheet's decimal mark.
        numerals = [cell.replace(",", ".") or "0" for cell in cells.ravel()]
        values = np.array(numerals, str).reshape(cells.shape).astype(note["dtype"])
    if values.dtype.kind == "f":
        values[mask] = np.nan
    for title in titles:
        del columns[title]
    return described(values, mask, {**note, "masked": note["masked"] or mask.any()})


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
