"""Bands on different grids come to one, and a source keeps its position and its flux."""

import astropy.units as u
import healpy
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.nddata import CCDData, VarianceUncertainty
from numpy.testing import assert_allclose, assert_array_equal

from tests.maps.map_files import flat_wcs, gaussian_area, write_healpix, write_image
from wmf_photutils import GaussianBeam, InputError, MapStack, read_maps
from wmf_photutils.filters.radial import radial_profile

SOURCE = SkyCoord(40.13, -29.92, unit="deg")
SHAPE = (41, 45)
SKY = flat_wcs(SHAPE)
TWO = {"frequencies": [30, 44] * u.GHz, "fwhm": 0.4 * u.deg}
FRAMES = {"RA--": "icrs", "GLON": "galactic", "ELON": "barycentricmeanecliptic"}
pytestmark = pytest.mark.filterwarnings("ignore:.*of its area is lost")


def gaussian(distance, fwhm):
    return np.exp(-4 * np.log(2) * (distance.deg / fwhm) ** 2)


def distances(wcs, shape):
    lon, lat = wcs.pixel_to_world_values(*np.indices(shape)[::-1])
    return SkyCoord(lon, lat, unit="deg", frame=FRAMES[wcs.wcs.ctype[0][:4]]).icrs.separation(
        SOURCE
    )


def image(wcs, shape, **options):
    return CCDData(gaussian(distances(wcs, shape), 0.4), unit="K", wcs=wcs, **options)


def expected(stack, band, distance, fwhm):
    """Return what the stack says that a source of peak 1 in a beam of `fwhm` looks like."""
    ell = np.linspace(0, 20 / np.radians(fwhm), 400)
    transfer = stack.bands[band].beam.transfer(ell)
    if isinstance(stack, MapStack):
        transfer *= stack.window.transfer(ell)
    return gaussian_area(fwhm) * radial_profile(ell, transfer, distance.rad)


def centre(frame):
    middle = SkyCoord(40, -30, unit="deg").transform_to(frame).spherical
    return middle.lon.deg, middle.lat.deg


@pytest.mark.parametrize(
    ("shape", "grid"),
    [
        ((70, 70), {"angle": 33}),
        ((70, 71), {"kind": "CAR", "pixel": 0.08}),
        ((70, 70), {"kind": "SIN", "pixel": (0.07, -0.09)}),
        ((70, 70), {"axes": ("GLON", "GLAT"), "center": centre("galactic")}),
        ((70, 70), {"axes": ("ELON", "ELAT"), "center": centre("barycentricmeanecliptic")}),
        ((200, 160), {"pixel": (-0.03, 0.025)}),
    ],
)
def test_flat_grids(shape, grid):
    stack = MapStack.from_maps([image(SKY, SHAPE), image(flat_wcs(shape, **grid), shape)], **TWO)
    assert stack.wcs is SKY
    assert not stack.holes.any()
    assert_allclose(stack.data[1], expected(stack, 1, distances(SKY, SHAPE), 0.4), atol=2e-3)


def test_the_coarsest_grid_is_taken_where_it_samples_every_beam():
    fine = image(flat_wcs((160, 160), pixel=0.03), (160, 160))
    assert MapStack.from_maps([fine, image(SKY, SHAPE)], **TWO).wcs is SKY


def test_rounding_flips_and_shifts_are_copied_exactly():
    noise = np.random.default_rng(3).normal(size=SHAPE)
    first = CCDData(noise, unit="K", wcs=SKY)
    rounded = CCDData(noise, unit="K", wcs=flat_wcs(SHAPE, (40 + 1e-7, -30), 0.10000001))
    flipped = CCDData(noise[:, ::-1], unit="K", wcs=flat_wcs(SHAPE, pixel=(0.1, 0.1)))
    for other in (rounded, flipped):
        assert_array_equal(MapStack.from_maps([first, other], **TWO).data, [noise, noise])
    cropped = MapStack.from_maps([first, first[5:]], **TWO).data[1]
    assert_array_equal(cropped[5:], noise[5:])
    assert np.isnan(cropped[:5]).all()


@pytest.mark.parametrize("pixel", [0.1, 0.04])
def test_masked_values_do_not_leak_through_resampling(pixel):
    wcs, shape = flat_wcs((150, 150), pixel=pixel, angle=10), (150, 150)
    mask = distances(wcs, shape).deg < 0.3
    stacks = []
    for hidden in (0, 1e9):
        other = image(wcs, shape, mask=mask, uncertainty=VarianceUncertainty(1.0 + hidden * mask))
        other.data[mask] = hidden
        stacks.append(MapStack.from_maps([image(SKY, SHAPE), other], **TWO))
    assert_array_equal(stacks[0].data, stacks[1].data)
    assert_array_equal(stacks[0].variance, stacks[1].variance)
    radius = distances(SKY, SHAPE).deg
    assert stacks[0].holes[radius < 0.3].all()
    assert not stacks[0].holes[radius > 0.5].any()


def test_fields_that_do_not_overlap():
    with pytest.raises(InputError, match="map 2: it has no sky in common"):
        MapStack.from_maps([image(SKY, SHAPE), image(flat_wcs(SHAPE, (220, 30)), SHAPE)], **TWO)


