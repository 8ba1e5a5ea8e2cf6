"""The entry point: parse, run one subcommand, and turn mendable errors into one line."""

import argparse
import pkgutil
import sys
from collections.abc import Sequence
from importlib import import_module
from typing import NoReturn

from ..errors import InputError, TileError, on_command_line
from ..version import __version__
from . import commands


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"wmf: error: {message} (see '{self.prog} --help')\n")


def build_parser() -> argparse.ArgumentParser:
    """Return the parser of the whole command."""
    parser = _Parser(
        prog="wmf", description="Find point sources in multi-frequency microwave sky maps."
    )
    parser.add_argument("--version", action="version", version=f"wmf_photutils {__version__}")
    subparsers = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for _, name, _ in pkgutil.iter_modules(commands.__path__):
        module = import_module(f".{name}", commands.__name__)
        command = subparsers.add_parser(
            name, help=module.__doc__, description=module.__doc__, allow_abbrev=False
        )
        module.add_arguments(command)
        command.set_defaults(run=module.run)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run ``wmf`` and return its exit status."""
    args = build_parser().parse_args(argv)
    try:
        with on_command_line():
            return args.run(args) or 0
    except (InputError, TileError, OSError) as error:
        print("wmf: error:", " ".join(str(error).split()), file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("wmf: stopped", file=sys.stderr)
        return 130
