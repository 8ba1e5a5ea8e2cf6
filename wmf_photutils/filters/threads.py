"""Threads: for the maps of a large field side by side, and never for linear algebra."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import TypeVar

from ducc0.misc import thread_pool_size
from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Result = TypeVar("Result")

# Values in all the maps. Fewer are done before threads have started.
_WORTH_THREADS = 2_000_000


def usable_threads(size: int) -> int:
    """Return the number of threads for `size` values. ``OMP_NUM_THREADS`` limits it."""
    return thread_pool_size() if size > _WORTH_THREADS else 1


def side_by_side(work: Callable[[Item], Result], items: Sequence[Item], size: int) -> list[Result]:
    """Return the `work` on each item, done in threads if `size` values are worth it."""
    threads = usable_threads(size)
    if min(threads, len(items)) < 2:
        return [work(item) for item in items]
    # Three items share two cores evenly only if each has a thread.
    with ThreadPoolExecutor(len(items) if len(items) < 2 * threads else threads) as pool:
        return list(pool.map(work, items))


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Run without BLAS's threads, which slow small matrices down and change their last digits."""
    with _pools().limit(limits=1):
        yield


@cache
def _pools() -> ThreadpoolController:
    """Return the libraries' thread pools, which take milliseconds to find."""
    return ThreadpoolController()
