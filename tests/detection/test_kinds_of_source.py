"""Pairs, resolved sources, spectra, extended templates and the automatic filter."""

import astropy.units as u
import numpy as np
import pytest

import wmf_photutils as wmf
from tests.fourier_skies import SATELLITE, Sky, dust_spectrum, matched_rows
from wmf_photutils import SourceFlags
from wmf_photutils.instruments.profiles import cluster_areas

FLAT = wmf.MMFStarFinder(spectral_index=0)


def test_a_pair_is_split_where_the_data_allow_and_flagged_where_they_do_not():
    wide, close = np.array([[40, 40], [41.5, 41.5]]), np.array([[90, 80], [90, 82.2]])
    table = FLAT(Sky(0).add(wide, 0.08).add(close, 0.009).maps())
    rows, distance = matched_rows(wide, table)
    assert distance.max() < 0.3
    np.testing.assert_allclose(rows["flux"].value, 0.08, rtol=0.15)
    assert np.all(rows["flags"] & SourceFlags.BLENDED)
    assert np.all(
        matched_rows(close, table)[0]["flags"] & (SourceFlags.BLENDED | SourceFlags.EXTENDED)
    )


def test_a_resolved_source_gets_its_size_and_a_point_a_limit():
    sky, positions = Sky(0), [[40, 40], [90, 80], [30, 100], [100, 25]]
    sky.add(positions[0], 0.3, profile=sky.gaussian_profile(1.5)).add(positions[1:], 0.05)
    resolved, point, *_ = matched_rows(positions, FLAT(sky.maps()))[0]
    assert resolved["flags"] & SourceFlags.EXTENDED
    assert abs(resolved["size"] - 1.5 * u.arcmin) < 3 * resolved["size_err"] < 0.5 * u.arcmin
    assert resolved["size_limit"].mask
    assert point["size"].mask
    assert 0 < point["size_limit"].value < 1


def test_a_peak_too_broad_for_a_point_is_counted_and_can_be_listed():
    sky = Sky(0)
    maps = sky.add([60, 70], 0.25, profile=sky.gaussian_profile(5)).maps()
    table = FLAT.detect(maps).sources
    assert (len(table), table.meta["broad_peaks"]) == (0, 1)
    (row,) = wmf.MMFStarFinder(spectral_index=0, keep_broad=True)(maps)
    assert row["flags"] & SourceFlags.EXTENDED
    assert np.hypot(row["x_centroid"] - 60, row["y_centroid"] - 70) < 3


def test_a_bank_of_sizes_gives_an_extended_source_its_whole_flux():
    sky = Sky(0)
    maps = sky.add([60, 70], 0.5, profile=sky.gaussian_profile(3)).maps()
    radius = np.linspace(0, 8, 200)
    table = wmf.TabulatedProfile(radius * u.arcmin, 2 ** (-((radius / 1.5) ** 2)))
    for profile in ([wmf.GaussianProfile(size * u.arcmin) for size in (6, 1.5, 3)], table):
        (row,) = wmf.MMFStarFinder(spectral_index=0, profile=profile)(maps)
        assert row["template_size"].value == pytest.approx(3, rel=0.1)
        assert abs(row["flux"] - 0.5 * u.Jy) < 3 * row["flux_err"] < 0.25 * u.Jy


def test_flux_is_right_without_a_spectrum_and_a_contradicted_one_is_flagged():
    sky, positions = Sky(0), [[40, 40], [90, 80]]
    maps = sky.add(positions, 0.3, (sky.ghz / 97) ** np.array([[-1.0], [0]])).maps()
    free = matched_rows(positions, wmf.WMFStarFinder()(maps))[0]
    stated = matched_rows(positions, wmf.WMFStarFinder(spectral_index=0)(maps))[0]
    assert np.all(abs(free["flux"].value - 0.3) < 2.5 * free["flux_err"].value)
    assert abs(stated["flux"][0].value - 0.3) > 10 * stated["flux_err"][0].value
    assert stated["flags"].tolist() == [SourceFlags.OTHER_SPECTRUM, 0]
    np.testing.assert_array_equal(free["snr"], stated["snr"])


def test_a_single_map_has_one_measurement():
    maps = Sky(0).add([[40, 40], [90, 80], [2, 60]], [0.3, 0.01, 0.05]).maps()["150"]
    table = wmf.measure_fluxes(wmf.MatchedFilterStarFinder().detect(maps))
    assert len(table) == 3
    np.testing.assert_allclose(table["flux_150"], table["flux"], rtol=1e-3)
    np.testing.assert_allclose(table["flux_150_err"], table["flux_err"], rtol=0.01)


def test_a_threshold_in_flux():
    maps = Sky(0).add([[40, 40], [90, 80], [30, 100]], [0.1, 0.04, 0.02]).maps()
    assert len(wmf.MMFStarFinder(min_flux=30 * u.mJy)(maps)) == 2


