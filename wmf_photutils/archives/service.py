"""Asking a service: cached replies, bounded retries, and the errors that a reply reports.

astroquery misses errors that come with a table. Its own cache is switched off, as it would keep an
error page for a week.
"""

import hashlib
import re
import time
import warnings
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from email.utils import mktime_tz, parsedate_tz
from io import BytesIO
from pathlib import Path
from typing import Any, TypeVar
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from astropy.config import get_cache_dir
from astropy.io import votable
from astropy.io.votable.tree import VOTableFile
from astropy.table import Table
from astropy.utils.exceptions import AstropyWarning

from ..atomic import atomic_file

# The whole of NED's message, since "no data" also occurs in those of a broken database.
_NOTHING_FOUND = re.compile(
    r"(GeneralFault: Service could not complete request; )?(there (is|are) )?"
    r"no (objects?|match(es)?|photometr\w+( data| points)?) (was |were )?found"
    r"( within [\w .]*(radius|arcmin))?\.?",
    re.I,
)
_OUR_MISTAKE = re.compile(r"valid|unknown (?!error)|not exist|not found|syntax|UsageFault", re.I)
Parsed = TypeVar("Parsed")

# NED asks for at most one query a second.
PAUSE_SECONDS = 1.0
_LONGEST_WAIT_SECONDS = 120
_KEEP_SECONDS = 7 * 86400
_GIVE_UP_AFTER = 3
# The HTTP statuses under 500 that are worth a retry. From 500 on, all are but 501 and 505.
_TEMPORARY_STATUSES = (408, 425, 429)


class ServiceError(Exception):
    """A service gave no usable answer."""


class PermanentError(ServiceError):
    """Asking again would give the same answer."""


class NothingFoundError(PermanentError):
    """The service's error says that nothing matches, which for NED is an answer."""


def check_reply(content: bytes) -> ElementTree.Element:
    """Return the VOTable in `content`, or raise unless it is whole and reports no error."""
    try:
        root = ElementTree.fromstring(content)
    except ElementTree.ParseError:
        root = None
    if root is None or not root.tag.endswith("VOTABLE"):
        raise ServiceError("its reply is a web page or is cut off, not a table")
    values, complaints = {}, []
    for note in [*root.iterfind(".//{*}INFO"), *root.iterfind(".//{*}PARAM")]:
        name, value = note.get("name", "").upper(), note.get("value", "").strip()
        values[name] = value
        truncated = name == "WARNING" and "truncated" in value.lower()
        if truncated or (name, value) == ("QUERY_STATUS", "OVERFLOW"):
            raise PermanentError("it cut its reply short")
        if (name == "ERROR" and value) or (name, value) == ("QUERY_STATUS", "ERROR"):
            complaints.append(" ".join("".join(note.itertext()).split()) or value)
    if faults := [text for text in complaints if not _NOTHING_FOUND.fullmatch(text)]:
        kind = PermanentError if _OUR_MISTAKE.search(faults[0]) else ServiceError
        raise kind(f"it says: {faults[0]}")
    if complaints:
        raise NothingFoundError(f"it says: {complaints[0]}")
    _check_counts(root, values)
    return root


def _check_counts(root: ElementTree.Element, values: dict[str, str]) -> None:
    """Refuse a shortened reply, which NED marks only by its counts of records."""
    counts = [values.get(name, "") for name in ("RECORDS_AVAILABLE", "RECORDS_RETURNED")]
    if not counts[0].isdigit():
        return
    available = int(counts[0])
    returned = int(counts[1]) if counts[1].isdigit() else available
    if root.find(".//{*}STREAM") is None:
        returned = min(returned, len(root.findall(".//{*}TR")))
    if returned < available:
        raise PermanentError(f"it cut its reply short, at {returned} of {available} rows")


@dataclass(frozen=True)
class Reply:
    """A reply that reports no error. astroquery has no public way to parse one that is stored."""

    content: bytes
    document: Element

    def votable(self) -> VOTableFile:
        """Return the reply as astropy reads it, with invalid cells masked."""
        return votable.parse(BytesIO(self.content), verify="ignore", invalid="mask")

    def table(self) -> Table:
        """Return its first table."""
        return self.votable().get_first_table().to_table(use_names_over_ids=True)


