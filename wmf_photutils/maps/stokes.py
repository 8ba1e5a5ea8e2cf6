"""`StokesMaps`: stacks of I, Q and U on one grid, and the axes to which Q and U refer."""

import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from math import prod
from typing import Any

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord
from astropy.utils.exceptions import AstropyUserWarning
from numpy.typing import NDArray
from scipy.spatial.transform import Rotation

from ..errors import InputError, blaming, option
from ..frames import as_frame, at_j2000, frame_of, healpix_frame
from ..readers.band_matching import label_in_order
from ..readers.cards import Fact
from ..readers.files import layers_by_file
from ..readers.fits_scan import check_size
from ..readers.layers import Layer
from ..readers.objects import layers_by_object
from ..readers.options import listed, options_per_map
from ..readers.stokes import GuessedConvention, by_band, convention_of
from .common_grid import BandMap, own_window
from .flat import MapStack
from .grids.geometry import HealpixGrid, longitude_latitude, unit_vectors
from .healpix import HealpixStack
from .reading import names_files
from .stacking import identify_bands, stack_band_maps
from .stacks import Stack, same_grid, window_of

_FOR_EACH_MAP = ("frequencies", "fwhm", "beams", "unit", "frame", "ordering", "parent_nside")


@dataclass(frozen=True)
class StokesAxes:
    """What one band's Q and U mean.

    Attributes
    ----------
    convention
        "IAU" or "COSMO", and how that is known.
    pole
        The north pole of the meridians from which their angles count.
    correlation
        Gives the correlation coefficient of their noise at sky positions.
    """

    convention: Fact
    pole: SkyCoord
    correlation: Callable[[SkyCoord], NDArray] | None = None


@dataclass(frozen=True)
class StokesMaps:
    """The intensity in all bands, and Q and U as stored, with `axes`, in those that have them."""

    intensity: Stack
    stokes_q: Stack
    stokes_u: Stack
    axes: list[StokesAxes]

    def changed(self, change: Callable[[Stack], Stack]) -> "StokesMaps":
        """Return the maps after the same change to each stack."""
        return StokesMaps(
            change(self.intensity), change(self.stokes_q), change(self.stokes_u), self.axes
        )


def read_stokes(
    maps: Any, convention: str | None, angle_frame: str | None, options: Mapping[str, Any]
) -> StokesMaps:
    """Return the I, Q and U in files, in objects in memory, or in three stacks."""
    convention_of({}, convention, healpix=True)  # refuses a bad one before any file is read
    frame = None if angle_frame is None else healpix_frame(angle_frame, {})
    maps = list(maps) if isinstance(maps, Iterator) else maps
    items = maps if isinstance(maps, list | tuple) else [maps]
    if any(isinstance(one, MapStack | HealpixStack) for one in items):
        if options:
            raise InputError(f"stacks are read already; leave out {option(next(iter(options)))}")
        stacks, axes = _of_stacks(items, convention, frame)
    else:
        stacks, axes = _of_layers(maps, convention, frame, dict(options))
    return _without_blank_bands(*stacks, axes=axes)


def _of_layers(
    maps: Any, convention: str | None, frame: str | None, options: dict[str, Any]
) -> tuple[list[Stack], dict[str, StokesAxes]]:
    in_files = names_files(maps)
    if in_files:
        containers = layers_by_file(maps, polarised=True)
    else:
        containers = layers_by_object(maps, options.pop("wcs", None), polarised=True)
    bands = by_band(containers, options)
    if not any("Q" in band for band in bands):
        raise InputError(
            f"{bands[0]['I'].label}: the maps have no Stokes Q and U, so there is no polarisation "
            "to measure; give files with I, Q and U, or separate ones that state their STOKES"
        )
    check_size(3 * sum(prod(band["I"].shape) for band in bands), "the maps have")
    layers = [band["I"] for band in bands]
    given = options_per_map(len(bands), **_for_intensity(options, containers, layers))
    given = given if in_files else label_in_order(layers, given)
    band_maps = identify_bands(layers, given)
    axes, parts = {}, [band_maps]
    # A band with no Q and U keeps its intensity for now, so that the stacks choose the same grid.
    for stokes in "QU":
        parts.append(identify_bands([band.get(stokes, band["I"]) for band in bands], given))
    for band, *three in zip(bands, *parts, strict=True):
        if "Q" in band:
            with blaming(band["U"].label):
                axes[three[0].band.name] = _axes_of(three, convention, frame)
    kind = HealpixStack if all(layer.is_healpix for layer in layers) else MapStack
    return [kind(**stack_band_maps(one)) for one in parts], axes


