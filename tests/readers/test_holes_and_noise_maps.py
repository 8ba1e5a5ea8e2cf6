"""Fill values, masks and weights, in every container and under every usual name."""

import astropy.units as u
import dask.array
import healpy as hp
import numpy as np
import pytest
from astropy.io import fits
from astropy.nddata import CCDData, NDData
from astropy.table import Table
from astropy.wcs import WCS
from numpy.testing import assert_allclose, assert_array_equal

import wmf_photutils as wmf
from wmf_photutils.output.map_files import write_map

RANDOM = np.random.default_rng(0)
MAP, LEVEL = RANDOM.normal(size=(48, 64)).astype("f4"), RANDOM.uniform(1, 2, (48, 64)).astype("f4")
BAD = np.broadcast_to(np.arange(64) > 50, MAP.shape)
SKY = WCS({"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CDELT1": -0.1, "CDELT2": 0.1})
FACTS = {"frequencies": 30 * u.GHz, "fwhm": 1 * u.deg}


def image(path, values=MAP, cards=None, **extensions):
    first = fits.PrimaryHDU(values, SKY.to_header())
    first.header.update(cards or {}, BUNIT="K")
    others = [fits.ImageHDU(data, name=name) for name, data in extensions.items()]
    fits.HDUList([first, *others]).writeto(path, output_verify="ignore")
    return path


def healpix(path, **columns):
    table = Table({name: one.ravel() for name, one in {"I_STOKES": MAP, **columns}.items()})
    cards = {"PIXTYPE": "HEALPIX", "ORDERING": "RING", "COORDSYS": "G", "BUNIT": "K"}
    fits.BinTableHDU(table, fits.Header(cards)).writeto(path)
    return path


def assert_holes(stack, holes=BAD):
    assert_array_equal(stack.data.ravel(), np.where(holes, np.nan, MAP).ravel())


@pytest.mark.parametrize("card", ["BLANK", "BAD_DATA", "NODATA", "FILLVAL"])
@pytest.mark.filterwarnings("ignore:Invalid 'BLANK'")
def test_a_stated_fill_value(tmp_path, card):
    filled = np.where(BAD, np.float32(-7), MAP)
    assert_holes(wmf.read_maps(image(tmp_path / "a", filled, {card: -7}), **FACTS))
    assert_holes(
        wmf.MapStack.from_maps(CCDData(filled, unit="K", wcs=SKY, meta={card: -7}), **FACTS)
    )


@pytest.mark.parametrize(
    ("fill", "holes"),
    [(-9999, BAD), (1e30, BAD), (0.123, BAD), (-999, MAP[3, 4] == MAP), (1e30, MAP[3, 4] == MAP)],
)
def test_an_unstated_fill_value(tmp_path, fill, holes):
    path = image(tmp_path / "a", filled := np.where(holes, np.float32(fill), MAP))
    with pytest.warns(UserWarning, match=f"exactly {fill:g}, and".replace("+", r"\+")):
        assert_holes(wmf.read_maps(path, **FACTS), holes)
    assert_array_equal(wmf.read_maps(path, **FACTS, keep_zeros=True).data[0], filled)


def test_a_fill_value_in_a_healpix_array():
    filled = np.where(BAD, -9999, MAP).reshape(1, -1)
    with pytest.warns(UserWarning, match="fill value -9999"):
        assert_holes(wmf.HealpixStack(filled, wmf.Instrument.load("wmap").bands[:1]))
    assert filled.min() == -9999


@pytest.mark.parametrize(
    "values",
    [
        np.round(30 * MAP).clip(-99, 99),
        np.where(MAP[3, 4] == MAP, np.float32(1234.5), MAP),
        np.kron(MAP[:6, :8], np.ones((8, 8), "f4")),
    ],
    ids=["rounded", "bright pixel", "oversampled"],
)
def test_measured_values_are_no_fill_values(tmp_path, values):
    assert_array_equal(wmf.read_maps(image(tmp_path / "a", values), **FACTS).data[0], values)


