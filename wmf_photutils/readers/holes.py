"""Unobserved pixels: every way of marking one becomes NaN.

Maps mark them with ``UNSEEN``, with a fill value such as -9999 or 1e30, with zeros, or with a noise
map that has no usable value there.
"""

import re
import warnings
from collections.abc import Mapping
from typing import Any

import astropy.units as u
import numpy as np
from astropy.utils.exceptions import AstropyUserWarning
from astropy.utils.masked import Masked
from numpy.typing import NDArray

from ..errors import InputError
from ..memory import pieces

_FILL_CARDS = re.compile(
    r"BAD_?(DATA|VAL|VALUE)|NO_?DATA|_?FILL_?(VAL|VALUE)?|MISSING(_VALUE)?|NULLVAL"
)
# Nines, the limits of the integer types, and sizes that no map has in any unit.
_CUSTOMARY = re.compile(r"99+(\.9+)?|3276[78]|65535|2\.14748e\+09|.*e\+([2-9]\d|\d{3})")
_SAMPLE_SIZE = 2**14
# A fill value lies this many times the map's spread beyond all other values, or else it is this
# many times as common as any other.
_APART, _COMMONER = 10, 20
# HEALPix marks holes with -1.6375e30. This also catches it after a change of unit.
_UNSEEN_BELOW = -1e20
# A value this far below a map's largest was computed, not measured.
_UNDERFLOW = 1e-25
# White noise has a local extremum at two pixels in three, since the middle one of three values is
# the median one time in three. Noise that is smooth over ten pixels has this fraction.
_TURNING_FRACTION = 0.1
# A map holds rounded numbers if most of this many values nearest to zero are repeats.
_LEAST_VALUES = 64


def stated_fill_values(cards: Mapping[str, Any]) -> list[float]:
    """Return the fill values that a header names."""
    # In scaled integers BLANK is a stored value, which reading has already turned into NaN.
    scaled = (cards.get("BSCALE", 1), cards.get("BZERO", 0)) != (1, 0)
    return [
        float(value)
        for key, value in cards.items()
        if (_FILL_CARDS.fullmatch(key) or (key == "BLANK" and not scaled))
        and isinstance(value, int | float | np.number)
        and not isinstance(value, bool)
    ]


def equals(values: NDArray, fill: float) -> NDArray:
    """Return where `values` are `fill`, which may have passed through single precision."""
    with np.errstate(over="ignore"):
        return (values == values.dtype.type(fill)) | (values == np.float32(fill))


def sample_of(values: NDArray) -> NDArray:
    """Return some of the finite values, from all over the array."""
    # Steps of the golden ratio follow no pattern of rows or columns.
    spread = np.arange(_SAMPLE_SIZE) * (5**0.5 - 1) / 2 % 1 * values.size
    sample = values.flat[np.unique(spread.astype(int))]
    return sample[np.isfinite(sample)]


def commonest_value(values: NDArray) -> float | None:
    """Return a value other than zero that is far commoner than any other, if there is one."""
    sample = sample_of(values)
    distinct, counts = np.unique(sample[sample != 0], return_counts=True)
    if len(distinct) < _COMMONER:
        return None
    second, first = np.argsort(counts)[-2:]
    return float(distinct[first]) if counts[first] >= _COMMONER * counts[second] else None


def is_customary(value: float) -> bool:
    """Return whether programs are known to mark a missing pixel with `value`."""
    return bool(_CUSTOMARY.fullmatch(f"{abs(value):g}"))


def stands_apart(value: float, gap: float, values: NDArray) -> bool:
    """Return whether the `gap` between `value` and the next is far more than the others' spread."""
    others = (sample := sample_of(values))[(sample != value) & (sample != 0)]
    if len(np.unique(others)) < _COMMONER:
        return False
    return bool(gap > _APART * np.median(np.abs(others - np.median(others))))


def unwrap(array: Any) -> tuple[NDArray, Any, NDArray | None]:
    """Return the plain values, the unit and the mask of any kind of array, without copying."""
    mask = None
    if hasattr(array, "__dask_graph__"):  # it shows its mask only once it is computed
        array = array.compute()
    if isinstance(array, Masked):
        array, mask = array.unmasked, array.mask
    elif isinstance(array, np.ma.MaskedArray):
        array, mask = array.data, np.ma.getmaskarray(array)
    return np.asarray(array), getattr(array, "unit", None), mask


def has_marked_holes(values: NDArray) -> bool:
    """Return whether any value is infinite or ``UNSEEN``."""
    low, high = np.fmin.reduce(values, axis=None), np.fmax.reduce(values, axis=None)
    return bool(low < _UNSEEN_BELOW or high == np.inf)


def blank_marked_holes(values: NDArray) -> None:
    """Turn infinite and ``UNSEEN`` values of a contiguous array into NaN, in place."""
    for part in pieces(values):
        if has_marked_holes(part):
            part[(part < _UNSEEN_BELOW) | (part == np.inf)] = np.nan


def blank_value(values: NDArray, fill: float) -> int:
    """Turn the values that equal `fill` into NaN, in place, and return their number."""
    count = 0
    for part in pieces(values):
        part[blank := equals(part, fill)] = np.nan
        count += int(np.count_nonzero(blank))
    return count


