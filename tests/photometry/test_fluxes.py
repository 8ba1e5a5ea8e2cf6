from dataclasses import replace

import astropy.units as u
import numpy as np
import pytest
from astropy.table import QTable
from astropy.utils.exceptions import AstropyUserWarning

import wmf_photutils as wmf
from tests.skies import gaussian_wmap, with_sources


@pytest.fixture(scope="module")
def field():
    blank = wmf.simulate_field(
        gaussian_wmap(), seed=0, shape=160, pixel_scale=6 * u.arcmin, smooth_to=1 * u.deg
    )
    mask = np.zeros(blank.shape, bool)
    mask[110:130, 30:50] = True
    return with_sources(blank, blank.wcs.pixel_to_world([60], [50]), 5.0, -2).masked(mask)


@pytest.mark.parametrize("method", ["fit", "beam"])
def test_rows_keep_their_order_and_say_what_could_not_be_measured(field, method):
    where = field.wcs.pixel_to_world([40, 60, -30, 110, 60], [120, 50, 50, 100, 50]).icrs
    given = QTable(
        {"name": list("abcde"), "ra": where.ra.deg, "dec": where.dec.deg, "flux": np.arange(5)}
    )
    table = wmf.measure_fluxes(field, given, method=method)
    assert list(table["name"]) == list("abcde")
    assert list(table["flux_input"]) == list(range(5))
    lost = [True, False, True, False, False]
    assert list(table["flux_K"].mask) == list(table["flags"] & wmf.SourceFlags.NO_DATA > 0) == lost
    assert table["flux_K"][1] == table["flux_K"][4]
    assert abs(table["flux_K"][1] - 5 * u.Jy) < 4 * table["flux_K_err"][1]
    assert list(table["flux_K_limit"].mask) == [True, True, True, False, True]
    assert table["flux_W_limit"][1] == max(table["flux_W"][1], 0) + 3 * table["flux_W_err"][1]


def test_the_mask_is_a_disc_around_each_source(field):
    sources = wmf.WMFStarFinder()(field)
    angle = field.wcs.pixel_to_world(*np.indices(field.shape)[::-1]).separation(
        field.wcs.pixel_to_world(60, 50)
    )
    mask = wmf.source_mask(field, sources, 1 * u.deg)
    assert mask[angle < 0.95 * u.deg].all()
    assert not mask[angle > 1.05 * u.deg].any()
    assert len(wmf.WMFStarFinder().detect(wmf.subtract_sources(field, sources)).sources) == 0


def test_bad_input_names_its_cause(field):
    plain = wmf.MapStack.from_maps(field.data[0], fwhm=10)
    bridge = wmf.PhotutilsBridge(field, "K")
    for call, message in [
        (lambda: wmf.measure_fluxes(field), "give the positions"),
        (lambda: wmf.measure_fluxes(field, QTable(), method="guess"), "'fit' or 'beam'"),
        (lambda: wmf.measure_fluxes(plain, QTable()), "physical unit"),
        (lambda: wmf.PhotutilsBridge(field), "name a band"),
        (lambda: bridge.to_jansky(QTable({"a": [1]})), "must come from"),
        (lambda: bridge.finder()(field.data[0] * u.K), "in Jy"),
    ]:
        with pytest.raises(wmf.InputError, match=message):
            call()


def test_a_mask_radius_far_below_the_beam_is_pointed_out(field):
    with pytest.warns(AstropyUserWarning, match="masks little"):
        wmf.source_mask(field, field.wcs.pixel_to_world([50], [50]), 1.5 * u.arcmin)


def test_a_maps_zero_level_does_not_reach_photutils(field):
    plain, raised = (
        wmf.PhotutilsBridge(one, "K").data for one in (field, replace(field, data=field.data + 1))
    )
    assert u.allclose(plain, raised, atol=1e-6 * u.Jy, equal_nan=True)


@pytest.mark.parametrize("offset", [0, 0.25, 0.5])
def test_the_errors_of_an_undersampled_band_hold_its_aliasing(offset):
    blank = wmf.simulate_field(gaussian_wmap(), seed=0, shape=96, pixel_scale=10 * u.arcmin)
    position = blank.wcs.pixel_to_world([48 + offset], [40 + offset])
    (row,) = wmf.measure_fluxes(with_sources(blank, position, 200.0), position)
    assert abs(row["flux_W"] - 200 * u.Jy) < 2.5 * row["flux_W_err"]
    assert row["flux_K_err"] < 0.02 * row["flux_K"]