def test_nside_and_ordering(tmp_path):
    rng = np.random.default_rng(4)
    fine, hits = rng.normal(size=3072), rng.integers(1, 9, 3072)
    fine[100] = np.nan
    paths = [
        write_healpix(tmp_path / "a.fits", {"T": fine, "N_OBS": hits}),
        write_healpix(tmp_path / "b.fits", np.zeros(192), ORDERING="NESTED"),
    ]
    sky = read_maps(paths, **TWO)
    assert (sky.nside, sky.nested, sky.bands[0].beam) == (4, True, sky.bands[1].beam)
    mean = healpy.ud_grade(np.nan_to_num(fine, nan=healpy.UNSEEN), 4, True, "RING", "NESTED")
    good = mean != healpy.UNSEEN
    assert_allclose(sky.data[0], np.where(good, mean, np.nan))
    variance = healpy.ud_grade(1 / hits, 4, order_out="NESTED") / 16
    assert_allclose(sky.variance[0][good], variance[good])
    odd = write_healpix(tmp_path / "c.fits", np.zeros(108))
    with pytest.raises(InputError, match="Nside 3 is not a power of 2"):
        read_maps([paths[0], odd], **TWO)


def healpix_distances(nside, frame, source=SOURCE):
    lon, lat = healpy.pix2ang(nside, np.arange(12 * nside**2), lonlat=True)
    return SkyCoord(lon, lat, unit="deg", frame=frame).separation(source.transform_to(frame))


@pytest.mark.parametrize("frame", ["icrs", "barycentricmeanecliptic"])
def test_rotation_smooths_as_the_new_beam_says(tmp_path, frame):
    """Interpolation lowers these peaks by 6 %; averaged over sources, the beam accounts for it."""
    sources = SkyCoord(*healpy.pix2ang(1, np.arange(12), lonlat=True), unit="deg")
    sources = sources.directional_offset_by(np.arange(12) * u.rad, 11 * u.deg)
    values = sum(gaussian(healpix_distances(32, frame, one), 6) for one in sources)
    paths = [
        write_healpix(tmp_path / "a.fits", 0 * values),
        write_healpix(tmp_path / "b.fits", values, COORDSYS=frame),
    ]
    sky = read_maps(paths, frequencies=[30, 44] * u.GHz, fwhm=6 * u.deg)
    assert sky.frame == "galactic"
    fitted = []
    for source in sources:
        distance = healpix_distances(32, "galactic", source)
        near = distance.deg < 8
        model = expected(sky, 1, distance[near], 6)
        fitted.append(model @ sky.data[1][near] / (model @ model))
    assert_allclose(fitted, 1, atol=0.02)
    assert np.mean(fitted) == pytest.approx(1, abs=0.005)


def test_healpix_joins_a_flat_map(tmp_path):
    values = healpy.ud_grade(gaussian(healpix_distances(128, "galactic"), 6), 32)
    wcs = flat_wcs(SHAPE, pixel=0.5)
    paths = [
        write_healpix(tmp_path / "a.fits", {"T": values, "HITS": 1 + 0 * values}),
        write_image(tmp_path / "b.fits", gaussian(distances(wcs, SHAPE), 6), wcs),
    ]
    stack = read_maps(paths, frequencies=[30, 44] * u.GHz, fwhm=6 * u.deg, frame="galactic")
    for band in (0, 1):
        model = expected(stack, band, distances(wcs, SHAPE), 6).ravel()
        assert model @ stack.data[band].ravel() / (model @ model) == pytest.approx(1, abs=0.01)


def test_a_sharp_flat_band_keeps_its_grid():
    wcs, shape = flat_wcs((90, 100), pixel=0.04), (90, 100)
    sharp = CCDData(gaussian(distances(wcs, shape), 0.12), unit="K", wcs=wcs)
    options = TWO | {"fwhm": [0.25, 0.12] * u.deg, "keep_zeros": True}
    refined = []
    # The response is the mean one over a source's positions within a coarse pixel.
    for shift in ([0, 0], [0, 0.5], [0.5, 0], [0.5, 0.5]):
        coarse = SKY.deepcopy()
        coarse.wcs.crpix += shift
        broad = CCDData(gaussian(distances(coarse, SHAPE), 0.25), unit="K", wcs=coarse)
        stack = MapStack.from_maps([broad, sharp], **options)
        assert_array_equal(stack.data[1], sharp.data)
        refined.append(stack.data[0])
    model = expected(stack, 0, distances(wcs, shape), 0.25)
    assert_allclose(np.mean(refined, axis=0), model, atol=2e-3)


@pytest.mark.parametrize(("nside", "ordering"), [(32, "NESTED"), (32, "RING"), (64, "RING")])
def test_a_sharp_healpix_band_keeps_its_nside(tmp_path, nside, ordering):
    """The coarse band's beam gains just what its map has lost against the fine one's."""
    lmax = 32
    real, imaginary = np.random.default_rng(0).normal(size=(2, healpy.Alm.getsize(lmax)))
    sky = healpy.alm2map(real + 1j * imaginary, 128)
    coarse, fine = (healpy.ud_grade(sky, n) for n in (16, nside))
    stored = healpy.reorder(fine, inp="RING", out=ordering)
    paths = [
        write_healpix(tmp_path / "a.fits", coarse),
        write_healpix(tmp_path / "b.fits", stored, ORDERING=ordering),
    ]
    stack = read_maps(paths, frequencies=[30, 44] * u.GHz, fwhm=[12, 4] * u.deg)
    assert_array_equal(stack.data, [healpy.ud_grade(coarse, nside, order_out=ordering), stored])
    copied, own = (healpy.map2alm(healpy.ud_grade(one, nside), lmax=lmax) for one in (coarse, fine))
    ell = np.arange(2, lmax + 1)
    extra = stack.bands[0].beam.transfer(ell) / GaussianBeam(12 * u.deg).transfer(ell)
    measured = (healpy.alm2cl(copied, own) / healpy.alm2cl(own))[ell]
    assert_allclose(extra, measured, atol=0.03)
    assert np.mean(extra - measured) == pytest.approx(0, abs=0.005)
