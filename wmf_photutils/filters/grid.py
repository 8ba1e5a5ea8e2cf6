"""The periodic grid on which filters work, and its Fourier modes in order of wavenumber."""

from collections.abc import Callable, Iterator

import numpy as np
from numpy.typing import DTypeLike, NDArray
from scipy import fft

from .transform import Pixels, Transform

#: The fraction of the Nyquist frequency that is used. Beyond it a sub-pixel shift is ill defined.
USABLE = 0.9
# So many values, and a few copies of them, stay in the cache from one step to the next.
_BLOCK = 100_000


def quick_length(least: int) -> int:
    """Return the next length that transforms quickly: an even one, with 7 and 11 once at most."""
    length = fft.next_fast_len(least)
    while length % 2 or not length % 49 or not length % 121:
        length = fft.next_fast_len(length + 1)
    return length


class NoModesError(ValueError):
    """No mode of a grid has weight and lies below the highest wavenumber."""


class Grid:
    """A periodic grid of pixels of unit area.

    The *modes* of a map are a flat array of real numbers: the real and the imaginary part of each
    Fourier coefficient of the half plane, up to `k_max`. They are sorted by wavenumber, and cut
    into *rings* of equal length, so that a matrix for each ring is one batched product.

    Parameters
    ----------
    shape
        (ny, nx).
    metric
        Turns a step (dx, dy) in pixels into an offset on the sky. Its determinant is ±1.
    k_max
        The highest wavenumber to keep, in radians per pixel.
    dtype
        Precision of the transforms.
    keep_mean
        Whether the mode k = 0 counts. A real map's zero level is arbitrary.
    weigh
        Gives the weight, from 0 to 1, that the modes at kx and ky may have. Those with none are
        left out, so that whatever the maps hold there is ignored.
    """

    def __init__(
        self,
        shape: tuple[int, int],
        metric: NDArray | None = None,
        k_max: float = np.inf,
        *,
        dtype: DTypeLike = np.float64,
        keep_mean: bool = False,
        weigh: Callable[[NDArray, NDArray], NDArray] | None = None,
    ) -> None:
        self.shape, self.size = shape, shape[0] * shape[1]
        self.metric = np.eye(2) if metric is None else metric
        self.dtype: np.dtype = np.dtype(dtype)
        longest_side = np.linalg.norm(self.metric, axis=0).max()
        self.k_max = float(min(k_max, USABLE * np.pi / longest_side))

        self.qy = 2 * np.pi * fft.fftfreq(shape[0]).astype(self.dtype)
        self.qx = 2 * np.pi * fft.rfftfreq(shape[1]).astype(self.dtype)
        self.qx = self.qx[self.qx <= self.k_max * longest_side]
        to_sky = np.linalg.inv(self.metric).T.astype(self.dtype)
        kx, ky = (row[0] * self.qx + row[1] * self.qy[:, None] for row in to_sky)
        k = np.sqrt(kx**2 + ky**2)
        used = k <= self.k_max
        used[self.qy < 0, 0] = False
        used[0, 0] = keep_mean
        self.weigh = weigh
        if weigh is not None:
            used &= weigh(kx, ky) > 0
        if not used.any():
            raise NoModesError
        index = np.flatnonzero(used)
        # Sorting 16-bit keys takes linear time.
        keys = (k.ravel()[index] * (2**15 / self.k_max)).astype(np.uint16)
        index = index[np.argsort(keys, kind="stable")]

        coefficients_in_ring = 1 if keep_mean else max(int(np.sqrt(len(index)) / 3), 1)
        self.n_rings = len(index) // coefficients_in_ring
        index = index[: self.n_rings * coefficients_in_ring]
        self._rows, self._columns = np.divmod(index, len(self.qx))
        self._transform = Transform(shape, self._rows, self._columns, self.dtype)
        #: The wavenumbers of the Fourier coefficients, along the sky's axes and in all.
        self.kx, self.ky, self.k = (values.ravel()[index] for values in (kx, ky, k))
        #: The mean wavenumber of each ring, and the number of modes in it.
        self.ring_k = self.k.reshape(self.n_rings, -1).mean(axis=1, dtype=float)
        self.ring_size = 2 * coefficients_in_ring
        #: The weight of each mode, (1, mode), unless all have the same.
        self.weights = None if weigh is None else self.on_modes(weigh(self.kx, self.ky))[None]

    def forward(self, maps: NDArray) -> NDArray:
        """Return the modes of maps."""
        return self._transform.of_maps(maps).view(self.dtype)

    def inverse(self, modes: NDArray, oversample: int = 1) -> NDArray:
        """Return the maps of modes, on pixels `oversample` times smaller."""
        return self.to_maps(self._coefficients(modes), oversample)

    def to_maps(self, coefficients: NDArray, oversample: int = 1) -> NDArray:
        """Return the maps that have one given value for each Fourier coefficient."""
        return self._transform.finer(oversample).to_maps(coefficients)

    def forward_from(self, pixels: Pixels, values: NDArray) -> NDArray:
        """Return the modes of maps that are the sums of `values` (map, pixel) at some pixels."""
        return self._transform.of_pixels(pixels, values).view(self.dtype)

    def inverse_at(self, pixels: Pixels, modes: NDArray) -> NDArray:
        """Return the values (map, pixel) that the maps of `modes` have at some pixels."""
        return self._transform.to_pixels(pixels, self._coefficients(modes))

    def from_planes(self, count: int, write: Callable[[slice, NDArray], object]) -> NDArray:
        """Return the modes of `count` maps, given what writes a batch of their half planes."""
        return self._transform.gather(count, write).view(self.dtype)

    def with_planes(self, modes: NDArray, read: Callable[[slice, NDArray], object]) -> None:
        """Call `read` with each batch of the half planes of `modes`."""
        self._transform.scatter(self._coefficients(modes), read)

    def coefficient_cells(self) -> NDArray:
        """Return the coefficient in each cell of the whole plane or its opposite, or else −1."""
        cells = np.full(self.shape, -1)
        cells[self._rows, self._columns] = np.arange(len(self._rows))
        cells[-self._rows, -self._columns] = np.arange(len(self._rows))
        return cells

    def _coefficients(self, modes: NDArray) -> NDArray:
        return np.ascontiguousarray(modes, self.dtype).view(self._transform.complex)

    def times(self, factors: NDArray | None, modes: NDArray) -> NDArray:
        """Return modes times a complex factor on each Fourier coefficient, if there is one."""
        if factors is None:
            return modes
        coefficients = self._coefficients(modes)
        return (coefficients * factors.astype(coefficients.dtype, copy=False)).view(self.dtype)

    @property
    def k_step(self) -> float:
        """The distance between neighbouring Fourier coefficients, along the shorter side."""
        return float(2 * np.pi / np.min(self.shape[::-1] * np.linalg.norm(self.metric, axis=0)))

    def to_plane(self, values: NDArray) -> NDArray:
        """Return values (map, coefficient) in their cells of the half plane, with NaN elsewhere."""
        planes = np.full((len(values), self.shape[0], len(self.qx) + 1), np.nan, np.float32)
        planes[:, self._rows, self._columns] = values
        on_axis = self._columns == 0
        planes[:, -self._rows[on_axis], 0] = values[:, on_axis]
        return planes

    def nearest_cell(self, kx: NDArray, ky: NDArray) -> tuple[NDArray, NDArray]:
        """Return the row and the column in `to_plane` of wavenumbers, or of their opposites."""
        columns, rows = (
            np.rint((kx * axis[0] + ky * axis[1]) * length / (2 * np.pi)).astype(int)
            for axis, length in zip(self.metric.T, self.shape[::-1], strict=True)
        )
        rows = np.where(columns < 0, -rows, rows) % self.shape[0]
        return rows, np.minimum(np.abs(columns), len(self.qx))

    def outer(self, along_y: NDArray, along_x: NDArray) -> NDArray:
        """Return the product of functions of `qy` and of `qx`, at each Fourier coefficient."""
        return along_y[self._rows] * along_x[self._columns]

    def on_modes(self, values: NDArray) -> NDArray:
        """Return a real factor on each Fourier coefficient as a factor on each mode."""
        doubled = np.empty((*values.shape, 2), self.dtype)
        doubled[..., 0] = doubled[..., 1] = values
        return doubled.reshape(*values.shape[:-1], -1)

    def mix(self, matrices: NDArray, modes: NDArray, out: NDArray | None = None) -> NDArray:
        """Return `matrices` (ring, out, in) applied to `modes` (in, mode)."""
        result = np.empty((matrices.shape[1], modes.shape[1]), self.dtype) if out is None else out
        np.matmul(matrices, self._by_ring(modes), out=self._by_ring(result))
        return result

    def cross_power(self, modes: NDArray) -> NDArray:
        """Return the cross-spectra (ring, map, map). Unit white noise has a power of 1."""
        rings = self._by_ring(modes)
        products = rings @ rings.swapaxes(1, 2)
        return products.astype(float) * (2 / (self.size * self.ring_size))

    def _by_ring(self, modes: NDArray) -> NDArray:
        return modes.reshape(len(modes), -1, self.ring_size).swapaxes(0, 1)

    def blocks(self, n_maps: int) -> Iterator[tuple[slice, slice]]:
        """Yield the rings and the modes of blocks that fit in a processor's cache."""
        step = max(_BLOCK // (n_maps * self.ring_size), 1)
        for ring in range(0, self.n_rings, step):
            yield (
                slice(ring, ring + step),
                slice(ring * self.ring_size, (ring + step) * self.ring_size),
            )

    def to_sky(self, pixels: NDArray) -> NDArray:
        """Return positions or steps (x, y) in pixels as offsets on the sky."""
        return pixels @ self.metric.T

    def to_pixels(self, offsets: NDArray) -> NDArray:
        """Return offsets on the sky as steps (x, y) in pixels."""
        return offsets @ np.linalg.inv(self.metric).T

    def __repr__(self) -> str:
        return f"<Grid of {self.shape[0]} x {self.shape[1]} pixels, k up to {self.k_max:.3g}>"


class PolarNodes:
    """Wavenumbers on half circles, for integrals that need a field's largest scales resolved.

    Attributes
    ----------
    kx, ky, k
        The wavenumbers, in rising order.
    areas
        The weights that turn a sum over them into ∫ d²k/(2π)² over the field's weighted modes.
    """

    def __init__(self, field: Grid, n_radii: int = 40, n_angles: int = 16) -> None:
        # The field's mean, which is not used, stands for the disc inside the first edge.
        first = np.sqrt(4 * np.pi / field.size)
        edges = np.linspace(first**0.6, field.k_max**0.6, n_radii + 1) ** (1 / 0.6)
        # Each circle starts at another angle, so that narrow strips and stripes are met in turn.
        starts = np.arange(n_radii)[:, None] * (np.sqrt(5) - 1) / 2 % 1
        angles = ((np.arange(n_angles) + starts) * np.pi / n_angles).ravel()
        self.k = np.repeat(np.sqrt((edges[1:] ** 2 + edges[:-1] ** 2) / 2), n_angles)
        self.kx, self.ky = self.k * np.cos(angles), self.k * np.sin(angles)
        self.areas = np.repeat(np.diff(edges**2), n_angles) / (4 * np.pi * n_angles)
        if field.weigh is not None:
            self.areas *= field.weigh(self.kx, self.ky)
