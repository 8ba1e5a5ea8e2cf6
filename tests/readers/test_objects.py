from types import SimpleNamespace

import astropy.units as u
import numpy as np
import pytest
from astropy.nddata import (
    CCDData,
    InverseVariance,
    NDData,
    StdDevUncertainty,
    UnknownUncertainty,
    VarianceUncertainty,
)
from astropy.utils.exceptions import AstropyUserWarning
from astropy.utils.masked import Masked
from astropy.wcs.wcsapi import SlicedLowLevelWCS
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from tests.maps.map_files import flat_wcs, jy_per_sr_per_kelvin, rayleigh_jeans_per_kelvin
from wmf_photutils import HealpixStack, InputError, Instrument, MapStack, TabulatedBeam, read_maps
from wmf_photutils.maps.grids.window import SamplingWindow

SHAPE = (12, 15)
CUBE = np.random.default_rng(2).normal(size=(3, *SHAPE))
MASK = CUBE[0] > 1
SKY = flat_wcs(SHAPE)
GHZ = [30, 44, 70] * u.GHz
BANDS = {"frequencies": GHZ, "fwhm": 30 * u.arcmin}


@pytest.mark.parametrize(
    "wrap",
    [
        lambda data: [CCDData(plane, unit="K", mask=MASK) for plane in data],
        lambda data: (NDData(plane, meta={"bunit": "K_CMB"}, mask=MASK) for plane in data),
        lambda data: [Masked(plane * u.K, mask=MASK) for plane in data],
        lambda data: [np.ma.array(plane * u.K, mask=MASK) for plane in data],
        lambda data: NDData(data, unit="K", mask=MASK),
        lambda data: NDData(data.astype(">f8"), unit="K", mask=np.array([MASK] * 3)),
    ],
)
@given(hidden=st.floats())
def test_the_value_under_a_mask_never_matters(wrap, hidden):
    data = np.where(MASK, hidden, CUBE)
    stack = MapStack.from_maps(wrap(data), wcs=SKY, **BANDS)
    assert_array_equal(stack.data, np.where(MASK, np.nan, CUBE))
    assert stack.calibrated
    assert_array_equal(data, np.where(MASK, hidden, CUBE))


@pytest.mark.parametrize(
    ("kind", "power"), [(StdDevUncertainty, 0.5), (VarianceUncertainty, 1), (InverseVariance, -1)]
)
def test_uncertainties(kind, power):
    variance = CUBE[1] ** 2
    noisy = CCDData(CUBE[0], kind(np.where(MASK, np.nan, variance**power)), unit="mK", wcs=SKY)
    stack = MapStack.from_maps([CUBE[1] * u.K, CUBE[2] * u.K, noisy], **BANDS)
    assert_allclose(stack.variance[2], np.where(MASK, np.nan, variance * 1e-6))
    assert_array_equal(stack.variance[:2], 1)
    assert_array_equal(stack.holes, MASK)


def test_units_and_meta_differ_by_band():
    maps = [
        NDData(CUBE[2] * jy_per_sr_per_kelvin(70), unit="Jy/sr", meta={"freq": 70 * u.GHz}),
        NDData(CUBE[0] * 1e6, unit="uK", meta={"FREQ": "030", "BAND": "low"}),
        NDData(
            CUBE[1] * rayleigh_jeans_per_kelvin(44), unit="K", meta={"FREQ": 44, "BUNIT": "K_RJ"}
        ),
    ]
    for image, width in zip(maps, [10 * u.arcmin, 0.5, 0.25], strict=True):
        image.meta["BMAJ"] = width
    stack = MapStack.from_maps(maps, pixel_scale=2 * u.arcmin)
    assert_allclose(stack.data, CUBE, rtol=1e-6)
    assert [(b.name, b.beam.fwhm.value) for b in stack.bands] == [
        ("low", 30),
        ("44", 15),
        ("70", 10),
    ]


