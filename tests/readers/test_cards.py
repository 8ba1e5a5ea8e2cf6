"""Frames, units, wavelengths and beams are read wherever the usual software puts them."""

import astropy.units as u
import healpy
import numpy as np
import pytest
from astropy.coordinates import FK4, FK5, ICRS, BarycentricMeanEcliptic, SkyCoord
from astropy.io import fits
from astropy.nddata import CCDData, NDData
from astropy.table import Table
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from tests.maps.map_files import (
    flat_wcs,
    gaussian_area,
    image_header,
    jy_per_sr_per_kelvin,
    write_healpix,
    write_image,
)
from wmf_photutils import InputError, Instrument, MapStack, read_maps
from wmf_photutils.maps.grids.geometry import sky_positions

SHAPE = (9, 9)
ONES, SKY = np.ones(SHAPE), flat_wcs(SHAPE)
BEAM = {"fwhm": 1 * u.deg}
EQUINOXES = [
    *((value, FK4(equinox="B1950")) for value in (1950, 1950.0, "1950", "B1950", "b1950.0")),
    ("B1900", FK4(equinox="B1900")),
    ("J1975", FK5(equinox="J1975")),
    (2015.5, FK5(equinox="J2015.5")),
    *((value, ICRS()) for value in (2000, "J2000", "2000.0")),
]


def assert_centred_on(stack, frame):
    middle = sky_positions(stack.wcs, np.array([[4.0, 4.0]]))[0].icrs
    assert middle.separation(SkyCoord(40, -30, unit="deg", frame=frame).icrs) < 0.1 * u.arcsec


@settings(max_examples=40)
@given(
    st.sampled_from(EQUINOXES),
    st.sampled_from(["EQUINOX", "EPOCH"]),
    st.sampled_from([None, "RADESYS", "RADECSYS"]),
    st.sampled_from([str.lower, str.upper]),
    st.booleans(),
)
def test_an_images_equinox(stated, key, system, case, in_primary):
    (value, frame), primary = stated, fits.PrimaryHDU()
    image = fits.ImageHDU(ONES, image_header(SKY))
    del image.header["RADESYS"]
    holder = primary if in_primary else image
    holder.header[key] = value
    if system:
        holder.header[system] = case(frame.name)
    assert_centred_on(MapStack.from_maps(fits.HDUList([primary, image]), **BEAM), frame)


def test_an_equinox_in_meta_and_an_ecliptic_one(tmp_path):
    image = NDData(ONES, wcs=SKY, meta={"EQUINOX": "B1950"})
    assert_centred_on(MapStack.from_maps(image, **BEAM), FK4())
    assert SKY.wcs.radesys == "ICRS"
    header = image_header(flat_wcs(SHAPE, axes=("ELON", "ELAT")), EQUINOX=1950.0)
    del header["RADESYS"]
    fits.writeto(tmp_path / "a.fits", ONES, header)
    stack = read_maps(tmp_path / "a.fits", **BEAM)
    assert_centred_on(stack, BarycentricMeanEcliptic(equinox="B1950"))


def test_ambiguous_frames_are_refused(tmp_path):
    for name, equinox, message in (("a", 1950, "both ICRS and"), ("b", "today", "not a year")):
        with pytest.raises(InputError, match=message):
            read_maps(write_image(tmp_path / name, ONES, SKY, EQUINOX=equinox), **BEAM)
    with pytest.raises(InputError, match="meta states FK4 1950"):
        MapStack.from_maps(NDData(ONES, wcs=SKY, meta={"EQUINOX": 1950}), **BEAM)


@pytest.mark.parametrize(
    ("cards", "frame"),
    [
        ({"COORDSYS": "C", "EQUINOX": 1950.0}, FK4()),
        ({"COORDSYS": "fk4"}, FK4()),
        ({"COORDSYS": "J1975"}, FK5(equinox="J1975")),
        ({"COORDSYS": "E", "EQUINOX": "B1950"}, BarycentricMeanEcliptic(equinox="B1950")),
        ({"COORDSYS": None, "SKYCOORD": "Galactic", "EQUINOX": 1950}, "galactic"),
    ],
)
def test_a_healpix_maps_equinox(tmp_path, cards, frame):
    def height(frame):
        pixels = SkyCoord(
            *healpy.pix2ang(32, np.arange(12288), lonlat=True), unit="deg", frame=frame
        )
        return pixels.galactic.cartesian.x.value

    sky = read_maps(write_healpix(tmp_path / "a.fits", height(frame), **cards), fwhm=9 * u.deg)
    # The five rings at each pole have too few pixels to interpolate between.
    assert_allclose(sky.data[0, 60:-60], height(sky.frame)[60:-60], atol=1e-3)


@pytest.mark.parametrize(
    "cards",
    [
        {"WAVELNTH": 500.0},
        {"WAVELENG": (0.5, "[mm]")},
        {"WAVELEN": 5e-4},
        {"WAVELNTH": "500 microns"},
        {"WAVELNTH": 0.05, "WAVEUNIT": "cm"},
        {"RESTWAV": 5e-4},
    ],
)
def test_wavelengths(tmp_path, cards):
    (band,) = read_maps(write_image(tmp_path / "a.fits", ONES, SKY, **cards), **BEAM).bands
    assert (band.name, band.ghz) == ("500um", pytest.approx(599.5849))


@pytest.mark.parametrize(("value", "message"), [(1.1, "no plain unit"), (70, "past the limit")])
def test_a_wavelength_that_cannot_be_used_is_not_called_unstated(tmp_path, value, message):
    paths = [write_image(tmp_path / name, ONES, SKY, WAVELNTH=value) for name in "ab"]
    assert read_maps(paths[0], **BEAM).bands[0].frequency is None
    with pytest.raises(InputError, match=message):
        read_maps(paths, **BEAM)


