"""Running jobs on this machine: in this process, and in worker processes beside it."""

import pickle
import warnings
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import nullcontext, suppress
from functools import partial
from queue import SimpleQueue
from threading import Lock, Thread
from typing import Any

import cloudpickle

from ..errors import TileError, on_command_line, option
from .processes import Process

Job = Callable[[], Any]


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
    queue, feeders = _Queue(numbers, prepare), list[_Feeder]()
    warned: dict[Any, Any] = {}
    try:
        # The run goes on with as many processes as the system allows.
        with suppress(OSError):
            for _ in range(min(processes, len(numbers)) - 1):
                feeders.append(_Feeder(queue, Process(modules, [one.process for one in feeders])))
        for feeder in feeders:
            feeder.start()
        for _ in numbers:
            taken = queue.take() if queue.done.empty() else None
            number, outcome, caught = queue.done.get() if taken is None else (*taken, None)
            for message, category, file, line in caught or ():
                warnings.warn_explicit(message, category, file, line, registry=warned)
            finish(number, attempt(outcome) if caught is None else outcome)
    finally:
        queue.close()
        for feeder in feeders:
            feeder.stop()


class _Queue:
    """The jobs that wait, and what the workers hand back.

    `done` holds (number, result, warnings), or (number, job, None) for a job that was not run.
    """

    def __init__(self, numbers: Sequence[int], prepare: Callable[[int], Job]) -> None:
        self._waiting, self._prepare, self._lock = deque(numbers), prepare, Lock()
        self.done: SimpleQueue[tuple[int, Any, list | None]] = SimpleQueue()

    def take(self) -> tuple[int, Job] | None:
        with self._lock:
            if not self._waiting:
                return None
            number = self._waiting.popleft()
            job = attempt(lambda: self._prepare(number))
        return number, (lambda: job) if isinstance(job, Exception) else job

    def close(self) -> None:
        with self._lock:
            self._waiting.clear()


class _Feeder(Thread):
    """A thread that keeps one worker busy."""

    def __init__(self, queue: _Queue, process: Process) -> None:
        super().__init__(daemon=True)
        self.process, self._queue, self._collected = process, queue, False

    def run(self) -> None:
        usable = self.process.started()
        while usable and (taken := self._queue.take()):
            number, job = taken
            outcome, caught = self._send(job)
            self._queue.done.put((number, outcome, caught))
            usable = caught is not None and not self._collected

    def _send(self, job: Job) -> tuple[Any, list | None]:
        try:
            reply = self.process.ask(cloudpickle.dumps(partial(attempt, job)))
        except EOFError:
            self.process.kill()
            self._collected = True
            return WorkerDied(self.process.close()), []
        except Exception:  # noqa: BLE001
            return job, None
        answer = attempt(lambda: pickle.loads(reply))
        return (job, None) if isinstance(answer, Exception) else answer

    def stop(self) -> None:
        if not self._collected:
            self.process.kill()
        if self.is_alive():
            self.join()
        if not self._collected:
            self.process.close()


class WorkerDied(TileError):
    """A worker process ended, with the given status, while it held a job."""

    def __str__(self) -> str:
        status = self.args[0]
        how = f"signal {-status}" if status < 0 else f"status {status}"
        return f"its worker process died ({how}); if memory ran out, lower {option('workers')}"
