"""HEALPix maps in FITS binary tables, read in pieces so that memory stays near the map's size."""

import re
from dataclasses import replace
from functools import partial
from math import isqrt, prod
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits
from numpy.typing import NDArray

from ..errors import InputError
from ..memory import CHUNK, chunks
from .cards import Fact, is_weighted, stated_stokes, stated_unit, stokes_in_name
from .fits_scan import (
    Hdu,
    array_shape,
    check_size,
    ignoring_header_warnings,
    open_stream,
    whole_number,
)
from .layers import Layer
from .noise_maps import ANCILLARY_WORDS, FLAG_NAMES, NOISE_POWERS, ancillary_name

INTENSITY_COLUMNS = (
    "I_STOKES",
    "TEMPERATURE",
    "I",
    "T",
    "SIGNAL",
    "INTENSITY",
    "TEMP",
    "I_ML",
    "UNKNOWN1",
)
_POLARISATION = ("Q", "U", "P")
PIXEL_COLUMNS = ("PIXEL", "PIX", "IPIX", "INDEX")


def is_healpix_table(hdu: Hdu, primary: Hdu) -> bool:
    """Return whether an HDU claims to be a HEALPix map, or has the columns and length of one."""
    cards = primary.cards | hdu.cards
    if hdu.cards.get("XTENSION") != "BINTABLE" or cards.get("ZIMAGE"):
        return False
    if str(cards.get("PIXTYPE")).upper() == "HEALPIX" or {"NSIDE", "ORDERING"} & cards.keys():
        return True
    return str(cards.get("TTYPE1")).upper() in INTENSITY_COLUMNS


def healpix_layers(
    path: Path, hdu: Hdu, primary: Hdu, chosen: str | None, label: str, polarised: bool
) -> list[Layer]:
    """Return the `chosen` column or the intensity; if `polarised`, with its Q and U."""
    column_layer = partial(_column_layer, path, hdu, primary, label)
    partners = _polarised_columns(hdu.columns, chosen) if polarised else {}
    if not partners:
        return [column_layer(chosen)]
    layers = [replace(column_layer(name), stokes=stokes) for stokes, name in partners.items()]
    covariances = [_column_called(f"{pair}COV", hdu.columns) for pair in ("QQ", "QU", "UU")]
    if all(covariances):
        layers[0].correlation = partial(_correlation, *map(column_layer, covariances))
    others = set(hdu.columns) - {*partners.values(), *PIXEL_COLUMNS}
    if all(ancillary_name(name, {}) or re.match("[IQU]{2}_?COV", name) for name in others):
        return layers
    return [column_layer(chosen), *layers]


def _polarised_columns(names: list[str], intensity: str | None) -> dict[str, str]:
    """Return the columns of Q and U that go with an intensity column, or with the usual one."""
    if intensity is None or intensity in INTENSITY_COLUMNS:
        found = {_column_stokes(name, names): name for name in reversed(names)}
    else:
        renamed = {stokes: re.sub("^[IT]_", f"{stokes}_", intensity) for stokes in "QU"}
        found = {
            stokes: name for stokes, name in renamed.items() if name in set(names) - {intensity}
        }
    return {stokes: found[stokes] for stokes in "QU" if stokes in found}


def _column_stokes(name: str, names: list[str]) -> str | None:
    """Return "Q" or "U" for a column with such a name. WMAP has a band called Q, but no U."""
    is_band = name == "Q" and "U" not in names and len(names) > 1
    return None if is_band else stokes_in_name(name)


def _column_called(word: str, names: list[str]) -> str | None:
    return next((name for name in names if name.replace("_", "") == word), None)


def _correlation(*covariances: Layer) -> NDArray:
    """Return QU / √(QQ · UU) for the layers QQ, QU and UU; 0 where it is not known."""
    qq, qu, uu = values = np.empty((3, *covariances[0].shape), np.float32)
    for layer, out in zip(covariances, values, strict=True):
        layer.fill(out, None)
    with np.errstate(invalid="ignore", divide="ignore"):
        coefficient = qu / np.sqrt(qq) / np.sqrt(uu)
    return np.where(np.abs(coefficient) < 1, coefficient, 0)


