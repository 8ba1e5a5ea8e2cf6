"""Sky positions from a table's columns, in degrees or sexagesimal."""

import re

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord
from astropy.table import Table
from numpy.typing import NDArray

from ..errors import InputError
from .columns import (
    NUMBER,
    SEXAGESIMAL,
    bad_cell,
    find_column,
    is_blank,
    numbers,
    plain,
    texts,
    unit_of,
)

_RA = ("ra", "raj2000", "raicrs", "ra2000", "radeg", "rightascension", "alphaj2000")
_DEC = ("dec", "dej2000", "decj2000", "deicrs", "decicrs", "dec2000", "de2000", "dedeg", "decdeg",
        "de", "decl", "declination", "deltaj2000")  # fmt: skip
_GLON = ("glon", "gallon", "galacticlongitude", "lii", "l")
_GLAT = ("glat", "gallat", "galacticlatitude", "bii", "b")
_SPLIT = ("rah", "ram", "ras", "ded", "dem", "des")
_PACKED = re.compile(r"([+-]?\d\d)(\d\d)(\d\d([.,]\d*)?)")


def row_positions(table: Table) -> SkyCoord:
    """Return each row's position in the frame that the table uses; NaN where it has none."""
    ra = find_column(table, _RA, ["pos.eq.ra;meta.main", "pos_eq_ra_main", "pos.eq.ra"])
    dec = find_column(table, _DEC, ["pos.eq.dec;meta.main", "pos_eq_dec_main", "pos.eq.dec"])
    glon = find_column(table, _GLON, ["pos.galactic.lon"])
    glat = find_column(table, _GLAT, ["pos.galactic.lat"])
    split = [name for part in _SPLIT if (name := find_column(table, [part]))]
    found = []
    if len(split) == len(_SPLIT):
        _refuse_b1950(table, split[0])
        found.append(_coordinates(*_join_split(table, split), "icrs"))
    elif ra and dec:
        _refuse_b1950(table, ra)
        found.append(_coordinates(_degrees(table, ra, hours=True), _degrees(table, dec), "icrs"))
    # Beside ra and dec, columns l and b may be anything, such as the axes of an ellipse.
    if glon and glat and not (found and len(glon) == 1):
        found.append(_coordinates(_degrees(table, glon), _degrees(table, glat), "galactic"))
    found = found or [column for column in table.itercols() if isinstance(column, SkyCoord)][:1]
    if not found:
        raise InputError(
            f"no positions among its columns ({', '.join(table.colnames[:12])}); it needs a header "
            "that names ra and dec (J2000) or glon and glat, one name for each field of a row"
        )
    if len(found) == 2:
        apart = found[0].separation(found[1].icrs).deg > 1
        if 2 * apart.sum() > len(table):
            raise InputError(
                "its equatorial and Galactic positions disagree; if ra is in hours, name the "
                "column 'ra [hours]', or else remove the wrong pair"
            )
    return found[0]


def _refuse_b1950(table: Table, name: str) -> None:
    said = f"{name} {table[name].info.description} {table.meta.get('EQUINOX')}"
    if "1950" in said and "2000" not in said:
        raise InputError(f"column {name!r} is for equinox 1950; give J2000 or Galactic positions")


def _coordinates(lon: NDArray, lat: NDArray, frame: str) -> SkyCoord:
    outside = (np.abs(lon) > 360) | (np.abs(lat) > 90)
    if outside.any():
        row = int(np.argmax(outside))
        raise InputError(
            f"data row {row + 1} is at ({lon[row]:g}, {lat[row]:g}) degrees, which is not on the "
            "sky; check the order and the unit of the columns"
        )
    return SkyCoord(lon * u.deg, lat * u.deg, frame=frame)


def _degrees(table: Table, name: str, *, hours: bool = False) -> NDArray:
    """Return a column of angles in degrees. With `hours`, sexagesimal ones are in hours."""
    unit = unit_of(table, name) or u.deg
    unit = u.hourangle if unit == u.hour else unit
    if not unit.is_equivalent(u.deg):
        raise InputError(f"column {name!r} is in '{unit}', which is not an angle")
    if table[name].ndim != 1:
        raise InputError(f"column {name!r} holds arrays; give one position in each row")
    if table[name].dtype.kind in "iuf":
        return unit.to(u.deg, numbers(table, name))
    values = np.full(len(table), np.nan)
    for row, cell in enumerate(texts(table, name)):
        text = plain(cell)
        if packed := _PACKED.fullmatch(text):
            text = ":".join(packed.groups()[:3])
        if NUMBER.fullmatch(text) and not re.match(r"[+-]?\d{4}", text):
            values[row] = unit.to(u.deg, float(text))
        elif NUMBER.fullmatch(text.removesuffix("°")) and text.endswith("°"):
            values[row] = float(text[:-1])
        elif not is_blank(text):
            values[row] = _sexagesimal(text, hours=hours)
            if np.isnan(values[row]):
                raise bad_cell(name, row, cell, "an angle; write it as 187.25 or 12:29:00.0")
    return values


def _sexagesimal(text: str, *, hours: bool) -> float:
    """Return degrees, or NaN. astropy's parser warns of 60.0 seconds, and is slow."""
    match = SEXAGESIMAL.fullmatch(text)
    if not match:
        return np.nan
    parts = [match["whole"], match["minutes"], *filter(None, [match["seconds"]])]
    parts[-1] += (match["fraction"] or "").replace(",", ".")
    value = sum(float(part) / 60**place for place, part in enumerate(parts))
    in_hours = match["mark"] == "h" or (hours and match["mark"] in (":", None))
    if max(map(float, parts[1:])) > 60 or (in_hours and (value > 24 or match["sign"] == "-")):
        return np.nan
    return value * (15 if in_hours else 1) * (-1 if match["sign"] == "-" else 1)


def _join_split(table: Table, names: list[str]) -> tuple[NDArray, NDArray]:
    """Return degrees from the columns RAh, RAm, RAs, DE-, DEd, DEm and DEs."""
    hour, minute, second, degree, arcmin, arcsec = (numbers(table, name) for name in names)
    south = np.signbit(degree)
    if sign := find_column(table, ["de", "design"]):
        south |= np.array([plain(cell) == "-" for cell in texts(table, sign)], bool)
    dec = np.abs(degree) + arcmin / 60 + arcsec / 3600
    return 15 * (hour + minute / 60 + second / 3600), np.where(south, -dec, dec)
