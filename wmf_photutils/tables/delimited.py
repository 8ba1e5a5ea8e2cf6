"""Delimited text as people and spreadsheets save it.

astropy's guessing reader takes a title for the header and a decimal comma for a delimiter, both
without a word, so the layout is worked out here and anything uneven is refused by its line number.
"""

import csv
import re
from collections.abc import Sequence
from itertools import filterfalse
from typing import NamedTuple

import astropy.units as u
from astropy.table import Column, MaskedColumn, Table

from ..errors import InputError
from .columns import (
    NAME_KEYS,
    NUMBER,
    SEXAGESIMAL,
    is_blank,
    key,
    parse_column_unit,
    plain,
    warn_of_hidden_rows,
)
from .own_csv import FORMULA, METADATA_HEADING

# In order of preference: a comma may be a decimal mark, and a space may be part of a cell.
_DELIMITERS = "\t;|, "
# A spreadsheet's error, such as #N/A or #DIV/0!, begins a row of data.
_COMMENT = re.compile(r"\s*#(?!N/A|[A-Z/0]+[!?])|sep=.$")
_WORD = re.compile(r'"[^"]*"|\S+(?:\s+(?:\[[^\]]*\]|\([^)]*\)))?')
_NAME_AND_UNIT = re.compile(r"(.+?)\s*[\[(]([^\[(]+)[\])]")
_OPTIONAL = re.compile(rf"{METADATA_HEADING.pattern}|comment$", re.I)
_COULD_BE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
# Identifiers such as 007, packed angles such as 000330.4, and -00 degrees would lose digits.
_PADDED = re.compile(r"[+-]?(0\d+|0\d{3,}[.,]\d*)|-0")


class _Row(NamedTuple):
    line: int
    cells: list[str]


def parse_delimited(text: str) -> Table:
    """Return the table in `text`. Without a header its columns are col1, col2 and so on."""
    lines = text.split("\n")
    csv.field_size_limit(max(csv.field_size_limit(), *map(len, lines)))  # our metadata is one cell
    delimiter, rows = _choose_delimiter(lines)
    if len(rows) > 1 and all(re.fullmatch(r"\d*[NS]", cell) for cell in rows[1].cells):
        del rows[1]  # the column types of an RDB file
    first = next((i for i, row in enumerate(rows) if _is_data(row)), len(rows))
    top = _find_header(rows, first, delimiter)
    units: list[str] = []
    if top is not None:
        names, body = rows[top].cells, rows[top + 1 :]
    elif first < len(rows):
        # A first row with a bad cell must not pass for a title.
        while first and _is_like(rows[first - 1], rows[first]):
            first -= 1
        body = rows[first:]
        names, units = _commented_header(lines, body[0], delimiter)
    else:
        raise InputError("it holds no table with two or more columns")
    start = body[0].line if body else len(lines) + 1
    units = body.pop(0).cells if body and _is_unit_row(body[0]) else units
    body = [row for row in body if row.cells != names]  # joined files repeat their header
    table = _build(names, units, body, delimiter)
    hidden = [
        number
        for number, line in enumerate(lines, 1)
        if re.match(r"#\S", line) and _COMMENT.match(line)
        for row in _split([line.replace("#", "_")], delimiter)
        if _is_data(row) and len(row.cells) == len(names)
    ]
    warn_of_hidden_rows(hidden)
    # Comments and titles may state the equinox.
    header = None if top is None else rows[top].line
    above = [line for n, line in enumerate(lines[: start - 1], 1) if n != header]
    if comments := [line.strip("# ,;\t") for line in above if line.strip("# ,;\t")]:
        table.meta["comments"] = comments
    return table


def _is_like(row: _Row, data: _Row) -> bool:
    return len(row.cells) == len(data.cells) and any(
        _is_value(cell) and _is_value(below)
        for cell, below in zip(row.cells, data.cells, strict=True)
    )


