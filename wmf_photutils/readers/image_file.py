"""Flat maps in FITS images and cubes, with their mask and noise extensions."""

import re
from functools import partial
from math import prod
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits
from astropy.wcs import WCS
from numpy.typing import NDArray

from ..errors import InputError
from .axes import celestial_wcs, split_planes
from .clues import FREQUENCY_CARDS
from .fits_scan import Hdu, array_shape, check_size, tolerant
from .layers import Fact, Layer
from .pixels import NOISE_POWERS

_WCS_NUMBER = re.compile(r"(CRVAL|CRPIX|CDELT|CROTA)\d|(CD|PC)\d_\d")
_UNCERTAINTY_POWERS = {"VarianceUncertainty": 1, "InverseVariance": -1}


def image_layers(path: Path, hdus: list[Hdu]) -> list[Layer]:
    """Return the bands of the first image, and of later ones that state their own frequency."""
    groups: list[list[Hdu]] = []
    for hdu in hdus:
        if len(_shape(hdu)) < 2:
            continue
        if _name(hdu) not in (*NOISE_POWERS, "MASK"):
            groups.append([hdu])
        elif groups and _shape(hdu) in (_shape(groups[-1][0]), _shape(groups[-1][0])[-2:]):
            groups[-1].append(hdu)
    bands: dict[Any, list[Hdu]] = {}
    for group in groups:
        cards = group[0].cards
        stated = next((cards[key] for key in (*FREQUENCY_CARDS, "BAND") if key in cards), None)
        if not bands or (stated is not None and stated not in bands):
            bands[stated] = group
    return [
        layer for group in bands.values() for layer in _layers(path, hdus[0], group, len(bands) > 1)
    ]


def _name(hdu: Hdu) -> str:
    return str(hdu.cards.get("EXTNAME", "")).strip().upper()


def _shape(hdu: Hdu) -> tuple[int, ...]:
    if hdu.cards.get("ZIMAGE"):
        return array_shape(hdu.cards, "ZNAXIS")
    return array_shape(hdu.cards) if hdu.cards.get("XTENSION", "IMAGE") == "IMAGE" else ()


def _bits(hdu: Hdu) -> Any:
    return hdu.cards.get("ZBITPIX", hdu.cards["BITPIX"])


def _layers(path: Path, primary: Hdu, group: list[Hdu], several: bool) -> list[Layer]:
    image, *extras = group
    shape, cards = _shape(image), primary.cards | image.cards
    check_size(prod(shape), "it has")
    try:
        with tolerant():
            wcs = _read_wcs(path, image if "CTYPE1" in image.cards else primary)
            sky, planes = celestial_wcs(wcs), split_planes(wcs, shape)
    except InputError:
        raise
    except (ValueError, KeyError, TypeError, AttributeError, MemoryError, OSError) as error:
        raise InputError(f"its WCS cannot be used: {str(error).strip().splitlines()[-1]}") from None
    named = {_name(hdu): hdu for hdu in extras}
    noise = next((named[name] for name in NOISE_POWERS if name in named), None)
    weights = None
    if noise is not None:
        power = _UNCERTAINTY_POWERS.get(noise.cards.get("UTYPE", ""), NOISE_POWERS[_name(noise)])
        weights = Fact(power, f"extension {_name(noise)}")
    mask = named.get("MASK")
    if mask is not None and _bits(mask) != 8:
        raise InputError(
            "its MASK extension is not in bytes as CCDData writes it, so 1 could mean good or "
            "bad; set the bad pixels to NaN and remove the extension"
        )
    layers = []
    for number, (index, ghz) in enumerate(planes, 1):
        place = f"HDU {image.number}" + (f", plane {number}" if len(planes) > 1 else "")
        layers.append(
            Layer(
                f"{path} ({place})" if several or len(planes) > 1 else str(path),
                cards,
                tuple(n for n, i in zip(shape, index, strict=True) if isinstance(i, slice)),
                np.dtype(np.float32 if _bits(image) in (8, 16, -32) else np.float64),
                partial(_fill, path, image, mask, noise, index),
                unit=Fact(cards["BUNIT"], "card BUNIT") if "BUNIT" in cards else None,
                path=str(path),
                place=place,
                noise=weights,
                wcs=sky,
                axis_ghz=ghz,
                in_cube=len(planes) > 1,
            )
        )
    return layers


def _read_wcs(path: Path, hdu: Hdu) -> WCS:
    with fits.open(path) as file:
        header = file[hdu.number].header
        # wcslib would replace a number written as text by its default, and go on.
        for key in filter(_WCS_NUMBER.fullmatch, list(header)):
            try:
                header[key] = float(str(hdu.cards.get(key)))
            except ValueError:
                raise InputError(f"its WCS is damaged: {key} is not a number") from None
        wcs = WCS(header, file)
    wcs.wcs.set()
    if wcs.has_celestial and not any(
        key.startswith(("CDELT", "CD1_", "CD2_", "PC1_", "PC2_")) for key in hdu.cards
    ):
        raise InputError("its WCS has no pixel size; add the cards CDELT1 and CDELT2")
    return wcs


def _fill(
    path: Path,
    image: Hdu,
    mask: Hdu | None,
    noise: Hdu | None,
    index: tuple[int | slice, ...],
    data: NDArray,
    noise_out: NDArray | None,
) -> None:
    with tolerant(), fits.open(path, do_not_scale_image_data=True) as file:

        def plane(hdu: Hdu) -> NDArray:
            stored = file[hdu.number].section[index if len(_shape(hdu)) > 2 else ...]
            scale, zero = (float(hdu.cards.get(*card)) for card in (("BSCALE", 1), ("BZERO", 0)))
            values = stored if (scale, zero) == (1, 0) else stored * scale + zero
            bad = hdu.cards.get("BLANK" if stored.dtype.kind != "f" else "BAD_DATA")
            return values if bad is None else np.where(stored == bad, np.nan, values)

        try:
            data[...] = plane(image)
            if mask is not None:
                data[plane(mask) != 0] = np.nan
            if noise is not None and noise_out is not None:
                noise_out[...] = plane(noise)
        except (ValueError, TypeError, KeyError, IndexError) as error:
            raise InputError(f"its image is damaged ({error})") from None
