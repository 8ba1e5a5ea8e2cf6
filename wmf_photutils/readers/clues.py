"""What a map's header and file name say about its telescope and band."""

import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import astropy.units as u
import numpy as np

from ..errors import InputError
from ..instruments.instrument import Instrument
from .layers import Fact, Layer

FREQUENCY_CARDS = ("FREQ", "FREQUENC", "FREQUENCY", "RESTFRQ", "RESTFREQ")
_GHZ_IN = {"hz": 1e-9, "khz": 1e-6, "mhz": 1e-3, "ghz": 1.0, "thz": 1e3}
_NUMBER = re.compile(r"f?(\d+\.?\d*(?:e[-+]?\d+)?)\s*([kmgt]?hz)?", re.IGNORECASE | re.ASCII)
_WMAP_BAND = re.compile(r"(K|Ka|Q|V|W)[ -]band", re.IGNORECASE)
_WMAP_NATIVE = re.compile(r"wmap_(band_)?(forered_)?i(qus?)?map_r\d+_", re.IGNORECASE)
_PLANCK_FILE = re.compile(r"[LH]FI_SkyMap_(\d{3})(?!\d)", re.IGNORECASE)
_IN_FILE_NAME = re.compile(
    r"(?<![\d.])(\d+(?:[.p]\d+)?)[_-]?GHz|(?<![a-z\d])f(\d{3})(?![a-z\d])", re.IGNORECASE | re.ASCII
)


class Recognition(NamedTuple):
    """A known telescope's preset, where that was seen, and whether its beams are the map's."""

    instrument: Instrument
    source: str
    beams_known: bool = True


def states(header: Mapping[str, Any], key: str) -> bool:
    """Return whether a card holds more than a placeholder."""
    return str(header.get(key)).strip() not in ("None", "", "0", "0.0")


def recognise(layer: Layer) -> Recognition | None:
    """Return the preset that a map's header or file name points to."""
    header = layer.header
    names = {"card FILENAME": str(header.get("FILENAME", "")), "file name": Path(layer.path).name}
    telescope = str(header.get("TELESCOP", "")).strip().upper()
    if telescope == "PLANCK":
        return Recognition(Instrument.load("planck"), "card TELESCOP")
    wmap = "card TELESCOP" if telescope in ("WMAP", "MAP") else None
    if not telescope:
        if str(header.get("INSTRUME", "")).strip().upper() in ("LFI", "HFI"):
            return Recognition(Instrument.load("planck"), "card INSTRUME")
        for source, name in names.items():
            if _PLANCK_FILE.search(name):
                return Recognition(Instrument.load("planck"), source)
            if name.lower().startswith("wmap_"):
                wmap = source
        if _WMAP_BAND.fullmatch(str(header.get("FREQ", "")).strip()):
            wmap = "card FREQ"
    if wmap is None:
        return None
    for source, name in names.items():
        if "smth" in name.lower():
            return Recognition(Instrument.load("wmap-1deg"), f"'smth' in the {source}")
    # Smoothed maps have the headers of native ones, so a renamed file could be either.
    native = any(_WMAP_NATIVE.match(name) for name in names.values())
    return Recognition(Instrument.load("wmap"), wmap, native)


def parse_frequency(value: Any, unit: Any = None) -> float | str:
    """Return a frequency in GHz, or the name of a band, from the value of a card."""
    if isinstance(value, u.Quantity) and value.isscalar and value.unit.is_equivalent(u.GHz):
        value, unit = value.to_value(u.GHz), "GHz"
    text = str(value).strip()
    if not (match := _NUMBER.fullmatch(text)):
        return re.sub(r"[ _-]band$", "", text, flags=re.IGNORECASE)
    number, stated = float(match[1]), (match[2] or str(unit)).strip().lower()
    if not 0 < number < np.inf:
        raise InputError(f"{text} is not a frequency; give --frequencies")
    if stated in _GHZ_IN:
        return float(f"{number * _GHZ_IN[stated]:.15g}")
    if 1000 < number < 1e8:
        raise InputError(f"the frequency {text} is not plainly in GHz or Hz; give --frequencies")
    return number if number <= 1000 else number / 1e9


def nominal_ghz(name: str) -> float:
    """Return the frequency that a band's name such as "030" or "f150" spells, or NaN."""
    match = re.fullmatch(r"f?(\d{2,4})", name, re.IGNORECASE | re.ASCII)
    return float(match[1]) if match else np.nan


def band_clues(layer: Layer, instruments: Sequence[Instrument]) -> Iterator[Fact]:
    """Yield frequencies in GHz and band names, the most trusted first."""
    if layer.axis_ghz is not None:
        yield Fact(parse_frequency(layer.axis_ghz, "GHz"), "frequency axis")
    if layer.in_cube:
        return
    header = layer.header
    for key in FREQUENCY_CARDS:
        if states(header, key):
            unit = header.get("UNITFREQ") if key.startswith("FREQ") else None
            yield Fact(parse_frequency(header[key], unit), f"card {key}")
    if isinstance(header.get("BAND"), str):
        yield Fact(header["BAND"].strip(), "card BAND")
    names = {"card FILENAME": str(header.get("FILENAME", "")), "file name": Path(layer.path).name}
    for source, name in names.items():
        if found := _in_file_name(name, instruments):
            yield Fact(found, source)


def _in_file_name(name: str, instruments: Sequence[Instrument]) -> float | str | None:
    if match := _PLANCK_FILE.search(name):
        return float(match[1])
    found: set[float | str] = {
        float((ghz or tag).lower().replace("p", ".")) for ghz, tag in _IN_FILE_NAME.findall(name)
    }
    if not found:
        # The K of a unit is not WMAP's K band; Q1 and W4 are parts of its Q and W bands.
        words = re.split(r"[^a-z0-9]+", re.sub(r"k[_-](cmb|rj)", "", name.lower()))
        words += [band.lower() for band in re.findall(r"_(K|Ka|Q|V|W)[1-4](?=[_.])", name)]
        found = {
            band.name
            for instrument in instruments
            for band in instrument.bands
            if band.name.lower() in words or f"{nominal_ghz(band.name):g}" in set(words) - {"nan"}
        }
    return found.pop() if len(found) == 1 else None
