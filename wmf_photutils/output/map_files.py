"""Maps as FITS files: images with their WCS, and HEALPix tables."""

from pathlib import Path
from typing import Any

import astropy.units as u
import numpy as np
from astropy.io import fits
from numpy.typing import NDArray

from ..maps.flat import MapStack
from ..maps.stamps import Stack, window_of
from ..readers.pixels import chunks
from ..version import __version__

_FITS_BLOCK = 2880
_COORDSYS = {"galactic": "G", "icrs": "C", "barycentricmeanecliptic": "E"}


def write_map(values: NDArray, grid: Stack, unit: u.UnitBase, path: Path, **cards: Any) -> None:
    """Write one map on the grid of a stack, with NaN in its holes."""
    values = np.asarray(values, np.float32)
    unit_text = "K_CMB" if unit == u.K else unit.to_string()
    cards["CREATOR"] = f"wmf_photutils {__version__}"
    if isinstance(grid, MapStack):
        header = fits.Header() if grid.wcs is None else grid.wcs.to_header(relax=True)
        header.update(BUNIT=unit_text, **cards)
        fits.PrimaryHDU(values, header).writeto(path)
        return
    # Written in pieces, since healpy and astropy would first copy the map several times over.
    header = fits.BinTableHDU(np.zeros(1, [("SIGNAL", np.float32)])).header
    header.update(
        NAXIS2=len(values),
        TUNIT1=unit_text,
        PIXTYPE="HEALPIX",
        ORDERING="NESTED" if grid.nested else "RING",
        COORDSYS=_COORDSYS[grid.frame],
        NSIDE=grid.nside,
        FIRSTPIX=0,
        LASTPIX=len(values) - 1,
        INDXSCHM="IMPLICIT",
        **cards,
    )
    with path.open("wb") as file:
        file.write((fits.PrimaryHDU().header.tostring() + header.tostring()).encode("ascii"))
        for piece in chunks(len(values)):
            file.write(values[piece].astype(">f4").tobytes())
        file.write(bytes(-file.tell() % _FITS_BLOCK))


def write_bands(stack: Stack, folder: Path, prefix: str) -> None:
    """Write each band to ``prefix_<band>.fits``, with the cards that let it be read again."""
    for values, band in zip(stack.data, stack.bands, strict=True):
        cards = {"BAND": band.name, "FREQ": band.ghz, **band.beam.to_header()}
        if isinstance(stack, MapStack):
            cards |= window_of(stack).to_header()
        write_map(values, stack, u.K, folder / f"{prefix}_{band.name}.fits", **cards)
