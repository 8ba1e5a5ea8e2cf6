"""Settle each map's band, beam, unit and frame. An option beats a header, and that a file name."""

import re
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import astropy.units as u
import numpy as np
from astropy.utils.exceptions import AstropyUserWarning

from ..errors import InputError
from ..frames import parse_frame, parse_ordering
from ..instruments.bands import Band
from ..instruments.beams import GaussianBeam, beam_from_header
from ..instruments.instrument import BAND_NAME, Instrument
from ..instruments.quantities import positive
from ..instruments.units import parse_unit
from .band_matching import SAME_BAND, UNSTATED, match_band
from .clues import Recognition, recognise, states
from .layers import Fact, Layer
from .options import Given

Facts = dict[str, Fact]

_MAX_ELONGATION = 1.5
_NO_BEAM = "give --fwhm, --beams or --instrument"
_NO_UNIT = "give --unit, such as K_CMB, mK_RJ, MJy/sr or Jy/beam"
# When an option departs from a file too far to be a refinement of it.
_OVERRIDES: tuple[tuple[str, str, Callable[[Any, Any], bool]], ...] = (
    ("--frequencies", "frequency", lambda new, old: abs(np.log(new / old)) > 0.15),
    ("--fwhm or --beams", "beam", lambda new, old: abs(np.log(new.fwhm / old.fwhm)) > 0.3),
    ("--unit", "unit", lambda new, old: old.kind != "arbitrary" and new.scale != old.scale),
)


def settle(layer: Layer, given: Given, pixel: Callable[[Layer], u.Quantity]) -> Facts:
    """Return what is known of one map. `pixel` gives its pixel's side, for a FWHM in pixels."""
    facts = _settle(layer, given, pixel)
    if any(value is not None for value in (given.ghz, given.beam, given.unit)):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", AstropyUserWarning)
            stated = _settle(layer, Given(given.instruments), pixel)
        for option, name, differ in _OVERRIDES:
            new, old = facts[name], stated[name]
            if new.source.startswith("argument") and old.value and differ(new.value, old.value):
                shown = f"{old.value.fwhm:.3g}" if name == "beam" else old.value
                _warn(layer, f"{option} overrides its {name}, {shown} ({old.source})")
    return facts


def _settle(layer: Layer, given: Given, pixel: Callable[[Layer], u.Quantity]) -> Facts:
    seen = recognise(layer)
    frequency, instrument, band = match_band(layer, given, seen)
    facts = {}
    if instrument is not None:
        source = "argument" if seen is None or instrument in given.instruments else seen.source
        facts["instrument"] = Fact(instrument, source)
    if band is not None:
        facts["band"] = Fact(band.name, frequency.source)
        if given.ghz is None:
            frequency = Fact(band.ghz, f"instrument {facts['instrument'].value.name}")
    elif frequency.value is not None:
        facts["band"] = _name(layer, frequency)
    facts["frequency"] = frequency
    facts["beam"] = _attempt(
        lambda: _find_beam(layer, given, seen, instrument, band, pixel), _NO_BEAM
    )
    facts["unit"] = _attempt(lambda: _find_unit(layer, given, instrument), _NO_UNIT)
    if layer.is_healpix:
        usual = seen.instrument if seen else instrument
        frame = Fact(usual.frame, f"instrument {usual.name}") if usual and usual.frame else None
        facts["frame"] = _grid_fact(layer, "frame", given.frame, frame)
        facts["ordering"] = _grid_fact(layer, "ordering", given.ordering, None)
    return facts


def _attempt(find: Callable[[], Fact], remedy: str) -> Fact:
    try:
        return find()
    except InputError as error:
        return Fact(None, f"{error}; {remedy}")


def _warn(layer: Layer, message: str) -> None:
    warnings.warn(f"{layer.label}: {message}", AstropyUserWarning, stacklevel=2)


def frequency_name(ghz: float) -> str:
    """Return a band's name made of its frequency, such as "30" or "22p8"."""
    return np.format_float_positional(ghz, precision=4, trim="-").replace(".", "p")


def _name(layer: Layer, frequency: Fact) -> Fact:
    stated = layer.header.get("BAND")
    if isinstance(stated, str) and BAND_NAME.fullmatch(stated) and not layer.in_cube:
        old = layer.header.get("FREQ")
        moved = isinstance(old, float) and abs(old / frequency.value - 1) > SAME_BAND
        if not (moved and frequency.source == "argument"):
            return Fact(stated, "card BAND")
    return Fact(frequency_name(frequency.value), "its frequency")


