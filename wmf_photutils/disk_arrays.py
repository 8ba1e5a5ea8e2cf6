"""Arrays that live on disk, for maps larger than memory."""

import mmap
from math import prod
from tempfile import TemporaryFile, gettempdir
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

_BLOCK = 2**20


def blank_on_disk(shape: tuple[int, ...], dtype: DTypeLike) -> NDArray:
    """Return an array of NaN in a temporary file, which goes when the array does."""
    block, size = np.full(_BLOCK, np.nan, dtype), prod(shape)
    try:
        with TemporaryFile() as file:
            # Written out now, since a disk that fills under a mapped file kills the process.
            for start in range(0, size, _BLOCK):
                file.write(block[: size - start].data)
            file.flush()
            return np.memmap(file, dtype, "r+", shape=shape)
    except OSError as error:
        raise OSError(
            f"cannot keep a large map in {gettempdir()}: {error.strerror}; make room there, or "
            "set TMPDIR to another folder"
        ) from error


def is_on_disk(array: NDArray | None) -> bool:
    """Return whether an array is a `numpy.memmap`, or a view of one, that `release` can free."""
    return _mapping(array) is not None


def release(*arrays: NDArray | None) -> None:
    """Give back the memory that was used to read or write arrays on disk. No value changes."""
    for mapping in map(_mapping, arrays):
        if mapping is not None and hasattr(mmap, "MADV_DONTNEED"):
            mapping.madvise(mmap.MADV_DONTNEED)


def _mapping(array: Any) -> mmap.mmap | None:
    while isinstance(array, np.ndarray):
        # A copy-on-write map holds changes that its file does not.
        if isinstance(array.base, mmap.mmap) and getattr(array, "mode", "c") != "c":
            return array.base
        array = array.base
    return None
