"""Maps that vary slowly, kept on square cells of several pixels."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray


class Cells:
    """The cells, `side` pixels wide, that cover maps of `pixels` (ny, nx)."""

    def __init__(self, pixels: tuple[int, ...], side: int) -> None:
        self.pixels, self.side = pixels, side
        self.shape = -(-pixels[0] // side), -(-pixels[1] // side)

    def sums(self, image: NDArray, caps: NDArray | None = None) -> NDArray:
        """Return the sum of an image in each cell, with its values capped at the cell's `caps`."""
        side, width = self.side, self.pixels[1]
        rows = np.zeros((self.shape[0], self.shape[1] * side), image.dtype)
        limits = None if caps is None else np.repeat(caps.astype(image.dtype), side, axis=1)
        for offset in range(side):
            part = image[offset::side]
            if limits is not None:
                part = np.minimum(part, limits[: len(part), :width])
            rows[: len(part), :width] += part
        return (
            (rows.reshape(-1, side) @ np.ones(side, image.dtype)).reshape(self.shape).astype(float)
        )

    def count(self, positions: NDArray, weights: NDArray | None = None) -> NDArray:
        """Return how many of the positions (x, y) lie in each cell."""
        columns, rows = (np.rint(positions).astype(int) % self.pixels[::-1] // self.side).T
        cells = rows * self.shape[1] + columns
        return np.bincount(cells, weights, minlength=self.shape[0] * self.shape[1]).reshape(
            self.shape
        )

    def centres(self) -> tuple[NDArray, NDArray]:
        """Return the pixel positions of the cells' rows, and of their columns."""
        rows, columns = ((np.arange(n) + 0.5) * self.side - 0.5 for n in self.shape)
        return rows, columns


@dataclass(frozen=True)
class SmoothMap:
    """Values (..., row, column) at the centres of cells that are `side` pixels wide."""

    values: NDArray
    side: int = 1

    def at(self, positions: NDArray) -> NDArray:
        """Return the values at pixel positions (x, y), which become the last axis."""
        x, dx, next_x = self._neighbours(positions[:, 0], -1)
        y, dy, next_y = self._neighbours(positions[:, 1], -2)
        values = self.values
        rows = [
            values[..., row, x] * (1 - dx) + values[..., row, next_x] * dx for row in (y, next_y)
        ]
        return rows[0] * (1 - dy) + rows[1] * dy

    def across(self, rows: NDArray, columns: NDArray) -> NDArray:
        """Return the values on the lattice of pixel positions `rows` × `columns`."""
        x, dx, next_x = self._neighbours(columns, -1)
        y, dy, next_y = self._neighbours(rows, -2)
        values = self.values
        dx, dy = dx.astype(values.dtype), dy.astype(values.dtype)[:, None]
        wide = values.take(x, axis=-1) * (1 - dx) + values.take(next_x, axis=-1) * dx
        return wide.take(y, axis=-2) * (1 - dy) + wide.take(next_y, axis=-2) * dy

    def in_steps(self, shape: tuple[int, ...]) -> NDArray:
        """Return the value of each pixel's own cell, for an image of `shape`."""
        side = self.side
        wide = np.repeat(self.values.astype(np.float32), side, axis=-1)[..., : shape[1]]
        return np.repeat(wide, side, axis=-2)[..., : shape[0], :]

    def _neighbours(self, pixels: NDArray, axis: int) -> tuple[NDArray, NDArray, NDArray]:
        last = self.values.shape[axis] - 1
        index = np.minimum(np.maximum((pixels + 0.5) / self.side - 0.5, 0), last)
        below = index.astype(int)
        return below, index - below, np.minimum(below + 1, last)