def _find_beam(
    layer: Layer,
    given: Given,
    seen: Recognition | None,
    instrument: Instrument | None,
    band: Band | None,
    pixel: Callable[[Layer], u.Quantity],
) -> Fact:
    header = layer.header
    if isinstance(given.beam, float):
        return Fact(GaussianBeam(given.beam * pixel(layer)), "argument, in pixels")
    if given.beam is not None:
        return Fact(given.beam, "argument")
    if instrument and band and instrument in given.instruments:
        if seen and seen.instrument.name == "wmap-1deg" and instrument.name == "wmap":
            _warn(layer, "it is named as a smoothed map; --instrument wmap-1deg has its beam")
        return Fact(band.beam, f"instrument {instrument.name}")
    if key := next((key for key in ("BMAJ", "WMFBEAM", "FWHMPIX") if states(header, key)), None):
        return Fact(_beam_in_header(layer, key, pixel), f"card {key}")
    if not (seen and band):
        raise InputError("its beam is not stated")
    if not seen.beams_known:
        return Fact(
            None,
            "it is a WMAP map, but nothing says whether it is smoothed; give --instrument wmap "
            "or --instrument wmap-1deg",
        )
    return Fact(band.beam, f"instrument {seen.instrument.name}")


def _beam_in_header(layer: Layer, key: str, pixel: Callable[[Layer], u.Quantity]) -> Any:
    header = layer.header
    try:
        if key == "FWHMPIX":
            return GaussianBeam(positive(header[key], u.one, key) * pixel(layer))
        beam = beam_from_header(header if key == "BMAJ" else {key: header[key]})
    except (TypeError, ValueError) as error:
        raise InputError(f"its card {key} is not a beam ({error})") from None
    major = 60 * u.Quantity(header[key], u.deg).value if key == "BMAJ" else 0
    if major**2 > _MAX_ELONGATION * beam.fwhm.value**2:
        _warn(layer, "its beam is far from round, and is taken as a circle of the same area")
    return beam


def _find_unit(layer: Layer, given: Given, instrument: Instrument | None) -> Fact:
    if given.unit is not None:
        return Fact(given.unit, "argument")
    if layer.unit is not None:
        unit = parse_unit(layer.unit.value)
        if layer.path and unit.kind == "arbitrary":
            raise InputError(f"its unit {layer.unit.value!r} is not one of sky brightness")
        return Fact(unit, layer.unit.source)
    if instrument is not None and instrument.unit is not None:
        return Fact(parse_unit(instrument.unit), f"instrument {instrument.name}")
    if layer.path:
        raise InputError("its unit is not stated")
    return Fact(parse_unit(u.one), "no unit")


def _grid_fact(layer: Layer, name: str, argument: str | None, usual: Fact | None) -> Fact:
    key, parse, choices = {
        "frame": ("COORDSYS", parse_frame, "galactic, equatorial or ecliptic"),
        "ordering": ("ORDERING", parse_ordering, "ring or nested"),
    }[name]
    remedy = f"give --{name} {choices}"
    stated = usual or Fact(None, f"it has no {key} card; {remedy}")
    if key in layer.header:
        stated = _attempt(lambda: Fact(parse(layer.header[key]), f"card {key}"), remedy)
    if argument is None:
        return stated
    if stated.value not in (None, argument):
        _warn(layer, f"--{name} {argument} overrides {stated.value} ({stated.source})")
    return Fact(argument, "argument")


def make_bands(layers: Sequence[Layer], facts: Sequence[Facts]) -> list[Band]:
    """Return the maps' bands, or refuse the first map about which something is unknown."""
    bands = []
    for layer, known in zip(layers, facts, strict=True):
        gaps = {name: fact.source for name, fact in known.items() if fact.value is None}
        if len(layers) == 1 and "beam" not in gaps and known["frequency"] is UNSTATED:
            del gaps["frequency"]
        if gaps:
            raise InputError(f"{layer.label}: " + ". Also, ".join(gaps.values()))
        ghz = known["frequency"].value
        name = known["band"].value if "band" in known else "map"
        bands.append(Band(name, None if ghz is None else ghz * u.GHz, known["beam"].value))
    names = [band.name for band in bands]
    for i, band in enumerate(bands):
        if names.count(band.name) > 1 and "instrument" in facts[i]:
            prefix = re.sub(r"[^A-Za-z0-9]+", "_", facts[i]["instrument"].value.name)
            bands[i] = replace(band, name=f"{prefix}_{band.name}")
        elif names.count(band.name) > 1:
            bands[i] = replace(band, name=frequency_name(band.ghz))
    for i, band in enumerate(bands):
        for j, other in enumerate(bands[:i]):
            if band.name == other.name or (band.ghz == other.ghz and band.beam == other.beam):
                raise InputError(
                    f"band {names[i]} ({band.ghz:g} GHz) is given twice, as {layers[j].label} "
                    f"and {layers[i].label}; give it once, or set --frequencies"
                )
    return bands
