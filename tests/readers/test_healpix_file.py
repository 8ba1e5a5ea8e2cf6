"""The real WMAP maps, saved again in each form that archives use, give the clean stack."""

import tracemalloc

import astropy.units as u
import healpy
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.utils.exceptions import AstropyUserWarning
from numpy.testing import assert_allclose, assert_array_equal

from tests.maps.map_files import (
    WMAP_GHZ,
    gaussian_area,
    jy_per_sr_per_kelvin,
    rayleigh_jeans_per_kelvin,
    write_healpix,
)
from wmf_photutils import Band, GaussianBeam, HealpixStack, InputError, MapStack, read_maps

FIELD = SkyCoord(258.18, -46.33, unit="deg", frame="galactic"), 10 * u.deg, 32
SMALL = np.arange(192, dtype="f4")
ONE = {"frequencies": 30 * u.GHz, "fwhm": 1 * u.deg}


@pytest.fixture(scope="module")
def kelvin(wmap_paths):
    return {path.name.split("_")[-2]: healpy.read_map(path) * 1e-3 for path in wmap_paths}


@pytest.mark.parametrize("instrument", [None, "wmap-1deg"])
def test_real_maps_in_any_order(wmap_paths, kelvin, instrument):
    sky = HealpixStack.read(wmap_paths[::-1], instrument=instrument)
    assert {band.name: band.ghz for band in sky.bands} == WMAP_GHZ
    assert (sky.frame, sky.nested, sky.variance) == ("galactic", False, None)
    assert sky.data.dtype == np.dtype("=f4")
    assert_allclose(sky.data, [kelvin[name] for name in WMAP_GHZ], rtol=1e-6)
    gains = [band.gain.to_value("Jy/mK") for band in sky.bands]
    assert_allclose(gains, [5.44, 11.23, 16.83, 35.55, 74.32], rtol=2e-3)


def test_real_planck_map_joins_wmap(shared_data, wmap_paths):
    (path,) = (shared_data / "planck_nside128").glob("*.fits")
    sky = read_maps([path, *wmap_paths], instrument="wmap-1deg")
    assert [band.name for band in sky.bands] == [*WMAP_GHZ, "857"]
    # Planck publishes 2.268 MJy/sr per K_CMB, which its bandpass gives to 1 %.
    assert_allclose(sky.data[-1] * 2.268, healpy.read_map(path), rtol=0.01)


def nested(values):
    return healpy.reorder(values, r2n=True)


def stokes(values, first):
    junk = values[::-1].copy()
    return {first: values, "Q_STOKES": junk, "U_STOKES": junk, "HITS": np.full(len(values), 7)}


def shuffled(values):
    pixels = np.random.default_rng(0).permutation(len(values))
    return {"PIXEL": pixels, "SIGNAL": values[pixels]}


FORMS = {
    "NESTED": lambda t, ghz: {"columns": nested(t), "ORDERING": "NESTED"},
    "NEST": lambda t, ghz: {"columns": nested(t), "ORDERING": "NEST"},
    "lower case": lambda t, ghz: {"columns": nested(t), "ORDERING": "nested", "COORDSYS": "g"},
    "vector columns": lambda t, ghz: {"columns": t, "per_row": 1024},
    "double": lambda t, ghz: {"columns": t.astype("f8"), "COORDSYS": "GALACTIC"},
    "no COORDSYS": lambda t, ghz: {"columns": t, "COORDSYS": None, "EQUINOX": 2000},
    "odd cards": lambda t, ghz: {"columns": t, "FIRSTPIX": 1, "LASTPIX": 5, "NSIDE": None},
    "primary cards": lambda t, ghz: {
        "columns": nested(t),
        "ORDERING": None,
        "primary": [("ORDERING", "NESTED"), ("TELESCOP", "MAP"), ("TELESCOP", "WMAP")],
    },
    "explicit": lambda t, ghz: {"columns": shuffled(t), "INDXSCHM": "EXPLICIT"},
    "Stokes": lambda t, ghz: {"columns": stokes(t, "I_STOKES")},
    "unusual name": lambda t, ghz: {"columns": stokes(t, "SKY")},
    "mK": lambda t, ghz: {"columns": t * 1e3, "unit": "mK,thermodynamic"},
    "Kcmb": lambda t, ghz: {"columns": t, "unit": "Kcmb"},
    "uK_CMB": lambda t, ghz: {"columns": t * 1e6, "unit": "uK_CMB"},
    "K_RJ": lambda t, ghz: {"columns": t * rayleigh_jeans_per_kelvin(ghz), "unit": "K_RJ"},
    "MJY/SR": lambda t, ghz: {"columns": t * jy_per_sr_per_kelvin(ghz) / 1e6, "unit": "MJY/SR"},
    "Jy/beam": lambda t, ghz: {
        "columns": t * jy_per_sr_per_kelvin(ghz) * gaussian_area(1),
        "unit": "Jy/beam",
    },
}


