"""Refusing at once a request that memory cannot hold."""

import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from .errors import InputError

_CGROUP_ROOT = Path("/sys/fs/cgroup")
_OWN_CGROUPS = Path("/proc/self/cgroup")


def require_memory(n_bytes: float, what: str, remedy: str) -> None:
    """Raise `InputError` if this process cannot have `n_bytes` more than it holds now.

    The message is "<what> needs about 9.7 GB of memory, and only 2.1 GB can be had; <remedy>".
    """
    room = memory_room()
    if n_bytes > room:
        raise InputError(
            f"{what} needs about {in_bytes(n_bytes)} of memory, and only {in_bytes(room)} can be "
            f"had; {remedy}"
        )


def memory_room() -> int:
    """Return the most bytes that this process could still take.

    What other programs hold is not counted, so that a request is not refused only now and then.
    """
    import psutil

    used = psutil.Process().memory_info()
    # Pages of mapped files are resident too, but the system can drop them.
    private = used.rss - getattr(used, "shared", 0)
    rooms = [limit - private for limit in (psutil.virtual_memory().total, *_cgroup_limits())]
    if sys.platform == "linux":
        import resource

        for kind, taken in ((resource.RLIMIT_AS, used.vms), (resource.RLIMIT_DATA, used.data)):
            limit = resource.getrlimit(kind)[0]
            if limit != resource.RLIM_INFINITY:
                rooms.append(limit - taken)
    return max(int(min(rooms)), 0)


def in_bytes(n_bytes: float) -> str:
    """Return a size as people write it, such as "2.1 GB"."""
    return f"{n_bytes / 1e9:,.1f} GB" if n_bytes >= 1e9 else f"{n_bytes / 1e6:.0f} MB"


def _cgroup_limits() -> Iterator[int]:
    """Yield the limits that a container or a batch system sets on our group and its parents."""
    try:
        lines = _OWN_CGROUPS.read_text().splitlines()
    except OSError:
        return
    for line in lines:
        _, controllers, name = line.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        # Version 2 of cgroups names no controller.
        file = "memory.limit_in_bytes" if controllers else "memory.max"
        group = Path(name.lstrip("/"))
        for folder in (group, *group.parents):
            with suppress(OSError, ValueError):
                yield int((_CGROUP_ROOT / controllers / folder / file).read_text())
