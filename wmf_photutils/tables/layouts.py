"""The other text formats that astropy writes, recognised by their content."""

import csv
import re
from io import StringIO
from itertools import pairwise

from astropy.table import Table

from .text import parse_delimited

# astropy's own readers take these, given the format's name.
_SIGNATURES = {
    "ascii.mrt": r"\ATitle:(?s:.*)^Byte-by-byte Description",
    "ascii.cds": r"^Byte-by-byte Description",
    "ascii.ipac": r"^\|.*\n\|[ -]*(char|double|long|int|float|real|date)[ -]*\|",
    "ascii.tdat": r"^<HEADER>(?s:.*)^<DATA>",
    "ascii.daophot": r"^#N\s.*\n#U\s",
    "ascii.sextractor": r"\A#\s+1 [A-Z_]+\b.*\n#\s+2 [A-Z_]+\b",
}
_RULE = re.compile(r" *[-=]+( +[-=]+)+ *")
_LATEX_UNITS = {r"\circ": "deg", "h": "hours", r"\prime": "arcmin", r"\prime\prime": "arcsec"}


def parse_layout(text: str) -> Table | None:
    """Return the table if `text` has one of the layouts, and otherwise None."""
    for name, signature in _SIGNATURES.items():
        if re.search(signature, text, re.MULTILINE):
            return Table.read(text.rstrip("\n").split("\n"), format=name)
    for find_rows in (_html_rows, _latex_rows, _ruled_rows):
        if rows := find_rows(text):
            stream = StringIO()
            csv.writer(stream, delimiter="\t", lineterminator="\n").writerows(rows)
            return parse_delimited(stream.getvalue())
    return None


def _html_rows(text: str) -> list[list[str]]:
    if not re.match(r"(?is)\s*<.*<th[\s>].*</table>", text):
        return []
    from bs4 import BeautifulSoup

    rows = BeautifulSoup(text, "html.parser").select("tr")
    return [[cell.get_text().strip() for cell in row.select("th, td")] for row in rows]


def _latex_rows(text: str) -> list[list[str]]:
    body = re.search(r"(?s)\\begin\{(tabular|deluxetable\*?)\}[^\n]*\n(.*)\\end\{\1\}", text)
    if not body:
        return []
    cells = re.sub(r"(?m)(?<!\\)%.*", "", body[2])
    cells = re.sub(r"\\(hline|toprule|midrule|bottomrule|enddata)", "", cells)
    cells = re.sub(r"\{\}\^\{([^}]*)\}", lambda sign: _LATEX_UNITS.get(sign[1], sign[0]), cells)
    cells = re.sub(r"\\(tablehead|colhead|mathrm)|[{}$]", "", cells)
    return [
        [re.sub(r"\\([_&%#])", r"\1", cell).strip() for cell in re.split(r"(?<!\\)&", line)]
        for line in re.split(r"\\\\|\\startdata", cells)
    ]


def _ruled_rows(text: str) -> list[list[str]]:
    """Return the cells of fixed-width columns that a rule of dashes marks out."""
    lines = text.split("\n")
    rule = next(filter(_RULE.fullmatch, lines), None)
    if rule is None:
        return []
    starts = [dashes.start() for dashes in re.finditer(r"\S+", rule)][1:]
    rows = []
    for line in lines:
        if line.startswith("# "):
            rows.append([line])
        elif any(line[start - 1 : start].strip() for start in starts):
            return []  # the columns do not keep to the rule
        else:
            rows.append([line[a:b].strip() for a, b in pairwise([0, *starts, None])])
    return rows
