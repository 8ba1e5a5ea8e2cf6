"""A worker process on a pair of pipes of its own.

It opens no port, never runs the user's script again, and ends when its parent does. The pools of
`multiprocessing` and loky share one result pipe, on which they can wait for ever if a worker is
killed while it writes.
"""

import gc
import os
import pickle
import signal
import subprocess
import sys
import warnings
from collections.abc import Sequence
from contextlib import suppress
from importlib import import_module
from queue import SimpleQueue
from threading import Thread
from typing import IO, Any, NoReturn

import cloudpickle
import psutil
from threadpoolctl import threadpool_limits

_READY = b"wmf worker ready\n"
_PROGRAM = f"import sys; sys.path[:] = sys.argv[2:]; import {__name__} as p; p.main(sys.argv[1])"
_ONE_THREAD = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"], "1")
# Bytes. Batch systems may count a parent's memory again in each fork of it, and beside maps this
# large the start of a new interpreter costs nothing.
_MOST_FORKED = 1e9


class Process:
    """A worker that has imported `modules`, and holds no pipe of its `siblings`."""

    def __init__(self, modules: Sequence[str], siblings: Sequence["Process"]) -> None:
        self._popen: Any = None
        if can_fork():
            self._fork(modules, siblings)
            return
        self._popen = subprocess.Popen(
            [sys.executable, "-P", "-c", _PROGRAM, " ".join(modules), *map(str, sys.path)],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=os.environ | _ONE_THREAD,
            # Ctrl-C is for the parent alone.
            start_new_session=True,
        )
        self._pid, self._jobs, self._replies = (
            self._popen.pid,
            self._popen.stdin,
            self._popen.stdout,
        )

    def _fork(self, modules: Sequence[str], siblings: Sequence["Process"]) -> None:
        for name in modules:
            import_module(name)
        for stream in filter(None, (sys.stdout, sys.stderr)):
            stream.flush()
        (their_jobs, self._jobs), (self._replies, their_replies) = _pipe(), _pipe()
        # Python warns of the idle threads of numerical libraries, which a worker does not use.
        with their_jobs, their_replies, warnings.catch_warnings():
            warnings.simplefilter("ignore", DeprecationWarning)
            self._pid = os.fork()
            if self._pid:
                return
            try:
                os.setsid()
                gc.freeze()
                for process in (self, *siblings):
                    process._close_pipes()
                os.environ.update(_ONE_THREAD)
                threadpool_limits(1)
                _serve(their_jobs, their_replies)
            finally:
                os._exit(1)

    def started(self) -> bool:
        """Wait until the worker can take a job, and return whether it came to that."""
        return any(line.endswith(_READY) for line in self._replies)

    def ask(self, payload: bytes) -> bytes:
        """Return a pickled job's pickled (result, warnings), or nothing if it cannot be loaded.

        Raise `EOFError` if the worker has died.
        """
        try:
            _write(self._jobs, payload)
            return _read(self._replies)
        except (OSError, pickle.UnpicklingError) as error:
            raise EOFError from error

    def kill(self) -> None:
        """End the worker, whatever it is doing."""
        if self._popen is not None:
            self._popen.kill()
            return
        with suppress(ProcessLookupError):
            os.kill(self._pid, signal.SIGKILL)

    def close(self) -> int:
        """Collect a worker that was killed, and return its status: minus the signal, if any."""
        self._close_pipes()
        if self._popen is not None:
            return int(self._popen.wait())
        with suppress(ChildProcessError):
            return os.waitstatus_to_exitcode(os.waitpid(self._pid, 0)[1])
        return 0

    def _close_pipes(self) -> None:
        for pipe in (self._jobs, self._replies):
            with suppress(OSError):
                pipe.close()


def can_fork() -> bool:
    """Return whether a worker may be a copy of this process, which saves two seconds of imports.

    Another thread, as in a notebook, could hold a lock that the copy would wait for in vain.
    """
    alone = sys.platform == "linux" and len(sys._current_frames()) == 1
    return alone and psutil.Process().memory_info().rss < _MOST_FORKED


def main(modules: str) -> None:
    """Be a worker on standard input and output."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    replies = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)
    _serve(sys.stdin.buffer, replies, modules.split())


def _serve(jobs: IO[bytes], replies: IO[bytes], modules: Sequence[str] = ()) -> NoReturn:
    payloads: SimpleQueue[bytes] = SimpleQueue()
    Thread(target=_listen, args=(jobs, payloads), daemon=True).start()
    try:
        for name in modules:
            import_module(name)
        replies.write(_READY)
        replies.flush()
        while True:
            _write(replies, _answer(payloads.get()))
    finally:
        os._exit(1)


def _listen(jobs: IO[bytes], payloads: SimpleQueue[bytes]) -> None:
    """Take in jobs. The pipe closes however the parent ends, and then so does the worker."""
    try:
        while True:
            payloads.put(_read(jobs))
    finally:
        os._exit(1)


def _answer(payload: bytes) -> bytes:
    with suppress(Exception):
        job = pickle.loads(payload)
        with warnings.catch_warnings(record=True, action="default") as caught:
            result = job()
        notes = [(str(one.message), one.category, one.filename, one.lineno) for one in caught or ()]
        return bytes(cloudpickle.dumps((result, notes)))
    return b""


def _pipe() -> tuple[IO[bytes], IO[bytes]]:
    reading, writing = os.pipe()
    return os.fdopen(reading, "rb"), os.fdopen(writing, "wb")


def _write(pipe: IO[bytes], message: bytes) -> None:
    pickle.dump(message, pipe, pickle.HIGHEST_PROTOCOL)
    pipe.flush()


def _read(pipe: IO[bytes]) -> bytes:
    return bytes(pickle.load(pipe))
