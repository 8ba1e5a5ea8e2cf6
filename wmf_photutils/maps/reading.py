"""`read_maps`: files of either kind to a stack."""

from typing import Any

from ..readers.files import Paths, all_layers
from ..readers.options import share_out
from .flat import MapStack
from .healpix import HealpixStack
from .stacking import stack_files


def read_maps(
    paths: Paths,
    *,
    instrument: Any = None,
    frequencies: Any = None,
    fwhm: Any = None,
    beams: Any = None,
    unit: Any = None,
    frame: Any = None,
    ordering: Any = None,
) -> HealpixStack | MapStack:
    """Read maps of several bands onto one grid, in thermodynamic kelvin with NaN holes.

    An option beats a header, and a header beats a file name. Options other than `instrument`
    take one value, or one for each map in the order given; None leaves a map to its header.

    Parameters
    ----------
    paths : path-like or iterable of path-like
        FITS files, plain or compressed: HEALPix tables, images or cubes.
    instrument : str, path-like, `Instrument` or a list of these, optional
        A preset (``wmap``, ``wmap-1deg``, ``planck``) or a TOML file. The archive files of WMAP
        and Planck are recognised without it.
    frequencies : `~astropy.units.Quantity`, optional
        One for each map.
    fwhm : `~astropy.units.Quantity` or float, optional
        The width of a Gaussian beam: an angle, or pixels for flat maps.
    beams : `Beam` or path-like, optional
        Beams, or files of b_ℓ, in place of `fwhm`.
    unit : str or `~astropy.units.Unit`, optional
        Such as ``"mK"``, ``"K_CMB"``, ``"K_RJ"``, ``"MJy/sr"`` or ``"Jy/beam"``. A plain
        temperature is thermodynamic.
    frame : {"galactic", "equatorial", "ecliptic"}, optional
        The frame of HEALPix maps.
    ordering : {"ring", "nested"}, optional
        The ordering of HEALPix maps.

    Returns
    -------
    `HealpixStack` or `MapStack`
        The first if all the maps are HEALPix.

    Raises
    ------
    InputError
        If a file is not a whole map, or leaves open something that no option settles.
    """
    layers = all_layers(paths)
    given = share_out(
        len(layers),
        instrument=instrument,
        frequencies=frequencies,
        fwhm=fwhm,
        beams=beams,
        unit=unit,
        frame=frame,
        ordering=ordering,
    )
    kind = HealpixStack if all(layer.is_healpix for layer in layers) else MapStack
    return kind(**stack_files(layers, given))