@dataclass
class Service:
    """One run's queries to one service, with their pauses and failures."""

    timeout: float = 60.0
    retries: int = 2
    cache: bool = True
    error_may_mean_no_match: bool = False
    _failures_in_a_row: Counter[str] = field(default_factory=Counter)
    _last_error: dict[str, str] = field(default_factory=dict)
    _next_query: float = 0.0

    def ask(
        self, kind: str, key: str, send: Callable[[], Any], parse: Callable[[Reply], Parsed]
    ) -> Parsed | None:
        """Return the parsed reply to `send`, or None if the service says that nothing matches.

        Each `kind` of query is given up by itself. `key` tells this query from all others.
        """
        path = cache_folder() / f"{hashlib.sha256(key.encode()).hexdigest()}.xml"
        # A missing or damaged copy is fetched again.
        with suppress(OSError, ServiceError):
            if self.cache and time.time() - path.stat().st_mtime < _KEEP_SECONDS:
                return self._understand(path.read_bytes(), parse)
        if self._failures_in_a_row[kind] >= _GIVE_UP_AFTER:
            raise ServiceError(self._last_error[kind])
        for attempt in range(self.retries + 1):
            content = None
            try:
                content = self._send(send, pause=PAUSE_SECONDS * (attempt + 1))
                parsed = self._understand(content, parse)
            except ServiceError as error:
                self._last_error[kind] = " ".join(str(error).split())[:300]
                if not isinstance(error, PermanentError):
                    continue
                if content is not None:  # the service is up, and the next query may do better
                    raise ServiceError(self._last_error[kind]) from None
                break
            self._failures_in_a_row[kind] = 0
            # A cache that cannot be written costs time, but must not cost the answer.
            with suppress(OSError), atomic_file(path, overwrite=True) as scratch:
                scratch.write_bytes(content)
            return parsed
        self._failures_in_a_row[kind] += 1
        raise ServiceError(self._last_error[kind])

    def _send(self, send: Callable[[], Any], *, pause: float) -> bytes:
        from astroquery import cache_conf

        wait = self._next_query - time.monotonic()
        if wait > _LONGEST_WAIT_SECONDS:
            raise PermanentError(f"it asks for a pause of {wait:.0f} s; try again after that")
        time.sleep(max(0, wait))
        try:
            with cache_conf.set_temp("cache_active", False):
                response = send()
            response.raise_for_status()
            return response.content
        except OSError as error:  # which those of requests are
            refusal = getattr(error, "response", None)
            if refusal is None:
                reason = f"no reply in {self.timeout:g} s" if _timed_out(error) else error
                raise ServiceError(reason) from error
            pause = max(pause, _seconds(refusal.headers.get("Retry-After", "")))
            status = refusal.status_code
            lasting = status in (501, 505) or (status < 500 and status not in _TEMPORARY_STATUSES)
            raise (PermanentError if lasting else ServiceError)(error) from error
        finally:
            self._next_query = time.monotonic() + pause

    def _understand(self, content: bytes, parse: Callable[[Reply], Parsed]) -> Parsed | None:
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", AstropyWarning)  # replies bend the VOTable standard
                return parse(Reply(content, check_reply(content)))
        except NothingFoundError:
            if self.error_may_mean_no_match:
                return None
            raise
        except (ValueError, LookupError, TypeError) as error:
            raise PermanentError(f"its reply cannot be used: {error}") from error


def _timed_out(error: BaseException | None) -> bool:
    """Return whether a socket's timeout led to `error`; requests wraps it in several others."""
    if error is None:
        return False
    return isinstance(error, TimeoutError) or _timed_out(error.__cause__ or error.__context__)


def _seconds(retry_after: str) -> float:
    """Return the wait that a ``Retry-After`` header asks for, in seconds or as a date."""
    with suppress(ValueError):
        return float(retry_after)
    date = parsedate_tz(retry_after)
    return mktime_tz(date) - time.time() if date else 0.0


def cache_folder() -> Path:
    """Return the folder of stored replies, inside astropy's cache."""
    return Path(get_cache_dir()) / "wmf_photutils" / "replies"
