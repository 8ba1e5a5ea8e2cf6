"""What a service's reply says of itself. astroquery misses errors that come with a table."""

import re
from xml.etree import ElementTree

# The whole of NED's message, since "no data" also occurs in those of a broken database.
_NOTHING_FOUND = re.compile(
    r"(GeneralFault: Service could not complete request; )?(there (is|are) )?"
    r"no (objects?|match(es)?|photometr\w+( data| points)?) (was |were )?found"
    r"( within [\w .]*(radius|arcmin))?\.?",
    re.I,
)
_OUR_MISTAKE = re.compile(r"valid|unknown (?!error)|not exist|not found|syntax|UsageFault", re.I)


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
        if (name, value) == ("QUERY_STATUS", "OVERFLOW") or (
            name == "WARNING" and "truncated" in value.lower()
        ):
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
