"""Flat maps in FITS images and cubes, with their mask, noise and beam extensions."""

from functools import partial
from math import prod
from pathlib import Path
from typing import Any

import numpy as np
from astropy.wcs import WCS
from numpy.typing import NDArray

from ..errors import InputError
from .axes import Plane, split_planes
from .beam_cards import casa_beam_cards
from .cards import FREQUENCY_CARDS, WAVELENGTH_CARDS, is_weighted
from .fits_scan import Hdu, check_size
from .images import Images, image_shape
from .layers import Fact, Layer, stated_unit
from .pixels import NOISE_POWERS, noise_name
from .sky_wcs import celestial_wcs, same_pixels

_UNCERTAINTY_POWERS = {"VarianceUncertainty": 1, "InverseVariance": -1}


def image_layers(images: Images, chosen: Hdu | None = None) -> list[Layer]:
    """Return the bands of the `chosen` image.

    By default they are those of the first image, and of later ones that state their own band.
    """
    groups = _groups(images.hdus)
    if chosen is not None:
        return _layers(images, next((g for g in groups if g[0] is chosen), [chosen]), False)
    bands: dict[tuple[Any, ...], list[Hdu]] = {}
    for group in groups:
        stated = _stated_band(group[0])
        if not bands or (any(stated) and stated not in bands):
            bands[stated] = group
    return [layer for group in bands.values() for layer in _layers(images, group, len(bands) > 1)]


def is_ccddata_mask(hdu: Hdu, hdus: list[Hdu]) -> bool:
    """Return whether an HDU is the mask of an image before it, in which true is bad."""
    belongs = any(hdu is extra for group in _groups(hdus) for extra in group[1:])
    return belongs and _role(hdu) == "MASK" and _bits(hdu) == 8


def _stated_band(hdu: Hdu) -> tuple[Any, ...]:
    keys = (*FREQUENCY_CARDS, *WAVELENGTH_CARDS)
    return next((hdu.cards[key] for key in keys if key in hdu.cards), None), hdu.cards.get("BAND")


def _role(hdu: Hdu) -> str:
    """Return "MASK" or a name of `NOISE_POWERS` for an image that serves another, or else ""."""
    if hdu.cards.get("WMFSTACK"):
        return ""
    name = noise_name(hdu.cards.get("WTYPE", hdu.name), hdu.cards)
    return name if name in (*NOISE_POWERS, "MASK") else ""


def _is_polarisation(hdu: Hdu, first: Hdu) -> bool:
    if hdu.cards.get("POLTYPE") in ("Q", "U") or (hdu.cards.get("ISWEIGHT") and not _role(hdu)):
        return True
    # WMAP has a band called Q.
    return hdu is not first and hdu.name in ("Q", "U") and _stated_band(hdu) == _stated_band(first)


def _groups(hdus: list[Hdu]) -> list[list[Hdu]]:
    """Return each image together with the mask and noise images that follow it."""
    images = [hdu for hdu in hdus if len(image_shape(hdu)) > 1]
    groups: list[list[Hdu]] = []
    for hdu in images:
        if _is_polarisation(hdu, images[0]):
            continue
        if not _role(hdu):
            groups.append([hdu])
        elif groups:
            groups[-1].append(hdu)
    return groups or [[hdu] for hdu in images if _role(hdu) == "MASK"]


def _bits(hdu: Hdu) -> Any:
    return hdu.cards.get("ZBITPIX", hdu.cards["BITPIX"])


def _mask_and_noise(
    images: Images, group: list[Hdu], sky: WCS | None
) -> tuple[Hdu | None, Hdu | None]:
    shape, named = image_shape(group[0]), {_role(hdu): hdu for hdu in group[1:]}
    mask = named.get("MASK")
    noise = next((named[name] for name in NOISE_POWERS if name in named), None)
    for hdu in filter(None, (mask, noise)):
        own = celestial_wcs(images.wcs(hdu)) if "CTYPE1" in hdu.cards else None
        if image_shape(hdu) not in (shape, shape[-2:]) or not same_pixels(sky, own, shape[-2:]):
            raise InputError(
                f"its extension {hdu.name or hdu.number} is on another grid than its image; put "
                "it on the image's grid, or remove it"
            )
    if mask is not None and _bits(mask) != 8:
        raise InputError(
            "its MASK extension is not in bytes as CCDData writes it, so 1 could mean good or "
            "bad; set the bad pixels to NaN and remove the extension"
        )
    return mask, noise


def _beam_table_cards(images: Images, plane: Plane) -> dict[str, Any]:
    table = next((hdu for hdu in images.hdus if hdu.name == "BEAMS"), None)
    if table is None or "TFIELDS" not in table.cards:
        return {}
    with images.opened() as file:
        return casa_beam_cards(file[table.number].data, table.cards, plane.channel, plane.stokes)


def _layers(images: Images, group: list[Hdu], several: bool) -> list[Layer]:
    image = group[0]
    shape, cards = image_shape(image), images.cards(image)
    check_size(prod(shape), "it has")
    wcs = images.wcs(image)
    sky, planes = celestial_wcs(wcs), split_planes(wcs, shape)
    mask, noise = _mask_and_noise(images, group, sky)
    weights = None
    if noise is not None:
        power = _UNCERTAINTY_POWERS.get(noise.cards.get("UTYPE", ""), NOISE_POWERS[_role(noise)])
        weights = Fact(power, f"extension {noise.name or noise.number}")
    layers = []
    for plane in planes:
        place = f"HDU {image.number}" + (f", plane {plane.channel + 1}" if len(planes) > 1 else "")
        layers.append(
            Layer(
                f"{images.label} ({place})" if several or len(planes) > 1 else images.label,
                cards | _beam_table_cards(images, plane),
                tuple(n for n, i in zip(shape, plane.where, strict=True) if isinstance(i, slice)),
                np.dtype(np.float32 if _bits(image) in (8, 16, -32) else np.float64),
                partial(_fill, images, image, mask, noise, plane.where),
                unit=stated_unit(cards),
                path=str(images.source) if isinstance(images.source, Path) else "",
                place=place,
                noise=weights,
                weighted=is_weighted(cards) and not _role(image),
                wcs=sky,
                axis_ghz=plane.ghz,
                in_cube=len(planes) > 1,
                maybe_stokes=plane.maybe_stokes,
            )
        )
    return layers


def _fill(
    images: Images,
    image: Hdu,
    mask: Hdu | None,
    noise: Hdu | None,
    index: tuple[int | slice, ...],
    data: NDArray,
    noise_out: NDArray | None,
) -> None:
    for strip, values in images.strips(image, index, data):
        strip[...] = values
    if mask is not None:
        for strip, flags in images.strips(mask, index, data):
            strip[flags != 0] = np.nan
    if noise is not None and noise_out is not None:
        for strip, values in images.strips(noise, index, noise_out):
            strip[...] = values
