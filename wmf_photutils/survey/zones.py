"""The zones of a tile with bright foregrounds, each searched with a filter of its own.

One filter cannot suit both the Galactic plane and the faint sky beside it, and the plane's
sidelobes spread over a whole tile. So such a tile is searched again with its bright foregrounds as
a hole, and if moderate ones fill much of the rest, once more without those. Each position keeps the
search with the least noise, so that the flux limit follows the foregrounds and not the tiles.
"""

from contextlib import suppress
from dataclasses import dataclass, replace

import astropy.units as u
import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from ..detection.engine_inputs import Owns
from ..detection.field_search import FieldSearch
from ..detection.settings import Settings
from ..engine.field import FieldTooSmallError
from ..instruments.bands import widest_fwhm
from ..maps.flat import MapStack
from ..maps.grids.geometry import pixel_side
from .merge import SAME_SOURCE, duplicate_pairs

# Powers on the beam's scale, over that of the tile's faint sky, which is their lower quartile.
# Foregrounds with four times its rms are bright. The CMB and a survey's depth vary by far less.
_BRIGHT = 16
# Even noise has a geometric mean of about 1.5, so moderate foregrounds have doubled the power.
_MODERATE = 3
# In FWHM. A point's smoothed power, of σ near 0.6 FWHM, falls tenfold within this radius.
_COMPACT = 1.3
# The fractions of a tile that they must cover for another search to be worth its time.
_LEAST_BRIGHT, _LEAST_MODERATE = 0.01, 0.2
# In FWHM. Foregrounds rise toward their hole faster than the local noise follows. On WMAP's sky the
# S/N has an rms of 1.19 from 1 to 1.5 FWHM away, of 1.06 up to 2, and of 0.99 beyond.
_CLEARANCE = 2


@dataclass(frozen=True)
class Zone:
    """One search of a tile, and the pixels that take their results from it."""

    search: FieldSearch
    pixels: NDArray

    def holds(self, positions: NDArray) -> NDArray:
        """Return whether each position (x, y) lies in the zone."""
        last = np.array(self.pixels.shape[::-1]) - 1
        x, y = np.clip(np.rint(positions).astype(int), 0, last).T
        return self.pixels[y, x]


def search_zones(field: MapStack, settings: Settings, owns: Owns) -> list[Zone]:
    """Return the search of the whole field, and then any with its foregrounds masked."""
    # A clump of bright foregrounds can fail the search's checks, and safer scales are no cure for
    # that. So the first search is retried only if the sky without them fails too.
    whole = FieldSearch(field, settings, owns, retry=False)
    fwhm = float(widest_fwhm(field.bands).to_value(u.rad)) / pixel_side(field)
    bright = _bright_foregrounds(whole, fwhm)
    rest = None
    # A threshold that is a statistic of the filtered map would differ between two searches.
    from_map = settings.threshold.kind in ("percentile", "clipped_sigma")
    if bright.mean() >= _LEAST_BRIGHT and not from_map:
        with suppress(FieldTooSmallError):
            rest = FieldSearch(field.masked(bright), settings, owns)
    retry = rest is None or rest.inputs.cautious
    again = retry and whole.result.second_opinion.faults > 0
    if rest is not None and (settings.correct_beam is None or settings.correct_beam is True):
        # One table has one flux scale, and the beam shows best without the bright foregrounds.
        settings = replace(settings, correct_beam=rest.result.correction)
        again = bool(again or rest.result.correction or whole.result.correction)
    if again:
        whole = FieldSearch(field, settings, owns, retry=retry)
    if rest is None:
        return [Zone(whole, np.ones(field.shape, bool))]

    searches = [(whole, np.zeros(field.shape, bool)), (rest, bright)]
    if (moderate := _moderate_foregrounds(rest, fwhm)).any():
        with suppress(FieldTooSmallError):
            hole = bright | moderate
            searches.append((FieldSearch(field.masked(hole), settings, owns), hole))
    best = np.argmin([_usable_noise(search, hole, fwhm) for search, hole in searches], axis=0)
    return [Zone(search, best == number) for number, (search, _) in enumerate(searches)]


def _bright_foregrounds(search: FieldSearch, fwhm: float) -> NDArray:
    """Return the pixels under bright foregrounds. `fwhm` is in pixels.

    Compact spots stay in. One may be a source that the foregrounds' sidelobes have hidden from
    this search, or a clump without which the noise around it would come out too low.
    """
    power = search.foreground_power
    bright = (power > _BRIGHT) & ~search.field.holes
    spots, count = ndimage.label(bright)
    peaks = np.full(count + 1, 10.0)
    np.maximum.at(peaks, spots[bright], power[bright] / _BRIGHT)
    # A Gaussian's area above a level grows with the logarithm of its peak.
    of_a_point = np.pi * (_COMPACT * fwhm) ** 2 * np.log10(peaks)
    return bright & (np.bincount(spots.ravel()) > of_a_point)[spots]


def _moderate_foregrounds(search: FieldSearch, fwhm: float) -> NDArray:
    """Return the pixels under moderate foregrounds, if they are many. `fwhm` is in pixels.

    The power's geometric mean is taken over some ten beams. Single peaks of the noise then stay
    in, which would otherwise be cut out and leave its level too low.
    """
    observed = ~search.field.holes
    inner = observed & _inside_rim(search.maps, 0)
    # Interpolation can leave the power at or below zero.
    logarithm = np.log(np.maximum(search.foreground_power, 0.1))
    total, weight = ndimage.gaussian_filter(np.array([logarithm * inner, inner]), (0, fwhm, fwhm))
    moderate = observed & (total > np.log(_MODERATE) * weight)
    return moderate & (np.sum(moderate & inner) >= _LEAST_MODERATE * inner.sum())


def _usable_noise(search: FieldSearch, hole: NDArray, fwhm: float) -> NDArray:
    """Return a search's flux error, and infinity beside its `hole`. `fwhm` is in pixels."""
    noise = np.nan_to_num(search.noise_image(), nan=np.inf)
    # The fading of the rim adds power of its own, which the smoothing carries a little inward.
    hole = hole & _inside_rim(search.maps, fwhm / 2)
    if hole.any():
        noise[ndimage.distance_transform_edt(~hole) <= _CLEARANCE * fwhm] = np.inf
    return noise


def _inside_rim(maps: MapStack, by: float) -> NDArray:
    """Return the pixels that are `by` pixels inside a tile's faded rim, or all if it has none."""
    border = round(maps.rim / pixel_side(maps) + by) if maps.rim else 0
    inside = np.zeros(maps.shape, bool)
    inside[border : -border or None, border : -border or None] = True
    return inside


def own_rows(zones: list[Zone], positions: list[NDArray]) -> list[NDArray]:
    """Return which of each zone's peaks, at pixel `positions`, stand for their sources.

    Two searches may put a source on either side of their border, so the earlier one decides.
    """
    origin = np.repeat(np.arange(len(zones)), [len(one) for one in positions])
    deciding = np.vstack(positions)
    if len(zones) > 1:
        whole = zones[0].search
        radius = SAME_SOURCE * whole.resolution * whole.field.zoom.mean()
        earlier, later = duplicate_pairs(deciding, origin, radius).T
        for number in range(len(zones) - 1):
            pairs = origin[earlier] == number
            deciding[later[pairs]] = deciding[earlier[pairs]]
    return [zone.holds(deciding[origin == number]) for number, zone in enumerate(zones)]
