"""CAR maps that go round the sky, cross RA 180, reach a pole, or are kept on disk."""

import zlib
from dataclasses import replace

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.wcs import WCS
from hypothesis import example, given, settings
from hypothesis import strategies as st

import wmf_photutils as wmf
from tests.skies import gaussian_wmap, kelvin_sr_per_jansky, nearest
from tests.survey.runs import assert_same_survey
from wmf_photutils.maps.tiling.tiles import Tiling, crop, fits_one_transform
from wmf_photutils.memory import blank_on_disk, is_on_disk, release
from wmf_photutils.survey import mosaic
from wmf_photutils.survey.checkpoint import checksum

FWHM, FLUX = 3.0, 200.0
BANDS = gaussian_wmap(FWHM * u.deg).bands[::4]


def car(east, south, shape, sources=(), step=1.0):
    """Return a map whose first pixel is at RA `east`, with CRVAL1 = 0 as pixell leaves it."""
    wcs = WCS(naxis=2)
    wcs.wcs.ctype, wcs.wcs.cdelt = ["RA---CAR", "DEC--CAR"], [-step, step]
    wcs.wcs.crpix = [1 + east / step, 1 - south / step]
    wcs.wcs.set()
    y, x = np.indices(shape) * step
    data = np.random.default_rng(0).normal(0, 2e-5, (2, *shape))
    sigma = np.radians(FWHM) / np.sqrt(8 * np.log(2))
    for source in sources:
        angle = source.separation(SkyCoord(east - x, south + y, unit="deg")).rad
        image = FLUX * np.exp(-0.5 * (angle / sigma) ** 2) / (2 * np.pi * sigma**2)
        data += [image * kelvin_sr_per_jansky(band.ghz) for band in BANDS]
    return wmf.MapStack(data, BANDS, wcs)


def assert_found(truth, table):
    rows, distance = nearest(truth, table)
    assert len(table) == len(truth)
    assert distance.max() < 3
    np.testing.assert_allclose(np.asarray(rows["flux_K"].value), FLUX, rtol=0.03)


CASES = {
    "round the sky": (180, -14, (29, 360), [180.5, 171, 189, 10], [0, 5, -5, 2]),
    "first column repeated": (180, -14, (29, 361), [180.2], [1]),
    "across RA 180": (230, -20, (41, 60), [180, 215], [-4, 6]),
    "a row on the pole": (180, 55, (36, 360), [0, 180.5, 40, 300], [90, 75, 75, 65]),
    "an edge on the pole": (179.5, -89.5, (35, 360), [100, 180], [-88.7, -70]),
    "a wedge": (40, 45, (46, 80), [10], [66]),
}


@pytest.mark.parametrize("name", CASES)
def test_each_source_is_found_once_with_its_flux(name):
    *geometry, ra, dec = CASES[name]
    truth = SkyCoord(ra, dec, unit="deg")
    maps = car(*geometry, truth)
    survey = wmf.search_sky(maps, wmf.WMFStarFinder(6), workers=1)
    assert_found(truth, survey.sources)
    x, y = np.rint(survey.maps.wcs.world_to_pixel(truth)).astype(int)
    assert survey.snr[y, x % 360].min() > 20
    assert_found(truth, wmf.measure_fluxes(survey.maps, truth))


@pytest.mark.parametrize(
    ("name", "center", "inside"),
    [
        ("round the sky", (180, 0), 3),
        ("a row on the pole", (0, 90), 1),
        ("an edge on the pole", (0, -90), 1),
    ],
)
def test_a_field_may_lie_on_the_seam_or_a_pole(name, center, inside):
    *geometry, ra, dec = CASES[name]
    truth = SkyCoord(ra, dec, unit="deg")[:inside]
    maps = car(*geometry, truth)
    field = crop(maps, SkyCoord(*center, unit="deg"), 30 * u.deg).field()
    assert not fits_one_transform(maps)
    assert_found(truth, wmf.measure_fluxes(wmf.WMFStarFinder(6).detect(field)))


def test_a_mask_and_a_latitude_cut_follow_the_pixels_round_the_seam():
    truth = SkyCoord([183, 170], [0, 0], unit="deg")
    maps = car(180, -14, (29, 360), truth)
    mask = np.zeros(maps.shape, bool)
    mask[9:20, 352:] = True
    survey = wmf.search_sky(maps, mask=mask, min_latitude=45 * u.deg, photometry=None, workers=1)
    assert survey.sources["ra"].value.round().tolist() == [170]
    assert np.isnan(survey.snr[mask]).all()
    assert np.isnan(survey.snr[14, 100])
    assert np.isfinite(survey.snr[2, 1])


@example(0, -38, 24, 20)
@settings(max_examples=15)
@given(st.integers(-180, 360), st.integers(-45, 30), st.integers(15, 91), st.integers(20, 220))
def test_every_pixel_belongs_to_one_tile_which_holds_it(east, bottom, ny, nx):
    shape = min(ny, 46 - bottom), min(nx, 180)
    tiling = Tiling(car(east, 2 * bottom, shape, step=2.0), 100)
    counts = np.zeros(shape[0] * shape[1], int)
    for index, cell in enumerate(tiling.cells):
        patch = tiling.patch(index)
        pixels, positions, _ = patch.observed()
        counts[pixels[cell.distance_inside(positions) >= 0]] += 1
    assert np.all(counts == 1)


def test_maps_on_disk_give_the_same_results_on_disk(tmp_path):
    maps = car(40, -14, (29, 100), SkyCoord([10], [0], unit="deg"))
    on_disk = replace(maps, data=blank_on_disk(maps.data.shape, float))
    on_disk.data[:] = maps.data
    survey = wmf.search_sky(on_disk, checkpoint=tmp_path, workers=1)
    assert is_on_disk(survey.snr)
    assert is_on_disk(survey.flux_limit)
    assert_same_survey(survey, wmf.search_sky(maps, workers=1))


@pytest.mark.parametrize("room", [True, False])
def test_large_results_wait_on_disk_if_it_has_room(monkeypatch, tmp_path, room):
    monkeypatch.setattr(mosaic, "_MOST_PIXELS_IN_MEMORY", 100)
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path if room else tmp_path / "missing"))
    snr = mosaic.Mosaic(car(40, -14, (29, 100))).maps["snr"]
    assert is_on_disk(snr) == room
    assert np.isnan(snr).all()


def test_changes_to_a_copy_on_write_map_are_never_released(tmp_path):
    np.save(tmp_path / "map.npy", np.zeros(5000))
    values = np.load(tmp_path / "map.npy", mmap_mode="c")
    values += 1
    release(values[10:])
    assert values.min() == 1


def test_the_checksum_is_that_of_the_bytes_in_c_order():
    values = np.arange(3 * 700 * 1000, dtype=">f4").reshape(3, 700, 1000)
    for view in (values, values.T, values[:, ::2, 5:], values > 7):
        assert checksum(view) == zlib.crc32(view.tobytes())
