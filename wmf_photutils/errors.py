"""The errors that the command line reports in one line."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Literal

_ON_COMMAND_LINE = ContextVar("on_command_line", default=False)


class InputError(ValueError):
    """An input or setting cannot be used. The message names the cause and the remedy.

    Examples
    --------
    >>> import wmf_photutils as wmf
    >>> try:
    ...     wmf.detection_threshold(2)
    ... except wmf.InputError as error:
    ...     print(error)
    p_fa must lie between 0 and 1, both excluded; got 2.0
    """


class BeamWarning(UserWarning):
    """The maps contradict their stated beam, or have been filtered.

    Examples
    --------
    >>> import warnings
    >>> import wmf_photutils as wmf
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", wmf.BeamWarning)  # stop if a beam looks wrong
    ...     detection = wmf.WMFStarFinder().detect(wmf.simulate_field(seed=0, shape=128))
    """


class TileError(RuntimeError):
    """Some tiles of a survey could not be searched. The finished ones are in its checkpoint.

    Examples
    --------
    >>> import wmf_photutils as wmf
    >>> try:
    ...     survey = wmf.search_sky(wmf.simulate_field(seed=0, shape=128), wmf.WMFStarFinder())
    ... except wmf.TileError as error:
    ...     print(f"Mend this, and search again: {error}")
    """


@contextmanager
def blaming(label: object) -> Iterator[None]:
    """Put the name of a file, map or table in front of any `InputError`, keeping its class."""
    try:
        yield
    except InputError as error:
        raise type(error)(f"{label}: {error}") from None


def is_on_command_line() -> bool:
    """Return whether messages name flags instead of Python arguments."""
    return _ON_COMMAND_LINE.get()


def as_written(in_python: str, on_command_line: str) -> str:
    """Return whichever of two spellings suits the way in which the user called us."""
    return on_command_line if is_on_command_line() else in_python


def option(name: str, flag: str | None = None) -> str:
    """Return an argument as the user would write it: ``name=``, or its flag under ``wmf``."""
    return as_written(f"{name}=", flag or "--" + name.replace("_", "-"))


def option_set_to(name: str, value: str | Literal[True]) -> str:
    """Return an argument with its value: ``frame="icrs"`` or ``--frame icrs``."""
    if value is True:
        return as_written(f"{name}=True", option(name))
    return as_written(f'{name}="{value}"', f"{option(name)} {value}")


@contextmanager
def on_command_line() -> Iterator[None]:
    """Make messages name flags instead of Python arguments."""
    token = _ON_COMMAND_LINE.set(True)
    try:
        yield
    finally:
        _ON_COMMAND_LINE.reset(token)
