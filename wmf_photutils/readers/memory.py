"""Maps that are already in memory: NDData, quantities and arrays, singly or as cubes."""

import os
from collections.abc import Iterable, Mapping
from functools import partial
from typing import Any

import numpy as np
from astropy.nddata import NDData, VarianceUncertainty
from astropy.wcs import WCS
from numpy.typing import NDArray

from ..errors import InputError, blaming
from ..instruments.units import parse_unit
from .axes import celestial_wcs, split_planes
from .layers import Fact, Layer
from .pixels import unwrap

_UNCERTAINTY_POWERS = {"std": 2, "var": 1, "ivar": -1}


def memory_layers(maps: Any, wcs: WCS | None) -> list[Layer]:
    """Return the maps in one object, or in a list of them. A `wcs` replaces their own."""
    single = isinstance(maps, NDData | np.ndarray | str) or not isinstance(maps, Iterable)
    layers = []
    for number, item in enumerate([maps] if single else maps, 1):
        label = "the map" if single else f"map {number}"
        with blaming(label):
            layers += _layers(item, label, wcs)
    if not layers:
        raise InputError("there are no maps; give one for each band")
    return layers


def _layers(item: Any, label: str, wcs: WCS | None) -> list[Layer]:
    if isinstance(item, str | os.PathLike):
        raise InputError("it is a file name; read files with read_maps")
    image = item if isinstance(item, NDData) else None
    values, unit, mask = unwrap(item if image is None else image.data)
    if values.ndim < 2 or values.dtype.kind not in "fiu":
        raise InputError(
            f"it must be an image or cube of real numbers, not {values.dtype} of shape "
            f"{values.shape}; HEALPix arrays go into a HealpixStack"
        )
    header: dict[str, Any] = {}
    masks = [] if mask is None else [mask]
    noise, power = None, None
    if image is not None:
        unit, wcs = image.unit, image.wcs if wcs is None else wcs
        if isinstance(image.meta, Mapping) or hasattr(image.meta, "cards"):
            header = {str(key).upper(): value for key, value in image.meta.items()}
        if image.mask is not None:
            masks.append(_like(values, np.asarray(image.mask, bool), "mask"))
        if image.uncertainty is not None and image.uncertainty.array is not None:
            noise, power = _noise(image.uncertainty)
            noise = _like(values, noise, "uncertainty")
    sky, planes = celestial_wcs(wcs), split_planes(wcs, values.shape)
    return [
        Layer(
            f"{label}, plane {number}" if len(planes) > 1 else label,
            header,
            values[index].shape,
            values.dtype,
            partial(_fill, values, masks, noise, index),
            unit=_unit(unit, header),
            noise=None if power is None else Fact(power, "uncertainty"),
            wcs=sky,
            axis_ghz=ghz,
            in_cube=len(planes) > 1,
        )
        for number, (index, ghz) in enumerate(planes, 1)
    ]


def _like(values: NDArray, other: NDArray, name: str) -> NDArray:
    if other.shape not in ((), values.shape, values.shape[-2:]):
        raise InputError(f"its {name} has shape {other.shape}, but its data have {values.shape}")
    return np.broadcast_to(other, values.shape)


def _noise(uncertainty: Any) -> tuple[NDArray, int]:
    if uncertainty.uncertainty_type in _UNCERTAINTY_POWERS:
        return np.asarray(uncertainty.array), _UNCERTAINTY_POWERS[uncertainty.uncertainty_type]
    try:
        return uncertainty.represent_as(VarianceUncertainty).array, 1
    except (TypeError, AttributeError):
        raise InputError(
            "its uncertainty is of an unknown kind; give a StdDevUncertainty, "
            "VarianceUncertainty or InverseVariance"
        ) from None


def _unit(unit: Any, header: dict[str, Any]) -> Fact | None:
    stated = header.get("BUNIT")
    if unit is None:
        return Fact(stated, "card BUNIT") if stated else None
    # astropy has no K_RJ, so such a map reaches CCDData as plain K with its card left in meta.
    if isinstance(stated, str) and "RJ" in stated.upper() and parse_unit(stated).unit == unit:
        return Fact(stated, "card BUNIT")
    return Fact(unit, "its unit")


def _fill(
    values: NDArray,
    masks: list[NDArray],
    noise: NDArray | None,
    index: tuple[int | slice, ...],
    data: NDArray,
    noise_out: NDArray | None,
) -> None:
    data[...] = values[index]
    for mask in masks:
        np.copyto(data, np.nan, where=mask[index])
    if noise is not None and noise_out is not None:
        noise_out[...] = noise[index]
