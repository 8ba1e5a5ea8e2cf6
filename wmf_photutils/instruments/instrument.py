"""`Instrument`: a set of bands, from a preset or a TOML file.

To add an instrument, put its TOML file into ``presets``. `readers.recognition` tells which files
are its own.
"""

import os
import re
import tomllib
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from functools import cache
from pathlib import Path
from typing import Any

import astropy.units as u
import numpy as np

from ..errors import InputError, blaming
from ..frames import parse_frame
from .bandpasses import Bandpass
from .bands import Band, frequency_order
from .beams import Beam, EllipticalBeam, GaussianBeam, GaussianSumBeam
from .units import parse_unit

BAND_NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9_]{0,31}")
_PRESETS = Path(__file__).with_name("presets")
_BEAM_KEYS = ("fwhm", "ellipse", "beam_file", "gaussians")
_BANDPASS_KEYS = ("bandwidth", "bandpass_file", "bandpass")


@dataclass(frozen=True)
class Instrument:
    """The bands of a telescope's maps.

    Parameters
    ----------
    name : str
        What messages call it.
    bands : sequence of `Band`
        Each with a frequency.
    telescope : str, optional
        The ``TELESCOP`` card of its files, which tells its bands from another instrument's.
    frame : str, optional
        The frame of its HEALPix maps, where the files do not say.
    unit : str, optional
        The unit of its maps, where they do not say.
    nsides : dict, optional
        For each band's name, the Nside of the HEALPix map from which all its maps are made. A flat
        map that does not record its sampling then gets that map's pixel window with the beam.
    binned : bool, optional
        Whether its flat maps hold the mean over each pixel, which its beams leave out.

    Examples
    --------
    >>> import wmf_photutils as wmf
    >>> [band.name for band in wmf.Instrument.load("act").bands]
    ['f090', 'f150', 'f220']
    """

    name: str
    bands: Sequence[Band]
    _: KW_ONLY
    telescope: str | None = None
    frame: str | None = None
    unit: str | None = None
    nsides: Mapping[str, int] = field(default_factory=dict, hash=False)
    binned: bool = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "bands", tuple(self.bands))
        if not self.bands or any(band.frequency is None for band in self.bands):
            raise InputError("an instrument needs at least one band, each with a frequency")
        frequency_order(self.bands)
        if not all(isinstance(nside, int) and nside > 0 for nside in self.nsides.values()):
            raise InputError("an nside must be a positive whole number, such as 2048")
        if self.frame is not None:
            object.__setattr__(self, "frame", parse_frame(self.frame))
        if self.unit is not None:
            parse_unit(self.unit)

    def _flat_beam(self, band: Band) -> Beam:
        """Return a band's beam with the pixel of its HEALPix map, which any cutout holds too."""
        if band.name not in self.nsides:
            return band.beam
        # A box's variance is a twelfth of its side squared; HEALPix's rhombi have 1.09 ≈ 1.045²
        # times as much, as in `SamplingWindow`. A Gaussian's FWHM² is 8 ln 2 times its variance.
        variance = 1.09 * np.pi / (3 * self.nsides[band.name] ** 2) / 12
        if isinstance(band.beam, GaussianBeam):
            return GaussianBeam(np.hypot(band.beam.fwhm, np.sqrt(8 * np.log(2) * variance) * u.rad))
        return band.beam.smoothed(lambda ell: np.exp(-0.5 * variance * ell**2))

    @classmethod
    def load(cls, name_or_path: "str | os.PathLike[str] | Instrument") -> "Instrument":
        """Return a preset (wmap, wmap-1deg, planck, act or spt), or read a TOML file."""
        if isinstance(name_or_path, Instrument):
            return name_or_path
        if isinstance(name_or_path, str) and name_or_path.lower() in _preset_names():
            return _preset(name_or_path.lower())
        if not isinstance(name_or_path, str | os.PathLike) or not Path(name_or_path).is_file():
            raise InputError(
                f"the instrument {str(name_or_path)!r} is neither a preset "
                f"({', '.join(_preset_names())}) nor a TOML file"
            )
        return _read(Path(name_or_path))


@cache
def _preset_names() -> list[str]:
    return sorted(path.stem for path in _PRESETS.glob("*.toml"))


@cache
def _preset(name: str) -> Instrument:
    return _read(_PRESETS / f"{name}.toml")


