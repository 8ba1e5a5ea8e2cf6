"""Put layers together: in order of frequency, in one unit and on one grid."""

from collections.abc import Mapping, Sequence
from math import prod
from typing import Any

import astropy.units as u
import numpy as np

from ..errors import InputError, blaming, option
from ..frames import at_j2000, frame_of
from ..instruments.bands import frequency_order
from ..instruments.quantities import MAX_GHZ
from ..readers.band_matching import label_in_order
from ..readers.cards import BeamInPixels
from ..readers.fits_scan import check_size
from ..readers.layers import Layer
from ..readers.metadata import find_metadata, make_bands, unit_remedy
from ..readers.options import MapOptions, one_number, options_per_map
from ..readers.recognition import with_recorded_parent
from ..readers.stokes import without_polarisation
from .common_grid import BandMap, flat_maps, healpix_maps
from .grids.car import recentred
from .grids.geometry import WcsGrid

# The side that pixels are given where nothing states an angle. No flux in Jy depends on it.
_NOMINAL_PIXEL = 1 * u.arcmin
_FOR_PHOTUTILS = "As the finder of PSFPhotometry, use PhotutilsBridge(maps, band).finder()"


def pixel_of(layer: Layer, pixel_scale: u.Quantity | None = None) -> u.Quantity:
    """Return the side of a layer's pixels, for a beam given in pixels."""
    if layer.is_healpix:
        raise InputError(f"{option('fwhm')} needs a unit such as arcmin for a HEALPix map")
    if layer.wcs is not None:
        return WcsGrid(layer.wcs, layer.shape).side
    return _NOMINAL_PIXEL if pixel_scale is None else pixel_scale


def stack_files(layers: Sequence[Layer], options: Mapping[str, Any]) -> dict[str, Any]:
    """Do as `stack_layers`, for layers from files and the options of `read_maps`."""
    layers = without_polarisation(layers, options)
    check_size(sum(prod(layer.shape) for layer in layers), "the maps have")
    return stack_layers(layers, options_per_map(len(layers), **options))


def stack_objects(
    layers: Sequence[Layer], options: Mapping[str, Any], pixel_scale: u.Quantity | None
) -> dict[str, Any]:
    """Do as `stack_layers`, for layers in memory and the options of `MapStack.from_maps`."""
    layers = without_polarisation(layers, options)
    if pixel_scale is not None:
        pixel_scale = one_number(pixel_scale, u.arcmin, option("pixel_scale")) * u.arcmin
    given = label_in_order(layers, options_per_map(len(layers), **options))
    try:
        return stack_layers(layers, given, pixel_scale)
    except InputError as error:
        if len(layers) > 1 or layers[0].header or layers[0].wcs is not None:
            raise
        # One bare image is what photutils' photometry hands to its finder.
        raise InputError(f"{error}. {_FOR_PHOTUTILS}") from None


def _check_grid_options(layers: Sequence[Layer], given: Sequence[MapOptions]) -> None:
    """Refuse options about a HEALPix grid that no map has, or came from."""
    if all(layer.is_healpix for layer in layers) and any(one.parent_nside for one in given):
        raise InputError(f"the maps are HEALPix themselves; leave out {option('parent_nside')}")
    if any(layer.is_healpix for layer in layers):
        return
    for layer, one in zip(layers, given, strict=True):
        if one.frame and not one.parent_nside and layer.wcs is not None:
            own = frame_of(layer.wcs).name
            if at_j2000(one.frame) != at_j2000(own):
                raise InputError(
                    f"{layer.label}: its WCS is {own}, not {one.frame}; drop {option('frame')}"
                )


def stack_layers(
    layers: Sequence[Layer], given: Sequence[MapOptions], pixel_scale: u.Quantity | None = None
) -> dict[str, Any]:
    """Return the arguments of a `HealpixStack` if all layers are HEALPix, else of a `MapStack`."""
    return stack_band_maps(identify_bands(layers, given, pixel_scale), pixel_scale)


def identify_bands(
    layers: Sequence[Layer], given: Sequence[MapOptions], pixel_scale: u.Quantity | None = None
) -> list[BandMap]:
    """Return each layer with its metadata and its band, in the order given."""
    flat = [layer for layer in layers if not layer.is_healpix]
    for layer in flat:
        layer.wcs = recentred(layer.wcs, (layer.shape[0], layer.shape[1]))
    _share_wcs(flat, len(layers))
    _check_grid_options(layers, given)
    given = list(map(with_recorded_parent, layers, given))
    pixel_scale = _pixel_scale(flat, pixel_scale)
    metadata = [
        find_metadata(layer, one, lambda layer: pixel_of(layer, pixel_scale))
        for layer, one in zip(layers, given, strict=True)
    ]
    bands = make_bands(layers, metadata)
    return list(map(BandMap, layers, given, metadata, bands))


