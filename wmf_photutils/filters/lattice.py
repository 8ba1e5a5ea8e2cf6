"""The bands' response and channels on one grid, and the inverse noise as an operator on it."""

from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from .channels import Basis, Channels
from .grid import Grid, PolarNodes
from .noise import NoiseModel
from .points import N_TERMS, OVERLAP_TAPS, sharpening
from .response import Response, Transfer
from .templates import Bank, ProfileTransform, point
from .threads import side_by_side

# A filter has died away within this many FWHM of the widest source, or this many pixels.
_REACH, _LEAST_REACH = 3.3, 20


class Lattice:
    """A small grid on which the filter's matrices are written out for every Fourier coefficient.

    The filter's reach is a few beams, so such a grid tells all about it, whatever the field's size.

    Parameters
    ----------
    field
        The grid of the field.
    gap
        The width of the strips beyond the field's edges, which the lattice must span.
    """

    def __init__(
        self, field: Grid, response: Response, basis: Basis, bank: Bank, gap: int = 0
    ) -> None:
        #: The variance σ² of each profile as each band sees it, (profile, band).
        self.variances = np.array([response.variances(one(response.k)) for one in bank.profiles])
        self.beam_variances = response.variances()
        fwhm = np.sqrt(8 * np.log(2) * self.variances[bank.profile_of].max(axis=1))
        # An extended source that is only removed needs no exact error, so its core will do.
        fwhm[~(bank.listed | bank.points)] /= 2
        reach = max(_REACH * fwhm.max(), _LEAST_REACH)
        # A filter that leaves modes out rings further.
        reach *= 1 if field.weigh is None else 2
        side = fft.next_fast_len(int(reach + max(reach, gap)), True)
        shape = min(side, field.shape[0]), min(side, field.shape[1])
        self._field, self._response, self._basis = field, response, basis
        #: The distance between the field's own Fourier coefficients.
        self.field_k_step = field.k_step
        self._stretched: dict[float, NDArray] = {}
        self.grid = Grid(shape, field.metric, field.k_max, keep_mean=True)
        #: The transfer functions, (coefficient, band).
        self.beams = response.transfer(self.grid.kx, self.grid.ky).T
        self._channels = Channels(basis, self.beams.T).matrices()
        # The coefficient at 0 stands for its cell less the field's own mean, which is not used.
        self._mode_weights = np.ones(len(self.beams))
        self._mode_weights[0] = max(1 - self.grid.size / field.size, 0)
        if field.weigh is not None:
            self._mode_weights *= _mean_over_cells(field.weigh, self.grid)
        #: The weights that turn a sum over the coefficients into ∫ d²k/(2π)².
        self.areas = np.where(self.grid.k > 0, 2, 1) / self.grid.size
        self.sharpening = sharpening(self.grid, OVERLAP_TAPS)

    def stretched(self, factor: float) -> NDArray:
        """Return the transfer functions (band, coefficient) for pixels `factor` times as wide."""
        if factor not in self._stretched:
            transfer = self._response.transfer(self.grid.kx / factor, self.grid.ky / factor)
            self._stretched[factor] = transfer / factor**2
        return self._stretched[factor]

    @cached_property
    def aliases(self) -> list[tuple[int, NDArray, NDArray]]:
        """The two copies that sampling shifts along x: the side, true kx and transfer of each."""
        grid, shift = self.grid, 2 * np.pi / self._response.spacing
        shifted = [(side, grid.kx + side * shift) for side in (-1, 1)]
        return [(side, kx, self._response.aliased(kx, grid.ky, grid.k).T) for side, kx in shifted]

    @cached_property
    def term_products(self) -> tuple[NDArray, NDArray]:
        """The distinct products (product, coefficient) of a point's terms, and each pair's row.

        The product of an odd term and an even one integrates to 0, which is the first row.
        """
        kx, ky = self.grid.kx, self.grid.ky
        terms = np.array([1 + 0 * kx, kx, ky, -(kx**2 + ky**2) / 2, (ky**2 - kx**2) / 2, -kx * ky])
        odd = np.isin(np.arange(N_TERMS), (1, 2))
        first, second = np.nonzero(np.triu(odd[:, None] == odd))
        rows = np.zeros((N_TERMS, N_TERMS), int)
        rows[first, second] = rows[second, first] = 1 + np.arange(len(first))
        return np.vstack([0 * kx, terms[first] * terms[second]]), rows

    def precision(self, noise: NoiseModel) -> NDArray:
        """Return ``P``, the inverse noise between the bands, (coefficient, band, band)."""
        return _precision(noise, self.grid, self._channels, self._mode_weights)

    @cached_property
    def nodes(self) -> PolarNodes:
        """Wavenumbers that resolve the field's largest scales, as the lattice does not."""
        return PolarNodes(self._field)

    def information_at_nodes(self, noise: NoiseModel) -> NDArray:
        """Return each node's fraction of the information on a point, (node, band, band)."""
        beams = self._response.transfer(self.nodes.kx, self.nodes.ky)
        channels = Channels(self._basis, beams).matrices() * beams.T[:, None, :]
        return _precision(noise, self.nodes, channels, self.nodes.areas)


