"""Each map's band, beam, unit and frame. An option overrides a header, and that a file name."""

import re
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import astropy.units as u
import numpy as np
from astropy.utils.exceptions import AstropyUserWarning

from ..errors import InputError, blaming, option, option_set_to
from ..frames import at_j2000, healpix_frame, parse_ordering
from ..instruments.bands import Band
from ..instruments.beams import GaussianBeam
from ..instruments.instrument import BAND_NAME, Instrument
from ..instruments.units import parse_unit
from .band_matching import FREQUENCY_TOLERANCE, NoFrequency, match_band
from .cards import BeamInPixels, Fact, stated_bandpass, stated_beam, stated_filtering, why_no_beam
from .layers import Layer
from .options import MapOptions
from .recognition import Recognition, is_planck_pr4, recognise, wavelength_name

_FRAME_CARDS = ("COORDSYS", "COORDTYP", "COORDREF", "SKYCOORD")
# An option that differs from a file's value by more than this in the logarithm is reported. An
# effective frequency lies within the bandpass, and a real beam's FWHM depends on how it is fitted.
_OTHER_FREQUENCY, _OTHER_BEAM = 0.15, 0.3


class InstrumentBeam(Fact):
    """A beam that comes from an instrument, and not from the map's own cards or an option."""


@dataclass(frozen=True)
class Metadata:
    """What is known of one map, each with where it came from. Those that do not apply are None.

    Attributes
    ----------
    instrument
        The `Instrument` that it belongs to.
    band
        The name of its band.
    frequency, beam, unit
        In GHz, a `Beam` and a `MapUnit`.
    frame, ordering
        Those of a HEALPix map.
    parent
        The frame of the HEALPix map that a flat one was cut from.
    instrument_band
        The instrument's `Band` that it matches, which has the bandpass.
    """

    instrument: Fact | None
    band: Fact | None
    frequency: Fact
    beam: Fact
    unit: Fact
    frame: Fact | None = None
    ordering: Fact | None = None
    parent: Fact | None = None
    instrument_band: Band | None = None

    @property
    def is_compton_y(self) -> bool:
        """Whether the map holds Compton y."""
        return self.unit.value is not None and self.unit.value.kind == "Compton y"

    def facts(self) -> dict[str, Fact]:
        """Return the values that apply to the map by name, as ``wmf info`` lists them."""
        return {name: Fact(*one) for name, one in vars(self).items() if isinstance(one, Fact)}


def unit_remedy() -> str:
    """Return the advice for a map whose unit is unknown."""
    return f"give {option('unit')}, such as K_CMB, mK_RJ, MJy/sr, Jy/beam, Jy/pixel or y"


def find_metadata(
    layer: Layer, given: MapOptions, pixel: Callable[[Layer], u.Quantity]
) -> Metadata:
    """Return what is known of one map. `pixel` gives its pixel's side, for a FWHM in pixels."""
    metadata = _metadata(layer, given, pixel)
    if any(value is not None for value in (given.ghz, given.beam, given.unit)):
        with warnings.catch_warnings(action="ignore", category=AstropyUserWarning):
            own = _metadata(layer, MapOptions(given.instruments), pixel)
        for argument, what in _overrides(given, metadata, own):
            layer.warn(f"{argument} overrides its {what}")
    return metadata


def _overrides(given: MapOptions, new: Metadata, own: Metadata) -> Iterator[tuple[str, str]]:
    """Yield each option that departs too far from a map's `own` value to be a refinement of it."""
    ghz, beam, unit = own.frequency.value, own.beam.value, own.unit.value
    has_ghz = given.ghz and new.frequency.value and ghz
    if has_ghz and abs(np.log(new.frequency.value / ghz)) > _OTHER_FREQUENCY:
        yield option("frequencies"), f"frequency, {ghz} ({own.frequency.source})"
    has_beam = given.beam and new.beam.value and beam
    if has_beam and abs(np.log(new.beam.value.fwhm / beam.fwhm)) > _OTHER_BEAM:
        yield f"{option('fwhm')} or {option('beams')}", f"beam, {beam.fwhm:.3g} ({own.beam.source})"
    has_scale = unit and unit.kind != "arbitrary" and not new.is_compton_y
    if given.unit and has_scale and given.unit.scale != unit.scale:
        yield option("unit"), f"unit, {unit} ({own.unit.source})"


