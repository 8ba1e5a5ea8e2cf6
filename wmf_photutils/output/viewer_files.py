"""What a viewer is given: a flat map, and the sources to mark and to label on it."""

import shutil
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import astropy.units as u
import numpy as np
from astropy.io import fits
from astropy.table import Table
from astropy.utils.exceptions import AstropyUserWarning
from astropy.wcs import WCS
from numpy.typing import NDArray

from ..atomic import PathLike
from ..catalog.region import read_result_map
from ..errors import InputError, option
from ..maps.grids.geometry import unit_vectors
from ..plots.projection import Projection
from ..tables.columns import numbers
from .overlays import row_colors, row_labels, to_regions
from .result_record import digest
from .source_files import read_sources

_TABLES = ["sources.ecsv", *(f"identified.{end}" for end in ("ecsv", "fits", "vot", "csv"))]
SNR_MAP = "snr.fits"
# Aladin zooms by powers of 2, and at 1/8 a picture this wide fills its view.
_PICTURE_SIDE = 6000
#: A longer list would hide the map under its outlines.
SHORT_LIST = 60
_MOST_LABELS = 40
# The least distance between labels, over the width of the view: four digits in 750 screen pixels.
_LABEL_SPACING = 0.06


@dataclass
class ViewerFiles:
    """Files in a scratch folder, and the rows that they show, with their labels and colours."""

    image: Path | None
    overlay: Path | None
    sources: Table
    labels: list[str]
    colors: list[str]
    #: The overlay's sticks of polarisation alone, if it has any.
    sticks: Path | None = None


def find_results(path: PathLike, image: PathLike | None) -> tuple[Table, PathLike | None]:
    """Return the table of a folder of results or of a file, and the map that belongs to it."""
    path = Path(path)
    tables = [path / name for name in _TABLES] if path.is_dir() else [path]
    table = next((one for one in tables if one.is_file()), None)
    if table is None:
        raise InputError(
            f"{path} has no source table; name the --output folder of wmf detect or wmf identify"
        )
    sources = read_sources(table)
    if image is not None:
        return sources, image
    folders = [table.parent]
    if origin := sources.meta.get("identification", {}).get("source_table"):
        origin, stored = table.parent / origin, _identified(sources).get("source_sha256")
        folders.insert(0, origin.parent)
        # A table that was identified anew in its own place has changed, but its map has not.
        if stored and origin.stem != table.stem and origin.is_file() and digest(origin) != stored:
            warnings.warn(
                f"{origin} has changed since {table} was made from it, so the map may be another "
                "search's; run wmf identify again with --overwrite",
                AstropyUserWarning,
                stacklevel=2,
            )
    image = next((one / SNR_MAP for one in folders if (one / SNR_MAP).is_file()), None)
    if image is None and "identification" not in sources.meta:
        raise InputError(
            f"{table.parent} has no {SNR_MAP}; name the --output folder of wmf detect, or give "
            f"{option('image')}"
        )
    return sources, image


def write_viewer_files(
    sources: Table, image: PathLike | None, scratch: Path, min_snr: float | None, labels: bool
) -> ViewerFiles:
    """Write the map and the overlay into `scratch`.

    They are copies under plain names: ds9 takes brackets in a path for a filter, and does not
    decode a file URL; Aladin takes a semicolon for a new command.
    """
    if min_snr is not None:
        if "snr" not in sources.colnames or not np.isfinite(min_snr):
            raise InputError(f"{option('min_snr')} must be a number, and needs a column 'snr'")
        sources = sources[numbers(sources, "snr", u.one) >= min_snr]
    names = row_labels(sources, "id" if "id" in sources.colnames else "name")
    labelled = _rows_to_label(sources) if labels else []
    names = [name if row in labelled else "" for row, name in enumerate(names)]
    color_by = "status" if "status" in sources.colnames and _identified(sources) else "snr"

    overlay, sticks, radius = None, None, _identified(sources).get("radius_arcmin")
    knows_beam = any(map(sources.meta.get, ("fwhm_arcmin", "fwhm_pixels")))
    if knows_beam or radius:
        shown = Table(sources, copy=False)
        shown["name"] = np.array(names, str)
        overlay = scratch / "sources.reg"
        radius = None if knows_beam else radius * u.arcmin
        regions = to_regions(shown, color_by=color_by, radius=radius)
        regions.write(overlay)
        if lines := [one for one in regions if hasattr(one, "start")]:
            type(regions)(lines).write(sticks := scratch / "sticks.reg")
    flat = None if image is None else _flat_copy(Path(image), scratch)
    return ViewerFiles(flat, overlay, sources, names, row_colors(sources, color_by), sticks)


