"""A console that cannot make a command fail, and that shows warnings as plain lines."""

import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout, suppress
from typing import Any, TextIO


def say(kind: str, *parts: object) -> None:
    """Print ``wmf: <kind>: ...`` as one line on standard error."""
    print(f"wmf: {kind}:", *". ".join(map(str, parts)).split(), file=sys.stderr)


class _Forgiving:
    """A stream that escapes the characters it lacks, and drops what nobody reads any more."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def write(self, text: str) -> int:
        encoding = getattr(self._stream, "encoding", None) or "utf-8"
        with self._unless_closed():
            self._stream.write(text.encode(encoding, "backslashreplace").decode(encoding))
        return len(text)

    def flush(self) -> None:
        with self._unless_closed():
            self._stream.flush()

    @contextmanager
    def _unless_closed(self) -> Iterator[None]:
        try:
            yield
        except BrokenPipeError:
            # Python would fail again on what is left in the buffer, as it exits.
            with suppress(OSError), open(os.devnull, "w") as nowhere:  # noqa: PTH123
                os.dup2(nowhere.fileno(), self._stream.fileno())


@contextmanager
def forgiving_streams() -> Iterator[None]:
    """Let the command finish its work, whatever becomes of what it prints."""
    out, err = (stream and _Forgiving(stream) for stream in (sys.stdout, sys.stderr))
    with redirect_stdout(out), redirect_stderr(err):
        try:
            yield
        finally:
            if out:
                out.flush()


@contextmanager
def plain_warnings() -> Iterator[None]:
    """Show each distinct warning once, as ``wmf: warning: ...``."""
    from astropy.logger import conf

    shown: set[str] = set()

    def show(message: Warning | str, *_: Any, **__: Any) -> None:
        if str(message) not in shown:
            shown.add(str(message))
            say("warning", message)

    original, warnings.showwarning = warnings.showwarning, show
    try:
        # Otherwise astroquery, as it is imported, takes the warnings for its logger.
        with conf.set_temp("log_warnings", False):
            yield
    finally:
        warnings.showwarning = original
