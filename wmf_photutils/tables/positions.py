"""Sky positions from users' tables: which columns hold them, and in which frame."""

import re
from collections.abc import Iterator

import astropy.units as u
import numpy as np
from astropy.coordinates import ICRS, BaseCoordinateFrame, Galactic, SkyCoord
from astropy.table import Column, QTable, Table
from astropy.utils.masked import get_data_and_mask
from numpy.typing import NDArray

from ..errors import InputError
from .angles import degrees, join_split, split_columns
from .columns import NAME_KEYS, NUMBER, find_column, key, numbers, texts
from .files import TableLike, naming, read_table
from .stated_frames import (
    CARDS,
    Statement,
    in_cards,
    in_column,
    in_text,
    resolve_frame,
    table_cards,
)

_TAG = r"(?:deg)?(?P<tag>(?:icrs|fk[45])?(?:[bj]?(?:1[89]|20)\d\d0?|[bj]|b?50)?)"
# Selavy writes ra_deg_cont or col_ra_deg_cont, and SExtractor ALPHA_J2000 or ALPHAWIN_J2000.
_RA = re.compile(rf"(?:(?:col)?ra(?:degcont)?|rightascension|alpha(?:win|peak)?(?=.)){_TAG}")
_DEC = re.compile(rf"(?:(?:col)?dec(?:degcont)?|de|decl|declination|delta(?:win|peak)?(?=.)){_TAG}")
_RA_UCDS = ("pos.eq.ra;meta.main", "pos_eq_ra_main", "pos.eq.ra")
_DEC_UCDS = ("pos.eq.dec;meta.main", "pos_eq_dec_main", "pos.eq.dec")
_SHORT_TAGS = {"b": "b1950", "50": "b1950", "b50": "b1950", "j": "j2000"}
_GLON = ("glon", "gallon", "galacticlongitude", "lii", "l")
_GLAT = ("glat", "gallat", "galacticlatitude", "bii", "b")
# Longitude, latitude, and the system that these names imply.
_OTHER_PAIRS = [
    (("elon", "ecllon", "eclipticlongitude"), ("elat", "ecllat", "eclipticlatitude"), "ecliptic"),
    (("sglon", "sgl"), ("sglat", "sgb"), "supergalactic"),
    (("lon", "long", "longitude"), ("lat", "latitude"), None),
]
# Degrees. Positions rounded to 0.1° differ by less, and those for B1950 and J2000 by up to 0.7°.
_MOST_DISAGREEMENT = 0.3
# As photutils names them, the best estimate first.
_PIXEL_KINDS = ("centroid", "fit", "center", "peak", "init", "0", "pix", "")


def read_positions(source: TableLike) -> QTable:
    """Read a table of sky positions.

    Parameters
    ----------
    source : path or `~astropy.table.Table`
        CSV, TSV, ECSV, FITS, VOTable, another of astropy's text formats or a WMAP text catalogue.
        A frame or equinox that it states is obeyed; otherwise ``ra`` and ``dec`` are J2000.
        Numbers without a unit are degrees; sexagesimal right ascension is in hours.

    Returns
    -------
    `~astropy.table.QTable`
        The table's own columns, with ``ra``, ``dec`` (ICRS), ``glon`` and ``glat`` in degrees,
        and ``name`` if it has names. These replace columns that differ from them only in case.

    Examples
    --------
    >>> import wmf_photutils as wmf
    >>> from astropy.table import Table
    >>> old = Table({"RA (B1950)": ["12:26:33.2"], "Dec (B1950)": ["+02:19:43"]})
    >>> print(f"{wmf.read_positions(old)['ra'][0]:.3f}")
    187.278 deg
    """
    table = read_table(source)
    with naming(source):
        _put_sky_positions(table)
    return _finished(table)


