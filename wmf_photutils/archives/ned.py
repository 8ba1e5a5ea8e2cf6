"""Radio sources from NED, in its current and its older column layout.

A cone as wide as a field would hold millions of objects, and a cone's reply has no flux density.
So NED, alone of the services, gets a small cone for each source and then a query for the
photometry of each of its few most promising objects.
"""

import re
from functools import partial
from typing import Any

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord
from astropy.table import Table
from numpy.typing import NDArray

from ..errors import InputError
from ..tables.columns import NUMBER, find_column, numbers, texts
from .entries import Catalog, CatalogEntry, FluxPoint, brightness
from .service import Service, ServiceError

LARGEST_RADIUS = 60 * u.arcmin  # as NED's own form has it
# The objects of a cone whose photometry is fetched. Each costs a query, and so a second.
_RADIO_LOOKUPS, _OTHER_LOOKUPS = 4, 1
_HIGHEST_GHZ = 1000.0


def query_ned(positions: SkyCoord, radius_deg: float, service: Service) -> Catalog:
    """Return the radio sources within the radius of each position."""
    from astroquery.ipac.ned import NedClass

    client = NedClass()
    client.TIMEOUT = service.timeout
    entries: dict[str, CatalogEntry] = {}
    errors, gaps = {}, {}
    for row, position in enumerate(positions):
        try:
            found, faults = _search(client, service, position, radius_deg)
        except ServiceError as error:
            errors[row] = str(error)
            continue
        entries.update({one.name: one for one in found if one.points or one.name not in entries})
        if faults:
            gaps[row] = faults[0]
    return Catalog(list(entries.values()), radius_deg, errors, gaps)


def _search(
    client: Any, service: Service, position: SkyCoord, radius_deg: float
) -> tuple[list[CatalogEntry], list[str]]:
    """Return the radio sources in one cone, and why any photometry is missing."""
    objects = service.ask(
        "cone",
        f"ned {position.ra.deg:.6f} {position.dec.deg:.6f} {radius_deg}",
        partial(client.query_region_async, position, radius=radius_deg * u.deg),
        lambda reply: _objects(reply.table()),
    )
    entries, faults = [], []
    lookups = {True: _RADIO_LOOKUPS, False: _OTHER_LOOKUPS}
    for name, ra, dec, is_radio, n_points in objects or []:
        points = None
        if n_points and lookups[is_radio]:
            lookups[is_radio] -= 1
            try:
                points = service.ask(
                    "photometry",
                    f"ned photometry {name}",
                    partial(client.get_table_async, name, table="photometry"),
                    lambda reply: radio_points(reply.table()),
                )
            except ServiceError as error:
                faults.append(f"no photometry of {name}: {error}")
        flux = brightness(points or [])
        if is_radio or flux > 0:
            entries.append(CatalogEntry(name, ra, dec, flux, points or []))
    return entries, faults


def _objects(table: Table) -> list[tuple[str, float, float, bool, float]]:
    """Return name, position, whether it is a radio source and the count of fluxes, most first."""
    if not len(table):
        return []
    kinds = texts(table, _column(table, "phystype", "type"))
    # The older layout has no such column, and calls a radio galaxy just a galaxy.
    regions = texts(table, "EM Region") if "EM Region" in table.colnames else None
    is_radio = (
        ["Radio" in kind + region for kind, region in zip(kinds, regions, strict=True)]
        if regions
        else [kind.strip("! ") in ("RadioS", "QSO") for kind in kinds]
    )
    objects = zip(
        texts(table, _column(table, "objectname")),
        numbers(table, _column(table, "ra", "radeg")),
        numbers(table, _column(table, "dec", "decdeg")),
        is_radio,
        np.nan_to_num(numbers(table, _column(table, "photometry", "photometrypoints"))),
        strict=True,
    )
    return sorted((o for o in objects if np.isfinite(o[1] + o[2])), key=lambda o: -o[4])


def radio_points(table: Table) -> list[FluxPoint]:
    """Return the continuum flux densities and upper limits below 1 THz in NED's photometry."""
    if not len(table):
        return []
    if "NED Photometry Measurement" in table.colnames:
        hertz = numbers(table, "Frequency")  # astropy misreads its unit
        flux, error, limit = _older_fluxes(table)
    else:
        hertz = numbers(table, _column(table, "frequencyhz"))
        flux = numbers(table, _column(table, "fluxdensity", "fluxdensityjy"))
        keys = ("fdunchigh", "fdunclow", "fdupperlimit")
        names = (find_column(table, [key, f"{key}jy"]) for key in keys)
        high, low, limit = (numbers(table, name) if name else flux * np.nan for name in names)
        error = np.fmax(high, low)
    return [
        FluxPoint(ghz, s, e, False) if s > 0 else FluxPoint(ghz, upper, np.nan, True)
        for ghz, s, e, upper in zip(hertz / 1e9, flux, error, limit, strict=True)
        if 0 < ghz <= _HIGHEST_GHZ and (s > 0 or upper > 0)
    ]


def _older_fluxes(table: Table) -> NDArray:
    """Return flux, error and limit. One text column holds either '+/-error' or '<limit'."""
    values = np.full((3, len(table)), np.nan)
    flux = numbers(table, "NED Photometry Measurement")
    columns = (texts(table, name) for name in ("NED Uncertainty", "NED Units", "Frequency Mode"))
    for row, (uncertainty, unit, mode) in enumerate(zip(*columns, strict=True)):
        if unit.strip() != "Jy" or re.match(r"\s*line", mode, re.I) or ">" in uncertainty:
            continue
        match = NUMBER.search(uncertainty.replace("+/-", ""))
        size = float(match[0]) if match else np.nan
        values[:, row] = (np.nan, np.nan, size) if "<" in uncertainty else (flux[row], size, np.nan)
    return values


def _column(table: Table, *keys: str) -> str:
    name = find_column(table, keys)
    if name is None:
        raise InputError(f"it has no column {keys[0]!r}")
    return name
