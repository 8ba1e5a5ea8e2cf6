"""Mask files, in which 1 keeps a pixel and 0 leaves it out."""

from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError, blaming
from .files import choose_hdu, existing_file, scanned_layers
from .fits_scan import Hdu, scan
from .healpix_file import INTENSITY_COLUMNS, PIXEL_COLUMNS
from .image_file import is_ccddata_mask
from .layers import Layer

# Smoothing a mask in harmonic space overshoots by up to 9 % (the Gibbs phenomenon).
_OVERSHOOT = 0.1


def read_mask(path: Path) -> tuple[NDArray, Layer]:
    """Return the fraction of each pixel that ``FILE`` or ``FILE[NAME]`` keeps, and its layer."""
    file, names = existing_file(path)
    with blaming(path):
        hdus = scan(file)
        chosen, column = choose_hdu(hdus, names)
        if chosen is not None and chosen.is_table and column is None:
            keep, layer = _mask_column(file, hdus, chosen)
        else:
            keep, layer = _load(file, hdus, names)
        if chosen is not None and is_ccddata_mask(chosen, hdus):
            keep = 1 - keep
        if keep.min() < -_OVERSHOOT or keep.max() > 1 + _OVERSHOOT:
            raise InputError(
                f"it is no mask: its values run from {keep.min():.3g} to {keep.max():.3g}, and "
                "must lie from 0 (leave out) to 1 (keep)"
            )
        if keep.max() <= 0.5:
            raise InputError("it leaves out every pixel; in a mask file 1 keeps and 0 leaves out")
    return keep, layer


def _load(file: Path, hdus: list[Hdu], names: list[str]) -> tuple[NDArray, Layer]:
    layer = replace(
        scanned_layers(file, hdus, names, str(file))[0],
        noise=None,
        weighted=False,
        read_warnings=(),
    )
    keep = np.empty(layer.shape, np.float32)
    layer.load_into(keep, None, keep_zeros=True)
    return np.nan_to_num(keep, copy=False), layer


def _mask_column(file: Path, hdus: list[Hdu], table: Hdu) -> tuple[NDArray, Layer]:
    """Return the one column that is plainly the mask."""

    def load(column: str) -> tuple[NDArray, Layer]:
        return _load(file, hdus, [str(table.number), column])

    columns = [name for name in table.columns if name not in PIXEL_COLUMNS]
    if len(columns) == 1:
        return _load(file, hdus, [str(table.number)])
    usual = next((name for name in ("MASK", *INTENSITY_COLUMNS) if name in columns), None)
    if usual is None:
        raise InputError(
            f"it has several columns ({', '.join(columns)}); choose one, as in "
            f"'{file.name}[{columns[0]}]'"
        )
    keep, layer = load(usual)
    # Some of WMAP's masks are in N_OBS, beside a constant TEMPERATURE.
    if keep.min() == keep.max() and "N_OBS" in columns:
        hits, other = load("N_OBS")
        if hits.min() < hits.max():
            return hits, other
    return keep, layer