def _split(lines: Sequence[str], delimiter: str) -> list[_Row]:
    """Return the rows that are not blank, comments or rules."""
    kept = ["" if _COMMENT.match(line) else line for line in lines]
    if delimiter == " ":
        rows = [
            _Row(number, [word.strip('"') for word in _WORD.findall(line)])
            for number, line in enumerate(kept, 1)
        ]
    else:
        reader = csv.reader((f"{line}\n" for line in kept), delimiter=delimiter,
                            skipinitialspace=True)  # fmt: skip
        rows = [_Row(reader.line_num, [cell.strip() for cell in cells]) for cells in reader]
    return [row for row in rows if "".join(row.cells).strip("-=+: ")]


def _choose_delimiter(lines: Sequence[str]) -> tuple[str, list[_Row]]:
    sample = [line for line in lines if not _COMMENT.match(line)][:200]
    splits = {delimiter: _split(sample, delimiter) for delimiter in _DELIMITERS}
    scores = {delimiter: sum(map(_is_data, rows)) for delimiter, rows in splits.items()}
    if not any(scores.values()):
        scores = {d: sum(len(row.cells) > 1 for row in rows) for d, rows in splits.items()}
    delimiter = next(d for d in _DELIMITERS if 2 * scores[d] >= max(scores.values()))
    rows = _split(lines, delimiter)
    for row in rows:
        # An unclosed quote swallows the rows after it.
        if any(cell.count(delimiter) > 1 and _swallows(cell, delimiter) for cell in row.cells):
            raise InputError(f"a quotation mark before line {row.line} is not closed; remove it")
    return delimiter, rows


def _swallows(cell: str, delimiter: str) -> bool:
    return "\n" in cell and any(map(_is_data, _split(cell.split("\n"), delimiter)))


def _is_number(cell: str) -> bool:
    return bool(NUMBER.fullmatch(plain(cell).replace(",", ".")))


def _is_value(cell: str) -> bool:
    return _is_number(cell) or bool(SEXAGESIMAL.fullmatch(plain(cell)))


def _is_data(row: _Row) -> bool:
    return sum(map(_is_value, row.cells)) >= 2


def _is_unit_row(row: _Row) -> bool:
    if any(map(_is_value, row.cells)):
        return False
    units = []
    for cell in filterfalse(is_blank, row.cells):
        # Stop at the first word that is no unit, since astropy is slow to refuse one.
        if (unit := parse_column_unit(cell)) is None:
            return False
        units.append(unit)
    return any(unit.is_equivalent((u.deg, u.Hz, u.Jy)) for unit in units)


def _find_header(rows: Sequence[_Row], first: int, delimiter: str) -> int | None:
    """Return the index of the wordiest row above the first row of numbers. The rest are titles."""
    words = {
        i: sum(not (is_blank(cell) or _is_value(cell)) for cell in row.cells)
        for i, row in enumerate(rows[:first])
        if not (i and _is_unit_row(row))
        and (delimiter != " " or first == len(rows) or _can_head(row, rows[first]))
    }
    top = max(words, key=lambda i: (words[i], i), default=None)
    return top if top is not None and words[top] >= 2 else None


def _commented_header(
    lines: Sequence[str], first: _Row, delimiter: str
) -> tuple[list[str], list[str]]:
    """Return the names and units in the comments just above the data.

    `numpy.savetxt` and PyBDSF write a line of names. SoFiA and Selavy add a line of units.
    """
    above = [line.replace("#", " ", 1) for line in lines[: first.line - 1] if line.strip("#-= \t")]

    def names_in(line: str) -> list[str]:
        for row in _split([line], delimiter):
            if _can_head(row, first):
                return [] if any(map(_is_value, row.cells)) else row.cells
        return []

    if len(above) > 1 and (names := names_in(above[-2])):
        cells = [cell.strip() for cell in above[-1].split(None if delimiter == " " else delimiter)]
        known = [cell for cell in cells if is_blank(cell) or parse_column_unit(cell) is not None]
        # A unit that astropy does not know must not make this the line of names.
        if 2 * len(known) > len(cells) and _is_unit_row(_Row(0, known)):
            aligned = delimiter == " " and len(cells) != len(names)
            return names, _cells_below(*above[-2:]) if aligned else cells
    return (names_in(above[-1]) if above else []) or [""] * len(first.cells), []


