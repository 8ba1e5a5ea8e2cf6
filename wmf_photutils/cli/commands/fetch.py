"""Download public WMAP or Planck files, keep them, and print their paths."""

import argparse


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the options."""
    parser.add_argument(
        "datasets",
        nargs="+",
        metavar="DATASET",
        help="wmap7, wmap7-1deg, wmap7-beams, planck or planck-beams",
    )
    parser.add_argument("--bands", help="only these bands, such as Q,V,W or 30,44,70")
    parser.add_argument(
        "--cache",
        metavar="DIR",
        help="where the files are kept (default: $WMF_CACHE or ~/.cache/wmf_photutils)",
    )
    parser.add_argument(
        "--mirror", metavar="URL", help="a folder with the same files (default: $WMF_MIRROR)"
    )
    parser.add_argument(
        "--timeout",
        type=float,
        default=60,
        metavar="SECONDS",
        help="give up after this much silence (default: %(default)s)",
    )
    parser.add_argument("--urls", action="store_true", help="print the addresses; download nothing")


def run(args: argparse.Namespace) -> None:
    """Fetch each data set."""
    from ...archives.fetch import fetch, file_urls

    choice = {"bands": args.bands, "mirror": args.mirror}
    # Listed first, so that a mistyped last name does not wait for gigabytes.
    urls = [url for dataset in args.datasets for url in file_urls(dataset, **choice)]
    if args.urls:
        print(*urls, sep="\n")
        return
    for dataset in args.datasets:
        print(*fetch(dataset, cache=args.cache, timeout=args.timeout, **choice), sep="\n")
