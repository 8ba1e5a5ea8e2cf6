"""Small runs, and the processes around them, for the tests of surveys."""

import os
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path

import numpy as np

import wmf_photutils as wmf

ENVIRONMENT = os.environ | {"PYTHONPATH": str(Path(wmf.__file__).parents[1])}


def wait_for(condition):
    deadline = time.monotonic() + 200
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


@contextmanager
def python(*arguments, **options):
    options = {"env": ENVIRONMENT, "text": True, "stderr": subprocess.PIPE, **options}
    with subprocess.Popen([sys.executable, "-P", *map(str, arguments)], **options) as process:
        try:
            yield process
        finally:
            process.kill()


def shared_with_a_worker(function, marker):
    """Return `function`, made to wait in this process until a worker has run it."""
    parent = os.getpid()

    def shared(*arguments):
        if os.getpid() != parent:
            marker.touch()
        deadline = time.monotonic() + 200
        while not marker.exists():
            assert time.monotonic() < deadline
            time.sleep(0.01)
        return function(*arguments)

    # As a script's functions are, it is pickled with its code.
    shared.__module__ = "__main__"
    return shared


def assert_same_survey(one, other):
    assert len(one.sources) > 0
    for name in one.sources.colnames:
        np.testing.assert_array_equal(one.sources[name], other.sources[name])
    np.testing.assert_array_equal(one.snr, other.snr)
    np.testing.assert_array_equal(one.flux_limit, other.flux_limit)
