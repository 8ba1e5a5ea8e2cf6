from dataclasses import replace

import astropy.units as u
import healpy
import numpy as np
import pytest

import wmf_photutils as wmf
from tests.skies import galactic, gaussian_wmap, nearest, with_sky_sources, with_sources
from wmf_photutils.cli.main import main
from wmf_photutils.output.map_files import write_bands

TRUTH = galactic([0, 100, 200, 300], [90, 40, -10, -60])
QUICK = {"photometry": None, "workers": 1}
ONE_TILE = {"tile_size": 180 * u.deg}


@pytest.fixture(scope="module")
def sky():
    return with_sky_sources(
        wmf.simulate_sky(gaussian_wmap(), seed=1, nside=32, smooth_to=4 * u.deg), TRUTH, 20.0
    )


def south(sky):
    return np.arange(sky.data.shape[1]) >= sky.data.shape[1] // 2


def test_the_results_of_a_whole_sky(sky, tmp_path):
    write_bands(sky, tmp_path, "sky")
    paths, finished = [str(path) for path in tmp_path.iterdir()], tmp_path / "out"
    assert main(["detect", *paths, "--threshold", "3", "--output", str(finished)]) == 0
    sources = wmf.read_sources(finished / "sources.ecsv")
    rows, distance = nearest(TRUTH, sources)
    assert "x_centroid" not in sources.colnames
    assert sorted(rows["id"]) == [1, 2, 3, 4]
    assert distance.max() < 15
    assert np.all(abs(rows["flux_K"] - 20 * u.Jy) < 3.5 * rows["flux_K_err"])
    snr, limit = (healpy.read_map(finished / name) for name in ("snr.fits", "flux_limit.fits"))
    pixels = healpy.ang2pix(32, TRUTH.l.deg, TRUTH.b.deg, lonlat=True)
    assert snr[pixels].min() > 20
    np.testing.assert_allclose(limit[pixels], 3 * rows["flux"].value / rows["snr"], rtol=0.2)


def test_a_mask_acts_as_holes(sky):
    mask = healpy.pix2ang(32, np.arange(12 * 32**2), lonlat=True)[1] < 15
    mask |= healpy.pix2vec(32, np.arange(12 * 32**2))[1] < -0.3
    masked = wmf.search_sky(
        replace(sky, data=np.where(mask, 7.0, sky.data)),
        wmf.WMFStarFinder(fdr=0.01),
        mask=mask,
        **QUICK,
    )
    partial = wmf.search_sky(
        replace(sky, data=np.where(mask, np.nan, sky.data)), wmf.WMFStarFinder(fdr=0.01), **QUICK
    )
    assert len(masked.sources) == 2
    np.testing.assert_array_equal(masked.sources["flux"], partial.sources["flux"])
    assert np.isnan(masked.snr[mask]).all()


@pytest.mark.parametrize("name", ["MMF", "AMF", "UWMF", "MatchedFilter"])
def test_every_finder_searches_a_sky(sky, name):
    maps = replace(sky, data=sky.data[:1], bands=sky.bands[:1]) if name == "MatchedFilter" else sky
    maps = with_sky_sources(maps, TRUTH[:1], 200.0)
    sources = wmf.search_sky(
        maps,
        getattr(wmf, f"{name}StarFinder")(),
        min_latitude=65 * u.deg,
        mask=south(sky),
        workers=1,
    ).sources
    assert sources["flux"][0].value == pytest.approx(220, rel=0.08)


def test_bad_options_name_their_cause(sky):
    for finder, options, message in [
        (None, {"mask": np.ones(sky.data.shape[1], bool)}, "nothing is left"),
        (None, {"mask": np.ones(7, bool)}, "boolean array of shape"),
        (None, {"min_latitude": 30}, "must be an angle"),
        (None, {"tile_size": 2 * u.deg}, "4 FWHM"),
        (None, {"workers": 0}, "at least 1"),
        (None, {"photometry": "all"}, "'fit', 'beam' or None"),
        (wmf.WMFStarFinder(xycoords=[[1, 1]]), {}, "one field"),
        (wmf.WMFStarFinder(fwhm=1 * u.deg), {}, "when reading"),
    ]:
        with pytest.raises(wmf.InputError, match=message):
            wmf.search_sky(sky, finder, **options)


def test_a_flat_map_in_tiles_gives_each_source_once():
    field = wmf.simulate_field(
        gaussian_wmap(1 * u.deg), seed=3, shape=240, pixel_scale=10 * u.arcmin
    )
    truth = field.wcs.pixel_to_world(
        *np.reshape(np.meshgrid([30, 59.5, 119.5, 200], [59.5, 130, 179.5]), (2, -1))
    )
    survey = wmf.search_sky(
        with_sources(field, truth, 15.0), tile_size=10 * u.deg, min_latitude=10 * u.deg, **QUICK
    )
    rows, distance = nearest(truth, survey.sources)
    assert (survey.sources.meta["tiles"], len(survey.sources)) == (16, 12)
    assert distance.max() < 2
    np.testing.assert_allclose(rows["x_centroid"], field.wcs.world_to_pixel(truth)[0], atol=0.2)
    np.testing.assert_allclose(rows["flux"].value, 15, rtol=0.03)
    assert np.isfinite(survey.snr).all()


@pytest.fixture(scope="module")
def field():
    instrument = gaussian_wmap(0.5 * u.deg)
    return wmf.simulate_field(instrument, seed=1, shape=128, pixel_scale=10 * u.arcmin)


def test_completeness_follows_the_theory(field):
    field = with_sources(field, field.wcs.pixel_to_world([20], [30]), 50.0)
    noise = np.nanmedian(wmf.WMFStarFinder().detect(field).noise.data)
    fluxes = np.array([2, 5, 15]) * noise * u.Jy
    table = wmf.measure_completeness(field, n_sources=40, seed=1, fluxes=fluxes, **ONE_TILE)
    expected = 1 - wmf.missed_fraction(table["flux"], noise * u.Jy)
    np.testing.assert_allclose(table["completeness"], expected, atol=0.25)
    assert table["completeness"][0] < 0.5 < table["completeness"][-1]
    assert abs(table["flux_bias"][-1]) < 0.05
    assert table["reliability"][-1] == 1


def test_bright_injections_do_not_spoil_the_faint_ones(field):
    alone, mixed = (
        wmf.measure_completeness(field, n_sources=12, fluxes=fluxes * u.Jy, **ONE_TILE)[0]
        for fluxes in ([5], [5, 5000])
    )
    assert mixed["completeness"] == pytest.approx(alone["completeness"], abs=0.2)
    assert mixed["flux_err"] < 1.5 * alone["flux_err"]


def test_sources_are_injected_into_the_searched_part_of_a_sky(sky):
    options = {"min_latitude": 60 * u.deg, "mask": south(sky), "workers": 1}
    (row,) = wmf.measure_completeness(sky, n_sources=3, fluxes=[10] * u.Jy, **options)
    assert row["completeness"] == 1
    assert abs(row["flux_bias"]) < 0.05


def test_more_injections_than_memory_holds_are_refused(sky):
    with pytest.raises(wmf.InputError, match=r"8,000,000,000 sources needs .* lower n_sources="):
        wmf.measure_completeness(sky, n_sources=10**9)
