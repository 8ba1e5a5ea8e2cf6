"""A catalogue of radio sources, reduced to what matching needs."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord
from astropy.table import Table

from ..tables.columns import find_column, numbers, texts, ucd_of, unit_of
from ..tables.positions import row_positions
from ..tables.readers import name_column
from ..tables.wmap import WMAP_GHZ

_RANKING_GHZ = 20.0
_SYNCHROTRON_INDEX = -0.7
_AT20G_GHZ = {"S20": 19.904, "S8": 8.64, "S5": 4.8}  # Murphy et al. 2010
_FLUX_NAME = re.compile(r"(?:flux|s|f)(?:[_\d].*|density|int|peak|ka|[kqvw])?", re.I)
_NOT_A_FLUX = re.compile(r"^[el]_|^P\d|err|limit|covariance|_unc", re.I)
_FREQUENCY = re.compile(r"(\d+(?:\.\d+)?)[ _]?([MG])Hz", re.I)


class Point(NamedTuple):
    """A flux density in Jy, or an upper limit on it. The error is NaN where none is given."""

    ghz: float
    flux: float
    error: float
    is_limit: bool


class Entry(NamedTuple):
    """One source of a catalogue, at an ICRS position in degrees."""

    name: str
    ra: float
    dec: float
    brightness: float  # comparable within one catalogue; NaN if unknown
    points: Sequence[Point]


@dataclass
class Catalog:
    """Entries, how far around each of our sources they are complete, and what went wrong."""

    entries: list[Entry]
    reach_deg: float = np.inf
    errors: dict[int, str] = field(default_factory=dict)  # by row of the source table


def brightness(points: Iterable[Point]) -> float:
    """Return the flux density nearest to 20 GHz, faded as synchrotron if it is from below."""
    detections = [point for point in points if not point.is_limit]
    if not detections:
        return np.nan
    point = min(detections, key=lambda point: abs(np.log(point.ghz / _RANKING_GHZ)))
    return point.flux * min(1, (_RANKING_GHZ / point.ghz) ** _SYNCHROTRON_INDEX)


def table_entries(table: Table) -> list[Entry]:
    """Return the rows of a catalogue that have a position."""
    icrs = row_positions(table).icrs
    column = name_column(table)
    names = texts(table, column) if column else [""] * len(table)
    fluxes = [name for name in table.colnames if _is_flux(table, name)]
    spectra = [
        _points(table, name, ghz)
        for name in fluxes
        if unit_of(table, name) and (ghz := _frequency(table, name))
    ]
    # A flux without a frequency or a unit makes no spectrum, but still tells bright from faint.
    bare = numbers(table, fluxes[0]) if fluxes and not spectra else np.full(len(table), np.nan)
    entries = []
    for row, (ra, dec) in enumerate(zip(icrs.ra.deg, icrs.dec.deg, strict=True)):
        if np.isfinite(ra + dec):
            points = [spectrum[row] for spectrum in spectra if spectrum[row].flux > 0]
            name = names[row].strip() or f"J{ra:07.3f}{dec:+07.3f}"
            entries.append(
                Entry(name, ra, dec, brightness(points) if points else bare[row], points)
            )
    return entries


def entry_positions(entries: Sequence[Entry]) -> SkyCoord:
    """Return the positions of `entries`."""
    return SkyCoord([e.ra for e in entries] * u.deg, [e.dec for e in entries] * u.deg)


def _is_flux(table: Table, name: str) -> bool:
    unit, ucd = unit_of(table, name), ucd_of(table, name)
    about = f"{ucd} {table[name].info.description}".lower()
    if table[name].ndim > 1 or _NOT_A_FLUX.search(name) or re.search(r"polari|stat\.error", about):
        return False
    if unit is None:
        return bool(re.fullmatch(r"flux.*|s[\d._]+([mg]hz)?", name, re.I))
    return unit.is_equivalent(u.Jy) and (
        "flux" in f"{name.lower()} {about}" or bool(_FLUX_NAME.fullmatch(name))
    )


def _frequency(table: Table, name: str) -> float | None:
    """Return a flux column's frequency in GHz, if the table says what it is."""
    for band in table.meta.get("bands") or []:
        if isinstance(band, dict) and name == f"flux_{band['name']}":
            return band["frequency_ghz"]
    if name in _AT20G_GHZ and find_column(table, ["at20g"]):
        return _AT20G_GHZ[name]
    for text in (name, table[name].info.description or ""):
        if match := _FREQUENCY.search(text):
            return float(match[1]) / (1000 if match[2] in "Mm" else 1)
    # K, V and Q mean other things too, but not beside Ka.
    for band, ghz in WMAP_GHZ.items():
        if name.endswith(band) and f"{name.removesuffix(band)}Ka" in table.colnames:
            return ghz
    return None


def _points(table: Table, name: str, ghz: float) -> list[Point]:
    flux = numbers(table, name, u.Jy)
    error = np.full(len(table), np.nan)
    if column := next((c for c in (f"e_{name}", f"{name}_err") if c in table.colnames), None):
        unit = unit_of(table, name)  # also that of an error that names none
        error = (numbers(table, column, unit) * unit).to_value(u.Jy)
    flags = texts(table, f"l_{name}") if f"l_{name}" in table.colnames else [""] * len(table)
    return [Point(ghz, s, e, "<" in flag) for s, e, flag in zip(flux, error, flags, strict=True)]
