"""The two strips of a periodic grid that lie beyond a field's edges."""

from itertools import pairwise
from math import isqrt

import numpy as np
from numpy.typing import NDArray
from scipy import fft
from scipy.linalg import lapack

from ..filters.grid import Grid


class Edges:
    """The fill of both strips, as values (band, value).

    Across a strip the fill is a polynomial, whose coefficients change from pixel to pixel along it.
    With 1.6√width terms, and ten at least, it nearly resolves single pixels at both edges, and only
    there need the fill be sharp. Such a map, and its transform, is a sum of few outer products.

    Attributes
    ----------
    polynomials
        For the strips beyond the last row and the last column, (term, pixel across the grid).
    size
        The number of values in each band.
    """

    def __init__(self, grid: Grid, extent: tuple[int, int]) -> None:
        self.grid, self.extent = grid, extent
        self.polynomials = [_polynomials(*pair) for pair in zip(extent, grid.shape, strict=True)]
        of_y, of_x = self.polynomials
        self.size = len(of_y) * grid.shape[1] + len(of_x) * grid.shape[0]
        self._of_y = fft.fft(of_y.astype(grid.dtype))
        self._of_x = fft.rfft(of_x.astype(grid.dtype))

    def split(self, values: NDArray) -> tuple[NDArray, NDArray]:
        """Return the values of each strip, (band, term, pixel along it)."""
        (ny, nx), n_bands = self.grid.shape, len(values)
        first = len(self._of_y) * nx
        return values[:, :first].reshape(n_bands, -1, nx), values[:, first:].reshape(
            n_bands, -1, ny
        )

    def modes(self, values: NDArray) -> NDArray:
        """Return the modes of maps that are zero but for the fill."""
        along_x, along_y = self.split(values.astype(self.grid.dtype))
        of_y, of_x = (
            np.broadcast_to(one, (len(values), *one.shape)) for one in (self._of_y, self._of_x)
        )
        left = np.concatenate([of_y, fft.fft(along_y)], axis=1).swapaxes(1, 2)
        right = np.concatenate([fft.rfft(along_x), of_x], axis=1)
        return self.grid.from_planes(
            len(values), lambda batch, planes: np.matmul(left[batch], right[batch], out=planes)
        )

    def values(self, modes: NDArray) -> NDArray:
        """Return the overlap of the maps of `modes` with each value: the adjoint of `modes`."""
        ny, nx = self.grid.shape
        # Each column of a half plane but the first stands for its mirror image too.
        mirrored = np.where(np.arange(nx // 2 + 1), 2, 1).astype(self.grid.dtype)
        of_y, of_x = self._of_y.conj() / ny, (self._of_x.conj() * mirrored / nx).T
        along_x = np.empty((len(modes), len(of_y), len(of_x)), of_y.dtype)
        along_y = np.empty((len(modes), ny, of_x.shape[1]), of_y.dtype)

        def project(batch: slice, planes: NDArray) -> None:
            along_x[batch], along_y[batch] = of_y @ planes, planes @ of_x

        self.grid.with_planes(modes, project)
        return _joined(fft.irfft(along_x, nx), fft.ifft(along_y.swapaxes(1, 2)).real)


def _joined(*strips: NDArray) -> NDArray:
    return np.hstack([strip.reshape(len(strip), -1) for strip in strips], dtype=float)


def _polynomials(start: int, stop: int) -> NDArray:
    """Return orthonormal polynomials (term, pixel) that are zero before `start`."""
    width = stop - start
    n_terms = min(max(int(1.6 * np.sqrt(width)), 10), width)
    legendre = np.polynomial.legendre.legvander(np.linspace(-1, 1, width), n_terms - 1)
    return np.pad(np.linalg.qr(legendre).Q.T, [(0, 0), (start, 0)])


class EdgeSolver:
    """Solves for the fill of each strip as if there were no other gap.

    Parameters
    ----------
    lattice
        The small grid on which `precision` is given.
    precision, prior
        That of the noise, (coefficient, band, band), and that of one value of the fill.
    basis
        The combinations of the bands to solve for, (band, channel).
    """

    def __init__(
        self, edges: Edges, lattice: Grid, precision: NDArray, prior: NDArray, basis: NDArray
    ) -> None:
        self._edges, self._basis = edges, basis
        in_channels = (precision + prior).reshape(len(precision), -1) @ np.kron(basis, basis)
        beyond_last_mode = (basis.T @ prior @ basis).ravel()
        in_channels = np.vstack([in_channels, beyond_last_mode])
        self._strips = [_Strip(edges, axis, lattice, in_channels) for axis in range(2)]

    def solve(self, gradient: NDArray) -> NDArray:
        """Return the values that balance the slope of χ² on them."""
        pairs = zip(self._strips, self._edges.split(self._basis.T @ gradient), strict=True)
        return self._basis @ _joined(*(strip.solve(part) for strip, part in pairs))

    def visibility(self, positions: NDArray, weighted: NDArray) -> NDArray:
        """Return the fraction of the information on sources that the strips leave.

        `weighted` is the inverse noise times a source of unit S/N, (coefficient, band).
        """
        in_channels = np.pad(weighted @ self._basis, [(0, 1), (0, 0)])
        first, second = (strip.hidden_fraction(positions, in_channels) for strip in self._strips)
        # Exact in a corner for a Gaussian in white noise, which is a product of its two axes.
        return (1 - first) * (1 - second)


class _Strip:
    """The strip beyond the field's end on one `axis`.

    Along it the noise is stationary, so each wavenumber is a small problem Ac = g of its own, for
    the coefficients c (channel, term). Wavenumbers between two of the lattice's share one A.

    Arrays on the lattice, as `precision` is, have a last row for the cells without a coefficient.
    """

    def __init__(self, edges: Edges, axis: int, lattice: Grid, precision: NDArray) -> None:
        self._axis, self._start, self._stop = axis, edges.extent[axis], edges.grid.shape[axis]
        across = edges.polynomials[axis][:, self._start :]
        (n_terms, width), n_channels = across.shape, isqrt(precision.shape[1])
        n_across, self._period = lattice.shape[axis], lattice.shape[1 - axis]
        cells = lattice.coefficient_cells()
        self._cells = (cells if axis else cells.T)[: self._period // 2 + 1]

        # Centred on the strip, and with this phase on the odd polynomials, every matrix is real.
        self._q = 2 * np.pi * fft.fftfreq(n_across)
        self._phases = 1j ** (np.arange(n_terms)[:, None] % 2)
        waves = np.exp(-1j * np.outer(np.arange(width) - (width - 1) / 2, self._q))
        self._transforms = (across @ waves * self._phases).real
        products = (self._transforms[:, None] * self._transforms).reshape(-1, n_across) / n_across
        blocks = products @ precision[self._cells]
        blocks = blocks.reshape(-1, n_terms, n_terms, n_channels, n_channels)
        #: A at each of the lattice's wavenumbers along the strip.
        self._matrices = blocks.transpose(0, 3, 1, 4, 2).reshape(
            len(blocks), n_channels * n_terms, -1
        )
        self._factors = [_cholesky((one + other) / 2) for one, other in pairwise(self._matrices)]

        length = edges.grid.shape[1 - axis]
        # The columns of each bin, where a wavenumber has two: its real and imaginary part.
        starts = np.ceil(np.arange(len(self._factors)) * length / self._period).astype(int)
        self._bins = [slice(*pair) for pair in pairwise([*(2 * starts).tolist(), None])]

    def solve(self, gradient: NDArray) -> NDArray:
        """Return the values (channel, term, along) for the slope of χ² on them."""
        modes = fft.rfft(gradient) * self._phases.conj()
        parts = modes.reshape(-1, modes.shape[2]).view(float)
        for factor, span in zip(self._factors, self._bins, strict=True):
            parts[:, span] = lapack.dpotrs(factor, parts[:, span], lower=1)[0]
        return fft.irfft(modes * self._phases, gradient.shape[2])

    def hidden_fraction(self, positions: NDArray, weighted: NDArray) -> NDArray:
        """Return ∫ gᴴA⁻¹g dk/2π along the strip, for the overlaps g of a source with the fill."""
        at, n_across = positions[:, 1 - self._axis], len(self._q)
        offsets = at + self._stop * (at < self._start / 2) - (self._start + self._stop - 1) / 2
        shifts = np.exp(-1j * np.outer(self._q, offsets)).view(float)
        waves = (self._transforms.T[:, :, None] * shifts[:, None]).reshape(n_across, -1)
        overlaps = weighted[self._cells].swapaxes(1, 2) @ waves / n_across
        whitened = [
            lapack.dtrtrs(_cholesky(matrix), overlap.reshape(len(matrix), -1), lower=1)[0]
            for matrix, overlap in zip(self._matrices, overlaps, strict=True)
        ]
        explained = np.sum(np.square(whitened).reshape(len(whitened), -1, len(at), 2), axis=(1, 3))
        fraction = 2 / self._period * np.trapezoid(explained, axis=0)
        # On the lattice, a source that is further away would come round again.
        return fraction * (np.abs(offsets) < n_across / 2)


def _cholesky(matrix: NDArray) -> NDArray:
    """Return the lower factor. SciPy's own checks take longer than a matrix this small."""
    factor, failed = lapack.dpotrf(matrix.T, lower=1, clean=0)
    if failed:
        raise np.linalg.LinAlgError("the noise gives the fill beyond an edge no positive precision")
    return factor