def unstated_fill_value(values: NDArray) -> float | None:
    """Return a value that cannot have been measured, or None. For zero, see `blank_zeros`.

    It is far commoner than any other in a noisy map, or it is a customary one far from all others.
    """
    common = commonest_value(values)
    if common is not None and (is_customary(common) or _has_noise(values, common)):
        return common
    for extreme in (np.fmin, np.fmax):
        value = float(extreme.reduce([extreme.reduce(part) for part in pieces(values)]))
        if is_customary(value):
            nearest = [extreme.reduce(np.where(p == value, np.nan, p)) for p in pieces(values)]
            if stands_apart(value, abs(value - float(extreme.reduce(nearest))), values):
                return value
    return None


def blank_zeros(values: NDArray) -> int:
    """Turn the zeros that mean "not observed" into NaN, in place, and return their number.

    Measured values can be zero too, in a map of rounded numbers, but then they come in runs no
    longer than those of the values next to zero.
    """
    longest = max(_run_lengths(part == 0).max(initial=0) for part in pieces(values))
    # Two zeros in a row are no patch.
    if longest < 3:
        return 0
    smallest, most = np.empty(0, values.dtype), 0.0
    for size in map(np.abs, pieces(values)):
        below = smallest[-1] if len(smallest) == _LEAST_VALUES else np.inf
        smallest = np.sort(np.append(smallest, size[(size > 0) & (size < below)]))[:_LEAST_VALUES]
        most = max(most, size.max(where=size > 0, initial=0))
    # An empty map has nothing else. The tails of a model without noise underflow, as a taper does.
    if not len(smallest):
        return 0
    least = smallest[0]
    if least < _UNDERFLOW * most and not _has_noise(values):
        return 0
    nearest = np.concatenate([_run_lengths(np.abs(part) == least) for part in pieces(values)])
    if longest <= 2 * nearest.max():
        return 0
    is_rounded, count = 2 * len(np.unique(smallest)) < len(smallest), 0
    for part in pieces(values):
        blank = part == 0
        if is_rounded:
            lengths = _run_lengths(blank)
            blank[blank] = np.repeat(lengths > 2 * nearest.max(), lengths)
        part[blank] = np.nan
        count += int(np.count_nonzero(blank))
    return count


def _has_noise(values: NDArray, background: float = 0) -> bool:
    """Return whether many steps between neighbours change direction, as no smooth model's do."""
    turns = total = 0
    for part in pieces(values):
        steps = np.sign(np.diff(part))
        turns += int(np.count_nonzero(steps[1:] * steps[:-1] < 0))
        total += int(np.count_nonzero(np.abs(part - background) > 0))
    return turns > _TURNING_FRACTION * total


def _run_lengths(flags: NDArray) -> NDArray:
    """Return the length of each run of true values."""
    edges = np.flatnonzero(np.diff(flags, prepend=False, append=False))
    return edges[1::2] - edges[::2]


def apply_noise(data: NDArray, noise: NDArray, power: int) -> None:
    """Turn `noise` into a variance, and give it and `data` the same holes, in place.

    A noise map with no usable value at all is a placeholder, and becomes ones.
    """
    usable = False
    for values, part in zip(pieces(data), pieces(noise), strict=True):
        part[~(part > 0) | np.isnan(values)] = np.nan
        with np.errstate(over="ignore", under="ignore"):
            part **= power
        part[np.isinf(part) | (part == 0)] = np.nan
        usable = usable or not np.isnan(part).all()
    for values, part in zip(pieces(data), pieces(noise), strict=True):
        if usable:
            values[np.isnan(part)] = np.nan
        else:
            part[:] = 1


def kelvin_with_holes(maps: Any) -> NDArray:
    """Return an array or a list of arrays in kelvin with NaN holes, copying only if needed."""
    if isinstance(maps, list | tuple):
        if len({np.shape(one) for one in maps}) > 1:
            raise InputError(
                "the maps differ in size; give them one Nside, or read them from files"
            )
        return np.array([kelvin_with_holes(one) for one in maps])
    values, unit, mask = unwrap(maps)
    if values.dtype.kind not in "fiu" or values.size == 0:
        raise InputError("the maps must be arrays of real numbers")
    if unit is not None and not unit.is_equivalent(u.K):
        raise InputError(f"the maps must be thermodynamic temperatures, not {unit}")
    dtype = np.result_type(np.float32, values.dtype)
    if mask is None and unit in (None, u.K) and not has_marked_holes(values):
        return _without_fill_values(values.astype(dtype, copy=False))
    values = values.astype(dtype, order="C")
    if mask is not None:
        values[mask] = np.nan
    blank_marked_holes(values)
    values = _without_fill_values(values)
    values *= 1 if unit is None else unit.to(u.K)
    return values


def _without_fill_values(maps: NDArray) -> NDArray:
    """Return `maps`, or a copy with holes for the fill values that any of them has."""
    fills = (unstated_fill_value(one) for one in maps.reshape(-1, *maps.shape[-1:]))
    # These have no option to keep a constant as data, so only a customary value counts.
    fill = next((one for one in fills if one is not None and is_customary(one)), None)
    if fill is None:
        return maps
    message = f"the maps hold the fill value {fill:g}, and those pixels are taken as not observed"
    warnings.warn(message, AstropyUserWarning, stacklevel=2)
    blank_value(maps := maps.copy(), fill)
    return _without_fill_values(maps)
