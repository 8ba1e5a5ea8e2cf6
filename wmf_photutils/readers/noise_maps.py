"""Noise maps and flags: the names of their columns and extensions, and files of their own."""

import re
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from numpy.typing import NDArray

from ..errors import InputError
from .cards import Fact
from .layers import Layer
from .sky_wcs import same_pixels

# The power that turns a noise map into a variance, in order of preference.
NOISE_POWERS = {
    **dict.fromkeys(["IICOV", "VARIANCE", "VAR"], 1),
    # Herschel's errors are the scatter of the samples in a pixel: noisy, and high on sources.
    "COVERAGE": -1,
    **dict.fromkeys(["SIGMA", "ERROR", "ERR", "SERROR", "RMS", "UNCERT", "STDEV", "STDDEV"], 2),
    **dict.fromkeys(["ERRORS", "UNC", "UNCERTAINTY", "STD", "RMSNOISE", "NOISERMS"], 2),
    **dict.fromkeys(["IVAR", "INVVAR", "IVARIANCE", "INVVARIANCE", "INVERSEVARIANCE", "IVM"], -1),
    **dict.fromkeys(["WEIGHT", "WEIGHTS", "WHT", "WGT", "WT"], -1),
    **dict.fromkeys(["NOBS", "HITS", "HIT", "NHITS", "NHIT", "HITCOUNT", "NSAMPLES"], -1),
    **dict.fromkeys(["EXPOSURE", "EXPTIME", "EXP"], -1),
    "NOISE": 2,
}
# Whether a pixel is bad where the map is not zero. What MASK means depends on its container.
FLAG_NAMES = {
    **dict.fromkeys(["FLAG", "FLAGS", "DQ", "BPM", "BADPIX", "BADPIXEL", "BADPIXELS", "BAD"], True),
    **dict.fromkeys(["BADMASK", "BADPIXMASK", "BADPIXELMASK"], True),
    **dict.fromkeys(["VALID", "GOOD", "GOODPIX"], False),
}
#: Part of a name that may be one of the above.
ANCILLARY_WORDS = re.compile("MASK|FLAG|QUAL|WEIGHT|NOISE|ERR|VAR|HIT|RMS|SIGMA")

# Words that tell the file of a map from that of its noise, as in ACT's a_map.fits and a_ivar.fits.
_MAP_WORDS = ("map", "srcfree", "sci", "image")


def ancillary_name(name: Any, cards: Mapping[str, Any]) -> str:
    """Return "MASK" or a key of `NOISE_POWERS` or `FLAG_NAMES` for such a name, or else ""."""
    name = re.sub(r"[\W_]", "", str(name).upper())
    if name == "TT" and {"WEIGHTED", "ISWEIGHT"} & cards.keys():
        return "WEIGHT"
    bare = re.sub(r"^(MAP|SCI|I|T|TT)?(.*?)(MAP|IMAGE|IMG)?$", r"\2", name)
    forms = name, re.sub(r"(MAP|IMAGE|IMG)$", "", name)
    known = next((one for one in (*forms, bare) if one in NOISE_POWERS), None)
    return known or next((one for one in forms if one in (*FLAG_NAMES, "MASK")), "")


def _words(path: Path) -> list[str]:
    return re.split(r"[_.-]", re.sub(r"\.fits?(\.\w+)?$", "", path.name.lower()))


def _product(path: Path) -> list[str]:
    """Return what the name of a map shares with that of its noise map."""
    return [word for word in _words(path) if word not in (*_MAP_WORDS, _noise_word(path))]


def _noise_word(path: Path) -> str | None:
    """Return "ivar" anywhere in a file's name, or a last word such as "weight"."""
    words = _words(path)
    if "ivar" in words:
        return "ivar"
    return words[-1] if ancillary_name(words[-1], {}) in NOISE_POWERS.keys() - {"NOISE"} else None


def is_noise_file(path: Path, given: list[Path]) -> bool:
    """Return whether a file is named as an inverse variance, or as the noise of one `given`."""
    if _noise_word(path) in (None, "ivar"):
        return _noise_word(path) == "ivar"
    return any(_product(one) == _product(path) and not _noise_word(one) for one in given)


def noise_file_of(path: Path, given: list[Path]) -> Path | None:
    """Return the noise file of a map: one of those `given`, or else an ivar that lies beside it."""
    beside = sorted(file for file in path.parent.glob("*ivar*.fit*") if is_noise_file(file, []))
    nearest_first = sorted(given, key=lambda file: file.parent != path.parent)
    return next((one for one in nearest_first + beside if _product(one) == _product(path)), None)


def with_noise_file(layer: Layer, noise: Layer) -> Layer:
    """Return a map with the noise map `noise`."""
    same_order = layer.header.get("ORDERING") == noise.header.get("ORDERING")
    same_shape = noise.shape == layer.shape
    if not (same_order and same_shape and same_pixels(layer.wcs, noise.wcs, layer.shape)):
        raise InputError(
            f"its noise map {noise.path} is on another grid; cut both to the same pixels, or move "
            "the noise map away to do without it"
        )
    source = f"file {Path(noise.path).name}"
    power = NOISE_POWERS[ancillary_name(_noise_word(Path(noise.path)), {})]
    return replace(layer, fill=partial(_fill, layer, noise), noise=Fact(power, source))


def _fill(layer: Layer, noise: Layer, data: NDArray, noise_out: NDArray | None) -> None:
    layer.fill(data, None)
    if noise_out is not None:
        noise.fill(noise_out, None)