@pytest.mark.parametrize("shift", range(len(FORMS)), ids=list(FORMS))
def test_every_form_gives_the_same_sky(tmp_path, wmap_paths, kelvin, shift):
    """Each form takes its turn in each band, beside other forms."""
    paths = []
    for i, (name, ghz) in enumerate(WMAP_GHZ.items()):
        form = list(FORMS.values())[(shift + i) % len(FORMS)]
        paths.append(write_healpix(tmp_path / f"{name}.fits", **form(kelvin[name], ghz)))
    sky, clean = read_maps(paths, instrument="wmap-1deg"), read_maps(wmap_paths)
    assert sky.bands == clean.bands
    assert_allclose(sky.cutout(*FIELD).data, clean.cutout(*FIELD).data, atol=1e-9)


@pytest.mark.parametrize("suffix", [".gz", ".bz2"])
def test_compressed(tmp_path, suffix):
    path = write_healpix(tmp_path / f"a.fits{suffix}", SMALL)
    assert not path.read_bytes().startswith(b"SIMPLE")
    assert_array_equal(read_maps(str(path), **ONE).data[0], SMALL)


@pytest.mark.parametrize(
    ("cards", "frame"),
    [
        (["G", "GALACTIC"], "galactic"),
        (["C", "Q", "EQUATORIAL"], "icrs"),
        (["E", "ECLIPTIC"], "barycentricmeanecliptic"),
    ],
)
def test_frames_put_the_sky_in_its_place(tmp_path, cards, frame):
    lon, lat = healpy.pix2ang(32, np.arange(12288), lonlat=True)
    distance = SkyCoord(lon, lat, unit="deg", frame=frame).separation(FIELD[0].transform_to(frame))
    for card in cards:
        path = write_healpix(tmp_path / f"{card}.fits", distance.deg, COORDSYS=card)
        field = read_maps(path, **ONE).cutout(FIELD[0], 30 * u.deg, 17).data[0]
        assert field.argmin() == field.size // 2


def test_every_kind_of_hole(tmp_path):
    values, hits = SMALL.copy(), np.arange(192) % 4 + 1
    values[:6] = healpy.UNSEEN, healpy.UNSEEN * 1e-3, np.nan, np.inf, -np.inf, -999
    hits[6] = 0
    path = write_healpix(tmp_path / "a.fits", {"T": values, "N_OBS": hits}, BAD_DATA=-999.0)
    plain = write_healpix(tmp_path / "b.fits", SMALL)
    sky = read_maps([path, plain], frequencies=[30, 44] * u.GHz, fwhm=1 * u.deg)
    assert_array_equal(sky.data[0], np.where(SMALL < 7, np.nan, SMALL))
    assert_allclose(sky.variance[0, 7:], 1 / hits[7:])
    assert_array_equal(sky.variance[1], 1)


def test_partial_sky_as_healpy_writes_it(tmp_path):
    values = np.where(SMALL % 3 == 0, SMALL, healpy.UNSEEN)
    healpy.write_map(tmp_path / "a.fits", values, partial=True, coord="C", column_units="K")
    sky = read_maps(tmp_path / "a.fits", **ONE)
    assert_array_equal(sky.data[0], np.where(SMALL % 3 == 0, SMALL, np.nan))


def test_scaled_integers(tmp_path):
    path = write_healpix(tmp_path / "a.fits", SMALL.astype("i2"))
    for key, value in {"TNULL1": 5, "TSCAL1": 0.5, "TZERO1": 3}.items():
        fits.setval(path, key, value=value, ext=1)
    expected = np.where(SMALL == 5, np.nan, SMALL / 2 + 3)
    assert_array_equal(read_maps(path, **ONE).data[0], expected)


def test_covariance_is_preferred_and_a_placeholder_is_ignored(tmp_path):
    both = {"I_STOKES": SMALL, "HITS": np.ones(192, "i4"), "II_COV": SMALL + 1}
    sky = read_maps(write_healpix(tmp_path / "a.fits", both, unit="mK"), **ONE)
    assert_allclose(sky.variance[0], (SMALL + 1) * 1e-6, rtol=1e-6)
    sky = read_maps(write_healpix(tmp_path / "b.fits", {"T": SMALL, "N_OBS": 0 * SMALL}), **ONE)
    assert_array_equal(sky.data[0], SMALL)


