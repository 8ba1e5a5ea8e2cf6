"""What photutils measures goes into our functions, and our positions come out as a SkyCoord."""

from dataclasses import replace

import astropy.units as u
import numpy as np
import pytest
from astropy.table import QTable
from numpy.testing import assert_allclose
from photutils.aperture import ApertureStats, CircularAperture
from photutils.detection import DAOStarFinder
from photutils.psf import PSFPhotometry
from photutils.segmentation import SourceCatalog, detect_sources

import wmf_photutils as wmf
from tests.skies import gaussian_wmap

X, Y, FLUX = [32, 74], [40, 66], [200, 150] * u.Jy
BLANK = wmf.simulate_field(gaussian_wmap(), seed=1, shape=108, pixel_scale=6 * u.arcmin)
WHERE = BLANK.wcs.pixel_to_world(X, Y)
KNOWN = QTable({"name": ["A", "B"], "ra": WHERE.icrs.ra, "dec": WHERE.icrs.dec})


@pytest.fixture(scope="module")
def field():
    return wmf.inject_sources(replace(BLANK, data=0.1 * BLANK.data), WHERE, FLUX)


@pytest.fixture(scope="module")
def bridge(field):
    return wmf.PhotutilsBridge(field, "K")


def measured(kind, image, wcs=None):
    threshold = 0.3 * image.max()
    if kind == "stars":
        return DAOStarFinder(threshold, 8)(image)
    if kind == "segments":
        return SourceCatalog(image, detect_sources(image, threshold, 5), wcs=wcs)
    return ApertureStats(image, CircularAperture(np.transpose([X, Y]), 10), wcs=wcs)


@pytest.mark.parametrize("kind", ["stars", "segments", "apertures"])
def test_pixel_positions_serve_wherever_there_are_maps(field, bridge, kind):
    found = measured(kind, bridge.data)
    fluxes = wmf.measure_fluxes(field, found)
    assert u.allclose(fluxes["flux_K"], FLUX, rtol=0.01)
    assert u.allclose(bridge.psf_photometry(found)["flux_jy"], FLUX, rtol=0.01)
    assert np.abs(wmf.subtract_sources(field, found).data).max() < 0.02 * field.data.max()
    assert wmf.source_mask(field, found)[Y, X].all()
    assert_allclose([one.center.x for one in wmf.to_regions(found, radius=5)], X, atol=0.1)
    with pytest.raises(wmf.InputError, match=r"only in pixels.*measure_fluxes"):
        wmf.identify(found, KNOWN)
    assert wmf.identify(fluxes, KNOWN).sources["counterpart"].tolist() == ["A", "B"]


@pytest.mark.parametrize("kind", ["segments", "apertures"])
def test_sky_centroids_serve_without_maps(field, bridge, kind):
    catalog = measured(kind, bridge.data, field.wcs)
    for found in (catalog, catalog.to_table()):
        assert wmf.to_skycoord(found).separation(WHERE).max() < 1 * u.arcmin
        assert wmf.identify(found, KNOWN).sources["counterpart"].tolist() == ["A", "B"]
        last = wmf.to_regions(found, radius=1 * u.deg)[1]
        assert last.center.separation(WHERE[1]) < 1 * u.arcmin


def test_a_users_columns_do_not_confuse_the_positions(field):
    # SkyCoord.guess_from_table takes these for coordinates.
    targets = QTable(KNOWN)
    targets["ra_err"], targets["distance"] = 1 * u.arcsec, ["near", "far"]
    positions = wmf.to_skycoord(wmf.measure_fluxes(field, targets))
    assert positions.frame.name == "icrs"
    assert positions.separation(WHERE).max() < 1 * u.mas
    with pytest.raises(wmf.InputError, match="found nothing"):
        wmf.to_skycoord(None)


@pytest.mark.parametrize("finder", [wmf.WMFStarFinder(), wmf.AutoStarFinder(instrument="wmap")])
def test_a_multi_band_finder_in_psf_photometry_points_to_the_bridge(bridge, finder):
    photometry = PSFPhotometry(bridge.psf_model, 7, finder=finder, aperture_radius=4)
    with pytest.raises(wmf.InputError, match=r"PhotutilsBridge\(maps, band\).finder"):
        photometry(bridge.data)
