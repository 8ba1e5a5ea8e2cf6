"""The arguments that name tables."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

from ..errors import InputError

if TYPE_CHECKING:
    from astropy.table import QTable


def add_format_argument(parser: argparse.ArgumentParser) -> None:
    """Add ``--format``, for the tables that a command writes."""
    parser.add_argument(
        "--format",
        choices=["ecsv", "fits", "vot", "csv"],
        default="ecsv",
        help="format of the tables (default: ecsv)",
    )


def load_table(path: Path) -> "QTable":
    """Return one of our own tables with its ``meta``, or the positions in any other."""
    from ..output.source_files import read_sources
    from ..tables.readers import read_positions, read_table

    try:
        table = read_sources(path)
    except InputError:
        if path.is_dir() or "format_version" in read_table(path).meta:
            raise
        return read_positions(path)
    return table if "format_version" in table.meta else read_positions(path)