@pytest.mark.parametrize(
    ("cards", "message", "option"),
    [
        ({"ORDERING": None}, "no ORDERING.*ordering=", {"ordering": "ring"}),
        ({"ORDERING": "SPIRAL"}, "SPIRAL.*ordering=", {"ordering": "ring"}),
        ({"COORDSYS": None, "EQUINOX": 2000}, "no COORDSYS.*frame=", {"frame": "galactic"}),
        ({"COORDSYS": "unknown"}, "unknown.*frame=", {"frame": "G"}),
        ({"unit": None}, "unit is not stated.*unit=", {"unit": "K"}),
        ({"unit": "unknown"}, "not understood.*unit=", {"unit": u.K}),
        ({"unit": "counts"}, "counts.*unit=", {"unit": "K_CMB"}),
        ({"unit": "adu"}, "adu.*unit=", {"unit": "K_CMB"}),
        ({"unit": "Jy"}, "cannot be converted.*unit=", {"unit": "K_CMB"}),
    ],
)
def test_ambiguity_names_the_file_and_the_option(tmp_path, cards, message, option):
    path = write_healpix(tmp_path / "odd.fits", SMALL, **cards)
    with pytest.raises(InputError, match=f"odd.fits: .*{message}"):
        read_maps(path, **ONE)
    assert_array_equal(read_maps(path, **ONE, **option).data[0], SMALL)


def test_an_option_that_contradicts_the_grid_wins_with_a_warning(tmp_path):
    path = write_healpix(tmp_path / "a.fits", SMALL)
    with pytest.warns(AstropyUserWarning, match="overrides galactic"):
        assert read_maps(path, frame="equatorial", **ONE).frame == "icrs"


@pytest.mark.parametrize(
    ("columns", "cards", "message"),
    [
        (SMALL[:100], {}, "not a whole HEALPix map"),
        (SMALL, {"NSIDE": 8}, "not a whole HEALPix map"),
        (SMALL, {"NSIDE": "many"}, "NSIDE is 'many'"),
        (SMALL[:108], {"ORDERING": "NESTED"}, "cannot have Nside 3"),
        ({"Q_STOKES": SMALL, "U_STOKES": SMALL}, {}, "plainly the intensity"),
        ({"A": SMALL, "B": SMALL}, {}, "plainly the intensity"),
        ({"PIXEL": np.arange(192), "T": SMALL}, {"NSIDE": None}, "no NSIDE"),
        ({"PIXEL": np.arange(192) - 1, "T": SMALL}, {}, "lists pixels"),
        ({"PIXEL": SMALL, "T": SMALL}, {}, "column PIXEL"),
        ({"PIXEL": np.arange(192), "T": SMALL}, {"NSIDE": 2**20}, "past the limit"),
    ],
)
def test_tables_that_are_not_one_map(tmp_path, columns, cards, message):
    with pytest.raises(InputError, match=f"a.fits: .*{message}"):
        read_maps(write_healpix(tmp_path / "a.fits", columns, **cards), **ONE)


def test_the_wrong_kind_of_stack_and_a_fwhm_in_pixels(tmp_path):
    path = write_healpix(tmp_path / "a.fits", SMALL)
    with pytest.raises(InputError, match=r"use HealpixStack\.read"):
        MapStack.read(path, **ONE)
    with pytest.raises(InputError, match="fwhm= needs a unit"):
        read_maps(path, fwhm=3)


def test_reading_takes_little_more_memory_than_the_result(tmp_path):
    values = np.ones(12 * 512**2, "f4")
    paths = [write_healpix(tmp_path / f"{ghz}GHz.fits", values, "mK") for ghz in (70, 30, 44)]
    tracemalloc.start()
    sky = read_maps(paths, fwhm=1 * u.deg)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1.4 * sky.data.nbytes


def test_a_stack_from_arrays_has_nan_holes():
    bands = [Band(name, ghz * u.GHz, GaussianBeam(1 * u.deg)) for name, ghz in WMAP_GHZ.items()]
    hole = SMALL == 3
    unseen = np.where(hole, healpy.UNSEEN, SMALL)
    maps = [unseen, np.ma.array(SMALL, mask=hole), unseen * 1e3 * u.mK]
    assert_allclose(HealpixStack(maps, bands[:3]).data, [np.where(hole, np.nan, SMALL)] * 3)
    assert unseen[3] == np.float32(healpy.UNSEEN)
    for bad, message in [([SMALL, SMALL[:48]], "differ in size"), ([SMALL * u.Jy] * 2, "not Jy")]:
        with pytest.raises(InputError, match=message):
            HealpixStack(bad, bands[:2])
