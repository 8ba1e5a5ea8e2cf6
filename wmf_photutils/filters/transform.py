"""Fourier transforms between real maps and a list of their coefficients."""

from collections.abc import Iterator

import numpy as np
from ducc0 import fft
from numpy.typing import NDArray

# Pixels. A survey's tiles are smaller, and are themselves the parallel work.
_WORTH_THREADS = 500**2
# Maps are transformed this many pixels at a time, so that the steps between stay in the cache.
_BATCH = 100_000


class Pixels:
    """Some pixels of a map, which may repeat. Only the rows that hold them are transformed.

    Attributes
    ----------
    rows
        Those rows.
    places
        Where each pixel lies in a flattened map of those rows alone.
    """

    def __init__(self, shape: tuple[int, int], flat_indices: NDArray) -> None:
        rows, columns = np.divmod(flat_indices, shape[1])
        used = np.bincount(rows, minlength=shape[0]) > 0
        self.rows = np.flatnonzero(used)
        self.places = (np.cumsum(used) - 1)[rows] * shape[1] + columns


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
        size = shape[0] * shape[1]
        self._gain = size // (area or size)
        self._batch = max(_BATCH // size, 1)
        self._threads = 0 if size > _WORTH_THREADS else 1

    def finer(self, factor: int) -> "Transform":
        """Return the transform that gives the same maps on pixels `factor` times smaller."""
        if factor == 1:
            return self
        ny, nx = self._shape
        rows = self._rows + (factor - 1) * ny * (self._rows > ny // 2)
        return Transform((factor * ny, factor * nx), rows, self._columns, self._real, ny * nx)

    def of_maps(self, maps: NDArray) -> NDArray:
        """Return the coefficients of maps (..., y, x)."""
        stack = maps.reshape(-1, *self._shape)
        coefficients = np.empty((len(stack), len(self._index)), self.complex)
        for batch, plane in self._planes(len(stack)):
            self._along_x(stack[batch].astype(self._real, copy=False), plane)
            self._gather(plane, coefficients[batch])
        return coefficients.reshape(*maps.shape[:-2], -1)

    def of_pixels(self, pixels: Pixels, values: NDArray) -> NDArray:
        """Return the coefficients of maps that are the sums of `values` (map, pixel)."""
        coefficients = np.empty((len(values), len(self._index)), self.complex)
        values = values.astype(self._real, copy=False)
        rows = self._rows_of(pixels)
        for batch, plane in self._planes(len(values)):
            images = rows[: len(plane)]
            images[:] = 0
            for image, part in zip(images, values[batch], strict=True):
                np.add.at(image.reshape(-1), pixels.places, part)
            if len(pixels.rows) == self._shape[0]:
                self._along_x(images, plane)
            else:
                plane[:] = 0
                plane[:, pixels.rows] = self._along_x(images)
            self._gather(plane, coefficients[batch])
        return coefficients

    def to_maps(self, coefficients: NDArray) -> NDArray:
        """Return the maps of `coefficients` (..., coefficient)."""
        stack = coefficients.reshape(-1, len(self._index))
        maps = np.empty((len(stack), *self._shape), self._real)
        for batch, plane in self._planes(len(stack)):
            self._scatter(stack[batch], plane)
            self._back_along_x(plane, maps[batch])
        if self._gain != 1:
            maps *= self._gain
        return maps.reshape(*coefficients.shape[:-1], *self._shape)

    def to_pixels(self, pixels: Pixels, coefficients: NDArray) -> NDArray:
        """Return the values (map, pixel) of the maps of `coefficients`."""
        values = np.empty((len(coefficients), len(pixels.places)), self._real)
        rows = self._rows_of(pixels)
        for batch, plane in self._planes(len(coefficients)):
            self._scatter(coefficients[batch], plane)
            images = rows[: len(plane)]
            whole = len(pixels.rows) == self._shape[0]
            self._back_along_x(plane if whole else plane[:, pixels.rows], images)
            values[batch] = images.reshape(len(images), -1).take(pixels.places, axis=1)
        return values

    def _rows_of(self, pixels: Pixels) -> NDArray:
        return np.empty((self._batch, len(pixels.rows), self._shape[1]), self._real)

    def _planes(self, count: int) -> Iterator[tuple[slice, NDArray]]:
        """Yield each batch of `count` maps, with room for its half planes."""
        room = np.empty((min(self._batch, count), *self._plane), self.complex)
        for start in range(0, count, self._batch):
            yield slice(start, start + self._batch), room[: count - start]

    def _along_x(self, images: NDArray, out: NDArray | None = None) -> NDArray:
        return fft.r2c(images, axes=[2], out=out, nthreads=self._threads)

    def _back_along_x(self, plane: NDArray, out: NDArray) -> None:
        length, threads = self._shape[1], self._threads
        fft.c2r(plane, axes=[2], lastsize=length, forward=False, inorm=2, out=out, nthreads=threads)

    def _gather(self, plane: NDArray, out: NDArray) -> None:
        """Finish a transform along y, and take the coefficients from it."""
        used = plane[:, :, : self._width]
        fft.c2c(used, axes=[1], out=used, nthreads=self._threads)
        plane.reshape(len(plane), -1).take(self._index, axis=1, out=out, mode="clip")

    def _scatter(self, coefficients: NDArray, plane: NDArray) -> None:
        """Put coefficients in their places, and transform them back along y."""
        plane[:] = 0
        for one, values in zip(plane, coefficients, strict=True):
            one.reshape(-1)[self._index] = values
        positive = (self._shape[0] - 1) // 2
        plane[:, : -positive - 1 : -1, 0] = plane[:, 1 : positive + 1, 0].conj()
        used = plane[:, :, : self._width]
        fft.c2c(used, axes=[1], forward=False, inorm=2, out=used, nthreads=self._threads)