def test_one_run_lists_radio_and_dusty_sources_once_each():
    sky, positions = Sky(0, SATELLITE).cirrus(1e6, 0.4), [[40, 40], [90, 80]]
    sky.add(positions, [0.4, 3], np.array([(sky.ghz / 100) ** -0.7, dust_spectrum(sky.ghz, 25)]))
    table = wmf.AutoStarFinder()(sky.maps())
    assert np.sum(table["snr"] > 7) == 2
    assert matched_rows(positions, table)[0]["kind"].tolist() == ["radio", "dusty"]
    assert {one["kind"] for one in table.meta["bank"] if one["listed"]} == {"radio", "dusty"}


def test_a_size_between_those_of_the_bank_is_fitted_and_one_beyond_is_flagged():
    sky, positions = Sky(0, side=160), [[40, 50], [115, 110]]
    for position, flux, size in zip(positions, (0.3, 3), (2.2, 6), strict=True):
        sky.add(position, flux, profile=sky.gaussian_profile(size))
    bank = [wmf.GaussianProfile(size * u.arcmin) for size in (1, 1.5, 3, 4)]
    between, beyond = matched_rows(
        positions, wmf.MMFStarFinder(spectral_index=0, profile=bank)(sky.maps())
    )[0]
    assert between["template_size"].value == pytest.approx(2.2, rel=0.1)
    assert abs(between["flux"] - 0.3 * u.Jy) < 2.5 * between["flux_err"]
    assert [bool(row["flags"] & SourceFlags.OUTSIDE_BANK) for row in (between, beyond)] == [
        False,
        True,
    ]


def test_a_bright_compact_cluster_is_no_negative_radio_source():
    sky, profile = Sky(0, side=160), wmf.ClusterProfile(2 * u.arcmin)
    x = sky.ghz / 56.79
    jansky = (x / np.tanh(x / 2) - 4) * 2.7255 / sky.per_jansky
    area = cluster_areas()[0] * profile.size.to_value(u.rad) ** 2
    sky.add([80.3, 70.6], 1e-3 * area, jansky, profile.transfer(sky.ell))
    (row,) = wmf.AutoStarFinder(spectrum="sz")(sky.maps())
    assert row["y0"] == pytest.approx(1e-3, rel=0.1)


def test_the_cluster_profile_has_its_published_integral():
    assert cluster_areas()[1] == pytest.approx(0.351, abs=0.002)


def test_settings_are_attributes():
    maps = Sky(0).add([[40, 40], [90, 80]], [0.1, 0.015]).maps()
    finder = wmf.MMFStarFinder(fdr=0.01)
    assert (wmf.MMFStarFinder().threshold, finder.threshold, len(finder(maps))) == (5, None, 2)
    finder.threshold = 30
    with pytest.raises(wmf.InputError, match="positive"):
        finder.threshold = -1
    assert (finder.threshold, finder.fdr, len(finder(maps))) == (30, None, 1)
    assert "exclude_border : bool" in wmf.WMFStarFinder.__doc__


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: wmf.MMFStarFinder(profile=wmf.GaussianProfile(40 * u.arcmin)), "too large"),
        (lambda: wmf.MMFStarFinder(profile=3), "must be a Profile"),
        (lambda: wmf.MMFStarFinder(correct_beam="yes"), "True, False or None"),
        (lambda: wmf.MMFStarFinder(min_flux=3 * u.K), "flux density"),
        (lambda: wmf.AutoStarFinder(null="dust"), "chooses its own weights"),
        (lambda: wmf.AutoStarFinder(percentile=98), "one filtered map"),
        (lambda: wmf.GaussianProfile([1, 2] * u.arcmin), "list of profiles"),
        (lambda: wmf.TabulatedProfile([0, 1], [1, 0]), "needs a unit"),
        (lambda: wmf.TabulatedProfile([1, 2] * u.arcmin, [1, 0]), "increase from 0"),
        (lambda: wmf.TabulatedProfile([0, 2] * u.arcmin, [1, -1]), "not negative"),
    ],
)
def test_bad_options_name_their_cause(make, message):
    with pytest.raises(wmf.InputError, match=message):
        make()(Sky(0).maps())


@pytest.mark.parametrize("index", [-0.7, 0.0, 0.3])
def test_the_default_flux_is_right_where_cancelling_hides_the_spectrum(index):
    noise = [14, 14, 60] * u.uK * u.arcmin
    blank = wmf.simulate_field("act", seed=0, shape=128, pixel_scale=0.5 * u.arcmin, noise=noise)
    position = blank.wcs.pixel_to_world(60.3, 70.6)
    field = wmf.inject_sources(blank, position, 0.2 * u.Jy, spectrum=wmf.PowerLaw(index))
    row = wmf.WMFStarFinder()(field)[0]
    assert abs(row["flux"] - 0.2 * u.Jy) < 3 * row["flux_err"] < 0.02 * u.Jy


def test_the_automatic_noise_map_is_that_of_a_typical_source():
    noise = [14, 14, 60] * u.uK * u.arcmin
    blank = wmf.simulate_field("act", seed=0, shape=128, pixel_scale=0.5 * u.arcmin, noise=noise)
    finders = wmf.AutoStarFinder(), wmf.MMFStarFinder(spectral_index=-0.7)
    automatic, typical = (np.median(finder.detect(blank).noise.data) for finder in finders)
    # A stand-in may cost a source 6 % of its S/N, and each noise level is itself measured.
    assert 0.95 < automatic / typical < 1.1