def to_skycoord(sources: TableLike) -> SkyCoord:
    """Return the positions of a table's rows.

    Parameters
    ----------
    sources : `~astropy.table.Table` or path
        One of our tables, or anything that `read_positions` reads.

    Returns
    -------
    `~astropy.coordinates.SkyCoord`
        In ICRS, one position for each row, and NaN for a row that has none.

    Examples
    --------
    >>> import wmf_photutils as wmf
    >>> from astropy.table import Table
    >>> sources = Table({"glon": [289.951], "glat": [64.360]})
    >>> wmf.to_skycoord(sources).to_string(precision=2)
    ['187.28 2.05']
    """
    table = read_table(sources)
    with naming(sources):
        return SkyCoord(row_positions(table).icrs.frame)


def read_sky_or_pixel_positions(source: TableLike, *, label: TableLike | None = None) -> QTable:
    """Read a table as `read_positions` does, or one that gives only pixels, as photutils' do.

    That one gets the columns ``x_centroid`` and ``y_centroid`` in place of those on the sky.
    `label` is the file that a table in memory came from, for messages.
    """
    table = read_table(source)
    with naming(source if label is None else label):
        try:
            _put_sky_positions(table)
        except NoPositionsError:
            if not (pixels := pixel_columns(table)):
                raise
            x, y = (numbers(table, name, u.pix) for name in pixels)
            require_positions(x + y)
            _put(table, Column(x, "x_centroid", description="Pixel column, from 0"))
            _put(table, Column(y, "y_centroid", description="Pixel row, from 0"))
    return _finished(table)


def require_positions(values: NDArray) -> None:
    """Name the first row whose coordinate in `values` is missing."""
    if (missing := ~np.isfinite(values)).any():
        raise InputError(
            f"data row {np.argmax(missing) + 1} has no position; fill it in or remove the row"
        )


def _put_sky_positions(table: Table) -> None:
    icrs = SkyCoord(row_positions(table).icrs.frame)
    galactic = icrs.galactic
    require_positions(icrs.ra.deg + icrs.dec.deg)
    # What the table said of its frame no longer holds, and must not be obeyed a second time.
    if name := equinox_column(table):
        table.rename_column(name, f"{name}_input")
    if "format_version" not in table.meta:
        table.meta = {card: v for card, v in table.meta.items() if key(str(card)) not in CARDS}
    for name, angle, description in [
        ("ra", icrs.ra, "Right ascension (ICRS)"),
        ("dec", icrs.dec, "Declination (ICRS)"),
        ("glon", galactic.l, "Galactic longitude"),
        ("glat", galactic.b, "Galactic latitude"),
    ]:
        _put(table, Column(angle.deg, name, unit=u.deg, description=description))


def _finished(table: Table) -> QTable:
    if name := name_column(table):
        names = np.array([text.strip() for text in texts(table, name)], str)
        _put(table, Column(names, "name", description="Name of the source"))
    for column in table.itercols():
        # Neither can be part of a Quantity, nor be written without a warning.
        if isinstance(column, Column) and (
            isinstance(column.unit, u.UnrecognizedUnit) or column.dtype.kind not in "iuf"
        ):
            column.unit = None
    return QTable(table, copy=False)


def name_column(table: Table) -> str | None:
    """Return the column that names a table's sources, if there is one."""
    # Aegean's column "source" numbers the components of each island.
    keys = [one for one in NAME_KEYS if one != "source" or not find_column(table, ["island"])]
    named = find_column(table, keys, ["meta.id;meta.main", "id_main"])
    return named or find_column(table, ["at20g"])


def _put(table: Table, column: Column) -> None:
    """Add `column`, in the place of any that FITS could not tell from it."""
    same_name = [name for name in table.colnames if name.lower() == column.name]
    index = table.colnames.index(same_name[0]) if same_name else None
    if same_name and (ucd := (table[same_name[0]].info.meta or {}).get("ucd")):
        column.meta["ucd"] = ucd
    table.remove_columns(same_name)
    table.add_column(column, index=index)


class NoPositionsError(InputError):
    """A table has no columns that give positions on the sky."""


