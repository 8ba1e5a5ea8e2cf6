"""Find the point sources in maps: one field, or all that they cover."""

import argparse
from pathlib import Path

from ...atomic import refuse_existing
from ..map_options import add_map_arguments, load_maps
from ..search_options import add_search_arguments, make_finder, single_field, sky_options
from ..summary import print_sources
from ..table_options import add_format_argument, add_output_arguments

RESULTS = ("sources.ecsv", "sources.reg", "snr.fits", "overview.png")


def holds_result(folder: Path) -> bool:
    """Return whether a search has finished in `folder`, so that any tiles there are its own."""
    return any((folder / name).exists() for name in ("sources.ecsv", "overview.png"))


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the options."""
    add_map_arguments(parser)
    add_search_arguments(parser)
    add_output_arguments(parser, "wmf-output")
    parser.add_argument(
        "--photometry",
        choices=["fit", "beam", "none"],
        default="fit",
        help="how to measure each band's flux (default: fit)",
    )
    add_format_argument(parser, "crtf", note="ecsv is always written, for the other commands")


def run(args: argparse.Namespace) -> None:
    """Search, write and summarise."""
    names = [*RESULTS, *(f"sources.{suffix}" for suffix in args.format)]
    refuse_existing((args.output / name for name in names), overwrite=args.overwrite)

    from ...catalog.deboost import deboost
    from ...maps.tiling.patches import with_recentred_wcs
    from ...output.results import write_results
    from ...photometry.fluxes import measure_fluxes
    from ...survey.checkpoint import remove_checkpoint
    from ...survey.search import search_sky

    finder, maps = make_finder(args), load_maps(args)
    finished = holds_result(args.output)
    method = None if args.photometry == "none" else args.photometry
    field = single_field(args, maps)
    options = {"formats": args.format, "overwrite": args.overwrite}
    if field is None:
        names = ["flux_limit.fits", "coverage.fits"]
        refuse_existing((args.output / name for name in names), overwrite=args.overwrite)
        survey = search_sky(
            maps,
            finder,
            photometry=method,
            checkpoint=args.output / "tiles",
            # Overwriting a finished run replaces its tiles too. A stopped run keeps its tiles.
            restart=finished,
            **sky_options(args),
        )
        try:
            sources = deboost(survey.sources)
            write_results(survey, args.output, sources=sources, **options)
        except (KeyboardInterrupt, OSError) as error:
            error.add_note("All tiles are kept; run the same command again to resume.")
            raise
    else:
        detection = finder.detect(with_recentred_wcs(field))
        sources = detection.sources
        if method is not None and field.calibrated:
            sources = measure_fluxes(detection, method=method)
        sources = deboost(sources)
        sources.meta.update(mask=args.mask and str(args.mask), min_latitude_deg=args.min_latitude)
        write_results(detection, args.output, sources=sources, **options)
        if finished:
            remove_checkpoint(args.output / "tiles")
    print_sources(sources)
    print(f"Results are in {args.output}; start with overview.png.")