def _read(path: Path) -> Instrument:
    try:
        table = tomllib.loads(path.read_text(encoding="utf-8-sig"))
    except ValueError as error:
        raise InputError(f"{path} is not a TOML file: {error}") from None
    with blaming(path):
        _check_keys(table, ("name", "telescope", "frame", "unit", "binned", "bands"))
        if not isinstance(binned := table.pop("binned", False), bool):
            raise InputError("binned is true or false, without quotes")
        bands = table.pop("bands", None)
        if not isinstance(bands, dict):
            raise InputError("give each band a table of its own, such as [bands.f150]")
        if not all(isinstance(value, str) for value in table.values()):
            raise InputError("name, telescope, frame and unit are text, in quotes")
        name = table.pop("name", path.stem)
        listed = [_band(*item, path.parent) for item in bands.items()]
        nsides = {band: keys["nside"] for band, keys in bands.items() if "nside" in keys}
        return Instrument(name, listed, nsides=nsides, binned=binned, **table)


def _check_keys(table: Any, known: tuple[str, ...]) -> None:
    if not isinstance(table, dict):
        raise InputError(f"expected a table with {', '.join(known)}, got {table!r}")
    if unknown := sorted(set(table) - set(known)):
        raise InputError(f"unknown key {unknown[0]!r}; the keys are {', '.join(known)}")


def _band(name: str, table: Any, folder: Path) -> Band:
    with blaming(f"band {name}"):
        if not BAND_NAME.fullmatch(name):
            raise InputError("a name goes into column names, so use only letters, digits and _")
        _check_keys(table, ("frequency", "nside", *_BEAM_KEYS, *_BANDPASS_KEYS))
        frequency = _quantity(table, "frequency", u.GHz)
        beam = _beam(table, folder)
        return Band(name, frequency, beam, bandpass=_bandpass(table, frequency, folder))


def _bandpass(table: dict[str, Any], frequency: u.Quantity, folder: Path) -> Bandpass | None:
    if sum(key in table for key in _BANDPASS_KEYS) > 1:
        raise InputError(f"give at most one of {', '.join(_BANDPASS_KEYS)}")
    if "bandwidth" in table:
        width = _quantity(table, "bandwidth", u.GHz)
        if not 0 < width / frequency < 1:
            raise InputError(f"bandwidth must be positive and below the frequency, got {width}")
        return Bandpass(frequency + [-0.5, 0.5] * width, [1, 1])
    if "bandpass_file" in table:
        return Bandpass.read(folder / str(table["bandpass_file"]))
    if "bandpass" not in table:
        return None
    nodes = table["bandpass"]
    if isinstance(nodes, str):
        raise InputError(f'name a file with bandpass_file = "{nodes}"')
    _check_keys(nodes, ("ghz", "weights"))
    return Bandpass._from_nodes(nodes.get("ghz"), nodes.get("weights"))


def _beam(table: dict[str, Any], folder: Path) -> Beam:
    if sum(key in table for key in _BEAM_KEYS) != 1:
        raise InputError(f"give exactly one of {', '.join(_BEAM_KEYS)}")
    if "fwhm" in table:
        return GaussianBeam(_quantity(table, "fwhm", u.arcmin))
    if "ellipse" in table:
        keys = ("major", "minor", "position_angle")
        _check_keys(table["ellipse"], keys)
        major, minor = (_quantity(table["ellipse"], key, u.arcmin) for key in keys[:2])
        return EllipticalBeam(major, minor, _quantity(table["ellipse"], keys[2], u.deg))
    if "beam_file" in table:
        from .beam_files import read_beam

        return read_beam(folder / str(table["beam_file"]))
    parts = table["gaussians"]
    if not isinstance(parts, list) or not parts:
        raise InputError('gaussians is a list such as [{ fwhm = "2 arcmin", weight = 1 }]')
    for part in parts:
        _check_keys(part, ("fwhm", "weight"))
        if not isinstance(part.get("weight"), int | float):
            raise InputError("each of gaussians needs a number as its weight")
    widths = u.Quantity([_quantity(part, "fwhm", u.arcmin) for part in parts])
    return GaussianSumBeam(widths, [part["weight"] for part in parts])


def _quantity(table: dict[str, Any], key: str, unit: u.UnitBase) -> u.Quantity:
    try:
        quantity = u.Quantity(table[key]).to(unit)
        if quantity.isscalar:
            return quantity
    except (KeyError, TypeError, ValueError):
        pass
    raise InputError(f'give {key} as one number with its unit, such as {key} = "30 {unit}"')