def row_positions(table: Table) -> SkyCoord:
    """Return each row's position, in a frame that is fully stated; NaN where it has none."""
    equatorial = _equatorial(table)
    glon = find_column(table, _GLON, ["pos.galactic.lon"])
    glat = find_column(table, _GLAT, ["pos.galactic.lat"])
    # Beside ra and dec, columns l and b may be anything, such as the axes of an ellipse.
    if glon and glat and (equatorial is None or len(glon) > 1):
        galactic = _coordinates(degrees(table, glon), degrees(table, glat), Galactic())
        if equatorial is None:
            return galactic
        disagree = equatorial.icrs.separation(galactic.icrs).deg > _MOST_DISAGREEMENT
        if 2 * np.sum(disagree) > len(table):
            raise InputError(
                "its equatorial and Galactic positions disagree; if ra is in hours, name the "
                "column 'ra [hours]'; if it is for B1950, name the columns RAB1950 and DEB1950; "
                "or else remove the wrong pair"
            )
    found = equatorial if equatorial is not None else next(_other_positions(table), None)
    if found is None and pixel_columns(table):
        raise NoPositionsError(
            "no positions on the sky, only in pixels; add the columns ra and dec, give photutils "
            "a wcs, or pass the table through measure_fluxes, which places it on the maps"
        )
    if found is None:
        raise NoPositionsError(
            f"no positions among its columns ({', '.join(table.colnames[:12])}); it needs a header "
            "that names ra and dec or glon and glat, one name for each field of a row"
        )
    return found


def pixel_columns(table: Table) -> tuple[str, str] | None:
    """Return the columns of pixel x and y, under any of photutils' names, if there are any."""
    for kind in _PIXEL_KINDS:
        x, y = (find_column(table, [axis + kind]) for axis in "xy")
        if x and y:
            return x, y
    return None


def equinox_column(table: Table) -> str | None:
    """Return the column that gives each row's equinox, as observing lists have one."""
    if name := find_column(table, ["equinox"]):
        return name
    name = find_column(table, ["epoch"])
    # Any other epoch is a date of observation.
    if name and {in_text(cell).year for cell in texts(table, name) if cell} <= {1950, 2000}:
        return name
    return None


def _equatorial(table: Table) -> SkyCoord | None:
    ra, dec, tag = _named_pair(table)
    if not ra and (split := split_columns(table)):
        ra, angles = split[0], join_split(table, split)
    else:
        ra = ra or find_column(table, [], _RA_UCDS)
        dec = dec or find_column(table, [], _DEC_UCDS)
        if not (ra and dec):
            return None
        angles = degrees(table, ra, hours=True), degrees(table, dec)
    own = in_column(table, ra, tag)

    def frame(equinox: str) -> BaseCoordinateFrame:
        def statements() -> Iterator[Statement]:
            # Lazily, so that an ambiguous card does not matter where the column states its frame.
            yield from own
            yield in_cards({"equinox": equinox})
            yield in_cards(table_cards(table))

        stated = resolve_frame(statements(), equatorial=True)
        return ICRS() if stated is None else stated

    column = equinox_column(table)
    if column is None:
        return _coordinates(*angles, frame(""))
    equinoxes, icrs = np.array(texts(table, column), str), np.empty((2, len(table)))
    for equinox in np.unique(equinoxes):
        converted = _coordinates(*angles, frame(equinox)).icrs
        rows = equinoxes == equinox
        icrs[:, rows] = converted.ra.deg[rows], converted.dec.deg[rows]
    return SkyCoord(*icrs, unit="deg")


def _named_pair(table: Table) -> tuple[str | None, str | None, str]:
    """Return the names of right ascension and declination, and the frame's tag in them."""
    ras, decs = (_tagged(table, pattern) for pattern in (_RA, _DEC))
    if not (ras and decs):
        return None, None, ""
    shared = [tag for tag in ras if tag in decs]
    if shared:
        tag = min(shared, key=lambda tag: (tag != "", "2000" not in tag and tag != "icrs"))
        return ras[tag], decs[tag], tag
    (ra_tag, ra), (dec_tag, dec) = next(iter(ras.items())), next(iter(decs.items()))
    years = {in_text(tag).year or 2000 for tag in (ra_tag, dec_tag) if tag}
    if len(years) > 1:
        raise InputError(f"columns {ra!r} and {dec!r} are for different equinoxes")
    return ra, dec, ra_tag or dec_tag


