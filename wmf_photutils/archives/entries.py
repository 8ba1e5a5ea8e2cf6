"""A catalogue of radio sources, reduced to what matching needs."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord
from astropy.table import Table

from ..tables.columns import numbers, texts
from ..tables.positions import name_column, row_positions
from .flux_columns import find_fluxes

# Candidates are ranked at the frequency of AT20G, which is near the lowest bands of CMB maps.
_RANKING_GHZ = 20.0
# The usual α of optically thin synchrotron emission, S ∝ ν^α.
_SYNCHROTRON_INDEX = -0.7


class FluxPoint(NamedTuple):
    """A flux density in Jy, or an upper limit on it. The error is NaN where none is given."""

    ghz: float
    flux: float
    error: float
    is_limit: bool


class CatalogEntry(NamedTuple):
    """One source of a catalogue, at an ICRS position in degrees."""

    name: str
    ra: float
    dec: float
    brightness: float  # comparable within one catalogue; NaN if unknown
    points: Sequence[FluxPoint]
    position_err: float = 0.0  # in arcmin


@dataclass
class Catalog:
    """Entries, how far around each of our sources they are complete, and what went wrong."""

    entries: list[CatalogEntry]
    reach_deg: float = np.inf
    errors: dict[int, str] = field(default_factory=dict)  # by row of the source table
    gaps: dict[int, str] = field(default_factory=dict)  # as errors, but the candidates stand
    notes: list["Note"] = field(default_factory=list)
    flux_columns: list[str] = field(default_factory=list)  # those that rank its entries


class Note(NamedTuple):
    """What of a catalogue was not used. It is `routine` if the catalogue never offered it."""

    text: str
    routine: bool = False


def brightness(points: Iterable[FluxPoint]) -> float:
    """Return the flux density nearest to 20 GHz; from below, extrapolated there as synchrotron."""
    detections = [point for point in points if not point.is_limit]
    if not detections:
        return np.nan
    point = min(detections, key=lambda point: abs(np.log(point.ghz / _RANKING_GHZ)))
    return point.flux * min(1, (_RANKING_GHZ / point.ghz) ** _SYNCHROTRON_INDEX)


def table_catalog(table: Table) -> Catalog:
    """Return the rows of a catalogue that have a position, and notes on what is left out."""
    icrs = row_positions(table).icrs
    column = name_column(table)
    names = texts(table, column) if column else [""] * len(table)
    fluxes = find_fluxes(table)
    # A flux without a frequency or a unit makes no spectrum, but still tells bright from faint.
    used, bare = list(fluxes.columns), np.full(len(table), np.nan)
    if fluxes.unused and not used:
        used = list(fluxes.unused)[:1]
        bare = numbers(table, used[0])
    spectra = [
        list(map(FluxPoint, *(part.tolist() for part in flux))) for flux in fluxes.columns.values()
    ]
    entries = []
    for row, (ra, dec) in enumerate(zip(icrs.ra.deg, icrs.dec.deg, strict=True)):
        if np.isfinite(ra + dec):
            points = [one[row] for one in spectra if one[row].flux > 0 and one[row].ghz > 0]
            name = names[row].strip() or f"J{ra:07.3f}{dec:+07.3f}"
            flux = brightness(points) if points else bare[row]
            entries.append(CatalogEntry(name, ra, dec, flux, points, fluxes.position_err))
    notes = []
    if lost := len(table) - len(entries):
        notes.append(Note(f"{lost} of its {len(table)} rows have no position, and are skipped"))
    if fluxes.unused:
        first = list(fluxes.unused.items())[:4]
        lacks = ", ".join(f"{name!r} has no {' or '.join(missing)}" for name, missing in first)
        # A column with neither a frequency nor a unit was hardly meant for a spectrum.
        routine = all(len(missing) > 1 for missing in fluxes.unused.values())
        text = f"fluxes are not used in spectra: {lacks}; name a column as 'flux_20GHz [mJy]'"
        notes.append(Note(text, routine))
    elif not fluxes.columns:
        notes.append(Note("it has no flux column, such as 'flux_20GHz [mJy]'", routine=True))
    if fluxes.ambiguous:
        listed = ", ".join(map(repr, fluxes.ambiguous[:4]))
        notes.append(Note(f"not taken for fluxes: {listed}; name a flux as 'flux_20GHz [mJy]'"))
    # Joined lists repeat rows. They are compared as text, in which NaN equals NaN.
    distinct = {repr(entry): entry for entry in entries}
    return Catalog(list(distinct.values()), notes=notes, flux_columns=used)


def entry_positions(entries: Sequence[CatalogEntry]) -> SkyCoord:
    """Return the positions of `entries`."""
    return SkyCoord([e.ra for e in entries] * u.deg, [e.dec for e in entries] * u.deg)
