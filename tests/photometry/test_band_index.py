"""The index and the class from a table's own bands."""

import astropy.units as u
import numpy as np
import pytest
from astropy.table import QTable

import wmf_photutils as wmf
from wmf_photutils.photometry.fluxes import add_band_columns
from wmf_photutils.tables.columns import numbers


def bands_at(*frequencies):
    beam = wmf.GaussianBeam(1 * u.arcmin)
    return [wmf.Band(f"f{ghz}", ghz * u.GHz, beam) for ghz in frequencies]


def measured(bands, flux, covariance, table=None):
    flux, table = np.array(flux, float), QTable() if table is None else table
    covariance = np.broadcast_to(covariance, (*flux.shape, len(bands)))
    add_band_columns(table, bands, flux, covariance, "fit")
    return table


def test_two_bands_give_the_ratio_of_logarithms():
    covariance = np.array([[4, 1], [1, 1]]) * 1e-4
    row = measured(bands_at(90, 150), [[1.0, 0.7]], covariance)[0]
    lever = np.log(150 / 90)
    variance = 4e-4 + 1e-4 / 0.7**2 - 2e-4 / 0.7 + 2 * 0.03**2
    assert row["band_index"] == pytest.approx(np.log(0.7) / lever, abs=1e-6)
    assert row["band_index_err"] == pytest.approx(np.sqrt(variance) / lever, rel=0.03)
    assert row["kind"] == "radio"


@pytest.mark.parametrize("index", [-1.3, 0.4, 3.7])
def test_bandpasses_do_not_bias_the_index(index):
    bands = wmf.Instrument.load("planck").bands[3:7]
    quoted = [
        band.bandpass.average(lambda ghz: (ghz / 100) ** index)
        / band.bandpass.average(lambda ghz, band=band: band.ghz / ghz)
        for band in bands
    ]
    row = measured(bands, [quoted], 1e-6 * np.eye(4))[0]
    assert row["band_index"] == pytest.approx(index, abs=0.002)
    assert row["kind"] == ("dusty" if index > 2 else "radio")


def test_errors_hold_under_correlated_noise():
    ghz, rng = np.array([23, 33, 41, 61, 94]), np.random.default_rng(0)
    cmb = 0.15 * (ghz / 41) ** 2
    covariance = np.outer(cmb, cmb) + 0.08**2 * np.eye(5)
    truth = (ghz / 23) ** -0.5 * rng.normal(1, 0.03, (2000, 5))
    flux = truth + rng.multivariate_normal(np.zeros(5), covariance, 2000)
    table = measured(bands_at(*ghz), flux, covariance)
    pulls = (numbers(table, "band_index") + 0.5) / numbers(table, "band_index_err")
    assert np.isfinite(pulls).mean() > 0.95
    assert np.nanmedian(pulls) == pytest.approx(0, abs=0.1)
    assert 0.68 <= np.mean(np.abs(pulls) < 1) < 0.8


def test_what_the_data_do_not_support_is_masked():
    flux = [[1, -1, 2], [-30, -20, 0], [np.nan, 1, 1], [0, 0, 20], [20, 0, 0], [5, 11, 19]]
    table = measured(bands_at(90, 150, 220), flux, np.eye(3))
    assert table["band_index"].mask.tolist() == [True] * 5 + [False]
    # One band tells no index, but it may tell the kind; an index near 1.5 does not.
    assert table["kind"].tolist() == [None, None, None, "dusty", "radio", None]


def test_bands_that_cannot_see_a_kind_do_not_name_it():
    assert measured(bands_at(23, 41), [[1, 5]], 1e-4 * np.eye(2))["kind"].tolist() == [None]
    assert measured(bands_at(545, 857), [[1, 1]], 1e-4 * np.eye(2))["kind"].tolist() == [None]


def test_a_finders_kind_stays_and_our_own_is_renewed():
    bands, noise = bands_at(90, 220), 1e-4 * np.eye(2)
    assert measured(bands, [[1, 1]], noise, QTable({"kind": ["dusty"]}))["kind"][0] == "dusty"
    table = measured(bands, [[1, 20]], noise, measured(bands, [[1, 1]], noise))
    assert table["kind"][0] == "dusty"
    table = measured(bands[:1], [[1]], noise[:1, :1], table)
    assert not {"kind", "band_index", "band_index_err"} & set(table.colnames)
