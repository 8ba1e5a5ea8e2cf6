"""From map files to layers."""

import os
from collections.abc import Iterable
from pathlib import Path

from ..errors import InputError, blaming
from .fits_scan import scan
from .healpix_file import healpix_layer, is_healpix_table
from .image_file import image_layers
from .layers import Layer

Paths = str | os.PathLike[str] | Iterable[str | os.PathLike[str]]


def as_paths(paths: Paths) -> list[Path]:
    """Return one file name, or several, as a list."""
    items = [paths] if isinstance(paths, str | os.PathLike) else list(paths)
    if not items:
        raise InputError("no map files were given")
    if not all(isinstance(item, str | os.PathLike) for item in items):
        raise InputError("expected file names; maps in memory go to MapStack.from_maps")
    return [Path(item).expanduser() for item in items]


def all_layers(paths: Paths) -> list[Layer]:
    """Return the maps in all the files."""
    files = as_paths(paths)
    for i, path in enumerate(files):
        if path.resolve() in (earlier.resolve() for earlier in files[:i]):
            raise InputError(f"{path}: it is given twice; give each band once")
    return [layer for path in files for layer in file_layers(path)]


def file_layers(path: Path) -> list[Layer]:
    """Return the maps in one file, or say what else it is."""
    if not path.exists():
        raise FileNotFoundError(f"{path}: there is no such file; check the path")
    with blaming(path):
        if not path.is_file():
            raise InputError("it is not a file; name the FITS files themselves")
        hdus = scan(path)
        stokes = next((hdu.cards["STOKES"] for hdu in hdus if "STOKES" in hdu.cards), None)
        if stokes in ("Q", "U", "V", "QU"):
            raise InputError(f"it holds Stokes {stokes} (card STOKES); give the intensity map")
        for hdu in hdus:
            if is_healpix_table(hdu, hdus[0]):
                return [healpix_layer(path, hdu, hdus[0])]
        if layers := image_layers(path, hdus):
            return layers
        for cards in (hdu.cards for hdu in hdus if "TFIELDS" in hdu.cards):
            columns = ", ".join(str(cards[f"TTYPE{i}"]) for i in (1, 2, 3) if f"TTYPE{i}" in cards)
            raise InputError(
                f"it is a table of {cards.get('NAXIS2')} rows ({columns}, ...), such as a "
                "catalogue, not a map"
            )
        raise InputError("it holds no sky image or HEALPix table; is the download complete?")
