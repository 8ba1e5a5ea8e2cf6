"""Three planes on an unnamed axis: T, Q and U as pixell writes them, or three bands."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from ..errors import InputError
from .clues import band_clues, recognise
from .layers import Layer
from .options import as_instruments, listed


def without_polarisation(layers: Sequence[Layer], options: Mapping[str, Any]) -> list[Layer]:
    """Return the layers without planes that are Q and U.

    Such planes are bands if there is a frequency for each. They are T, Q and U if there is one
    frequency for the three, in the options, the header or the file name.
    """
    frequencies = options.get("frequencies")
    count = 0 if frequencies is None else len(listed(frequencies))
    if count == len(layers):
        return list(layers)
    kept = []
    for layer in layers:
        alone = replace(layer, in_cube=False, maybe_stokes=None)
        if layer.maybe_stokes is None or not (count or _states_one_band(alone, options)):
            kept.append(layer)
        elif layer.maybe_stokes == "T":
            kept.append(alone)
    return kept


def _states_one_band(layer: Layer, options: Mapping[str, Any]) -> bool:
    instruments = as_instruments(options.get("instrument"))
    if seen := recognise(layer):
        instruments += (seen.instrument,)
    try:
        return "POLCCONV" in layer.header or any(band_clues(layer, instruments))
    except InputError:
        return True
