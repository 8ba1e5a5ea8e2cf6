"""Real maps that users have cut out themselves, and two observations of one field."""

import astropy.units as u
import numpy as np
import pytest
from astropy.nddata import CCDData
from reproject import reproject_from_healpix

import wmf_photutils as wmf
from tests.skies import PAPER_FIELDS, nearest, where


@pytest.mark.parametrize(("order", "tolerance"), [("bilinear", 0.02), ("nearest-neighbor", 0.05)])
def test_a_stated_parent_gives_our_own_cutouts_fluxes(wmap_sky, order, tolerance, report):
    ratios = []
    for center in PAPER_FIELDS:
        field = wmap_sky.cutout(center, 20 * u.deg, 200)
        ours = wmf.WMFStarFinder(12)(field)
        images = [
            reproject_from_healpix(
                (values, "galactic"), field.wcs, field.shape, order=order, nested=False
            )[0]
            for values in wmap_sky.data
        ]
        finder = wmf.WMFStarFinder(
            instrument="wmap-1deg", parent_nside=128, interpolation=order.split("-")[0]
        )
        theirs = finder([CCDData(image, unit="K", wcs=field.wcs) for image in images])
        ratios += list((nearest(where(ours), theirs)[0]["flux"] / ours["flux"]).value)
    report(
        f"Users' {order} cutouts over ours, least, median and most of {len(ratios)} fluxes: "
        f"{np.percentile(ratios, [0, 50, 100]).round(3)}"
    )
    # Nearest pixels keep other noise than interpolation does, so single fluxes differ by that.
    judged = ratios if order == "bilinear" else np.median(ratios)
    np.testing.assert_allclose(judged, 1, atol=tolerance)


@pytest.mark.filterwarnings("ignore::astropy.utils.exceptions.AstropyUserWarning")
def test_two_spire_observations_agree(shared_data, report):
    one, other = (
        wmf.MatchedFilterStarFinder(4)(wmf.read_maps(path, fwhm=18 * u.arcsec))
        for path in sorted((shared_data / "herschel").glob("hspirepsw*"))
    )
    one = one[(one["snr"] > 6) & (one["flags"] & ~wmf.SourceFlags.BLENDED == 0)]
    rows, distance = nearest(where(one), other)
    both = distance < 0.2
    flux = ((one["flux"] - rows["flux"]) / np.hypot(one["flux_err"], rows["flux_err"])).value[both]
    position = (distance / np.hypot(one["position_err"], rows["position_err"]).value)[both]
    widths = np.sqrt(np.mean(flux**2)), np.sqrt(np.mean(position**2) / 2)
    report(
        f"SPIRE 250 um twice: {both.sum()} of {len(one)} sources in both; differences over errors: "
        f"flux {widths[0]:.2f}, position {widths[1]:.2f}"
    )
    assert both.sum() >= 10
    # The two share their confusion noise, so they may agree better than their errors say.
    assert max(widths) < 1.3


def test_the_beam_is_left_alone_in_plancks_galactic_plane(shared_data):
    sky = wmf.read_maps(next((shared_data / "planck143_nside2048").glob("*.fits")))
    check = wmf.search_sky(sky, wmf.MatchedFilterStarFinder()).sources.meta["beam_check"]
    assert check["sources"] > 20
    assert (check["corrected"], check["contradicted"]) == (False, False)
