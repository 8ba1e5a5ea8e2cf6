"""Points at sub-pixel positions, and their derivatives: a non-uniform Fourier transform.

Each point is a small stamp, whose smoothing is divided out in Fourier space. The stamp's values
are the least-squares interpolator of Fessler & Sutton (2003, IEEE Trans. Signal Process. 51, 560).
Libraries would need one transform for each derivative; here all of them share one.
"""

from functools import cache, lru_cache

import numpy as np
from numpy.typing import NDArray

from .grid import USABLE, Grid
from .transform import Pixels

#: A point's terms: itself; ∂X and ∂Y, its shifts along the sky's axes; (∂X² + ∂Y²)/2, a unit
#: growth in variance; and (∂X² − ∂Y²)/2 and ∂X∂Y, its two elongations.
N_TERMS = 6
SHIFTS, SHAPES = slice(1, 3), slice(3, 6)
#: The side of a stamp in pixels: for a source and its terms, and for their overlaps, which take
#: fourth derivatives. A source is then drawn to a few parts in 10⁴.
TAPS, OVERLAP_TAPS = 8, 12
_NODES = USABLE * np.pi * np.sin(np.linspace(0.005, np.pi / 2, 20))


def smoothing(q: NDArray, taps: int) -> NDArray:
    """Return the transform of the Kaiser–Bessel kernel, which suits stamps best, with 1 at 0."""
    edge = taps / 2 * (2 - USABLE) * np.pi
    root = np.sqrt(edge**2 - (taps / 2 * q.astype(float)) ** 2)
    return np.sinh(root) / root * (edge / np.sinh(edge))


def sharpening(grid: Grid, taps: int = TAPS) -> NDArray:
    """Return the factor on each Fourier coefficient that undoes the stamps' smoothing."""
    return grid.outer(1 / smoothing(grid.qy, taps), 1 / smoothing(grid.qx, taps))


def _offsets(taps: int) -> NDArray:
    return np.arange(taps) - (taps // 2 - 1)


@cache
def _tap_matrix(n_orders: int, taps: int) -> NDArray:
    """Return what turns cos and sin of the nodes times a fraction of a pixel into taps."""
    # Wide beams need their derivatives at low wavenumbers, where those are small.
    weight = 1 / (_NODES + 0.1) ** 3
    waves = np.exp(-1j * np.outer(_NODES, _offsets(taps)))
    stamp = waves * (weight / smoothing(_NODES, taps))[:, None]
    inverse = np.linalg.pinv(np.vstack([stamp.real, stamp.imag]))
    solver = inverse[:, : len(_NODES)] - 1j * inverse[:, len(_NODES) :]
    derivatives = (-1j * _NODES) ** np.arange(n_orders)[:, None] * weight
    product = (derivatives[:, None, :] * solver).reshape(-1, len(_NODES))
    return np.vstack([product.real.T, product.imag.T])


@lru_cache(maxsize=8)
def _polynomials(metric: tuple[float, ...]) -> NDArray:
    along_x, along_y = np.linalg.inv(np.reshape(metric, (2, 2))).T
    terms = np.zeros((N_TERMS, 3, 3))
    terms[0, 0, 0] = 1
    for term, axis in zip(terms[SHIFTS], (along_x, along_y), strict=True):
        term[0, 1], term[1, 0] = axis
    xx, yy, xy = np.outer(along_x, along_x), np.outer(along_y, along_y), np.outer(along_x, along_y)
    for term, form in zip(terms[SHAPES], ((xx + yy) / 2, (xx - yy) / 2, xy), strict=True):
        term[0, 2], term[1, 1], term[2, 0] = form[0, 0], form[0, 1] + form[1, 0], form[1, 1]
    return terms


def term_polynomials(metric: NDArray) -> NDArray:
    """Return the terms as sums of derivatives along the pixel axes: (term, order y, order x)."""
    return _polynomials(tuple(metric.flat))


class Stamps:
    """The stamps of points at `positions` (x, y), with derivatives below order `n_orders`."""

    def __init__(
        self, shape: tuple[int, int], positions: NDArray, n_orders: int = 3, taps: int = TAPS
    ) -> None:
        whole = np.floor(positions)
        phase = (positions - whole)[:, :, None] * _NODES
        waves = np.concatenate([np.cos(phase), np.sin(phase)], axis=2)
        values = waves.reshape(-1, 2 * len(_NODES)) @ _tap_matrix(n_orders, taps)
        self._x, self._y = values.reshape(-1, 2, n_orders, taps).swapaxes(0, 1)
        columns, rows = (whole.astype(int)[:, :, None] + _offsets(taps)).swapaxes(0, 1)
        #: The flat index of each pixel, (point, y, x).
        self.pixels = (rows % shape[0] * shape[1])[:, :, None] + (columns % shape[1])[:, None, :]

    def draw(self, derivatives: NDArray) -> NDArray:
        """Return values (point, map, y, x), given each derivative's size (point, map, y, x)."""
        return self._y.swapaxes(1, 2)[:, None] @ derivatives @ self._x[:, None]

    def read(self, values: NDArray) -> NDArray:
        """Return the derivatives (point, y, x, map) of sharpened values (point, y, x, map)."""
        (n_points, n_orders, taps), n_maps = self._x.shape, values.shape[-1]
        patches = values.reshape(n_points, taps, taps * n_maps)
        columns = (self._y @ patches).reshape(n_points, n_orders, taps, n_maps)
        return self._x[:, None] @ columns


@lru_cache(maxsize=2)
def _stamps_at(shape: tuple[int, int], positions: bytes) -> tuple[Stamps, Pixels]:
    """Return stamps and their pixels. A fit draws and reads the same points again and again."""
    stamps = Stamps(shape, np.frombuffer(positions).reshape(-1, 2))
    return stamps, Pixels(shape, stamps.pixels.ravel())


def draw_points(grid: Grid, positions: NDArray, terms: NDArray) -> NDArray:
    """Return the modes, still to be sharpened, of points with `terms` (point, map, term)."""
    polynomials = term_polynomials(grid.metric).reshape(N_TERMS, 9)
    derivatives = (terms @ polynomials).reshape(*terms.shape[:2], 3, 3)
    stamps, pixels = _stamps_at(grid.shape, positions.astype(float).tobytes())
    values = stamps.draw(derivatives).swapaxes(0, 1).reshape(terms.shape[1], -1)
    return grid.forward_from(pixels, values)


def read_points(grid: Grid, positions: NDArray, sharpened: NDArray) -> NDArray:
    """Return the overlap (point, map, term) of maps or of modes: the adjoint of `draw_points`."""
    stamps, pixels = _stamps_at(grid.shape, positions.astype(float).tobytes())
    n_maps = len(sharpened)
    if sharpened.ndim == 3:
        values = sharpened.reshape(n_maps, -1).take(stamps.pixels.ravel(), axis=1)
    else:
        values = grid.inverse_at(pixels, sharpened)
    derivatives = stamps.read(values.T).reshape(len(positions), 9, n_maps)
    return derivatives.swapaxes(1, 2) @ term_polynomials(grid.metric).reshape(N_TERMS, 9).T