def _for_intensity(
    options: dict[str, Any], containers: list[list[Layer]], intensities: list[Layer]
) -> dict[str, Any]:
    """Return the options with a value for each band, where they have one for each file."""
    # A layer keeps its `fill` through every change of its other fields.
    fills = [[layer.fill for layer in layers] for layers in containers]
    owners = [next(i for i, own in enumerate(fills) if one.fill in own) for one in intensities]
    for_each_file = {
        name: [listed(value)[index] for index in owners]
        for name, value in options.items()
        if name in _FOR_EACH_MAP and len(listed(value)) == len(containers) > len(intensities)
    }
    return options | for_each_file


def _axes_of(band_maps: Sequence[BandMap], convention: str | None, frame: str | None) -> StokesAxes:
    """Return the axes of a band, given its I, Q and U."""
    intensity, stokes_q, stokes_u = band_maps
    layer = stokes_u.layer
    for one in (stokes_q, stokes_u):
        for name in ("band", "frame"):
            own = one.metadata.facts().get(name, (None,))[0]
            wanted = intensity.metadata.facts().get(name, (None,))[0]
            if own != wanted:
                raise InputError(
                    f"the {name} of its Stokes {one.layer.stokes} is {own}, and that of its "
                    f"intensity is {wanted}; give the I, Q and U of one map"
                )
    cards = {**stokes_q.layer.header, **layer.header}
    sign = convention_of(
        cards, convention, healpix=layer.is_healpix, on_stokes_axis=layer.on_stokes_axis
    )
    stated = str(cards.get("POLCCONV", "")).strip().upper()
    if {stated, sign.value} == {"IAU", "COSMO"}:
        layer.warn(f"{option('convention')} overrides its POLCCONV, {stated}")
    if layer.is_healpix:
        grid, coefficients = stokes_q.healpix_grid, stokes_q.layer.correlation
        radius = intensity.band.beam.fwhm.to_value(u.rad) / 2
        correlation = coefficients and partial(_mean_around, coefficients, grid, radius)
        return StokesAxes(sign, _pole(frame or grid.frame), correlation)
    if layer.wcs is None:
        raise InputError("it has no celestial WCS, so its angles have no north; add one")
    turn = own_window(layer, stokes_u.given, stokes_u.metadata).turn
    instrument = stokes_u.metadata.instrument
    usual = instrument.value.frame if instrument else None
    own = frame_of(layer.wcs)
    if not (frame or any(turn)) and usual and at_j2000(usual) != at_j2000(own.name):
        layer.warn(
            f"its instrument's maps are {usual}, but its Q and U are taken to count from its own "
            f"{own.name} north; reproject does not turn them, so give {option('angle_frame')}"
        )
    return StokesAxes(sign, _pole(frame) if frame else _flat_pole(own, turn, layer.label))


def _pole(frame: Any) -> SkyCoord:
    return SkyCoord(0 * u.deg, 90 * u.deg, frame=as_frame(frame)).icrs


def _flat_pole(frame: Any, turn: Sequence[float], label: str) -> SkyCoord:
    """Return the pole of a flat map's frame, or that of its parent if a `turn` leads there."""
    if not any(turn):
        return _pole(frame)
    _warn(
        f"{label}: it was cut from a HEALPix map in another frame, and its Q and U are taken to "
        f"count from that map's north still; give {option('angle_frame')} to say which"
    )
    lon, lat = longitude_latitude(Rotation.from_rotvec(turn).as_matrix()[2])
    return SkyCoord(lon * u.rad, lat * u.rad, frame=frame).icrs