def _metadata(layer: Layer, given: MapOptions, pixel: Callable[[Layer], u.Quantity]) -> Metadata:
    recognised = recognise(layer)
    frequency, instrument, band = match_band(layer, given, recognised)
    owner = name = None
    if instrument is not None:
        owner = Fact(instrument, "argument")
        if recognised is not None and instrument not in given.instruments:
            owner = Fact(instrument, recognised.source)
    if instrument is not None and band is not None:
        name = Fact(band.name, frequency.source)
        if given.ghz is None:
            frequency = Fact(band.ghz, f"instrument {instrument.name}")
    elif frequency.value is not None:
        name = _band_name(layer, given, frequency)
    no_beam = f"give {option('fwhm')}, {option('beams')} or {option('instrument')}"
    beam = _attempt(lambda: _find_beam(layer, given, recognised, instrument, band, pixel), no_beam)
    unit = _attempt(lambda: _find_unit(layer, given, instrument), unit_remedy())
    metadata = Metadata(owner, name, frequency, beam, unit, instrument_band=band)
    if metadata.is_compton_y:
        # A y map is made of many bands, so none of their frequencies applies.
        none = NoFrequency(None, "a Compton-y map needs none")
        metadata = replace(
            metadata, band=Fact("y", "its unit"), frequency=none, instrument_band=None
        )
    usual = recognised.instrument if recognised else instrument
    frame = Fact(usual.frame, f"instrument {usual.name}") if usual and usual.frame else None
    if layer.is_healpix:
        frame = _find_frame(layer, given.frame, frame)
        return replace(metadata, frame=frame, ordering=_find_ordering(layer, given.ordering))
    if given.parent_nside:
        return replace(metadata, parent=Fact(given.frame, "argument") if given.frame else frame)
    return metadata


def _attempt(find: Callable[[], Fact], remedy: str) -> Fact:
    try:
        return find()
    except InputError as error:
        return Fact(None, f"{error}; {remedy}")


def _frequency_name(ghz: float) -> str:
    """Return a band's name made of its frequency, such as "30" or "22p8"."""
    return np.format_float_positional(ghz, precision=4, trim="-").replace(".", "p")


def _band_name(layer: Layer, given: MapOptions, frequency: Fact) -> Fact:
    stated = layer.header.get("BAND")
    if isinstance(stated, str) and BAND_NAME.fullmatch(stated) and not layer.in_cube:
        old = layer.header.get("FREQ")
        moved = isinstance(old, float) and abs(old / frequency.value - 1) > FREQUENCY_TOLERANCE
        if not (moved and given.ghz is not None):
            return Fact(stated, "card BAND")
    return Fact(wavelength_name(frequency) or _frequency_name(frequency.value), "its frequency")


def _find_beam(
    layer: Layer,
    given: MapOptions,
    recognised: Recognition | None,
    instrument: Instrument | None,
    band: Band | None,
    pixel: Callable[[Layer], u.Quantity],
) -> Fact:
    smoothed = option_set_to("instrument", "wmap-1deg")
    if isinstance(given.beam, float):
        return BeamInPixels(GaussianBeam(given.beam * pixel(layer)), "argument, in pixels")
    if given.beam is not None:
        return Fact(given.beam, "argument")
    if instrument and band and instrument in given.instruments:
        if recognised and recognised.instrument.name == "wmap-1deg" and instrument.name == "wmap":
            layer.warn(f"it is named as a smoothed map; {smoothed} has its beam")
        return _instruments_beam(layer, given, instrument, band)
    if stated := stated_beam(layer.header, lambda: pixel(layer)):
        return stated
    if not (recognised and band):
        raise InputError(why_no_beam(layer.header))
    if not recognised.beams_known:
        return Fact(
            None,
            "it is a WMAP map, but nothing says whether it is smoothed; give "
            f"{option_set_to('instrument', 'wmap')} or {smoothed}",
        )
    return _instruments_beam(layer, given, recognised.instrument, band)


def _instruments_beam(layer: Layer, given: MapOptions, instrument: Instrument, band: Band) -> Fact:
    has_window = layer.is_healpix or given.parent_nside or "WMFLMAX" in layer.header
    beam = band.beam if has_window else instrument._flat_beam(band)
    return InstrumentBeam(beam, f"instrument {instrument.name}")


def _find_unit(layer: Layer, given: MapOptions, instrument: Instrument | None) -> Fact:
    if given.unit is not None:
        return Fact(given.unit, "argument")
    if layer.header.get("BAND") == "y" and "FREQ" not in layer.header:
        return Fact(parse_unit("y"), "card BAND")
    if layer.unit is not None:
        unit = parse_unit(layer.unit.value)
        if layer.path and unit.kind == "arbitrary" and "WMFSTACK" not in layer.header:
            raise InputError(f"its unit {layer.unit.value!r} is not one of sky brightness")
        return Fact(unit, layer.unit.source)
    if is_planck_pr4(layer):
        return Fact(parse_unit("K_CMB"), "Planck PR4, by its name")
    if instrument is not None and instrument.unit is not None:
        return Fact(parse_unit(instrument.unit), f"instrument {instrument.name}")
    if layer.path and "WMFSTACK" not in layer.header:
        raise InputError("its unit is not stated")
    return Fact(parse_unit(u.one), "no unit")