def _cells_below(heading: str, line: str) -> list[str]:
    """Return the word of `line` that stands under each word of `heading`, or an empty one."""
    words = list(re.finditer(r"\S+", line))
    return [
        next((w[0] for w in words if w.start() < name.end() and name.start() < w.end()), "")
        for name in re.finditer(r"\S+", heading)
    ]


def _can_head(header: _Row, data: _Row) -> bool:
    return _required(header.cells) <= len(data.cells) <= len(header.cells)


def _required(names: list[str]) -> int:
    """Return how many cells a row must have. Last columns of remarks may be left empty."""
    return max(
        (i + 1 for i, name in enumerate(names) if name and not _OPTIONAL.match(name)),
        default=len(names),
    )


def _build(names: list[str], units: list[str], body: Sequence[_Row], delimiter: str) -> Table:
    needed = _required(names)
    for row in body:
        if len(row.cells) < needed or any(row.cells[len(names) :]):
            raise InputError(
                f"line {row.line} has {len(row.cells)} fields where the table has {needed}; "
                "complete it, put quotes around text that holds the delimiter, or start the "
                "line with # to skip it"
            )
    if body and body[-1].cells[0].lower().rstrip(":") in ("total", "totals", "sum", "average"):
        raise InputError(f"line {body[-1].line} sums up the rows above it; remove it")
    decimal_comma = any(
        "," in cell
        and _is_number(cell)
        and (delimiter == ";" or not _COULD_BE_THOUSANDS.fullmatch(cell))
        for row in body
        for cell in row.cells
    )
    table = Table()
    for i, title in enumerate(names):
        cells = [row.cells[i] if i < len(row.cells) else "" for row in body]
        if not title and not any(cells):
            continue
        name, unit = _name_and_unit(title or f"col{i + 1}")
        if name in table.colnames:
            raise InputError(f"two columns are named {name!r}; rename one")
        table[name] = typed_column(name, cells, decimal_comma=decimal_comma)
        table[name].unit = parse_column_unit(units[i]) if i < len(units) and units[i] else unit
    return table


def _name_and_unit(title: str) -> tuple[str, u.UnitBase | None]:
    match = _NAME_AND_UNIT.fullmatch(title)
    unit = parse_column_unit(match[2]) if match else None
    return (match[1], unit) if match and unit is not None else (title, None)


def typed_column(name: str, cells: Sequence[str], *, decimal_comma: bool = False) -> Column:
    """Return `cells` as integers or floats if they all certainly are, and otherwise as text."""
    blank = [is_blank(cell) for cell in cells]
    filled = [plain(cell) for cell, empty in zip(cells, blank, strict=True) if not empty]
    commas, points = ([cell for cell in filled if mark in cell] for mark in ",.")
    values: Sequence[str | float] = cells
    kind: type = str
    if (
        key(name) not in NAME_KEYS
        and (filled or "-" not in cells)  # a column of signs
        and all(_is_number(cell) and not _PADDED.fullmatch(cell) for cell in filled)
        and (not commas or (decimal_comma and not points))
    ):
        if decimal_comma and points and all(map(_COULD_BE_THOUSANDS.fullmatch, points)):
            raise InputError(
                f"{points[0]!r} in column {name!r} is ambiguous in a file with decimal commas; "
                "save the numbers with one decimal mark and no thousands separator"
            )
        kind = int if filled and all(re.fullmatch(r"[+-]?\d{1,18}", c) for c in filled) else float
        values = [
            0 if empty else kind(plain(cell).replace(",", "."))
            for cell, empty in zip(cells, blank, strict=True)
        ]
    else:
        blank = [not cell for cell in cells]
        # The apostrophe that keeps a spreadsheet from taking text for a formula.
        values = [c[1:] if c[:1] == "'" and FORMULA.match(c[1:]) else c for c in cells]
    if any(blank):
        return MaskedColumn(values, dtype=kind, mask=blank)
    return Column(values, dtype=kind)
