"""Running jobs on this machine: in this process, and in worker processes beside it.

A worker is a new interpreter on a pair of pipes of its own. So it opens no port, never imports the
user's script, and ends when its parent does. The pools of `multiprocessing` and loky share one
result pipe, on which they can wait for ever if a worker is killed while it writes.
"""

import os
import pickle
import signal
import subprocess
import sys
import warnings
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import nullcontext, suppress
from importlib import import_module
from queue import SimpleQueue
from threading import Event, Lock, Thread
from typing import IO, Any

import cloudpickle

from ..errors import TileError, on_command_line, option

Job = Callable[[], Any]

# A run that is over by then starts no worker.
_START_AFTER_SECONDS = 0.3
_READY = b"wmf worker ready\n"
_PROGRAM = f"import sys; sys.path[:] = sys.argv[2:]; import {__name__} as w; w.serve(sys.argv[1])"
_ONE_THREAD = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"], "1")


def attempt(job: Job) -> Any:
    """Return a job's result, or the exception that it raised."""
    try:
        return job()
    except Exception as error:  # noqa: BLE001
        return error


def worded(job: Job, with_flags: bool) -> Any:
    """Run a job whose messages name flags, or else arguments, as those of its caller do."""
    with on_command_line() if with_flags else nullcontext():
        return job()


def run_here(
    numbers: Sequence[int],
    prepare: Callable[[int], Job],
    finish: Callable[[int, Any], None],
    processes: int,
    modules: Sequence[str] = (),
) -> None:
    """Run the jobs in this process and in ``processes - 1`` others.

    `finish` is called in this thread, with each job's result or the exception that it raised. A
    worker takes jobs only once it has imported the `modules`, so no run waits for one to start. A
    job that cannot be pickled is left to this process.
    """
    queue = _Queue(numbers, prepare)
    workers = [_Worker(queue, modules) for _ in range(min(processes, len(numbers)) - 1)]
    warned: dict[Any, Any] = {}
    try:
        for worker in workers:
            worker.start()
        for _ in numbers:
            taken = queue.take() if queue.done.empty() else None
            number, outcome, caught = queue.done.get() if taken is None else (*taken, None)
            for warning in caught or ():
                warnings.warn_explicit(*warning, registry=warned)
            finish(number, attempt(outcome) if caught is None else outcome)
    finally:
        queue.closed.set()
        for worker in workers:
            worker.stop()


class _Queue:
    """The jobs that wait, and what the workers hand back.

    `done` holds (number, result, warnings), or (number, job, None) for a job that was not run.
    """

    def __init__(self, numbers: Sequence[int], prepare: Callable[[int], Job]) -> None:
        self._waiting, self._prepare, self._lock = deque(numbers), prepare, Lock()
        self.done: SimpleQueue[tuple[int, Any, list | None]] = SimpleQueue()
        self.closed = Event()

    def take(self) -> tuple[int, Job] | None:
        with self._lock:
            if self.closed.is_set() or not self._waiting:
                return None
            number = self._waiting.popleft()
            job = attempt(lambda: self._prepare(number))
        return number, (lambda: job) if isinstance(job, Exception) else job


class _Worker(Thread):
    """A thread that starts one process, and feeds it jobs."""

    def __init__(self, queue: _Queue, modules: Sequence[str]) -> None:
        super().__init__(daemon=True)
        self._queue, self._starting = queue, Lock()
        self._arguments = [" ".join(modules), *map(str, sys.path)]
        self._process: Any = None

    def run(self) -> None:
        self._queue.closed.wait(_START_AFTER_SECONDS)
        with self._starting, suppress(OSError):
            if self._queue.closed.is_set() or not sys.executable:
                return
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-c", _PROGRAM, *self._arguments],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                env=os.environ | _ONE_THREAD,
                # Ctrl-C is for the parent alone.
                start_new_session=True,
            )
        if self._process is None:
            return
        # A job may be left in the pipe of a worker that was killed.
        with suppress(OSError), self._process:
            usable = any(line.endswith(_READY) for line in self._process.stdout)
            while usable and (taken := self._queue.take()):
                number, job = taken
                outcome, caught = self._send(job)
                self._queue.done.put((number, outcome, caught))
                usable = caught is not None and self._process.poll() is None

    def _send(self, job: Job) -> tuple[Any, list | None]:
        payload = attempt(lambda: cloudpickle.dumps(job))
        if isinstance(payload, Exception):
            return job, None
        try:
            _write(self._process.stdin, payload)
            reply = _read(self._process.stdout)
        except (OSError, EOFError, pickle.UnpicklingError, MemoryError):
            self._process.kill()
            return WorkerDied(self._process.wait()), []
        answer = attempt(lambda: pickle.loads(reply))
        return (job, None) if isinstance(answer, Exception) else answer

    def stop(self) -> None:
        with self._starting:
            if self._process is not None:
                self._process.kill()
        if self.is_alive():
            self.join()


class WorkerDied(TileError):
    """A worker process ended, with the given status, while it held a job."""

    def __str__(self) -> str:
        status = self.args[0]
        how = f"signal {-status}" if status < 0 else f"status {status}"
        return f"its worker process died ({how}); if memory ran out, lower {option('workers')}"


def serve(modules: str) -> None:
    """Be a worker: answer the jobs on standard input, until it closes."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    replies = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)
    payloads: SimpleQueue[bytes] = SimpleQueue()
    Thread(target=_listen, args=(payloads,), daemon=True).start()
    for name in modules.split():
        import_module(name)
    with suppress(BrokenPipeError):
        replies.write(_READY)
        replies.flush()
        while True:
            answer = attempt(lambda: _answer(payloads.get()))
            _write(replies, answer if isinstance(answer, bytes) else b"")
    os._exit(0)


def _listen(payloads: SimpleQueue[bytes]) -> None:
    """Take in jobs. The pipe closes however the parent ends, and then so does the worker."""
    try:
        while True:
            payloads.put(_read(sys.stdin.buffer))
    finally:
        os._exit(0)


def _answer(payload: bytes) -> bytes:
    job = pickle.loads(payload)
    with warnings.catch_warnings(record=True, action="default") as caught:
        result = attempt(job)
    notes = [(str(one.message), one.category, one.filename, one.lineno) for one in caught or ()]
    return bytes(cloudpickle.dumps((result, notes)))


def _write(pipe: IO[bytes], message: bytes) -> None:
    pickle.dump(message, pipe, pickle.HIGHEST_PROTOCOL)
    pipe.flush()


def _read(pipe: IO[bytes]) -> bytes:
    return bytes(pickle.load(pipe))
