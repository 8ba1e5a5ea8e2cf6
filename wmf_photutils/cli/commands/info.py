"""Say how each map file is understood, and where each fact comes from."""

import argparse

from ...errors import InputError
from ..map_options import add_map_arguments, map_options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the arguments of ``wmf info``."""
    add_map_arguments(parser)


def run(args: argparse.Namespace) -> None:
    """Describe every file that can be read, then fail if any could not."""
    from ...maps.description import describe_map

    descriptions = describe_map(args.maps, pixel_window=args.pixel_window, **map_options(args))
    if readable := [str(one) for one in descriptions if one.error is None]:
        print("\n\n".join(readable))
    if errors := [one.error for one in descriptions if one.error is not None]:
        raise InputError(". ".join(errors))
