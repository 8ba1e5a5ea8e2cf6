"""From the catalogues that a user names to their entries."""

import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from astropy.coordinates import SkyCoord
from astropy.table import Table

from ..errors import InputError, option
from ..tables.files import TableLike, naming, read_table
from ..tables.selection import split_selection
from .entries import Catalog, table_catalog
from .ned import query_ned
from .service import Service, ServiceError
from .vizier import PREFIX, PRESETS, query_vizier

SERVICES = ("ned", *PRESETS)


def label_catalogs(
    catalogs: TableLike | Sequence[TableLike], new_against: TableLike | Sequence[TableLike] | None
) -> tuple[dict[str, TableLike], list[str]]:
    """Return each catalogue once under a short label, and the labels that define "new"."""
    named: dict[str, TableLike] = {}
    labels: dict[object, str] = {}
    defining: list[str] = []
    for group in (catalogs, catalogs if new_against is None else new_against):
        defining = []
        items: Sequence[Any] = group if isinstance(group, list | tuple) else [group]
        for item in items:
            identity: object
            if isinstance(item, Table):
                identity, stem = id(item), "table"
            elif service := service_name(item):
                identity, stem = service, service
            else:
                identity, stem = Path(item).resolve(), Path(item).stem
            if identity not in labels:
                labels[identity] = f"{stem}-{len(named) + 1}" if stem in named else stem
                named[labels[identity]] = item
            defining.append(labels[identity])
    if not defining:
        raise InputError(
            f"name a catalogue with {option('catalogs', '--catalog')}: a file, "
            f"or one of {', '.join(SERVICES)}"
        )
    return named, list(dict.fromkeys(defining))


def service_name(item: object) -> str | None:
    """Return the service or VizieR table that `item` names, or None for a local table."""
    if not isinstance(item, str):
        return None
    if item.lower().startswith(PREFIX):
        name = item[len(PREFIX) :]
        # A query to VizieR is a script, in which other characters would be commands.
        if not re.fullmatch(r"\w[\w/+.-]*", name, re.ASCII):
            raise InputError(f"{item!r} is not a VizieR table; write it as vizier:VIII/65/nvss")
        return PREFIX + name
    return item.lower() if item.lower() in SERVICES else None


def load_catalogs(
    named: dict[str, TableLike],
    positions: SkyCoord,
    radius_deg: float,
    **service_options: Any,
) -> Iterator[tuple[str, Catalog]]:
    """Yield the catalogues, local ones first so that a mistake in one costs no query.

    `service_options` are the timeout, retries and cache of a `Service`.
    """
    services = {label: name for label, item in named.items() if (name := service_name(item))}
    for label, item in named.items():
        if label in services:
            continue
        if not isinstance(item, Table) and not split_selection(item)[0].exists():
            raise InputError(
                f"catalogue {item} is not a file, nor one of {', '.join(SERVICES)} or {PREFIX}NAME"
            )
        table = read_table(item)
        with naming(item):
            catalog = table_catalog(table)
            if not catalog.entries:
                raise InputError("it lists no source, so all would seem new; name another")
        yield label, catalog
    # One `Service` for each, so that a pause that it asks for holds for all its tables.
    vizier = Service(**service_options)
    ned = Service(**service_options, error_may_mean_no_match=True)
    for label, name in services.items():
        try:
            if not len(positions):
                yield label, Catalog([])
            elif name == "ned":
                yield label, query_ned(positions, radius_deg, ned)
            else:
                yield label, query_vizier(name, positions, radius_deg, vizier)
        except ServiceError as error:
            yield label, Catalog([], errors=dict.fromkeys(range(len(positions)), str(error)))