def _find_frame(layer: Layer, argument: str | None, usual: Fact | None) -> Fact:
    header = layer.header
    remedy = f"give {option('frame')}, one of galactic, equatorial or ecliptic"
    stated = Fact(None, f"it has no COORDSYS card; {remedy}")
    if key := next((key for key in _FRAME_CARDS if key in header), None):
        stated = _attempt(lambda: Fact(healpix_frame(header[key], header), f"card {key}"), remedy)
    elif usual:
        stated = _attempt(lambda: Fact(healpix_frame(usual.value, header), usual.source), remedy)
    if argument is not None and argument == at_j2000(argument):
        # "equatorial" leaves the equinox to the header.
        argument = _attempt(lambda: Fact(healpix_frame(argument, header), ""), "").value or argument
    return _overridden(layer, "frame", stated, argument)


def _find_ordering(layer: Layer, argument: str | None) -> Fact:
    remedy = f"give {option('ordering')}, either ring or nested"
    stated = Fact(None, f"it has no ORDERING card; {remedy}")
    if card := layer.header.get("ORDERING"):
        stated = _attempt(lambda: Fact(parse_ordering(card), "card ORDERING"), remedy)
    return _overridden(layer, "ordering", stated, argument)


def _overridden(layer: Layer, name: str, stated: Fact, argument: str | None) -> Fact:
    if argument is None:
        return stated
    if stated.value not in (None, argument):
        layer.warn(f"{option_set_to(name, argument)} overrides {stated.value} ({stated.source})")
    return Fact(argument, "argument")


def stated_grid(layer: Layer) -> tuple[Fact, Fact]:
    """Return the frame and the ordering of a HEALPix layer for which no option was given."""
    recognised = recognise(layer)
    usual = None
    if recognised and recognised.instrument.frame:
        usual = Fact(recognised.instrument.frame, recognised.source)
    frame = _find_frame(layer, None, usual)
    if frame.value is None and any(key in layer.header for key in _FRAME_CARDS):
        raise InputError("its COORDSYS is not G, C or E at a known equinox; correct it")
    return frame, _find_ordering(layer, None)


def _whole_band(layer: Layer, known: Metadata, name: str, ghz: float | None) -> Band:
    """Return a map's band, with all else that its instrument or its cards say about it."""
    frequency, beam = None if ghz is None else ghz * u.GHz, known.beam.value
    filtering = stated_filtering(layer.header)
    if known.instrument_band is not None:
        return replace(
            known.instrument_band, name=name, frequency=frequency, beam=beam, filtering=filtering
        )
    own_name = name == layer.header.get("BAND")
    bandpass = stated_bandpass(layer.header) if own_name and frequency is not None else None
    return Band(name, frequency, beam, bandpass=bandpass, filtering=filtering)


def make_bands(layers: Sequence[Layer], metadata: Sequence[Metadata]) -> list[Band]:
    """Return the maps' bands, or refuse the first map about which something is unknown."""
    bands = []
    for layer, known in zip(layers, metadata, strict=True):
        unknown = {name: fact.source for name, fact in known.facts().items() if fact.value is None}
        if len(layers) == 1 and "beam" not in unknown and isinstance(known.frequency, NoFrequency):
            del unknown["frequency"]
        elif known.is_compton_y:
            unknown.pop("frequency")
            if len(layers) > 1:
                raise InputError(
                    f"{layer.label}: a Compton-y map is searched alone; give no other map"
                )
        if unknown:
            raise InputError(f"{layer.label}: " + ". Also, ".join(unknown.values()))
        ghz = known.frequency.value
        name = known.band.value if known.band else "map"
        with blaming(layer.label):
            bands.append(_whole_band(layer, known, name, ghz))
    names = [band.name for band in bands]
    for i, band in enumerate(bands):
        if names.count(band.name) > 1 and (instrument := metadata[i].instrument):
            prefix = re.sub(r"[^A-Za-z0-9]+", "_", instrument.value.name)
            bands[i] = replace(band, name=f"{prefix}_{band.name}")
        elif names.count(band.name) > 1:
            bands[i] = replace(band, name=_frequency_name(band.ghz))
    for i, band in enumerate(bands):
        for j, other in enumerate(bands[:i]):
            if band.name == other.name or (band.ghz == other.ghz and band.beam == other.beam):
                raise InputError(
                    f"band {names[i]} ({band.ghz:g} GHz) is given twice, as {layers[j].label} "
                    f"and {layers[i].label}; give it once, or set {option('frequencies')}"
                )
    return bands