def _identified(sources: Table) -> dict:
    return dict(sources.meta.get("identification", {}))


def _rows_to_label(sources: Table) -> list[int]:
    """Return the strongest rows whose labels keep apart when the whole map is in view."""
    if not len(sources):
        return []
    rows = np.arange(len(sources))
    if "snr" in sources.colnames:
        rows = np.argsort(-numbers(sources, "snr", u.one), kind="stable")
    positions, view = _positions_and_view(sources)
    chosen: list[int] = []
    for row in rows[np.isfinite(positions[rows]).all(axis=1)]:
        distances = np.linalg.norm(positions[chosen] - positions[row], axis=1)
        if np.all(distances > _LABEL_SPACING * view):
            chosen.append(int(row))
            if len(chosen) == _MOST_LABELS:
                break
    return chosen


def _positions_and_view(sources: Table) -> tuple[NDArray, float]:
    """Return pixel positions or unit vectors, and the width of the view in the same unit."""
    shape = sources.meta.get("shape")
    if "x_centroid" in sources.colnames and (shape or "ra" not in sources.colnames):
        pixels = np.column_stack([numbers(sources, f"{axis}_centroid", u.pix) for axis in "xy"])
        return pixels, max(shape) if shape else _extent(pixels)
    lon, lat = ("ra", "dec") if "ra" in sources.colnames else ("glon", "glat")
    vectors = unit_vectors(numbers(sources, lon, u.deg), numbers(sources, lat, u.deg))
    # Sources more than about 90° apart are shown on a whole sky, which is 2π wide.
    extent = _extent(vectors)
    return vectors, 2 * np.pi if extent > np.sqrt(2) else extent


def _extent(positions: NDArray) -> float:
    return float(np.max(np.fmax.reduce(positions) - np.fmin.reduce(positions)))


def _flat_copy(image: Path, scratch: Path) -> Path:
    """Copy a map. A HEALPix map of ours becomes a picture, since ds9 reads no partial one."""
    image = image / SNR_MAP if image.is_dir() else image
    if not image.is_file():
        raise FileNotFoundError(f"{image} does not exist")
    copy = scratch / (SNR_MAP if image.name == SNR_MAP else "map.fits")
    try:
        with fits.open(image) as hdus:
            header = hdus[-1].header
    except OSError:
        raise InputError(f"{image} is not a FITS file") from None
    if header.get("PIXTYPE") != "HEALPIX" or "wmf_photutils" not in header.get("CREATOR", ""):
        return Path(shutil.copyfile(image, copy))
    sky: Any = read_result_map(image)
    values = sky.data[0]
    projection = Projection.of(values, sky.nested, sky.frame, _PICTURE_SIDE)
    return _write_picture(projection.picture(values), projection.wcs, copy)


def blank_sky(scratch: Path) -> Path:
    """Write an empty whole sky, for sources that have no map."""
    values = np.zeros(12 * 64**2)
    projection = Projection.of(values, False, "icrs", _PICTURE_SIDE)
    return _write_picture(projection.picture(values), projection.wcs, scratch / SNR_MAP)


def _write_picture(picture: NDArray, wcs: WCS, path: Path) -> Path:
    fits.writeto(path, picture, wcs.to_header())
    return path