def test_facts_that_ccddata_moved_into_the_wcs(tmp_path):
    paths = [write_image(tmp_path / f"{n}.fits", ONES, SKY, RESTFRQ=n * 1e9) for n in (44, 30)]
    images = [CCDData.read(path) for path in paths]
    assert [band.ghz for band in MapStack.from_maps(images, **BEAM).bands] == [30, 44]
    shared = [CCDData(ONES, unit="K", wcs=images[0].wcs)] * 5
    assert MapStack.from_maps(shared, instrument="wmap").bands == Instrument.load("wmap").bands


def test_skyviews_cards(tmp_path):
    cards = {"SURVEY": "WMAP-Ka", "BUNIT": None, "COMMENT": "Units:       mK"}
    path = write_image(tmp_path / "a.fits", ONES, SKY, **cards)
    with pytest.raises(InputError, match="whether it is smoothed"):
        read_maps(path)
    stack = read_maps(path, instrument="wmap")
    assert (stack.bands[0].name, stack.data[0, 0, 0]) == ("Ka", 1e-3)
    path = write_image(tmp_path / "b.fits", ONES, SKY, SURVEY="Planck 143 I")
    (band,), preset = read_maps(path).bands, Instrument.load("planck").bands[4]
    assert (band.name, band.bandpass) == (preset.name, preset.bandpass)
    # The mission's effective beam, which includes the HEALPix pixel.
    assert band.beam.fwhm.value == pytest.approx(7.30, abs=0.01)


@pytest.mark.parametrize(
    ("cards", "shape"),
    [
        ({"BMAJ": 2, "BMIN": 0.5, "BPA": 30}, (60, 4, 30)),
        ({"BMAJ": (120, "[arcmin]"), "BMIN": "1800 arcsec", "BPA": -150}, (60, 4, 30)),
        ({"HISTORY": "AIPS   CLEAN BMAJ=  2.0000E+00 BMIN=  5.0000E-01 BPA=  30.00"}, (60, 4, 30)),
        ({"FWHM": (60, "beam, in arcmin")}, (60, 1, 0)),
    ],
)
def test_beams(tmp_path, cards, shape):
    beam = read_maps(write_image(tmp_path / "a.fits", ONES, SKY, **cards)).bands[0].beam
    assert (beam.fwhm.value, beam.axis_ratio, beam.position_angle.value) == pytest.approx(shape)


def test_a_width_without_a_unit_is_named(tmp_path):
    with pytest.raises(InputError, match="card FWHM has no unit; give fwhm="):
        read_maps(write_image(tmp_path / "a.fits", ONES, SKY, FWHM=5))


def test_casas_beam_for_each_plane(tmp_path):
    major = np.array([9, 8, 2, 1]) * 3600 * u.arcsec
    rows = {"BMAJ": major, "BMIN": major / 4, "BPA": [0, 0, 20, 50] * u.deg}
    table = fits.BinTableHDU(
        Table(rows | {"CHAN": [0, 1, 0, 1], "POL": [1, 1, 0, 0]}), name="BEAMS"
    )
    cards = {"WCSAXES": 4, "CTYPE3": "FREQ", "CRVAL3": 30e9, "CDELT3": 10e9, "CRPIX3": 1}
    cards |= {"CTYPE4": "STOKES", "CRVAL4": 1, "CRPIX4": 1, "BUNIT": "Jy/beam", "BMAJ": 5}
    stack = read_maps(write_image(tmp_path / "a", np.ones((2, 2, *SHAPE)), SKY, [table], **cards))
    assert [band.beam.position_angle.value for band in stack.bands] == [20, 50]
    kelvin = 1 / (gaussian_area(np.array([1, 0.5])) * jy_per_sr_per_kelvin(np.array([30, 40])))
    assert_allclose(stack.data[:, 0, 0], kelvin, rtol=1e-6)


@settings(max_examples=10)
@given(st.floats(-70, 70), st.floats(20, 900), st.sampled_from([("Jy/pixel", 1), ("mJy/pix", 1e3)]))
def test_jy_per_pixel_follows_each_pixels_area(dec, ghz, unit):
    areas = np.radians(1) ** 2 * np.cos(np.radians(dec + np.arange(9)[:, None] - 4)) * ONES
    header = image_header(flat_wcs(SHAPE, (40, dec), 1, kind="CAR"), BUNIT=unit[0], FREQ=ghz)
    stack = MapStack.from_maps((areas * unit[1] * jy_per_sr_per_kelvin(ghz), header), **BEAM)
    assert_allclose(stack.data, 1, rtol=1e-4)


def test_jy_per_healpix_pixel(tmp_path):
    values = np.full(48, 4 * np.pi / 48 * jy_per_sr_per_kelvin(30))
    sky = read_maps(write_healpix(tmp_path / "a.fits", values, "Jy/pixel", FREQ=30), **BEAM)
    assert_allclose(sky.data, 1, rtol=1e-6)


def test_plancks_fourth_release_is_in_kelvin(tmp_path):
    path = write_healpix(tmp_path / "HFI_SkyMap_857_2048_R4.00_full.fits", np.ones(48), None)
    assert_allclose(read_maps(path).data, 1)
    with pytest.raises(InputError, match="unit is not stated"):
        read_maps(path.rename(tmp_path / "HFI_SkyMap_857_2048_R3.01_full.fits"))