@pytest.mark.parametrize("write", [image, healpix])
@pytest.mark.parametrize(
    ("name", "power"),
    [("wtmap", -1), ("WHT", -1), ("weight_map", -1), ("Inv_Var", -1), ("rmsmap", 2), ("NOISE", 2)],
)
def test_weights_under_their_usual_names(tmp_path, write, name, power):
    stack = wmf.read_maps(write(tmp_path / "a", **{name: LEVEL}), **FACTS)
    assert_allclose(stack.variance.ravel(), LEVEL.ravel() ** power, rtol=1e-6)


def test_a_fill_value_among_the_weights(tmp_path):
    assert_holes(wmf.read_maps(image(tmp_path / "a", WHT=np.where(BAD, 1e30, LEVEL)), **FACTS))


def test_weights_in_a_file_of_their_own(tmp_path):
    paths = image(tmp_path / "a.fits"), image(tmp_path / "a.weight.fits", LEVEL)
    assert_allclose(wmf.read_maps(paths, **FACTS).variance[0], 1 / LEVEL, rtol=1e-6)


def test_a_map_of_the_noise_itself_is_no_weight(tmp_path):
    with pytest.warns(UserWarning, match="extension NOISE is often negative"):
        assert_holes(wmf.read_maps(image(tmp_path / "a", NOISE=MAP[::-1]), **FACTS), False)


@pytest.mark.parametrize(
    ("write", "name", "marks"),
    [
        (image, "DQ", 4 * BAD),
        (image, "flag_map", 1 * BAD),
        (image, "VALID", 1 * ~BAD),
        (healpix, "FLAGS", 4 * BAD),
        (healpix, "VALID", 1.0 * ~BAD),
    ],
)
def test_flags_and_masks_in_a_file(tmp_path, write, name, marks):
    assert_holes(wmf.read_maps(write(tmp_path / "a", **{name: marks}), **FACTS))


def test_the_meaning_of_a_healpix_mask_column_is_stated_until_the_map_is_named(tmp_path):
    path = healpix(tmp_path / "a", MASK=1.0 * ~BAD)
    with pytest.warns(UserWarning, match=r"MASK .* 1 keeps a pixel.*FLAG.*FILE\[I_STOKES\]"):
        assert_holes(wmf.read_maps(path, **FACTS))
    assert_holes(wmf.read_maps(f"{path}[I_STOKES]", **FACTS))


@pytest.mark.parametrize(
    ("write", "name", "own"), [(image, "DEPTH", 0), (healpix, "TMASK", "I_STOKES")]
)
def test_what_is_passed_over_is_mentioned_until_the_map_is_named(tmp_path, write, name, own):
    path = write(tmp_path / "a", **{name: LEVEL})
    with pytest.warns(UserWarning, match=rf"{name} .*is not used.*FILE\[{own}\]"):
        wmf.read_maps(path, **FACTS)
    assert_holes(wmf.read_maps(f"{path}[{own}]", **FACTS), False)


@pytest.mark.parametrize(
    "container",
    [
        lambda: fits.PrimaryHDU(np.ma.array(MAP, mask=BAD)),
        lambda: dask.array.ma.masked_array(MAP, BAD),
        lambda: NDData(MAP, mask=dask.array.from_array(BAD)),
        lambda: CCDData(MAP, unit="K", flags=2 * BAD),
    ],
)
def test_a_mask_on_any_container(container):
    assert_holes(wmf.MapStack.from_maps(container(), wcs=SKY, unit="K", **FACTS))


def test_a_containers_mask_with_fractions_is_refused():
    with pytest.raises(wmf.InputError, match="fractional"):
        wmf.MapStack.from_maps(NDData(MAP, mask=LEVEL - 1, wcs=SKY), **FACTS)


@pytest.mark.parametrize("holes", [BAD, ~BAD], ids=["most of the sky", "part of it"])
def test_what_we_write_suits_healpy(tmp_path, holes):
    values = np.where(holes, np.nan, MAP).ravel()
    sky = wmf.HealpixStack(values[None], wmf.Instrument.load("wmap").bands[:1], nested=False)
    write_map(values, sky, u.K, tmp_path / "map.fits")
    write_map(values > 0, sky, u.one, tmp_path / "mask.fits")
    assert_array_equal(hp.read_map(tmp_path / "map.fits"), np.nan_to_num(values, nan=hp.UNSEEN))
    assert_array_equal(hp.read_map(tmp_path / "mask.fits"), values > 0)
    assert_holes(wmf.read_maps(tmp_path / "map.fits", **FACTS), holes)
