"""Fourier transforms between real maps and a list of their coefficients."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from ducc0 import fft
from numpy.typing import NDArray

from .threads import side_by_side, usable_threads

# Maps are transformed this many pixels at a time, so that the steps between stay in the cache.
_BATCH = 100_000


class Pixels:
    """Some pixels of a map, which may repeat. Only the rows that hold them are transformed."""

    def __init__(self, shape: tuple[int, int], flat_indices: NDArray) -> None:
        self._shape, self._flat_indices, self.count = shape, flat_indices, len(flat_indices)

    @cached_property
    def blocks(self) -> list[tuple[NDArray, NDArray | slice, NDArray]]:
        """A few rows at a time, which pixels they hold, and where in a flat map of those rows."""
        (ny, nx), step = self._shape, max(_BATCH // self._shape[1], 1)
        rows, columns = np.divmod(self._flat_indices, nx)
        used = np.bincount(rows, minlength=ny) > 0
        block_of, row_in_block = np.divmod(np.cumsum(used)[rows] - 1, step)
        used_rows, indices = np.flatnonzero(used), row_in_block * nx + columns
        blocks = []
        for block, start in enumerate(range(0, len(used_rows), step)):
            held = np.flatnonzero(block_of == block) if len(used_rows) > step else slice(None)
            blocks.append((used_rows[start : start + step], held, indices[held]))
        return blocks


class Transform:
    """The transform of maps of `shape`, at the `rows` and `columns` of the half plane.

    The column 0 holds each coefficient twice, so only its rows of positive wavenumber may be used.
    """

    def __init__(
        self,
        shape: tuple[int, int],
        rows: NDArray,
        columns: NDArray,
        dtype: np.dtype,
        area: int | None = None,
    ) -> None:
        self._shape, self._rows, self._columns = shape, rows, columns
        self._real, self.complex = dtype, np.result_type(dtype, np.complex64)
        self._plane = shape[0], shape[1] // 2 + 1
        self._index = rows * self._plane[1] + columns
        self._width = int(columns.max(initial=0)) + 1
        self._size = shape[0] * shape[1]
        self._gain = self._size // (area or self._size)
        self._batch = max(_BATCH // self._size, 1)
        # Planes are used again, since fresh memory for a large one costs page faults.
        self._spare_planes: list[NDArray] = []

    def finer(self, factor: int) -> "Transform":
        """Return the transform that gives the same maps on pixels `factor` times smaller."""
        if factor == 1:
            return self
        ny, nx = self._shape
        rows = self._rows + (factor - 1) * ny * (self._rows > ny // 2)
        return Transform((factor * ny, factor * nx), rows, self._columns, self._real, ny * nx)

    def gather(self, count: int, write: Callable[[slice, NDArray], object]) -> NDArray:
        """Return the coefficients of `count` maps, whose half planes `write` makes in batches."""
        coefficients = np.empty((count, len(self._index)), self.complex)

        def transform(batch: slice, planes: NDArray) -> None:
            write(batch, planes)
            flat = planes.reshape(len(planes), -1)
            flat.take(self._index, axis=1, out=coefficients[batch], mode="clip")

        self._in_batches(transform, count)
        return coefficients

    def scatter(self, coefficients: NDArray, read: Callable[[slice, NDArray], object]) -> None:
        """Let `read` use up the half planes of `coefficients` (map, coefficient), in batches."""
        positive = (self._shape[0] - 1) // 2

        def transform(batch: slice, planes: NDArray) -> None:
            planes.view(self._real).fill(0)
            for plane, values in zip(planes, coefficients[batch], strict=True):
                plane.reshape(-1)[self._index] = values
            planes[:, : -positive - 1 : -1, 0] = planes[:, 1 : positive + 1, 0].conj()
            read(batch, planes)

        self._in_batches(transform, len(coefficients))

    def of_maps(self, maps: NDArray) -> NDArray:
        """Return the coefficients of maps (..., y, x)."""
        stack = maps.reshape(-1, *self._shape)
        threads = self._threads(len(stack))

        def write(batch: slice, planes: NDArray) -> None:
            images = stack[batch].astype(self._real, copy=False)
            fft.r2c(images, axes=[2], out=planes, nthreads=threads)
            self._along_y(planes, threads, forward=True)

        return self.gather(len(stack), write).reshape(*maps.shape[:-2], -1)

    def to_maps(self, coefficients: NDArray) -> NDArray:
        """Return the maps of `coefficients` (..., coefficient)."""
        stack = coefficients.reshape(-1, len(self._index))
        maps, threads = np.empty((len(stack), *self._shape), self._real), self._threads(len(stack))

        def read(batch: slice, planes: NDArray) -> None:
            self._along_y(planes, threads, forward=False)
            self._back_along_x(planes, threads, maps[batch])

        self.scatter(stack, read)
        if self._gain != 1:
            maps *= self._gain
        return maps.reshape(*coefficients.shape[:-1], *self._shape)

    def of_pixels(self, pixels: Pixels, values: NDArray) -> NDArray:
        """Return the coefficients of maps that are the sums of `values` (map, pixel)."""
        values, threads = values.astype(self._real), self._threads(len(values))

        def write(batch: slice, planes: NDArray) -> None:
            planes.view(self._real).fill(0)
            for rows, held, indices in pixels.blocks:
                images = np.zeros((len(planes), len(rows), self._shape[1]), self._real)
                for image, part in zip(images, values[batch, held], strict=True):
                    np.add.at(image.reshape(-1), indices, part)
                planes[:, rows] = fft.r2c(images, axes=[2])
            self._along_y(planes, threads, forward=True)

        return self.gather(len(values), write)

    def to_pixels(self, pixels: Pixels, coefficients: NDArray) -> NDArray:
        """Return the values (map, pixel) of the maps of `coefficients`."""
        values = np.empty((len(coefficients), pixels.count), self._real)
        threads = self._threads(len(values))

        def read(batch: slice, planes: NDArray) -> None:
            self._along_y(planes, threads, forward=False)
            for rows, held, indices in pixels.blocks:
                images = self._back_along_x(planes.take(rows, axis=1), 1)
                values[batch, held] = images.reshape(len(images), -1).take(indices, axis=1)

        self.scatter(coefficients, read)
        return values

    def _threads(self, count: int) -> int:
        """Return the threads within a transform. Several maps have a thread each instead."""
        return usable_threads(self._size) if count == 1 else 1

    def _in_batches(self, transform: Callable[[slice, NDArray], None], count: int) -> None:
        """Call `transform` for each batch of `count` maps, with half planes to work in."""

        def with_planes(start: int) -> None:
            try:
                planes = self._spare_planes.pop()
            except IndexError:
                planes = np.empty((self._batch, *self._plane), self.complex)
            transform(slice(start, start + self._batch), planes[: count - start])
            self._spare_planes.append(planes)

        side_by_side(with_planes, range(0, count, self._batch), count * self._size)

    def _along_y(self, planes: NDArray, threads: int, *, forward: bool) -> None:
        used, norm = planes[:, :, : self._width], 0 if forward else 2
        fft.c2c(used, axes=[1], forward=forward, inorm=norm, out=used, nthreads=threads)

    def _back_along_x(self, planes: NDArray, threads: int, out: NDArray | None = None) -> NDArray:
        length = self._shape[1]
        return fft.c2r(
            planes, axes=[2], lastsize=length, forward=False, inorm=2, out=out, nthreads=threads
        )
