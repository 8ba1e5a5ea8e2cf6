import pickle

import astropy.units as u
import pytest
from astropy import conf
from astropy.table import QTable, vstack
from numpy.testing import assert_array_equal

import wmf_photutils as wmf
from tests.skies import gaussian_wmap, with_sources
from wmf_photutils.tables.column_definitions import ucd_by_name


@pytest.fixture(scope="module")
def sources():
    field = wmf.simulate_field(gaussian_wmap(), seed=0, shape=64, pixel_scale=10 * u.arcmin)
    field = with_sources(field, field.wcs.pixel_to_world([20, 44], [22, 40]), 5.0)
    return wmf.deboost(wmf.measure_fluxes(wmf.WMFStarFinder().detect(field)))


@pytest.mark.parametrize("show", [str, repr])
@pytest.mark.parametrize("width", [60, 80, 120])
def test_a_wide_table_prints_snr_and_flux(sources, show, width):
    # The oldest astropy that we support cannot pickle a masked quantity.
    unmasked = sources[[name for name in sources.colnames if not hasattr(sources[name], "mask")]]
    with conf.set_temp("max_width", width):
        for table in (sources, sources[:1], pickle.loads(pickle.dumps(unmasked))):
            assert {"snr", "flux", f"{table['snr'][0]:.2f}"} <= set(show(table).split())


def test_a_wide_table_prints_its_band_fluxes(sources):
    at_given_positions = sources[[name for name in sources.colnames if name not in ("snr", "flux")]]
    with conf.set_temp("max_width", 80):
        for table in (sources, at_given_positions):
            assert {"name", "flux_K", "flux_W"} <= set(str(table).split())


def test_chosen_columns_print_as_in_any_table(sources):
    chosen = sources["ra", "flux", "snr"]
    assert str(chosen) == str(QTable(chosen))
    assert sources.pformat(max_width=-1) == QTable(sources).pformat(max_width=-1)
    assert len(vstack([sources, QTable(sources)])) == 2 * len(sources)


def test_astropy_writes_fits_without_a_warning_and_both_readers_open_it(sources, tmp_path):
    sources = sources.copy()
    sources.meta["inputs"] = ["Ångström's & co.fits"]
    sources.write(path := tmp_path / "sources.fits")
    theirs, ours = QTable.read(path), wmf.read_sources(path)
    assert theirs.meta["expected_false"] == pytest.approx(sources.meta["expected_false"])
    assert ours.meta == sources.meta
    for table in (theirs, ours):
        assert table.colnames == sources.colnames
        assert_array_equal(table["flux_covariance"], sources["flux_covariance"])
        assert_array_equal(table["flux_K_limit"].mask, sources["flux_K_limit"].mask)
    assert sources["id"].format == "d"
    with pytest.raises(OSError, match="already exists"):
        sources.write(path)


def test_every_column_is_described_and_an_older_table_gets_the_same_ucds(sources):
    for column in sources.itercols():
        assert column.info.description
        if "deboosted" not in column.info.name and column.info.name != "reliability":
            assert ucd_by_name(column.info.name) == column.info.meta["ucd"]