def _pixel_scale(flat: Sequence[Layer], given: u.Quantity | None) -> u.Quantity | None:
    if given is None and flat and "WMFPIXEL" in flat[0].header:
        return one_number(flat[0].header["WMFPIXEL"], u.one, "WMFPIXEL") * u.arcmin
    return given


def stack_band_maps(
    band_maps: list[BandMap], pixel_scale: u.Quantity | None = None
) -> dict[str, Any]:
    """Do as `stack_layers`, for the maps that `identify_bands` returns."""
    flat = [band_map.layer for band_map in band_maps if not band_map.layer.is_healpix]
    pixel_scale = _pixel_scale(flat, pixel_scale)
    band_maps = [band_maps[i] for i in frequency_order([band_map.band for band_map in band_maps])]
    inputs = tuple(dict.fromkeys(one.layer.path for one in band_maps if one.layer.path))
    angular = not flat or flat[0].wcs is not None or pixel_scale is not None
    for band_map in () if angular else band_maps:
        if not isinstance(band_map.metadata.beam, BeamInPixels):
            raise InputError(
                f"{band_map.layer.label}: it has no celestial WCS, so its beam's size in pixels is "
                "unknown; add a WCS, or in Python give pixel_scale or a fwhm in pixels"
            )
    unit = _convert_units(
        band_maps, pixel_scale, angular=angular, may_keep=len(flat) == len(band_maps)
    )
    if flat:
        maps = flat_maps(band_maps) | {"unit": unit, "angular": angular}
        maps["pixel_scale"] = pixel_of(flat[0], pixel_scale) if maps["wcs"] is None else None
    else:
        maps = healpix_maps(band_maps)
    return maps | {"bands": [band_map.band for band_map in band_maps], "inputs": inputs}


def _share_wcs(flat: list[Layer], count: int) -> None:
    """Let maps without a WCS take that of the others, if those all have the same."""
    bare = [layer for layer in flat if layer.wcs is None]
    if not bare:
        return
    for layer in flat:
        if layer.shape != bare[0].shape:
            raise InputError(
                f"the shapes disagree: {bare[0].label} is {bare[0].shape} and {layer.label} is "
                f"{layer.shape}; cut them to one grid, or give each a WCS"
            )
    grids = [WcsGrid(layer.wcs, layer.shape) for layer in flat if layer.wcs is not None]
    if not all(grids[0].matches(grid) for grid in grids) or (not grids and len(flat) < count):
        raise InputError(f"{bare[0].label}: it has no WCS to align it with the others; add one")
    for layer in bare if grids else ():
        layer.wcs = grids[0].wcs


def _pixel_area(layer: Layer, pixel_scale: u.Quantity | None) -> float:
    """Return the solid angle in sr of a layer's central pixel."""
    if layer.is_healpix:
        return 4 * np.pi / layer.shape[0]
    with blaming(layer.label):
        return float(pixel_of(layer, pixel_scale).to_value(u.rad)) ** 2


def _convert_units(
    band_maps: list[BandMap], pixel_scale: u.Quantity | None, *, angular: bool, may_keep: bool
) -> u.UnitBase:
    """Set each map's factor, and return the stack's unit."""
    units = [band_map.metadata.unit.value for band_map in band_maps]
    if units[0].kind == "Compton y":
        return u.one
    if may_keep and units[0].kind == "arbitrary" and len(set(units)) == 1:
        return units[0].unit
    for band_map, unit in zip(band_maps, units, strict=True):
        band, per_pixel = band_map.band, unit.kind == "per pixel"
        beam_area = band.beam.solid_angle.value if angular else np.nan
        pixel_area = _pixel_area(band_map.layer, pixel_scale) if angular and per_pixel else np.nan
        factor = unit.kelvin(band, beam_area, pixel_area)
        if np.isfinite(factor):
            band_map.factor = factor
            band_map.per_pixel = per_pixel and band_map.layer.wcs is not None
            continue
        if may_keep and len(band_maps) == 1 and unit.kind != "Rayleigh-Jeans":
            return unit.unit
        if unit.kind in ("other", "arbitrary"):
            remedy = unit_remedy()
        elif band.frequency is None:
            remedy = f"give {option('frequencies')} or {option('instrument')}"
        elif band.ghz > MAX_GHZ:
            remedy = f"{band.ghz:g} GHz is past the limit of {MAX_GHZ:g}; check "
            remedy += option("frequencies")
        else:
            remedy = "the beam and the pixels need a size on the sky, so give a WCS or pixel_scale"
        raise InputError(
            f"{band_map.layer.label}: its unit ({unit}) cannot be converted to CMB temperature; "
            + remedy
        )
    return u.K
