"""Inject sources into the maps, and report how well they are recovered."""

import argparse

from ...output.result_record import COMPLETENESS, refuse_earlier, replacing
from ..map_options import add_map_arguments, load_maps
from ..search_options import add_search_arguments, make_finder, single_field, sky_options
from ..summary import print_table
from ..table_options import add_output_arguments

_RESULTS = ("completeness.ecsv", COMPLETENESS.manifest)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the options."""
    add_map_arguments(parser)
    add_search_arguments(parser)
    add = parser.add_argument
    add("--fluxes", type=float, nargs="+", metavar="JY", help="(default: around the flux limit)")
    # In wmf clean, --sources is a table. Here it stays for the scripts that use it.
    add(
        "--n-sources",
        "--sources",
        type=int,
        default=50,
        metavar="N",
        help="at each flux (default: 50)",
    )
    add("--seed", type=int, default=0, help="of the positions (default: 0)")
    add_output_arguments(parser, "wmf-output")


def run(args: argparse.Namespace) -> None:
    """Inject, search, write and summarise."""
    refuse_earlier(args.output, COMPLETENESS, _RESULTS, overwrite=args.overwrite)

    import astropy.units as u

    from ...output.source_files import write_sources
    from ...plots.completeness import completeness_figure
    from ...survey.completeness import measure_completeness

    finder, maps = make_finder(args), load_maps(args)
    field = single_field(args, maps)
    table = measure_completeness(
        maps if field is None else field,
        finder,
        fluxes=None if args.fluxes is None else args.fluxes * u.Jy,
        n_sources=args.n_sources,
        seed=args.seed,
        **(sky_options(args) if field is None else {"tile_size": 180 * u.deg}),
    )
    with replacing(args.output, COMPLETENESS, overwrite=args.overwrite, inputs=args.maps) as folder:
        write_sources(table, folder / _RESULTS[0])
        completeness_figure(table).savefig(folder / _RESULTS[1], dpi=100)
    shown = ["flux", "completeness", "flux_bias", "position_error", "n_sources", "reliability"]
    print_table(table, shown, None)
    print("Reliability is that of the n_sources rows of the maps' own list near each flux.")
    print(f"Results are in {args.output}")
