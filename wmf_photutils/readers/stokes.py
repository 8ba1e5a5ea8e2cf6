"""Which maps are I, Q and U, which of them belong to one band, and the sign of their U."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from ..errors import InputError, option
from .cards import Fact
from .layers import Layer
from .options import as_instruments, listed
from .recognition import recognise, stated_bands
from .sky_wcs import same_pixels

CONVENTIONS = ("IAU", "COSMO")
_CONVENTION_CARDS = ("POLCCONV", "POLCONV")
# A word of a file's name, such as the Q of "sky_Q.fits" or "sky-stokesQ.fits".
_IN_FILE_NAME = re.compile(r"(?<![a-z\d])(?:stokes)?([itqu])(?![a-z\d])", re.IGNORECASE)

#: One band's maps under "I", and under "Q" and "U" if it has them.
StokesLayers = dict[str, Layer]


class GuessedConvention(Fact):
    """A sign convention of U that neither an option, a card nor a standard states."""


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
    if recognised := recognise(layer):
        instruments += (recognised.instrument,)
    try:
        return "POLCCONV" in layer.header or any(stated_bands(layer, instruments))
    except InputError:
        return True


def by_band(containers: list[list[Layer]], options: Mapping[str, Any]) -> list[StokesLayers]:
    """Return each band's I, Q and U, given the layers of each file or object."""
    frequencies = options.get("frequencies")
    if frequencies is None or len(listed(frequencies)) != sum(map(len, containers)):
        containers = [list(map(_plane_as_stokes, layers)) for layers in containers]
    bands: list[StokesLayers] = []
    separate: list[Layer] = []
    for layers in _with_stokes_of_names(containers):
        own = {layer.channel: {"I": layer} for layer in layers if layer.stokes == "I"}
        for layer in layers:
            if layer.channel in own:
                own[layer.channel].setdefault(layer.stokes, layer)
            else:
                separate.append(layer)
        bands += own.values()
    if not bands:
        raise InputError("there is no intensity map; give each band's I with its Q and U")
    # FILE[I_STOKES] has brought the columns that FILE[Q_STOKES] names again.
    taken = {(one.path, one.location) for band in bands for one in band.values() if one.path}
    separate = [one for one in separate if (one.path, one.location) not in taken]
    for stokes in "QU":
        _attach(bands, [one for one in separate if one.stokes == stokes], options)
    return [_checked(band) for band in bands]


def _plane_as_stokes(layer: Layer) -> Layer:
    if layer.maybe_stokes is None:
        return layer
    stokes = layer.maybe_stokes.replace("T", "I")
    return replace(
        layer,
        label=layer.container,
        stokes=stokes,
        channel=(0, 0),
        in_cube=False,
        maybe_stokes=None,
    )


def _name_patterns(layer: Layer) -> dict[tuple[str, str], str]:
    """Return each word of a file's name that may be a Stokes parameter, by what lies around it."""
    name = Path(layer.path).name
    return {
        (name[: word.start()], name[word.end() :]): word[1].upper()
        for word in _IN_FILE_NAME.finditer(name)
    }


def _with_stokes_of_names(containers: list[list[Layer]]) -> list[list[Layer]]:
    """Take two files that state no parameter as Q and U, if only that letter tells them apart."""
    patterns = [_name_patterns(layers[0]) for layers in containers]
    words = {word for pattern in patterns for word in pattern.items()}
    named = []
    for layers, pattern in zip(containers, patterns, strict=True):
        letters = [
            letter
            for around, letter in pattern.items()
            if letter in "QU" and {(around, "Q"), (around, "U")} <= words
        ]
        unstated = all(one.stokes == "I" and not one.on_stokes_axis for one in layers)
        if letters and unstated:
            layers = [replace(one, stokes=letters[0]) for one in layers]
        named.append(layers)
    return named


def _attach(bands: list[StokesLayers], layers: list[Layer], options: Mapping[str, Any]) -> None:
    """Give separate maps of one parameter to their bands: by name, by frequency, or in order."""
    if not layers:
        return
    stokes, instruments = layers[0].stokes, as_instruments(options.get("instrument"))
    free = [band for band in bands if stokes not in band]

    def names(layer: Layer) -> set[Any]:
        return {(around, layer.channel) for around in _name_patterns(layer)}

    def frequency(layer: Layer) -> set[Any]:
        return {stated.value for stated in list(stated_bands(layer, instruments))[:1]}

    owners = _owners(free, layers, names) or _owners(free, layers, frequency)
    both_stated = all(map(frequency, [*layers, *(band["I"] for band in free)]))
    if not owners and (len(layers) != len(free) or both_stated):
        raise InputError(
            f"{layers[0].label}: it holds Stokes {stokes}, and which intensity map it goes with is "
            "not plain; give one I, Q and U for each band, named as in a_I.fits and a_Q.fits"
        )
    for band, layer in zip(owners or free, layers, strict=True):
        band[stokes] = layer


def _owners(
    bands: list[StokesLayers], layers: list[Layer], keys: Callable[[Layer], set[Any]]
) -> list[StokesLayers]:
    """Return the band of each layer, if their `keys` match them one to one."""
    matches = [[band for band in bands if keys(band["I"]) & keys(one)] for one in layers]
    owners = [found[0] for found in matches if len(found) == 1]
    return owners if len(set(map(id, owners))) == len(layers) else []


def _checked(band: StokesLayers) -> StokesLayers:
    """Return a band whose Q and U take from its I whatever they do not state themselves."""
    intensity, present = band["I"], [stokes for stokes in "QU" if stokes in band]
    if len(present) == 1:
        raise InputError(f"{intensity.label}: it has Stokes {present[0]} alone; give both Q and U")
    complete = {"I": intensity}
    for stokes in present:
        layer = band[stokes]
        if layer.weighted or layer.header.get("FLATPOL") in (True, "T"):
            raise InputError(
                f"{layer.label}: its Q and U are weighted or refer to the pixel grid (cards "
                "WEIGHTED, FLATPOL); save them unweighted, and with angles from north"
            )
        if layer.shape != intensity.shape or not same_pixels(intensity.wcs, layer.wcs, layer.shape):
            raise InputError(
                f"{layer.label}: its Stokes {stokes} is on another grid than the intensity, "
                f"{intensity.label}; give each band's I, Q and U on the same pixels"
            )
        complete[stokes] = replace(
            layer,
            header={**intensity.header, **layer.header},
            unit=layer.unit or intensity.unit,
            wcs=intensity.wcs,
            path=intensity.path,
        )
    return complete


def convention_of(
    cards: Mapping[str, Any], given: str | None, *, healpix: bool, on_stokes_axis: bool = False
) -> Fact:
    """Return "IAU" or "COSMO": as `given`, or in the cards, or usual for such a map.

    Where no standard says which, it is a `GuessedConvention`.
    """
    key = next((key for key in _CONVENTION_CARDS if key in cards), None)
    if given is not None:
        if str(given).upper() not in CONVENTIONS:
            raise InputError(f"{option('convention')} must be IAU or COSMO, got {given!r}")
        return Fact(given.upper(), "argument")
    if key is not None:
        if (stated := str(cards[key]).strip().upper()) not in CONVENTIONS:
            raise InputError(
                f"its {key} is {cards[key]!r}, which is neither IAU nor COSMO; give "
                + option("convention")
            )
        return Fact(stated, f"card {key}")
    if healpix:
        return Fact("COSMO", "the HEALPix standard")
    if on_stokes_axis:
        return Fact("IAU", "the FITS Stokes axis")
    return GuessedConvention("COSMO", "guess")
