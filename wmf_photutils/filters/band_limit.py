"""Scales that have been filtered out of a map, found in its power spectrum."""

import numpy as np
from numpy.typing import NDArray

from .grid import Grid

# Bins are this wide in ln k, and hold enough modes for their power to be known to 25 %.
_BIN_WIDTH, _LEAST_MODES = 0.04, 32
# No sky loses this factor of its deconvolved power within three bins: that would be k⁻²⁰.
_CLIFF, _CLIFF_BINS = 12.0, 3


def band_limits(grid: Grid, power: NDArray, beams: NDArray) -> NDArray:
    """Return the wavenumber at which each band's power falls off a cliff, or infinity.

    Parameters
    ----------
    power, beams
        The bands' power and transfer functions, (ring, band).
    """
    starts = _bin_starts(grid)
    limits = np.full(power.shape[1], np.inf)
    if len(starts) < 2 * _CLIFF_BINS:
        return limits
    counts = np.diff(starts, append=grid.n_rings)[:, None]
    binned = np.add.reduceat(power, starts) / counts
    beam_power = np.add.reduceat(beams**2, starts) / counts + 1e-300
    sky = binned / beam_power
    later = np.minimum(np.arange(len(starts)) + _CLIFF_BINS, len(starts) - 1)
    # Wide bins at the largest scales span more than a cliff would.
    narrow = grid.ring_k[starts[later]] < 1.3 * grid.ring_k[starts]
    # What lies beyond a cliff stays low.
    highest_after = np.maximum.accumulate(binned[::-1])[::-1]
    falls = (sky > _CLIFF * sky[later]) & (binned > _CLIFF * highest_after[later]) & narrow[:, None]
    for band in np.flatnonzero(falls.any(axis=0)):
        top = np.argmax(falls[:, band])
        first_low = top + np.argmax(sky[top:, band] < 0.6 * sky[top, band])
        limits[band] = grid.ring_k[starts[first_low]]
    return limits


def lacks_large_scales(grid: Grid, power: NDArray, variances: NDArray) -> NDArray:
    """Return whether each band has far less power on large scales than at its beam's own.

    The sky's spectra fall with k, and an instrument's are flat at best. One that rises tenfold has
    been through a high-pass or matched filter.
    """
    scale = grid.ring_k[:, None] * np.sqrt(variances)
    large, middle = scale < 0.2, (scale > 0.6) & (scale < 1.4)
    enough = np.minimum(large.sum(axis=0), middle.sum(axis=0)) * grid.ring_size >= _LEAST_MODES
    typical = [
        np.median(band[one]) < 0.1 * np.median(band[other]) if known else False
        for band, one, other, known in zip(power.T, large.T, middle.T, enough, strict=True)
    ]
    return np.array(typical)


def _bin_starts(grid: Grid) -> NDArray:
    """Return the first ring of each bin."""
    least = np.arange(grid.n_rings) + int(np.ceil(_LEAST_MODES / grid.ring_size))
    following = np.maximum(np.searchsorted(grid.ring_k, grid.ring_k * (1 + _BIN_WIDTH)), least)
    starts = [0]
    while following[starts[-1]] < grid.n_rings and least[following[starts[-1]]] <= grid.n_rings:
        starts.append(int(following[starts[-1]]))
    return np.array(starts)
