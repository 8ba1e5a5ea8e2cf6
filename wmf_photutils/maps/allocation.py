"""Room for the pixels of a stack, in memory or on disk."""

from collections.abc import Sequence
from functools import partial
from math import prod

import numpy as np
from numpy.typing import NDArray

from ..disk_arrays import blank_on_disk
from ..memory import require_memory
from ..readers.layers import Layer

# Flat maps from files that are larger than this wait on disk, where tiles are read from them.
_MOST_BYTES_IN_MEMORY = 2**29


def allocate(layers: Sequence[Layer], shape: tuple[int, ...]) -> tuple[NDArray, NDArray | None]:
    """Return room for the layers on a grid of `shape`, and for their variances if any has one."""
    dtype = np.result_type(np.float32, *(layer.dtype for layer in layers))
    has_noise = any(layer.noise for layer in layers)
    n_bytes = len(layers) * prod(shape) * dtype.itemsize * (1 + has_noise)
    from_files = all(layer.path for layer in layers)
    if len(shape) == 2 and from_files and n_bytes > _MOST_BYTES_IN_MEMORY:
        blank = partial(blank_on_disk, (len(layers), *shape), dtype)
        return blank(), blank() if has_noise else None
    require_memory(n_bytes, "holding the maps", "give fewer bands, or smaller or coarser maps")
    data = np.empty((len(layers), *shape), dtype)
    return data, np.empty_like(data) if has_noise else None