def _mean_around(
    read: Callable[[], NDArray], grid: HealpixGrid, radius: float, where: SkyCoord
) -> NDArray:
    """Return the mean of a HEALPix map within `radius` radians of each position."""
    import healpy

    values, local = read(), where.transform_to(as_frame(grid.frame)).spherical
    discs = (
        healpy.query_disc(grid.nside, centre, radius, inclusive=True, nest=grid.nested)
        for centre in unit_vectors(local.lon.deg, local.lat.deg)
    )
    return np.array([values[disc].mean() for disc in discs])


def _of_stacks(
    stacks: Sequence[Any], convention: str | None, frame: str | None
) -> tuple[list[Stack], dict[str, StokesAxes]]:
    if len(stacks) != 3:
        raise InputError(
            "a stack holds one Stokes parameter, and no Q and U beside it; give the files "
            "themselves, or three stacks as (I, Q, U)"
        )
    intensity, stokes_q, stokes_u = stacks
    if not (same_grid(intensity, stokes_q) and same_grid(intensity, stokes_u)):
        raise InputError("the stacks of I, Q and U are on different grids; give them one")
    names = [[band.name for band in stack.bands] for stack in stacks]
    if names[1] != names[2] or not set(names[1]) <= set(names[0]):
        raise InputError("the stacks of Q and U need the same bands, which the intensity has too")
    healpix = isinstance(intensity, HealpixStack)
    if not healpix and intensity.wcs is None:
        raise InputError("the maps have no celestial WCS, so their angles have no north; add one")
    if frame or healpix:
        pole = _pole(frame or intensity.frame)
    else:
        pole = _flat_pole(frame_of(intensity.wcs), window_of(stokes_u).turn, "the stack of U")
    axes = StokesAxes(convention_of({}, convention, healpix=healpix), pole)
    return list(stacks), dict.fromkeys(names[1], axes)


def _without_blank_bands(*stacks: Stack, axes: dict[str, StokesAxes]) -> StokesMaps:
    """Return the maps, with Q and U only in the bands that have `axes` and are not blank."""
    intensity, stokes_q, stokes_u = stacks
    kept = [
        index
        for index, band in enumerate(stokes_q.bands)
        if band.name in axes and _varies(stokes_q.data[index]) and _varies(stokes_u.data[index])
    ]
    names = [stokes_q.bands[index].name for index in kept]
    if not kept:
        raise InputError("Stokes Q and U are blank in every band; give maps with polarisation")
    if left_out := [band.name for band in intensity.bands if band.name not in names]:
        _warn(f"band {', '.join(left_out)} has no Q and U, and is left out of the polarisation")
    if guessed := [name for name in names if isinstance(axes[name].convention, GuessedConvention)]:
        _warn(
            f"band {', '.join(guessed)} has no POLCCONV card, and is taken to follow the COSMO "
            f"convention, as pixell does; if it is IAU the angles are wrong, so give "
            + option("convention")
        )
    stokes_q, stokes_u = (_some_bands(stack, kept) for stack in (stokes_q, stokes_u))
    return StokesMaps(intensity, stokes_q, stokes_u, [axes[name] for name in names])


def _varies(values: NDArray) -> bool:
    return bool(np.fmax.reduce(values, axis=None) > np.fmin.reduce(values, axis=None))


def _some_bands(stack: Stack, kept: list[int]) -> Stack:
    if len(kept) == len(stack.bands):
        return stack
    variance = None if stack.variance is None else stack.variance[kept]
    bands = [stack.bands[index] for index in kept]
    return replace(stack, data=stack.data[kept], variance=variance, bands=bands)


def _warn(message: str) -> None:
    warnings.warn(message, AstropyUserWarning, stacklevel=4)
