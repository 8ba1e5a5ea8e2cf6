"""Which band of which instrument a map is."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..errors import InputError, option
from ..instruments.bands import Band
from ..instruments.instrument import Instrument
from ..instruments.quantities import MAX_GHZ
from .cards import Fact
from .layers import Layer
from .options import MapOptions
from .recognition import BandLabel, Recognition, nominal_ghz, other_frequencies, stated_bands

# Wide enough for a rounded or an effective frequency, yet it tells 143 GHz from 148.
FREQUENCY_TOLERANCE = 0.03
# A user's instrument that names no telescope must match a known telescope's file this closely.
_STRICT_TOLERANCE = 0.01


class NoFrequency(Fact):
    """Why a map has no frequency, where a single map can be searched without one."""


def _remedy() -> str:
    return f"give {option('frequencies')} or {option('instrument')}"


def _no_frequency(layer: Layer) -> NoFrequency:
    for ghz, source in other_frequencies(layer):
        if np.isnan(ghz):
            return NoFrequency(None, f"its {source} has no plain unit of length; {_remedy()}")
        return NoFrequency(None, f"its {source} means {ghz:g} GHz, past the limit of {MAX_GHZ:g}")
    by_name = "which needs the band's name in the file's name or a card"
    return NoFrequency(None, f"its frequency is not stated; {_remedy()}, {by_name}")


class Match(NamedTuple):
    """The frequency or name that a map states, and the instrument and band that fit it, if any."""

    stated: Fact
    instrument: Instrument | None = None
    band: Band | None = None


def match_band(layer: Layer, given: MapOptions, recognised: Recognition | None) -> Match:
    """Return a map's band. Where it cannot be told, the value of `stated` is None."""
    instruments: Sequence[Instrument] = []
    try:
        instruments = _candidates(layer, given, recognised)
        match = _first_fit(layer, given, instruments)
    except InputError as error:
        match = Match(Fact(None, str(error)))
    return match._replace(instrument=instruments[0]) if len(instruments) == 1 else match


def _candidates(
    layer: Layer, given: MapOptions, recognised: Recognition | None
) -> Sequence[Instrument]:
    """Return the instruments that the map may belong to."""
    in_card = str(layer.header.get("TELESCOP")).strip()
    telescope = str(recognised.instrument.telescope).strip() if recognised else in_card
    spellings = (telescope.lower(), in_card.lower())
    own = [x for x in given.instruments if (x.telescope or x.name).lower() in spellings]
    if recognised is None:
        return own or given.instruments
    if own:
        is_settled = recognised.beams_known and recognised.instrument in own
        return [recognised.instrument] if is_settled else own
    # A known telescope's file keeps its preset, unless an instrument plainly describes it anew.
    unnamed = [one for one in given.instruments if one.telescope is None]
    usual = _first_fit(layer, MapOptions(ghz=given.ghz), [recognised.instrument]).band
    if usual is None:
        return unnamed or [recognised.instrument]
    known_as = (usual.name, usual.ghz, nominal_ghz(usual.name))
    distances = {x: min(_distance(c, band) for c in known_as for band in x.bands) for x in unnamed}
    for one, distance in distances.items():
        if _STRICT_TOLERANCE < distance <= FREQUENCY_TOLERANCE:
            raise InputError(
                f"it is {telescope}'s band {usual.name}, and {one.name} has a band near it; say "
                'whose bands those are with telescope = "..." in the TOML file of '
                + option("instrument")
            )
    return [x for x in unnamed if distances[x] <= _STRICT_TOLERANCE] or [recognised.instrument]


def _distance(stated: float | str, band: Band) -> float:
    """Return how far a frequency is from a band's, as a fraction; for a name, 0 or infinity."""
    if isinstance(stated, str):
        return 0 if stated.lower() == band.name.lower() else np.inf
    return 0 if stated == nominal_ghz(band.name) else np.fmin(abs(stated / band.ghz - 1), np.inf)


def _first_fit(layer: Layer, given: MapOptions, instruments: Sequence[Instrument]) -> Match:
    statements = (
        stated_bands(layer, instruments) if given.ghz is None else [Fact(given.ghz, "argument")]
    )
    # Only a name tells apart two bands at one frequency, such as those of two arrays.
    name = layer.header.get("BAND") if given.ghz is None and not layer.in_cube else None
    unknown_name = None
    for stated in statements:
        bands = [(one, band) for one in instruments for band in one.bands]
        near = [
            (one, band)
            for one, band in bands
            if _distance(stated.value, band) <= FREQUENCY_TOLERANCE
        ]
        near = [(one, band) for one, band in near if band.name == name] or near
        near.sort(key=lambda pair: _distance(stated.value, pair[1]))
        best = [_distance(stated.value, band) for _, band in near[:2]]
        if len({one for one, _ in near}) > 1 or (len(best) == 2 and best[0] == best[1]):
            raise InputError(
                f"its band ({stated.source}: {stated.value}) fits "
                f"{' and '.join(f'{band.name} of {one.name}' for one, band in near)}; give one "
                f"{option('instrument')}, or say which with a TELESCOP or BAND card"
            )
        if near:
            return Match(stated, *near[0])
        if isinstance(stated.value, float):
            if given.instruments and given.beam is None:
                names = " or ".join(one.name for one in instruments)
                raise InputError(
                    f"{names} has no band at {stated.value:g} GHz ({stated.source}); add its "
                    f"{option('instrument')}, or give {option('frequencies')} and {option('fwhm')}"
                )
            return Match(stated)
        if not isinstance(stated, BandLabel):
            unknown_name = unknown_name or stated
    if unknown_name:
        raise InputError(
            f"the band {unknown_name.value!r} ({unknown_name.source}) is not known; {_remedy()}"
        )
    if len(instruments) == 1 and len(instruments[0].bands) == 1:
        (only,) = instruments
        return Match(Fact(None, "the instrument's only band"), only, only.bands[0])
    if layer.in_cube:
        remedy = f"give {option('frequencies')}, one for each plane"
        if layer.maybe_stokes:
            remedy += ", or one for the three if they are Stokes T, Q and U"
        return Match(Fact(None, f"the cube has no frequency axis; {remedy}"))
    return Match(_no_frequency(layer))


def label_in_order(layers: Sequence[Layer], given: list[MapOptions]) -> list[MapOptions]:
    """Give maps that bear no band the instrument's bands in order, if they are as many."""
    instruments = given[0].instruments
    bands = [(one, band) for one in instruments for band in one.bands]
    if len(bands) != len(layers) or any(one.ghz is not None for one in given):
        return given
    try:
        if any(next(stated_bands(layer, instruments), None) for layer in layers):
            return given
    except InputError:
        return given
    return [
        replace(one, instruments=(replace(instrument, bands=[band]),))
        for one, (instrument, band) in zip(given, bands, strict=True)
    ]
