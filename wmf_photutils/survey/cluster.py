"""Running jobs on a Dask cluster, without ever waiting for one that has gone."""

import logging
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from functools import partial
from itertools import islice
from threading import Event
from typing import TYPE_CHECKING, Any

import cloudpickle

from ..errors import InputError, TileError, option
from ..version import __version__
from .workers import Job, attempt

if TYPE_CHECKING:
    from distributed import Client

_CONNECT_SECONDS = 10
_WAIT_FOR_WORKERS_SECONDS = 120
# A batch system may replace a lost worker within this time.
_WAIT_FOR_NEW_WORKERS_SECONDS = 30
_ANSWER_SECONDS = 30
_POLL_SECONDS = 0.5


def run_on_cluster(
    numbers: Sequence[int],
    prepare: Callable[[int], Job],
    finish: Callable[[int, Any], None],
    scheduler: "Client | str",
) -> None:
    """Run a job for each number, and hand `finish` its result or the exception that it raised.

    Only a few more jobs are prepared than can run at once, so their inputs are never all in
    memory. They travel inside their task, which lets Dask redo it if its worker dies.
    """
    from distributed import KilledWorker

    waiting, running, news = iter(numbers), dict[Any, int](), Event()
    with _connected(scheduler) as client:
        remote, patience = _checked_runner(), _WAIT_FOR_WORKERS_SECONDS
        with _scheduler_needed():
            answer = client.sync(
                _ask_scheduler, client, partial(remote, None), callback_timeout=_ANSWER_SECONDS
            )
        _require_same_version("the Dask scheduler", answer[0])
        try:
            for _ in numbers:
                done = None
                while done is None:
                    with _scheduler_needed():
                        room = 2 * _threads(client, patience) - len(running)
                    patience = _WAIT_FOR_NEW_WORKERS_SECONDS
                    for number in islice(waiting, max(room, 0)):
                        payload = cloudpickle.dumps(partial(attempt, prepare(number)))
                        with _scheduler_needed(), warnings.catch_warnings():
                            warnings.filterwarnings("ignore", "Sending large graph")
                            future = client.submit(remote, payload, pure=False)
                        running[future] = number
                        future.add_done_callback(lambda _: news.set())
                    if not any(future.done() for future in running):
                        news.wait(_POLL_SECONDS)
                    news.clear()
                    done = next((future for future in running if future.done()), None)
                with _scheduler_needed():
                    try:
                        version, result = done.result()
                    except KilledWorker:
                        version = __version__
                        result = TileError("every Dask worker that took it died; give them memory")
                _require_same_version("a Dask worker", version)
                finish(running.pop(done), result)
        finally:
            for future in running:
                future.release()


async def _ask_scheduler(client: "Client", question: Job) -> Any:
    return await client.run_on_scheduler(question)


def _checked_runner() -> Callable[[bytes | None], tuple[str | None, Any]]:
    """Return a function that gives its host's version of this package, and a job's result.

    Being local, it is pickled with its code, so it runs where the package is missing. Every job
    goes through it, since workers may join at any time.
    """
    wanted, package = __version__, __name__.partition(".")[0]

    def wmf_tile(payload: bytes | None) -> tuple[str | None, Any]:
        import importlib
        import pickle

        try:
            version = importlib.import_module(package).__version__
        except (ImportError, AttributeError):
            return None, None
        return version, pickle.loads(payload)() if payload and version == wanted else None

    return wmf_tile


def _require_same_version(host: str, version: str | None) -> None:
    if version != __version__:
        has = "lacks wmf_photutils" if version is None else f"has wmf_photutils {version}"
        raise InputError(
            f"{host} {has}; install version {__version__} there and start it again, or leave out "
            f"{option('scheduler')} to run on this machine"
        )


def _threads(client: "Client", patience: float) -> int:
    """Return how many jobs the cluster can run at once, waiting `patience` seconds for any."""
    deadline = time.monotonic() + patience
    while not (count := sum(client.nthreads(callback_timeout=_ANSWER_SECONDS).values())):
        if time.monotonic() > deadline:
            raise TileError(
                f"the Dask scheduler has had no workers for {patience:g} s; start some with "
                "'dask worker'"
            )
        time.sleep(_POLL_SECONDS)
    return int(count)


@contextmanager
def _scheduler_needed() -> Iterator[None]:
    """Turn each way in which Dask shows a lost scheduler into one error."""
    from distributed.client import ClosedClientError

    try:
        yield
    # A client that has lost its scheduler sets that attribute to None.
    except (CancelledError, ClosedClientError, OSError, AttributeError) as error:
        raise ConnectionError("the Dask scheduler was lost; start it again") from error


@contextmanager
def _connected(scheduler: "Client | str") -> Iterator["Client"]:
    """Yield the user's client as it is, or one of our own that logs no tracebacks."""
    from distributed import Client

    if not isinstance(scheduler, str):
        yield scheduler
        return
    log = logging.getLogger("distributed")
    levels = {one: one.level for one in (log, log.getChild("client"))}
    for one in levels:
        one.setLevel(logging.CRITICAL + 1)
    try:
        try:
            client = Client(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError) as error:
            raise InputError(
                f"cannot reach a Dask scheduler at {scheduler} ({error}); check the address, or "
                f"leave out {option('scheduler')} to run on this machine"
            ) from None
        try:
            yield client
        finally:
            with suppress(OSError, CancelledError):
                client.close(timeout=_CONNECT_SECONDS)
    finally:
        for one, level in levels.items():
            one.setLevel(level)