def test_a_cube_with_a_frequency_axis():
    wcs = SKY.sub([1, 2, 0])
    wcs.wcs.ctype[2], wcs.wcs.cunit[2] = "FREQ", "GHz"
    wcs.wcs.crval[2], wcs.wcs.cdelt[2], wcs.wcs.crpix[2] = 30, 10, 1
    stack = MapStack.from_maps(NDData(CUBE, unit="K", wcs=wcs), fwhm=3)
    assert [band.ghz for band in stack.bands] == pytest.approx([30, 40, 50])
    assert stack.bands[0].beam.fwhm.to_value(u.deg) == pytest.approx(0.3, rel=1e-4)
    assert stack.wcs.naxis == 2


def test_unlabelled_maps_take_the_instruments_order():
    maps = [np.full(SHAPE, i) * u.K for i in range(5)]
    stack = MapStack.from_maps(maps, instrument="wmap", wcs=SKY)
    assert stack.bands == Instrument.load("wmap").bands
    assert stack.data[:, 0, 0].tolist() == [0, 1, 2, 3, 4]
    again = MapStack.from_maps(list(stack)[::-1], instrument="wmap-1deg")
    assert_array_equal(again.data, stack.data)
    with pytest.raises(InputError, match="map 1: its frequency is not stated"):
        MapStack.from_maps(maps[:4], instrument="wmap", wcs=SKY)


@pytest.mark.parametrize("unit", [u.one, u.adu, u.ct / u.s])
def test_arbitrary_units_are_kept(unit):
    stack = MapStack.from_maps(CUBE * unit, frequencies=GHZ, fwhm=[3, 4, 5])
    assert (stack.unit, stack.angular, stack.calibrated) == (unit, False, False)
    assert [band.beam.fwhm / stack.pixel_scale for band in stack.bands] == [3, 4, 5]
    assert_array_equal(stack.data, CUBE)


@pytest.mark.parametrize("unit", [u.Jy, u.Jy / u.beam, u.MJy / u.sr, u.electron, u.K])
def test_one_map_as_photutils_hands_it_over(unit):
    data = np.where(MASK, np.nan, CUBE[0])
    stack = MapStack.from_maps(data * unit, fwhm=2.5)
    assert (stack.unit, stack.bands[0].frequency, stack.calibrated) == (unit, None, False)
    assert_array_equal(stack.data, [data])


def stacks():
    ell = np.arange(900)
    wings = TabulatedBeam(ell, 0.9 * np.exp(-((ell / 300) ** 2)) + 0.1 * np.exp(-ell / 30))
    window = SamplingWindow.of_healpix(128, averaged=True, latitude=0.3)
    data, wmap = np.where(MASK, np.nan, CUBE), Instrument.load("wmap").bands[2:]
    return [
        MapStack(data, wmap, SKY, variance=data**2, window=window),
        MapStack.from_maps(CUBE * u.K, frequencies=[30, 44, 1200] * u.GHz, beams=wings, wcs=SKY),
        MapStack.from_maps(CUBE * u.K, pixel_scale=3 * u.arcsec, **BANDS),
        MapStack.from_maps(CUBE * u.adu, frequencies=GHZ, fwhm=3),
        MapStack.from_maps(CUBE[0] * u.Jy, fwhm=3),
    ]


def assert_same(one, other):
    assert_array_equal(one.data, other.data)
    assert_array_equal(one.variance, other.variance)
    for name in ("unit", "pixel_scale", "angular"):
        assert getattr(one, name) == getattr(other, name)
    ell = np.arange(1000)
    assert_allclose(one.window.transfer(ell), other.window.transfer(ell))
    for a, b in zip(one.bands, other.bands, strict=True):
        assert (a.name, a.frequency) == (b.name, b.frequency)
        assert_allclose(a.beam.transfer(ell), b.beam.transfer(ell), atol=2e-4)


