"""Combinations of the bands in which given spectra cancel exactly, mode by mode."""

from copy import copy
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.typing import NDArray

from .grid import Grid

# Keeps ratios of beams finite where both have died away.
_BEAM_FLOOR = 1e-7
# Each round squares the contrast between bands that has been learnt, so this many reach 10¹⁶.
_BALANCING_ROUNDS = 5


@dataclass(frozen=True, eq=False)
class Basis:
    """How bands are turned into channels.

    Attributes
    ----------
    nulls
        Spectra that must cancel, (spectrum, band). Each costs one channel.
    levels
        A rough noise level for each band. Channels are orthonormal in these units.
    common_beam
        Whether the bands are first smoothed to the widest beam.
    """

    nulls: NDArray
    levels: NDArray
    common_beam: bool = False

    def balanced(self, beams: NDArray, modes: NDArray) -> Self:
        """Return the basis with levels that suit a sample of `modes`.

        This is the likelihood's fixed point for independent noise in each band, seen only through
        the channels. So the levels, like the filter, are blind to what cancels.
        """
        basis = replace(self, common_beam=False)
        unit = np.eye(len(beams))[:, :, None]
        for _ in range(_BALANCING_ROUNDS if len(self.nulls) else 1):
            channels = Channels(basis, beams)
            unexplained = channels.adjoint(channels.forward(modes))
            leverage = np.sum(channels.forward(unit) ** 2, axis=1)
            ratio = np.mean(unexplained**2, axis=1) / np.mean(leverage, axis=1)
            basis = replace(basis, levels=basis.levels * np.sqrt(ratio + 1e-200))
        return replace(self, levels=basis.levels)


class Channels:
    """A basis at given wavenumbers, where the bands have the transfer functions `beams`.

    One Householder reflection for each spectrum turns it into a channel of its own, which is
    dropped. A CMB that is kept gets its own channel too, so that the others change slowly with
    wavenumber. Arrays are (..., band or channel, wavenumber).
    """

    def __init__(self, basis: Basis, beams: NDArray) -> None:
        n_bands, dtype = len(beams), beams.dtype
        beams = np.maximum(beams, _BEAM_FLOOR, dtype=float)
        scale = 1 / basis.levels[:, None]
        if basis.common_beam:
            scale = scale * beams.min(axis=0) / beams
        self._scale = scale.astype(dtype)
        #: How many channels are left.
        self.count = n_bands - len(basis.nulls)
        spectra = list(basis.nulls)
        if self.count > 1 and not any(np.all(spectrum == 1) for spectrum in spectra):
            spectra.append(np.ones(n_bands))
        # The first column, k = 0, decides each pivot and sign alike for every set of wavenumbers.
        scaled_beams = np.hstack([1 / basis.levels[:, None], beams * scale])
        mirrors: list[NDArray] = []
        pivots: list[int] = []
        for spectrum in spectra:
            mirror = _reflect(scaled_beams * spectrum[:, None], mirrors)
            mirror[pivots] = 0
            mirror /= np.sqrt(np.einsum("bk,bk->k", mirror, mirror)) + 1e-300
            pivots.append(int(np.argmax(np.abs(mirror[:, 0]))))
            mirror[pivots[-1]] += np.sign(mirror[pivots[-1], 0])
            mirrors.append(mirror * np.sqrt(2 / np.einsum("bk,bk->k", mirror, mirror)))
        self._mirrors = [mirror[:, 1:].astype(dtype) for mirror in mirrors]
        # High frequencies, which trace the dust, come first: later channels are regressed on them.
        others = [band for band in range(n_bands)[::-1] if band not in pivots]
        self._kept = (others + pivots[::-1])[: self.count]

    def on_modes(self, grid: Grid) -> Self:
        """Return these channels of Fourier coefficients as channels of their modes."""
        doubled = copy(self)
        doubled._mirrors = [grid.on_modes(mirror) for mirror in self._mirrors]
        if self._scale.shape[1] > 1:
            doubled._scale = grid.on_modes(self._scale)
        return doubled

    @property
    def selection(self) -> NDArray:
        """The matrix (channel, band) that takes the channels from `reflected` modes."""
        return np.eye(len(self._scale))[self._kept]

    def reflected(self, modes: NDArray) -> NDArray:
        """Return the bands' `modes` as all the channels, with those that must cancel."""
        scaled = modes * self._scale
        if self._mirrors and scaled.shape[-1] == 1:
            scaled = np.repeat(scaled, self._mirrors[0].shape[1], axis=-1)
        return _reflect(scaled, self._mirrors)

    def reflect_back(self, reflected: NDArray, out: NDArray) -> None:
        """Put the transpose of `reflected` into `out`, and use up the argument."""
        np.multiply(_reflect(reflected, self._mirrors[::-1]), self._scale, out=out)

    def forward(self, modes: NDArray) -> NDArray:
        """Return the bands' `modes` as channels."""
        return self.reflected(modes)[..., self._kept, :]

    def adjoint(self, channels: NDArray) -> NDArray:
        """Return the transpose of `forward`, applied to `channels`."""
        modes = (self.selection.T @ channels).astype(channels.dtype)
        self.reflect_back(modes, modes)
        return modes

    def matrices(self) -> NDArray:
        """Return `forward` as matrices, (wavenumber, channel, band)."""
        return np.ascontiguousarray(self.forward(np.eye(len(self._scale))[:, :, None]).T)


def _reflect(vectors: NDArray, mirrors: list[NDArray]) -> NDArray:
    """Apply the reflections 1 − v vᵀ in turn, in place."""
    for mirror in mirrors:
        vectors -= mirror * np.einsum("bk,...bk->...k", mirror, vectors)[..., None, :]
    return vectors
