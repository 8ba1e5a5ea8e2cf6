"""Count the sources of a search by flux, corrected for completeness, reliability and area."""

import argparse
from pathlib import Path

from ...atomic import claim_folder
from ...errors import InputError
from ...output.result_record import COUNTS, refuse_earlier, replacing
from ..search_options import add_exclusion_arguments
from ..summary import print_table
from ..table_options import add_format_argument, table_names


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the options."""
    add = parser.add_argument
    add("result", type=Path, metavar="DIR", help="a folder that wmf detect wrote, or its table")
    add("--bins", type=float, nargs="+", metavar="JY", help="edges (default: five bins a decade)")
    add(
        "--kind",
        choices=["radio", "dusty"],
        help="which sources of --filter auto to count (default: the commonest)",
    )
    add_exclusion_arguments(add)
    add_format_argument(parser)
    add("--output", type=Path, metavar="DIR", help="for the counts (default: beside the table)")
    add("--overwrite", action="store_true", help="replace earlier counts")


def run(args: argparse.Namespace) -> None:
    """Count, write and summarise."""
    path = args.result / "sources.ecsv" if args.result.is_dir() else args.result
    if not path.is_file():
        raise InputError(f"{path} does not exist; name the --output folder of wmf detect")
    output = args.output or path.parent

    import astropy.units as u
    from matplotlib.figure import Figure

    from ...catalog.counts import number_counts
    from ...catalog.deboost import deboosting_in_words
    from ...output.source_files import write_sources
    from ...plots.counts import plot_counts

    names = [*table_names(args, "counts"), COUNTS.manifest]
    refuse_earlier(output, COUNTS, names, overwrite=args.overwrite)
    bins = None if args.bins is None else args.bins * u.Jy
    latitude = None if args.min_latitude is None else args.min_latitude * u.deg
    counts = number_counts(path, bins, kind=args.kind, min_latitude=latitude, mask=args.mask)
    figure = Figure(layout="constrained")
    plot_counts(counts, figure.subplots())
    with (
        claim_folder(output),
        replacing(output, COUNTS, overwrite=args.overwrite, inputs=[path]) as folder,
    ):
        for name in names[:-1]:
            write_sources(counts, folder / name)
        figure.savefig(folder / COUNTS.manifest, dpi=120)
    meta = counts.meta
    print(
        f"Counts of {meta['kind']} sources in {meta['area_deg2']:,.1f} square degrees. The list is "
        f"50 % complete at {meta['half_complete_jy']:.3g} Jy."
    )
    shown = ["flux", "n_sources", "completeness", "euclidean", "euclidean_lo", "euclidean_hi"]
    print_table(counts, shown, None)
    for side, end in (("below", "first"), ("above", "last")):
        if left_out := meta[f"n_{side}"]:
            print(f"Sources {side} the {end} bin, which are not counted: {left_out}.")
    print("\n".join(deboosting_in_words(meta["deboosting"])))
    print(f"Results are in {output}: {' and '.join(names)}.")