@pytest.mark.parametrize("stack", stacks())
def test_a_stack_survives_being_taken_apart(stack):
    assert MapStack.from_maps(stack) is stack
    assert_same(MapStack.from_maps(list(stack)), stack)
    assert MapStack.from_maps(stack, unit=stack.unit).bands == stack.bands


@pytest.mark.parametrize("stack", stacks()[:2])
def test_a_stack_survives_fits(tmp_path, stack):
    for band in stack.bands:
        stack[band.name].write(tmp_path / f"{band.name}.fits")
    assert_same(read_maps(tmp_path.glob("*.fits")), stack)


def test_options_override_a_stack():
    with pytest.warns(AstropyUserWarning, match="overrides"):
        stack = MapStack.from_maps(stacks()[0], frequencies=[41, 61, 150] * u.GHz, fwhm=1 * u.deg)
    assert [(b.name, b.beam.fwhm.value) for b in stack.bands] == [("Q", 60), ("V", 60), ("150", 60)]
    stack = MapStack.from_maps(stacks()[3], pixel_scale=2 * u.arcsec)
    assert stack.bands[0].beam.fwhm.to_value(u.arcsec) == pytest.approx(6)


@pytest.mark.parametrize(
    ("maps", "options", "message"),
    [
        ([], {}, "no maps"),
        (["a.fits"], {}, "read_maps"),
        (None, {}, "real numbers"),
        (CUBE[0, 0], {}, "HealpixStack"),
        (CUBE * 1j, {}, "real numbers"),
        (HealpixStack(np.ones((5, 12)), Instrument.load("wmap").bands), {}, "cutout"),
        ([CUBE[0], CUBE[1, 1:]], {}, r"shapes disagree: map 1 is \(12, 15\) and map 2"),
        (CUBE, BANDS, "no celestial WCS"),
        (CUBE, {"frequencies": GHZ}, "beam is not stated"),
        (list(CUBE), {"fwhm": 3}, "frequency is not stated"),
        (CUBE, {"frequencies": [30, 44, 30] * u.GHz, "fwhm": 3}, "twice"),
        (CUBE, {"frequencies": GHZ, "fwhm": -3}, "positive"),
        (CUBE, {"frequencies": GHZ, "fwhm": np.ones((3, 2))}, "one value for each"),
        (CUBE * u.Jy, {"wcs": SKY, **BANDS}, "cannot be converted"),
        (CUBE * u.MK, {"wcs": SKY, **BANDS}, "megakelvin"),
        (CUBE * u.Jy / u.beam, {"frequencies": GHZ, "fwhm": 3}, "size on the sky"),
        ([CUBE[0], CUBE[1] * u.K, CUBE[2] * u.K], {"wcs": SKY, **BANDS}, "map 1: its unit"),
        (NDData(CUBE, mask=MASK.T), {}, "mask has shape"),
        (NDData(CUBE, uncertainty=UnknownUncertainty(CUBE)), {}, "unknown kind"),
        (CUBE, {"wcs": "TAN"}, "astropy.wcs.WCS"),
        (
            [CUBE[0], NDData(CUBE[1], wcs=SKY), NDData(CUBE[2], wcs=flat_wcs(SHAPE, angle=9))],
            BANDS,
            "map 1: it has no WCS",
        ),
    ],
)
def test_bad_maps(maps, options, message):
    with pytest.raises(InputError, match=message):
        MapStack.from_maps(maps, **options)


def test_a_sliced_wcs_that_astropy_no_longer_opens_is_asked_for():
    wrapper = SlicedLowLevelWCS(SKY, np.s_[:, :])
    image = SimpleNamespace(data=CUBE[0], wcs=wrapper)
    del wrapper._slices_array
    with pytest.raises(InputError, match="SlicedLowLevelWCS; give an astropy"):
        MapStack.from_maps(image, fwhm=3)
    assert MapStack.from_maps(image, fwhm=3, wcs=SKY).wcs is not None
