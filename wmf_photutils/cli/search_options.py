"""The arguments that choose a finder, a part of the sky, and where to run."""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..errors import InputError

if TYPE_CHECKING:
    from ..detection.finder_base import FilterFinderBase
    from ..maps.flat import MapStack
    from ..maps.stacks import Stack

_FINDERS = {
    "wmf": "WMF",
    "auto": "Auto",
    "mmf": "MMF",
    "amf": "AMF",
    "uwmf": "UWMF",
    "mf": "MatchedFilter",
}
_FOREGROUNDS = ("synchrotron", "free-free", "dust", "sz")
_FRAMES = ("galactic", "equatorial", "ecliptic")


def add_search_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the options of the filter, the threshold, the searched area and the cluster."""
    add = parser.add_argument_group("threshold", "Give at most one.").add_argument
    add("--threshold", type=float, metavar="SNR", help="least S/N (default: 5)")
    add("--percentile", type=float, metavar="P", help="percentile of the filtered map, such as 98")
    add("--clipped-sigma", type=float, metavar="N", help="clipped standard deviations of that map")
    add("--false-alarm-prob", type=float, metavar="P", help="chance that a noise peak is as high")
    add("--fdr", type=float, metavar="RATE", help="fraction of the rows that may be noise")
    add("--min-flux", type=float, metavar="JY", help="least flux, for a flux-limited sample")

    add = parser.add_argument_group("filter").add_argument
    add(
        "--filter",
        type=str.lower,
        choices=_FINDERS,
        default="wmf",
        help="auto is the deepest for the bands (default: wmf)",
    )
    add(
        "--spectral-index",
        type=float,
        nargs="+",
        metavar="ALPHA",
        help="of the sources' flux density; several, with spaces between, make a bank",
    )
    add("--spectrum", metavar="FILE", help="a table of the sources' spectrum, or dust or sz")
    add("--source-fwhm", type=float, nargs="+", metavar="ARCMIN", help="seek Gaussians this wide")
    add("--theta500", type=float, nargs="+", metavar="ARCMIN", help="seek clusters of these sizes")
    add("--with-clusters", action="store_true", help="with --filter auto: list clusters too")
    add("--keep-broad", action="store_true", help="also list peaks that are too broad for points")
    add(
        "--correct-beam",
        action=argparse.BooleanOptionalAction,
        help="by the bright sources (default: only on flat maps, if they contradict it)",
    )
    add("--reference-frequency", type=float, metavar="GHZ", help="of flux (default: lowest band)")
    add("--null", choices=_FOREGROUNDS, action="append", default=[], help="cancel this too")
    add(
        "--suppress",
        choices=_FOREGROUNDS,
        action="append",
        default=[],
        help="lessen this component's leakage tenfold at each scale",
    )
    add("--common-beam", action="store_true", help="one set of weights at the widest beam")
    add("--noise", choices=["estimate", "white"], default="estimate", help="the noise's spectrum")

    add = parser.add_argument_group("area", "By default all that the maps cover.").add_argument
    add(
        "--center",
        nargs=2,
        metavar=("LON", "LAT"),
        help="search one field, centred here: degrees, or RA and Dec as 05:19:50 -45:46:44",
    )
    add("--center-frame", choices=_FRAMES, help="of --center (default: the maps' own)")
    add("--size", type=float, metavar="DEG", help="the field's side (default: 20)")
    add("--pixels", type=int, metavar="N", help="the side of a HEALPix cutout (default: 512)")
    add_exclusion_arguments(add)

    add = parser.add_argument_group("tiles").add_argument
    add("--tile-size", type=float, metavar="DEG", help="(default: follows the beams)")
    add("--workers", type=int, metavar="N", help="tiles at once here (default: one a core)")
    add("--scheduler", metavar="ADDRESS", help="run on this Dask cluster instead")


def add_exclusion_arguments(add: Callable[..., Any]) -> None:
    """Add ``--min-latitude`` and ``--mask``, with the ``add_argument`` of a parser or a group."""
    add(
        "--min-latitude",
        type=float,
        metavar="DEG",
        help="leave out this much on each side of the Galactic plane",
    )
    add("--mask", type=Path, metavar="FILE", help="FITS mask: 0 leaves a pixel out, 1 keeps it")


def make_finder(args: argparse.Namespace) -> "FilterFinderBase":
    """Return the finder that the arguments describe."""
    import astropy.units as u

    from ..detection import finders
    from ..instruments.profiles import ClusterProfile, GaussianProfile, Profile
    from ..instruments.spectra import TabulatedSpectrum

    spectrum = args.spectrum
    if spectrum is not None and spectrum not in _FOREGROUNDS:
        spectrum = TabulatedSpectrum.read(spectrum)
    same_name = (
        "percentile",
        "clipped_sigma",
        "false_alarm_prob",
        "fdr",
        "spectral_index",
        "noise",
        "min_flux",
        "keep_broad",
        "with_clusters",
        "correct_beam",
    )
    profiles: list[Profile] = [GaussianProfile(size * u.arcmin) for size in args.source_fwhm or ()]
    profiles += [ClusterProfile(size * u.arcmin) for size in args.theta500 or ()]
    finder: FilterFinderBase = getattr(finders, f"{_FINDERS[args.filter]}StarFinder")(
        args.threshold,
        spectrum=spectrum,
        profile=profiles or None,
        reference_frequency=_with_unit(args.reference_frequency, u.GHz),
        per_scale=False if args.common_beam else None,
        null=args.null,
        suppress=dict.fromkeys(args.suppress, 10),
        **{name: getattr(args, name) for name in same_name},
    )
    return finder


def sky_options(args: argparse.Namespace) -> dict[str, Any]:
    """Return the options as `search_sky` takes them."""
    import astropy.units as u

    return {
        "min_latitude": _with_unit(args.min_latitude, u.deg),
        "mask": args.mask,
        "tile_size": _with_unit(args.tile_size, u.deg),
        "workers": args.workers,
        "scheduler": args.scheduler,
    }


def single_field(args: argparse.Namespace, maps: "Stack") -> "MapStack | None":
    """Return the one field to search, with its exclusions as holes; or None if it takes tiles."""
    import astropy.units as u
    from astropy.coordinates import SkyCoord

    from ..frames import frame_of
    from ..maps.flat import MapStack
    from ..survey.field_or_tiles import field_around, whole_field

    latitude = _with_unit(args.min_latitude, u.deg)
    tiles_wanted = args.tile_size is not None or args.scheduler is not None
    if args.center is None:
        if any(value is not None for value in (args.size, args.pixels, args.center_frame)):
            raise InputError(
                "--size, --pixels and --center-frame describe a field; give its --center too"
            )
        return None if tiles_wanted else whole_field(maps, args.mask, latitude)
    if tiles_wanted:
        raise InputError(
            "one field has no tiles; leave out --center, or --tile-size and --scheduler"
        )
    lon, lat, frame = _center(args)
    if isinstance(maps, MapStack) and (maps.wcs is None or args.pixels is not None):
        raise InputError("on flat maps, --center needs a WCS, and --pixels does not apply")
    frame = frame or (frame_of(maps.wcs) if isinstance(maps, MapStack) else maps.frame)
    center = SkyCoord(lon, lat, unit="deg", frame=frame)
    size = (20 if args.size is None else args.size) * u.deg
    return field_around(maps, center, size, args.pixels, args.mask, latitude)


def _center(args: argparse.Namespace) -> tuple[float, float, str | None]:
    """Return the degrees of ``--center``, and its frame unless that is the maps' own.

    Hours mean RA and Dec, and so do colons or spaces unless another frame is named.
    """
    from ..frames import parse_frame
    from ..tables.angles import sexagesimal
    from ..tables.columns import SEXAGESIMAL, plain

    words = [plain(word) for word in args.center]
    parts, frame = SEXAGESIMAL.fullmatch(words[0]), args.center_frame
    if parts and (parts["mark"] == "h" or (parts["mark"] in (":", None) and not frame)):
        if frame not in (None, "equatorial"):
            raise InputError(f"--center is in hours, which are not {frame}; drop --center-frame")
        frame = "equatorial"

    def degrees(word: str, hours: bool) -> float:
        try:
            return float(word)
        except ValueError:
            return sexagesimal(word, hours=hours)

    lon, lat = degrees(words[0], frame == "equatorial"), degrees(words[1], False)
    if not (abs(lat) <= 90 and abs(lon) <= 360) or "h" in words[1]:
        raise InputError(
            "--center takes a longitude, then a latitude from -90 to 90, in degrees or as "
            f"05:19:50 -45:46:44; got {' '.join(args.center)}"
        )
    return lon, lat, frame and parse_frame(frame)


def _with_unit(value: float | None, unit: Any) -> Any:
    return None if value is None else value * unit