def _tagged(table: Table, pattern: re.Pattern) -> dict[str, str]:
    found: dict[str, str] = {}
    # Of ra and RA, the first is ours. DE- holds only a sign.
    for name in sorted(table.colnames, key=lambda name: name not in ("ra", "dec")):
        if (match := pattern.fullmatch(key(name))) and not name.endswith("-"):
            tag = _SHORT_TAGS.get(match["tag"], match["tag"])
            found.setdefault(re.sub(r"([bj]?\d{4})0?$", r" equinox \1", tag), name)
    return found


def _other_positions(table: Table) -> Iterator[SkyCoord]:
    """Yield the positions in columns of coordinate objects, and in less usual pairs of columns."""
    # photutils lists a peak and the corners of a box too.
    names = sorted(table.colnames, key=lambda name: ("centroid" not in name, "bbox" in name))
    for name in names:
        if isinstance(column := table[name], SkyCoord):
            yield directions(column)
    pairs = [
        (find_column(table, lons), find_column(table, lats), system)
        for lons, lats, system in _OTHER_PAIRS
    ]
    for name in names:
        stem, _, part = name.rpartition(".")
        other = {"ra": "dec", "l": "b"}.get(part.lower())
        if stem and other:
            system = "galactic" if other == "b" else "equatorial"
            pairs.append((name, find_column(table, [key(stem + other)]), system))
    for lon, lat, implied in pairs:
        if lon and lat:
            angles = degrees(table, lon), degrees(table, lat)
            yield _coordinates(*angles, _stated(table, lon, implied))
    for name in names:
        if (written := _written_pairs(table, name)) is not None:
            yield _coordinates(written[0], written[1], _stated(table, name, None))


def directions(column: SkyCoord) -> SkyCoord:
    """Return the directions alone, NaN where they are masked."""
    sphere = column.represent_as("unitspherical")
    lon, lat = (
        np.where(False if mask is None else mask, np.nan, values)
        for values, mask in map(get_data_and_mask, (sphere.lon.deg, sphere.lat.deg))
    )
    return _coordinates(lon, lat, column.frame.replicate_without_data())


def _stated(table: Table, name: str, system: str | None) -> BaseCoordinateFrame:
    said = [Statement(system), *in_column(table, name, name), in_cards(table_cards(table))]
    frame = resolve_frame(said, equatorial=system == "equatorial")
    if frame is None:
        raise NoPositionsError(
            f"it does not state the frame of column {name!r}; in a text file, add a first line "
            "'# frame: icrs' or '# frame: galactic', and in others a COORDSYS card"
        )
    return frame


def _written_pairs(table: Table, name: str) -> NDArray | None:
    """Return the degrees in cells such as ``10.5,-20.0``, as astropy writes a SkyCoord as text."""
    if getattr(table[name], "dtype", np.dtype(float)).kind not in "SU" or not len(table):
        return None
    if table[name].ndim > 1:
        return None
    cells = [cell.split(",") for cell in texts(table, name)]
    if all(len(cell) == 2 and all(map(NUMBER.fullmatch, cell)) for cell in cells):
        return np.array(cells, float).T
    return None


def _coordinates(lon: NDArray, lat: NDArray, frame: BaseCoordinateFrame) -> SkyCoord:
    outside = (np.abs(lon) > 360) | (np.abs(lat) > 90)
    if outside.any():
        row = int(np.argmax(outside))
        raise InputError(
            f"data row {row + 1} is at ({lon[row]:g}, {lat[row]:g}) degrees, which is not on the "
            "sky; check the order and the unit of the columns"
        )
    return SkyCoord(lon * u.deg, lat * u.deg, frame=frame)
