"""``--center`` in degrees and in sexagesimal."""

import tracemalloc
from dataclasses import replace

import astropy.units as u
import healpy as hp
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.wcs import WCS

import wmf_photutils as wmf
from wmf_photutils.cli.main import build_parser
from wmf_photutils.cli.search_options import single_field

SKY = wmf.HealpixStack(np.ones((1, 192)), [wmf.Band("K", 23 * u.GHz, wmf.GaussianBeam(30 * u.deg))])
PICTOR = SkyCoord("05h19m49.7s -45d46m44s")


def middle(*words):
    args = build_parser().parse_args(["detect", "map", "--pixels", "17", "--center", *words])
    return single_field(args, SKY).wcs.pixel_to_world(8, 8)


@pytest.mark.parametrize(
    ("words", "expected"),
    [
        (["05:19:49.7", "-45:46:44"], PICTOR),
        (["05h19m49.7s", "-45d46m44s"], PICTOR),
        (["05 19 49.7", "−45 46 44", "--center-frame", "equatorial"], PICTOR),
        (["79d57m25.5s", "-45d46m44s", "--center-frame", "equatorial"], PICTOR),
        (["12:00", "-00:30"], SkyCoord(180, -0.5, unit="deg")),
        (
            ["12:00", "-00:30", "--center-frame", "galactic"],
            SkyCoord("12d -0.5d", frame="galactic"),
        ),
        (["-12.5", "-.5"], SkyCoord("347.5d -0.5d", frame="galactic")),
    ],
)
def test_the_field_lies_where_it_was_asked_for(words, expected):
    assert middle(*words).separation(expected) < 0.1 * u.arcsec


@pytest.mark.parametrize(
    "words",
    [
        "25:00 0",
        "1:70 0",
        "1:00 -91:00",
        "M87 0",
        "nan 0",
        "1h0m 2h0m",
        "1h0m 0 --center-frame galactic",
    ],
)
def test_what_is_no_position_is_refused(words):
    with pytest.raises(wmf.InputError, match="--center"):
        middle(*words.split())


def field_of(maps, *words):
    return single_field(build_parser().parse_args(["detect", "map", *map(str, words)]), maps)


def test_a_mask_on_a_sky_makes_the_holes_that_masked_maps_would(tmp_path):
    sky = wmf.simulate_sky(seed=0, nside=16)
    keep = np.random.default_rng(0).random(3072) > 0.1
    hp.write_map(tmp_path / "mask.fits", keep, dtype=float)
    words = "--center", 30, 40, "--pixels", 32
    field = field_of(sky, *words, "--mask", tmp_path / "mask.fits")
    expected = field_of(replace(sky, data=np.where(keep, sky.data, np.nan)), *words)
    assert 0 < field.holes.mean() < 1
    np.testing.assert_array_equal(field.data, expected.data)


@pytest.mark.parametrize("center", [(20, 0), (180, 0), (0, 90)], ids=["plain", "seam", "pole"])
def test_a_masked_field_of_flat_maps_copies_only_its_own_pixels(tmp_path, center):
    cards = {"CTYPE1": "RA---CAR", "CTYPE2": "DEC--CAR", "CDELT1": -0.25, "CDELT2": 0.25}
    wcs = WCS(cards | {"CRPIX1": 720.5, "CRPIX2": 360.5})
    rng = np.random.default_rng(0)
    maps = wmf.MapStack(rng.random((9, 720, 1440)), wmf.Instrument.load("planck").bands, wcs)
    keep = rng.random(maps.shape) > 0.02
    fits.writeto(tmp_path / "mask.fits", keep.astype(np.uint8), wcs.to_header())
    words = "--center", *center, "--size", 3
    expected = field_of(maps.masked(~keep), *words)
    tracemalloc.start()
    try:
        field = field_of(maps, *words, "--mask", tmp_path / "mask.fits")
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert peak < maps.data.nbytes / 2
    assert not np.array_equal(field.data, field_of(maps, *words).data)
    np.testing.assert_array_equal(field.data, expected.data)
