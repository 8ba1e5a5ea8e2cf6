import astropy.units as u
import healpy
import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.maps.map_files import WMAP_GHZ, write_healpix
from wmf_photutils import InputError, Instrument, read_maps

BAND = '[bands.a]\nfrequency = "30 GHz"\n'


def test_native_wmap_beams_follow_the_published_tables(shared_data):
    for band in Instrument.load("wmap").bands:
        paths = (shared_data / "beams").glob(f"*_bl_{band.name}[1-4]_*")
        tables = [np.loadtxt(path)[:, :2] for path in paths]
        ell, b_ell = np.mean([table[: min(map(len, tables))] for table in tables], axis=0).T
        assert_allclose(band.beam.transfer(ell), b_ell, atol=0.004)


def test_native_wmap_beams_have_the_tables_solid_angles_and_gains():
    bands = Instrument.load("WMAP").bands
    assert {band.name: band.ghz for band in bands} == WMAP_GHZ
    areas = [band.beam.solid_angle.value * 1e5 for band in bands]
    assert_allclose(areas, [24.66, 14.42, 8.96, 4.20, 2.09], rtol=0.01)
    gains = [band.gain.to_value("Jy/mK") for band in bands]
    assert_allclose(gains, [3.89, 4.69, 4.37, 4.33, 4.50], rtol=0.01)
    widths = [band.beam.fwhm.to_value(u.deg) for band in bands]
    assert_allclose(widths, [0.804, 0.623, 0.479, 0.325, 0.205], rtol=0.02)


def test_a_toml_file_with_each_form_of_beam(tmp_path):
    b_ell = healpy.gauss_beam(np.radians(0.5), 1500)
    np.savetxt(tmp_path / "b.txt", np.column_stack([np.arange(1501), b_ell]))
    (tmp_path / "dish.toml").write_text(
        'frame = "equatorial"\nunit = "uK"\n'
        '[bands.low]\nfrequency = "30000 MHz"\nfwhm = "1800 arcsec"\n'
        '[bands.mid]\nfrequency = "44 GHz"\nbeam_file = "b.txt"\n'
        '[bands.high]\nfrequency = "70 GHz"\ngaussians = [{ fwhm = "0.5 deg", weight = 2 }]\n'
    )
    paths = [
        write_healpix(tmp_path / f"sky_{name}.fits", np.ones(48), unit=None, COORDSYS=None)
        for name in ("high", "low", "mid")
    ]
    sky = read_maps(paths, instrument=tmp_path / "dish.toml")
    assert [(b.name, b.ghz) for b in sky.bands] == [("low", 30), ("mid", 44), ("high", 70)]
    assert (sky.frame, sky.data[0, 0]) == ("icrs", pytest.approx(1e-6))
    from_file = read_maps(paths[0], instrument=tmp_path / "dish.toml", beams=tmp_path / "b.txt")
    for band in (*sky.bands, *from_file.bands):
        assert_allclose(band.beam.transfer(np.arange(1501)), b_ell, atol=2e-3)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[bands", "not a TOML file"),
        ("name = 'x'", "a table of its own"),
        ("[bands]", "at least one band"),
        ("[bands]\na = 3", "expected a table"),
        ("nmae = 'x'", "unknown key 'nmae'"),
        ("name = 3\n" + BAND, "text, in quotes"),
        (BAND, "band a: give exactly one of"),
        (BAND + "fwhm = 3", "fwhm as one number with its unit"),
        (BAND + "fwhm = '-3 deg'", "positive"),
        ("[bands.a]\nfwhm = '1 deg'", "frequency as one number"),
        ("[bands.'a b']", "letters, digits"),
        (BAND + "gaussians = 1", "is a list"),
        (BAND + "gaussians = [{ fwhm = '1 deg' }]", "weight"),
        (BAND + "gaussians = [{ fwhm = '1 deg', weight = -1 }]", "positive sum"),
        ("frame = 'sideways'\n" + BAND + "fwhm = '1 deg'", "sideways"),
        ("unit = 'furlong'\n" + BAND + "fwhm = '1 deg'", "furlong"),
    ],
)
def test_bad_toml(tmp_path, text, message):
    (tmp_path / "dish.toml").write_text(text)
    with pytest.raises(InputError, match=f"dish.toml.*{message}"):
        Instrument.load(tmp_path / "dish.toml")


def test_an_unknown_name_lists_the_presets():
    with pytest.raises(InputError, match="planck, wmap, wmap-1deg"):
        Instrument.load("cobe")
