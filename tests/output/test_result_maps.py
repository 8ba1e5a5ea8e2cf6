"""The noise map, the source-subtracted maps and the coverage of a folder of results."""

import os
import re
import subprocess
from dataclasses import replace

import astropy.units as u
import healpy
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.wcs import WCS
from matplotlib.image import imread
from mocpy import MOC

import wmf_photutils as wmf
from tests.output.test_viewers import ISOLATED, require
from tests.skies import galactic, gaussian_wmap, with_sources
from wmf_photutils.output.coverage import write_coverage
from wmf_photutils.output.map_files import write_bands
from wmf_photutils.output.viewers import _ALADIN_OPTIONS

BAND = gaussian_wmap().bands[:1]


@pytest.mark.usefixtures("blank_pictures")
def test_a_field_gives_its_noise_and_its_bands_without_the_sources(tmp_path):
    blank = wmf.simulate_field(gaussian_wmap(), seed=0, shape=128, pixel_scale=6 * u.arcmin)
    field = with_sources(blank, blank.wcs.pixel_to_world([60], [70]), 30.0)
    detection = wmf.WMFStarFinder().detect(field)
    wmf.write_results(detection, tmp_path, sources=wmf.measure_fluxes(detection))
    noise, header = fits.getdata(tmp_path / "noise.fits", header=True)
    (row,) = detection.sources
    assert header["BUNIT"] == "Jy"
    assert noise[70, 60] == pytest.approx(row["flux"].value / row["snr"], rel=0.1)
    residual = wmf.MapStack.read(sorted(tmp_path.glob("residual_*.fits")))
    left, source = (np.abs(one.data - blank.data).max(axis=(1, 2)) for one in (residual, field))
    assert np.all(left < 0.03 * source)

    wmf.write_results(detection, tmp_path, overwrite=True)
    assert not list(tmp_path.glob("residual_*"))


@pytest.mark.parametrize("flat", [True, False])
def test_written_bands_keep_their_bandpasses(tmp_path, flat):
    size = {"shape": 16} if flat else {"nside": 2}
    maps = (wmf.simulate_field if flat else wmf.simulate_sky)("planck", seed=0, **size)
    write_bands(maps, tmp_path, "cleaned")
    assert wmf.read_maps(tmp_path.iterdir()).bands == maps.bands


def write_cap(path, nside=64, nested=False):
    """Cover b > 30°, which is a quarter of the sky."""
    latitude = healpy.pix2ang(nside, np.arange(12 * nside**2), nested, lonlat=True)[1]
    snr = np.where(latitude > 30, 1, np.nan).astype(np.float32)
    write_coverage(snr, wmf.HealpixStack(snr[None], BAND, nested=nested), path)


@pytest.mark.parametrize("nested", [False, True])
def test_a_galactic_sky_is_covered_in_icrs(tmp_path, nested):
    write_cap(tmp_path / "coverage.fits", 32, nested)
    coverage = MOC.load(tmp_path / "coverage.fits")
    assert coverage.sky_fraction == pytest.approx(0.25, abs=0.01)
    lon, lat = np.meshgrid(np.arange(0, 360, 10), [-80, 0, 27, 33, 60, 89])
    inside = coverage.contains_skycoords(galactic(lon.ravel(), lat.ravel()))
    np.testing.assert_array_equal(inside, lat.ravel() > 30)


def test_a_flat_map_is_covered_across_zero_and_without_its_holes(tmp_path):
    cards = {"CTYPE1": "RA---CAR", "CTYPE2": "DEC--CAR", "CDELT1": -0.1, "CDELT2": 0.1}
    wcs = WCS(cards | {"CRPIX1": 50.5, "CRPIX2": 30.5})
    snr = np.ones((60, 100))
    snr[10:30, 10:30] = np.nan
    write_coverage(snr, wmf.MapStack(snr[None], BAND, wcs), tmp_path / "coverage.fits")
    coverage = MOC.load(tmp_path / "coverage.fits")
    assert coverage.sky_fraction * 41253 == pytest.approx(60 - 4, rel=0.01)
    positions = SkyCoord([4.8, 355.2, 3, 5.2, 0], [2.8, -2.8, -1, 0, 3.2], unit="deg")
    assert coverage.contains_skycoords(positions).tolist() == [True, True, False, False, False]


def test_a_survey_has_coverage_if_it_has_coordinates(tmp_path):
    field = wmf.simulate_field(seed=0, shape=64, pixel_scale=10 * u.arcmin)
    survey = wmf.search_sky(field, photometry=None)
    wmf.write_results(survey, tmp_path)
    area = MOC.load(tmp_path / "coverage.fits").sky_fraction * 41253
    assert area == pytest.approx(survey.sources.meta["area_deg2"], rel=0.03)
    bare = wmf.MapStack(field.data, field.bands, pixel_scale=10 * u.arcmin)
    wmf.write_results(replace(survey, maps=bare), tmp_path, overwrite=True)
    assert not (tmp_path / "coverage.fits").exists()


def test_aladin_shows_the_coverage(tmp_path):
    require("aladin")
    write_cap(tmp_path / "coverage.fits")
    # A blank picture of 20° a side, whose upper half lies in the cap.
    cards = {"CTYPE1": "GLON-TAN", "CTYPE2": "GLAT-TAN", "CDELT1": -0.04, "CDELT2": 0.04}
    wcs = WCS(cards | {"CRPIX1": 250.5, "CRPIX2": 250.5, "CRVAL1": 100, "CRVAL2": 30})
    fits.writeto(tmp_path / "blank.fits", np.zeros((500, 500), np.float32), wcs.to_header())
    steps = [f"load {tmp_path}/{name}.fits\nsync" for name in ("blank", "coverage")]
    steps += ["reticle off", "sync", f"save 400x400 {tmp_path}/view.png", "quit"]
    (tmp_path / "view.ajs").write_text("\n".join(["#AJS", *steps, ""]))
    log = subprocess.check_output(
        [*ISOLATED.split(), "aladin", "-nosamp", "-nogui", *_ALADIN_OPTIONS, tmp_path / "view.ajs"],
        env=os.environ | {"JAVA_TOOL_OPTIONS": f"-Duser.home={tmp_path}"},
        stderr=subprocess.STDOUT,
        text=True,
    )
    assert not re.search("(?m)^!!!", log)
    coloured = np.ptp(imread(tmp_path / "view.png")[:, :, :3], axis=-1) > 0.03
    assert coloured[60:170, 100:300].mean() > 0.9
    assert coloured[230:340, 100:300].mean() < 0.01