def _precision(
    noise: NoiseModel, where: Grid | PolarNodes, channels: NDArray, weights: NDArray
) -> NDArray:
    root, weights = noise.whitening_at(where.k) @ channels, weights[:, None]
    if noise.anisotropy is not None:
        weights = weights * noise.anisotropy.weights(where).T
    return (root * weights[:, :, None]).swapaxes(1, 2) @ root


def _mean_over_cells(function: Transfer, grid: Grid) -> NDArray:
    """Return the mean of a function over the cell of each Fourier coefficient."""
    within = (np.arange(5) - 2) / 5
    steps = np.stack(np.meshgrid(within, within), axis=-1).reshape(-1, 2) / grid.shape[::-1]
    shifts = 2 * np.pi * steps @ np.linalg.inv(grid.metric)
    return function(grid.kx + shifts[:, :1], grid.ky + shifts[:, 1:]).mean(axis=0)


class ModeResponse:
    """A response on every mode of a field's grid, for sources that are drawn in stamps."""

    def __init__(self, grid: Grid, response: Response) -> None:
        self._grid = grid
        #: The transfer functions, (band, mode).
        self.beams = grid.on_modes(response.transfer(grid.kx, grid.ky))
        #: `Response.compensation` on each Fourier coefficient.
        self.compensation = response.compensation(grid.kx, grid.ky)
        self._profiles: dict[ProfileTransform, NDArray] = {}

    @cached_property
    def _sharpening(self) -> NDArray:
        return self._grid.on_modes(sharpening(self._grid))

    def profile(self, profile: ProfileTransform) -> NDArray | float:
        """Return a profile's transform on every mode."""
        if profile is point:
            return 1.0
        if profile not in self._profiles:
            self._profiles[profile] = self._grid.on_modes(profile(self._grid.k))
        return self._profiles[profile]

    def for_stamps(self, profile: ProfileTransform) -> NDArray:
        """Return the factor on each mode that turns stamps into a profile, before the beams."""
        return self._sharpening if profile is point else self._sharpening * self.profile(profile)


class ModeChannels:
    """A basis on every mode of a field's grid, in blocks of rings that fit in the cache."""

    def __init__(self, grid: Grid, basis: Basis, beams: NDArray) -> None:
        self._grid = grid
        #: The rings, the modes and the channels of each block.
        self.blocks = [
            (rings, modes, Channels(basis, beams[:, modes][:, ::2]).on_modes(grid))
            for rings, modes in grid.blocks(len(beams))
        ]
        #: `Channels.selection`, which is the same for every block.
        self.selection = self.blocks[0][2].selection

    def cross_power(self, modes: NDArray) -> NDArray:
        """Return the channels' cross-spectra, (ring, channel, channel)."""
        parts = (channels.forward(modes[:, span]) for _, span, channels in self.blocks)
        return np.concatenate([self._grid.cross_power(part.astype(float)) for part in parts])

    def whiten(self, whitening: NDArray, modes: NDArray) -> NDArray:
        """Return `whitening` (ring, row, channel) times the channels of the bands' `modes`."""
        whitening = (whitening @ self.selection).astype(modes.dtype)
        white = np.empty((whitening.shape[1], modes.shape[1]), modes.dtype)
        for rings, span, channels in self.blocks:
            self._grid.mix(whitening[rings], channels.reflected(modes[:, span]), white[:, span])
        return white


class InverseNoise:
    """Applies a noise model to the modes of a field."""

    def __init__(self, grid: Grid, channels: ModeChannels, noise: NoiseModel) -> None:
        self._grid, self._channels = grid, channels
        self._whitening = (noise.whitening @ channels.selection).astype(grid.dtype)
        self._weights = None
        if noise.anisotropy is not None:
            self._weights = grid.on_modes(noise.anisotropy.weights(grid))
        if grid.weights is not None:
            self._weights = grid.weights * (1 if self._weights is None else self._weights)

    def weigh(self, modes: NDArray) -> NDArray:
        """Return ``P`` times the bands' `modes`."""
        weighted = np.empty(modes.shape, self._grid.dtype)

        def weigh_block(block: tuple[slice, slice, Channels]) -> None:
            rings, span, channels = block
            whitening = self._whitening[rings]
            white = self._grid.mix(whitening, channels.reflected(modes[:, span]))
            if self._weights is not None:
                white *= self._weights[:, span]
            reflected = self._grid.mix(whitening.swapaxes(1, 2), white)
            channels.reflect_back(reflected, weighted[:, span])

        side_by_side(weigh_block, self._channels.blocks, len(modes) * self._grid.size)
        return weighted
