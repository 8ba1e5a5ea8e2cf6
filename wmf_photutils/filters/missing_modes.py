"""Modes that were filtered out of a map, found in its power spectrum.

A filter gives most weight where a map is quietest. But a mode that was removed has lost its sources
too, so it must get none. No unfiltered map has far less power than these allow:

- its own power on somewhat larger scales, less the beam and the steepest fall of any sky;
- its own power on somewhat smaller scales, since skies and instruments are white or red;
- its own power in the other directions.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from .grid import Grid

# Bins are this wide in ln k, and hold enough modes for their power to be known to 20 %.
_BIN_WIDTH, _LEAST_MODES = 0.03, 48
# The CMB's damping tail, the steepest spectrum of any sky, falls as this power of k.
_STEEPEST = 9
# Power this many times below what is allowed is missing: on fine scales, and on large ones.
_FINE_DEFICIT, _LARGE_DEFICIT = 3.0, 6.0
# A strip holds under this fraction of the usual power, and ends where it holds that fraction again.
_EMPTY, _RESTORED = 0.5, 0.8
# Chance empties a line of modes less often than exp(−15), and a field has about a thousand lines.
_SIGNIFICANT = 15
_MOST_STRIPS, _MOST_DIRECTIONS, _MOST_RADII = 3, 720, 160
# Weights rise over this fraction of the wavenumber beyond a cut, since a sharp one would ring far.
_RISE = 0.4


@dataclass(frozen=True)
class Strip:
    """The modes with ``|k·(cos angle, sin angle)| < cut``, which a high-pass along a scan removes.

    The angle is that of the scan, from the x axis toward y.
    """

    angle: float
    cut: float


@dataclass(frozen=True, eq=False)
class MissingModes:
    """The modes that maps lack.

    Attributes
    ----------
    highest
        For each band, the wavenumber beyond which it holds nothing, or infinity.
    lowest
        The wavenumber below which some band holds nothing, or 0.
    strips
        The strips that some band lacks.
    """

    highest: NDArray
    lowest: float = 0.0
    strips: tuple[Strip, ...] = ()

    def __or__(self, other: "MissingModes") -> "MissingModes":
        highest, lowest = np.minimum(self.highest, other.highest), max(self.lowest, other.lowest)
        return MissingModes(highest, lowest, self.strips + other.strips)

    def scaled(self, factor: float) -> "MissingModes":
        """Return the same modes in a unit in which wavenumbers are `factor` times as large."""
        strips = tuple(Strip(strip.angle, strip.cut * factor) for strip in self.strips)
        return MissingModes(self.highest * factor, self.lowest * factor, strips)

    @property
    def in_every_band(self) -> bool:
        """Whether some modes can serve in no band."""
        return bool(self.lowest or self.strips or np.isfinite(self.highest).all())

    def weights(self, kx: NDArray, ky: NDArray) -> NDArray:
        """Return the weight of each mode, from 0 below `lowest` and in the strips to 1."""
        weights = np.ones(np.broadcast(kx, ky).shape)
        if self.lowest:
            weights *= _rising(np.hypot(kx, ky) / self.lowest)
        for strip in self.strips:
            along_scan = kx * np.cos(strip.angle) + ky * np.sin(strip.angle)
            weights *= _rising(np.abs(along_scan) / strip.cut)
        return weights


def _rising(over_cut: NDArray) -> NDArray:
    return np.sin(np.pi / 2 * np.clip((over_cut - 1) / _RISE, 0, 1)) ** 2


def find_missing_modes(grid: Grid, modes: NDArray, beams: NDArray, coverage: float) -> MissingModes:
    """Return the modes that maps lack.

    Parameters
    ----------
    modes
        Those of maps that fade out toward their edges, (band, mode).
    beams
        The transfer functions at the grid's rings, (band, ring).
    coverage
        The fraction of the modes that are independent.
    """
    typical = _typical_power(grid, modes)
    highest = _highest_wavenumbers(grid, modes, beams, coverage)
    lowest = _lowest_wavenumber(grid, typical, coverage)
    return MissingModes(highest, lowest, _strips(grid, modes, typical, highest, coverage))


def _typical_power(grid: Grid, modes: NDArray) -> NDArray:
    """Return the power (band, ring) from the median over each ring.

    A median ignores stripes and patterns. That of an exponential distribution is ln 2 of its mean.
    """
    pairs = modes.reshape(len(modes), grid.n_rings, -1, 2)
    some = pairs[:, :, :: pairs.shape[2] // 64 + 1]
    return _median(some[..., 0] ** 2 + some[..., 1] ** 2) / np.log(2) + 1e-30


def _median(values: NDArray) -> NDArray:
    """Return the median along the last axis. On short ones, sorting is quicker than NumPy's own."""
    ordered, count = np.sort(values), values.shape[-1]
    return (ordered[..., count // 2] + ordered[..., (count - 1) // 2]) / 2


def _unshared(grid: Grid, modes: NDArray, starts: NDArray) -> NDArray:
    """Return what the other bands do not predict of each, in bins that begin at some rings.

    That is mostly the instrument's noise. What leaks across a cut is the same sky in every band.
    """
    power = np.add.reduceat(grid.cross_power(modes), starts)
    precision = np.linalg.inv(power * (1 + 1e-6 * np.eye(len(modes))) + 1e-30 * np.eye(len(modes)))
    regression = precision / np.einsum("kbb->kb", precision)[:, :, None]
    by_ring = np.repeat(regression, np.diff(starts, append=grid.n_rings), axis=0)
    return grid.mix(by_ring.astype(grid.dtype), modes)


def _highest_wavenumbers(grid: Grid, modes: NDArray, beams: NDArray, coverage: float) -> NDArray:
    """Return where each band's power starts to fall faster than any sky's, or infinity."""
    starts = _bin_starts(grid, _LEAST_MODES / coverage)
    modes = _unshared(grid, modes, starts)
    power = _typical_power(grid, modes).astype(float)
    counts = np.diff(starts, append=grid.n_rings)
    k = np.add.reduceat(grid.ring_k, starts) / counts
    binned = np.add.reduceat(power, starts, axis=1) / counts
    beam_power = np.add.reduceat(beams**2 + 1e-200, starts, axis=1) / counts
    # What lies beyond a cut stays low, unlike the gaps in the spectrum of a regular pattern.
    beyond = np.maximum.accumulate(binned[:, ::-1], axis=1)[:, ::-1]
    sky = np.log(beyond / beam_power)
    deficits = _deficits(sky + _STEEPEST * np.log(k))
    # At most one band keeps the steep CMB, so the mean of the bands must fall more slowly.
    together = _deficits(sky.mean(axis=0) + min(_STEEPEST / len(sky) + 2, _STEEPEST) * np.log(k))
    highest = np.full(len(sky), np.inf)
    for band in range(len(sky)):
        for deficit in (deficits[band], together):
            empty = np.argmax(deficit > np.log(_FINE_DEFICIT))
            edge = np.flatnonzero(deficit[:empty] == 0).max(initial=0)
            if empty and k[edge] > grid.k_max / 6:
                spans = np.array([[0.75 * k[edge], 1.05 * k[edge]], [k[empty], 1.15 * k[empty]]])
                phase = np.clip((grid.k - spans[:, :1]) / np.diff(spans, axis=1), 0, 1)
                beam = np.interp(grid.k, grid.ring_k, beams[band])
                if _lower_everywhere(grid, modes[band], np.sin(np.pi * phase), beam):
                    highest[band] = k[edge]
                    break
    if np.isfinite(highest).any():
        # Bands are usually cut alike, so another that falls at the same position needs less proof.
        shared = np.median(highest[np.isfinite(highest)])
        after = (k > shared) & (k < 1.3 * shared)
        falls = np.max(deficits * after, axis=1) > np.log(_FINE_DEFICIT) / 2
        highest[(falls & np.isinf(highest)) | (np.abs(highest / shared - 1) < 0.15)] = shared
    return highest


def _deficits(rising: NDArray) -> NDArray:
    """Return how far a function that should never fall lies below its earlier values."""
    return np.maximum.accumulate(rising, axis=-1) - rising


def _lower_everywhere(grid: Grid, modes: NDArray, windows: NDArray, amplitude: NDArray) -> bool:
    """Return whether the second of two windows on the modes lacks power in most of the map.

    One bright extended source can shape a spectrum, but not a map's median square. Unfiltered
    modes would have about the given `amplitude`.
    """
    squares = grid.inverse(grid.on_modes(windows) * modes) ** 2
    usual, low = np.median(squares, axis=(1, 2)) / (windows**2 @ amplitude**2 + 1e-200)
    return bool(low < _EMPTY * usual)


def _lowest_wavenumber(grid: Grid, power: NDArray, coverage: float) -> float:
    """Return the wavenumber below which some band has far less power than just above it, or 0."""
    modes_below = coverage * grid.ring_size * np.arange(1, grid.n_rings + 1)
    trials = np.flatnonzero((modes_below > _LEAST_MODES / 2) & (grid.ring_k < grid.k_max / 3))
    lowest = np.zeros(len(power))
    spaced = np.unique(np.geomspace(1, len(trials) or 1, 24).astype(int) - 1)
    for ring in trials[spaced[: len(trials)]]:
        k = grid.ring_k[ring]
        above = (grid.ring_k > 1.2 * k) & (grid.ring_k < 2.5 * k)
        if not above.any():
            continue
        usual = _median(power[:, above])
        for band in np.flatnonzero(usual > _LARGE_DEFICIT * power[:, : ring + 1].mean(axis=1)):
            restored = (grid.ring_k > k) & (power[band] > _RESTORED * usual[band])
            lowest[band] = grid.ring_k[np.argmax(restored)]
    return float(lowest.max())


def _strips(
    grid: Grid, modes: NDArray, typical: NDArray, highest: NDArray, coverage: float
) -> tuple[Strip, ...]:
    """Return the strips through k = 0 in which some band lacks its rings' `typical` power."""
    white = modes / np.sqrt(np.repeat(typical, grid.ring_size, axis=1))
    relative = np.square(white[:, ::2]) + np.square(white[:, 1::2])
    held = grid.k < highest[:, None]
    # One strong mode must not fill a strip. Capped at 4, unit power keeps 98 % of its mean.
    planes = grid.to_plane(np.where(held, np.minimum(relative, 4), np.nan))
    step, last = grid.k_step, min(grid.k_max, highest.max())
    radii = np.linspace(0.15 * last, 0.9 * last, min(int(0.75 * last / step), _MOST_RADII))
    n_directions = 2 * min(int(np.pi * last / step / 2) + 1, _MOST_DIRECTIONS // 2)
    # The rows and the columns of pixels are the likeliest directions of a scan.
    pixel_axes = np.arctan2(grid.metric[1], grid.metric[0])
    angles = np.append(pixel_axes, np.arange(n_directions) * np.pi / n_directions)

    def lines(angle: NDArray, offset: NDArray, radii: NDArray = radii) -> tuple[NDArray, NDArray]:
        """Return the mean power (band, line) at `offset` along each scan, and its modes' number."""
        cos, sin = np.cos(angle)[:, None], np.sin(angle)[:, None]
        kx, ky = offset[:, None] * cos - radii * sin, offset[:, None] * sin + radii * cos
        values = planes[:, *grid.nearest_cell(kx, ky)]
        count = np.isfinite(values).sum(axis=2)
        return (np.nansum(values, axis=2) + 1) / (count + 1), count * np.sqrt(coverage)

    strips: list[Strip] = []
    means, counts = lines(angles, np.zeros(len(angles)))
    # The mean m of n exponential values is this low by a chance of about exp(−n (m − 1 − ln m)).
    significance = counts * (means - 1 - np.log(means)) * (means < _EMPTY)
    while significance.max(initial=0) > _SIGNIFICANT and len(strips) < _MOST_STRIPS:
        band, best = np.unravel_index(significance.argmax(), significance.shape)
        turn = (angles - angles[best] + np.pi / 2) % np.pi - np.pi / 2
        # A wide strip empties many directions alike, and lies in their middle.
        filled = np.abs(turn[means[band] > _EMPTY]).min(initial=np.pi / 2)
        empty = (means[band] < _EMPTY) & (np.abs(turn) < 3 * filled + 2 * step / last)
        angle = angles[best] + np.average(turn[empty], weights=(_EMPTY - means[band, empty]) ** 2)
        offsets = np.arange(0, 0.3 * last, step / 2)
        sides = [lines(np.full(len(offsets), angle), side * offsets)[0][band] for side in (1, -1)]
        restored = np.mean(sides, axis=0) > _RESTORED
        cut = offsets[np.argmax(restored)] + step / 2
        # An elongated beam or structure makes a wedge instead, which widens toward its far end
        # until the noise fills it.
        across = np.array([0, -1.5, 1.5]) * cut
        inside, *beside = np.transpose(
            [
                lines(np.full(3, angle), across, part)[0][band]
                for part in np.array_split(radii, 3)[1:]
            ]
        )
        is_strip = restored.any() and inside.max() < _EMPTY < np.mean(beside, axis=0).min()
        strip = Strip(float(angle % np.pi), float(cut))
        if is_strip and _rises_beside(grid, modes[band], typical[band], strip, highest[band]):
            strips.append(strip)
        significance[:, empty | (np.abs(np.sin(turn)) < 2 * cut / last)] = 0
    return tuple(strips)


def _rises_beside(
    grid: Grid, modes: NDArray, typical: NDArray, strip: Strip, highest: float
) -> bool:
    """Return whether a band's power rises from a strip outward, along the scan.

    That of an unfiltered map falls, even where an elongated beam makes one direction quiet.
    """
    cos, sin = np.cos(strip.angle), np.sin(strip.angle)
    along, across = np.abs(grid.kx * cos + grid.ky * sin), np.abs(grid.ky * cos - grid.kx * sin)
    # Smooth windows keep a bright source's power near to it, where a median ignores it.
    from_centres = np.minimum(np.abs(along / strip.cut - [[2], [0]]) / 0.75, 1)
    on_line = np.sin(np.pi * np.minimum(across / min(grid.k_max, highest), 1))
    windows = (np.cos(np.pi / 2 * from_centres) * on_line) ** 2
    whitening = np.interp(across, grid.ring_k, typical) ** -0.5
    return _lower_everywhere(grid, modes * grid.on_modes(whitening), windows, np.ones(len(along)))


def _bin_starts(grid: Grid, least_modes: float) -> NDArray:
    """Return the first ring of each bin."""
    least = np.arange(grid.n_rings) + int(np.ceil(least_modes / grid.ring_size))
    following = np.maximum(np.searchsorted(grid.ring_k, grid.ring_k * (1 + _BIN_WIDTH)), least)
    starts = [0]
    while following[starts[-1]] < grid.n_rings and least[following[starts[-1]]] <= grid.n_rings:
        starts.append(int(following[starts[-1]]))
    return np.array(starts)
