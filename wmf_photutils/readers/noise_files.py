"""Inverse-variance maps in files of their own, as ACT publishes them."""

import re
from dataclasses import replace
from functools import partial
from pathlib import Path

from numpy.typing import NDArray

from ..errors import InputError
from .layers import Fact, Layer
from .sky_wcs import same_pixels


def _words(path: Path) -> list[str]:
    return re.split(r"[_-]", re.sub(r"\.fits?(\.\w+)?$", "", path.name.lower()))


def _product(path: Path) -> list[str]:
    """Return what the name of a map shares with that of its noise map."""
    return [word for word in _words(path) if word not in ("map", "srcfree", "ivar")]


def is_noise_file(path: Path) -> bool:
    """Return whether a file is named as an inverse-variance map."""
    return "ivar" in _words(path)


def noise_file_of(path: Path, given: list[Path]) -> Path | None:
    """Return the noise file of a map: one of those `given`, or else one that lies beside it."""
    beside = sorted(file for file in path.parent.glob("*ivar*.fit*") if is_noise_file(file))
    nearest_first = sorted(given, key=lambda file: file.parent != path.parent)
    return next((one for one in nearest_first + beside if _product(one) == _product(path)), None)


def with_noise_file(layer: Layer, noise: Layer) -> Layer:
    """Return a map with the inverse variance `noise`."""
    same_order = layer.header.get("ORDERING") == noise.header.get("ORDERING")
    if not (
        same_order and noise.shape == layer.shape and same_pixels(layer.wcs, noise.wcs, layer.shape)
    ):
        raise InputError(
            f"its noise map {noise.path} is on another grid; cut both to the same pixels, or move "
            "the noise map away to do without it"
        )
    source = f"file {Path(noise.path).name}"
    return replace(layer, fill=partial(_fill, layer, noise), noise=Fact(-1, source))


def _fill(layer: Layer, noise: Layer, data: NDArray, noise_out: NDArray | None) -> None:
    layer.fill(data, None)
    if noise_out is not None:
        noise.fill(noise_out, None)