def _column_layer(path: Path, hdu: Hdu, primary: Hdu, label: str, chosen: str | None) -> Layer:
    """Return the `chosen` column of a HEALPix table, or its intensity, with any noise column."""
    cards = primary.cards | hdu.cards
    row = _row_type(hdu)
    names = list(hdu.columns)
    roles = [ancillary_name(name, cards) for name in names]
    explicit = str(cards.get("INDXSCHM")).upper() == "EXPLICIT" or names[0] in PIXEL_COLUMNS
    index = None
    if explicit:
        index = next((names.index(name) for name in PIXEL_COLUMNS if name in names), 0)
    signal = _intensity_column(names, roles, index) if chosen is None else hdu.columns.index(chosen)
    noise = next((roles.index(name) for name in NOISE_POWERS if name in roles), None)
    stokes = _column_stokes(names[signal], names) or stated_stokes(cards) or "I"
    if stokes != "I" and (own_variance := _column_called(f"{stokes}{stokes}COV", names)):
        noise = names.index(own_variance)
        roles[noise] = "VARIANCE"
    noise = None if noise == signal else noise
    # As in the archives' mask files, 1 keeps a pixel.
    masks = {
        i: FLAG_NAMES.get(role, False)
        for i, role in enumerate(roles)
        if role in (*FLAG_NAMES, "MASK") and i != signal
    }
    for column in (one for one in (signal, noise, index, *masks) if one is not None):
        kinds = "iuf" if column != index else "iu"
        if row[column].base.kind not in kinds or row[column].shape != row[signal].shape:
            raise InputError(f"its column {names[column]} does not hold one number for each pixel")
    stored = array_shape(hdu.cards)[0] * prod(row[signal].shape)
    npix = _pixel_count(cards, stored, explicit)
    weights = None
    if noise is not None:
        weights = Fact(NOISE_POWERS[roles[noise]], f"column {hdu.columns[noise]}")
    read_warnings = _column_warnings(names, roles, signal) if chosen is None else ()
    return Layer(
        label,
        cards,
        (npix,),
        row[signal].base,
        partial(_fill, path, hdu, cards, row, (signal, noise, index), masks),
        unit=stated_unit(cards, f"TUNIT{signal + 1}"),
        path=str(path),
        location=f"HDU {hdu.number}, column {names[signal] or signal + 1}",
        noise=weights,
        weighted=is_weighted(cards),
        stokes=stokes,
        channel=(hdu.number, 0),
        read_warnings=read_warnings,
    )


def _column_warnings(names: list[str], roles: list[str], signal: int) -> tuple[str, ...]:
    """Return warnings on a mask of uncertain meaning, and on an unused mask or noise map."""
    others = {name: role for name, role in zip(names, roles, strict=True) if name != names[signal]}
    masks = [
        f"its column {name} is read as in the archives' masks, where 1 keeps a pixel and 0 leaves "
        "it out; rename it to FLAG if 0 is good, or to VALID if 0 is bad"
        for name, role in others.items()
        if role == "MASK"
    ]
    unused = [
        f"its column {name} is not used; a noise map or mask needs a name such as WEIGHT, RMS or "
        "VALID"
        for name, role in others.items()
        if not role
        and ANCILLARY_WORDS.search(name)
        and not re.match(r"[QU]|P_?MASK|[IT][QU]", name)
    ]
    silencing = f"to name the map and hear no more of this, give FILE[{names[signal]}]"
    return tuple(f"{message}; {silencing}" for message in masks[:1] + unused[:1])


def _row_type(hdu: Hdu) -> np.dtype:
    try:
        with ignoring_header_warnings():
            columns = [
                fits.Column(f"c{i}", hdu.cards[f"TFORM{i + 1}"])
                for i in range(whole_number(hdu.cards, "TFIELDS"))
            ]
            row = fits.ColDefs(columns).dtype.newbyteorder(">")
    except (KeyError, TypeError, ValueError, fits.VerifyError):
        row = np.dtype([])
    if not row.names or array_shape(hdu.cards)[1:] != (row.itemsize,):
        raise InputError("its header is damaged: the TFORM cards do not describe its rows")
    return row


