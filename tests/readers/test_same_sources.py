"""The real sky in other projections, grids and frames gives the sources of the clean field."""

import astropy.units as u
import healpy
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.nddata import CCDData

from tests.maps.map_files import flat_wcs, write_healpix, write_image
from wmf_photutils import WMFStarFinder, read_maps

CENTER = SkyCoord(258.18, -46.33, unit="deg", frame="galactic")
GALACTIC = {"axes": ("GLON", "GLAT"), "center": (258.18, -46.33)}
EQUATORIAL = {"center": (CENTER.icrs.ra.deg, CENTER.icrs.dec.deg)}
PIXEL = 20 / 128


@pytest.fixture(scope="module")
def sky(wmap_paths):
    return read_maps(wmap_paths)


@pytest.fixture(scope="module")
def field(sky):
    return sky.cutout(CENTER, 20 * u.deg, 128)


@pytest.fixture(scope="module")
def clean(field):
    return WMFStarFinder(threshold=4)(field)


def assert_same_sources(found, clean):
    """Compare strong, inner sources, to their errors: other pixels give another noise estimate."""
    for one, other in ((clean, found), (found, clean)):
        here, there = (SkyCoord(table["ra"], table["dec"]) for table in (one, other))
        chosen = (one["snr"] > 6) & (here.separation(CENTER.icrs) < 9 * u.deg)
        assert chosen.sum() >= 3
        index, distance, _ = here[chosen].match_to_catalog_sky(there)
        assert np.all(distance < 2 * one["position_err"][chosen] + 1 * u.arcmin)
        allowed = one["flux_err"] + 0.03 * one["flux"]
        assert np.all(abs(other["flux"][index] - one["flux"][chosen]) < allowed[chosen])


def save_flat(folder, sky, field, grids):
    paths = []
    for values, image, (shape, grid) in zip(sky.data, field, grids, strict=True):
        wcs = flat_wcs(shape, **({"pixel": PIXEL} | grid))
        where = wcs.pixel_to_world(*np.indices(shape)[::-1]).galactic
        data = healpy.get_interp_val(values, where.l.deg, where.b.deg, lonlat=True)
        paths.append(write_image(folder / f"{image.meta['BAND']}.fits", data, wcs, **image.meta))
    return paths


GRIDS = {
    "SIN": ((128, 128), GALACTIC | {"kind": "SIN"}),
    "rotated": ((129, 127), EQUATORIAL | {"angle": 31}),
    "east right": ((128, 128), GALACTIC | {"pixel": (PIXEL, PIXEL)}),
    "oblong pixels": ((180, 128), GALACTIC | {"pixel": (-PIXEL, PIXEL / 1.4)}),
    "CAR": ((128, 190), GALACTIC | {"kind": "CAR"}),
}


@pytest.mark.parametrize("name", GRIDS)
def test_projections(tmp_path, sky, field, clean, name):
    stack = read_maps(save_flat(tmp_path, sky, field, [GRIDS[name]] * 5))
    assert_same_sources(WMFStarFinder(threshold=4)(stack), clean)


def test_a_projection_for_each_band(tmp_path, sky, field, clean):
    grids = [((128, 128), GALACTIC), ((260, 260), EQUATORIAL | {"pixel": 0.11})]
    grids += [GRIDS["SIN"], GRIDS["east right"], GRIDS["CAR"]]
    with pytest.warns(UserWarning, match="of its area is lost"):
        stack = read_maps(save_flat(tmp_path, sky, field, grids))
    assert_same_sources(WMFStarFinder(threshold=4)(stack), clean)


@pytest.mark.parametrize(
    ("center", "shrink"), [((0, 0), 1), ((180, 10), 1), ((0, 90), 1), ((10, -90), 1), ((9, 9), 600)]
)
def test_anywhere_on_the_sky_and_at_any_scale(field, center, shrink):
    def find(center, shrink):
        wcs = flat_wcs(field.shape, center, PIXEL / 10 / shrink)
        maps = [CCDData(data, unit="K", wcs=wcs) for data in field.data]
        ghz = [band.frequency for band in field.bands]
        return WMFStarFinder(threshold=6, frequencies=ghz, fwhm=0.118 * u.deg / shrink)(maps)

    found, usual = find(center, shrink), find((40, -30), 1)
    for name in ("x_centroid", "y_centroid"):
        np.testing.assert_allclose(found[name], usual[name], rtol=0, atol=0.01)
    for name, scale in [("snr", 1), ("flux", shrink**2)]:
        np.testing.assert_allclose(found[name] * scale, usual[name], rtol=0.01)


def test_mixed_nside_ordering_and_frame(tmp_path, sky, clean):
    finer = healpy.ud_grade(sky.data[1], 256, order_out="NESTED")
    turned = healpy.Rotator(coord="GC").rotate_map_alms(sky.data[2], use_pixel_weights=False)
    forms = [
        (sky.data[0], {}),
        (finer, {"ORDERING": "NESTED"}),
        (turned, {"COORDSYS": "C"}),
        *((values, {}) for values in sky.data[3:]),
    ]
    paths = [
        write_healpix(tmp_path / f"{band.name}.fits", values, **cards)
        for band, (values, cards) in zip(sky.bands, forms, strict=True)
    ]
    field = read_maps(paths, instrument="wmap-1deg").cutout(CENTER, 20 * u.deg, 128)
    assert_same_sources(WMFStarFinder(threshold=4)(field), clean)


def test_a_masked_hot_pixel_changes_nothing_and_hides_no_neighbour(field, clean):
    x, y = (round(float(clean[name][0])) for name in ("x_centroid", "y_centroid"))
    tables = []
    for hidden in (0, 1e6):
        maps = [image.copy() for image in field]
        maps[0].data[y, x + 8], maps[0].mask[y, x + 8] = hidden, True
        tables.append(WMFStarFinder(threshold=4)(maps))
    np.testing.assert_array_equal(tables[0]["flux"], tables[1]["flux"])
    assert abs(tables[1]["x_centroid"][0] - clean["x_centroid"][0]) < 0.2
    assert tables[1]["flux"][0].value == pytest.approx(clean["flux"][0].value, rel=0.03)