def _intensity_column(names: list[str], roles: list[str], index: int | None) -> int:
    if known := [name for name in INTENSITY_COLUMNS if name in names]:
        return names.index(known[0])
    if len(names) - (index is not None) == 1 and names[-1].split("_")[0] not in _POLARISATION:
        return 1 if index == 0 else 0
    others = [
        i
        for i, name in enumerate(names)
        if i != index and not roles[i] and name.split("_")[0] not in _POLARISATION
    ]
    if len(others) != 1:
        raise InputError(
            f"none of its columns ({', '.join(names)}) is plainly the intensity; choose one, "
            "as in FILE[NAME]"
        )
    return others[0]


def _pixel_count(cards: dict[str, Any], stored: int, explicit: bool) -> int:
    if explicit and "NSIDE" not in cards:
        raise InputError("it lists part of the sky but has no NSIDE card; add one")
    try:
        nside = int(float(cards.get("NSIDE", isqrt(stored // 12))))
    except (ValueError, OverflowError):
        raise InputError(f"its header is damaged: NSIDE is {cards['NSIDE']!r}") from None
    if nside < 1 or not (explicit or stored == 12 * nside**2):
        raise InputError(
            f"it holds {stored:,} values, which is not a whole HEALPix map of Nside {nside}; "
            "check its NSIDE and INDXSCHM cards"
        )
    check_size(12 * nside**2, f"Nside {nside} has")
    return 12 * nside**2


def _fill(
    path: Path,
    hdu: Hdu,
    cards: dict[str, Any],
    row: np.dtype,
    columns: tuple[int, int | None, int | None],
    masks: dict[int, bool],
    data: NDArray,
    noise: NDArray | None,
) -> None:
    signal, noise_column, index = columns
    outputs = {signal: data}
    if noise is not None and noise_column is not None:
        outputs[noise_column] = noise
    if index is not None:
        for output in outputs.values():
            output[:] = np.nan
    per_row = prod(row[signal].shape)
    with open_stream(path) as stream:
        stream.seek(hdu.offset)
        for piece in chunks(array_shape(hdu.cards)[0], max(1, 4 * CHUNK // row.itemsize)):
            rows = np.frombuffer(stream.read((piece.stop - piece.start) * row.itemsize), row)
            where: Any = slice(piece.start * per_row, piece.stop * per_row)
            if index is not None:
                where = _physical(rows, index, cards)
                if not np.all((where >= 0) & (where < len(data))):
                    raise InputError("it lists pixels that its NSIDE does not have")
                where = where.astype(np.int64)
            for column, output in outputs.items():
                values = _physical(rows, column, cards)
                for mask, nonzero_is_bad in masks.items():
                    marks = _physical(rows, mask, cards)
                    values = np.where(marks == 0 if nonzero_is_bad else marks > 0.5, values, np.nan)
                output[where] = values


def _physical(rows: NDArray, column: int, cards: dict[str, Any]) -> NDArray:
    """Return a column's values, scaled, and with NaN for those marked as bad."""
    stored = rows[f"c{column}"].reshape(-1)
    if str(cards[f"TFORM{column + 1}"]).strip().upper().endswith("L"):
        return stored == ord("T")
    scale, zero = cards.get(f"TSCAL{column + 1}", 1), cards.get(f"TZERO{column + 1}", 0)
    if isinstance(scale, str) or isinstance(zero, str):
        raise InputError("its header is damaged: TSCAL or TZERO is not a number")
    values = stored if (scale, zero) == (1, 0) else stored * float(scale) + float(zero)
    if str(cards.get(f"TTYPE{column + 1}")).upper() in PIXEL_COLUMNS:
        return values
    for key in ("BAD_DATA", f"TNULL{column + 1}"):
        if isinstance(bad := cards.get(key), int | float) and (holes := stored == bad).any():
            values = np.where(holes, np.nan, values)
    return values
