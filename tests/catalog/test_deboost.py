"""Deboosted fluxes and reliabilities, against brute force and lists of known truth."""

import astropy.units as u
import numpy as np
import pytest
from astropy.io.votable.ucd import check_ucd
from astropy.table import QTable, vstack
from astropy.utils.exceptions import AstropyUserWarning
from scipy import stats

import wmf_photutils as wmf
from tests.catalog.lists import AREA, SR, drawn_list, table_of
from wmf_photutils.catalog.deboost import deboosting_in_words
from wmf_photutils.tables.columns import numbers

FLUXES = ["flux_deboosted_lo", "flux_deboosted", "flux_deboosted_hi"]


def percentiles(table):
    return np.array([numbers(table, name) for name in FLUXES]).T


def words(table):
    return " ".join(deboosting_in_words(table.meta["deboosting"]))


def test_the_published_ratios():
    table = wmf.deboost(table_of([10, 7, 5, 4]), 2.1)
    ratio = table["flux_deboosted"] / table["flux"]
    np.testing.assert_allclose(ratio, [0.97, 0.93, 0.86, 0.75], atol=0.02)


@pytest.mark.parametrize("snr", [3, 5, 12, 500])
def test_given_counts_against_a_dense_sum(snr):
    def dnds(flux):
        return 4000 * np.where(flux < 0.4, (flux / 0.4) ** -3.0, (flux / 0.4) ** -2.0)

    def likelihood(flux):
        return np.exp(-0.5 * ((flux - measured) / 0.1) ** 2)

    nodes = np.array([0.2, 0.4, 3.0])
    counts = QTable({"flux": nodes * 1000 * u.mJy, "dnds": dnds(nodes) / (u.Jy * u.sr)})
    table = wmf.deboost(table_of([snr], area_deg2=AREA, noise_peaks=5000), counts)
    true = np.linspace(0.1, 0.1 * snr + 1, 20_000)
    above = np.where(true < 0.4, 800 * ((true / 0.4) ** -2 - 1) + 1600, 640 / true)
    element, measured = SR / 5000, 0.1 * np.sqrt(snr**2 - 2)
    crowding = element * 640 / 0.45
    alone = np.exp(-np.maximum(element * above, crowding)) * likelihood(true)
    # A neighbour above S/N 4.5 may have added its flux.
    fainter, width = np.linspace(0.45, 0.05 * snr + 1, 2000, retstep=True)
    fainter += width / 2
    paired = sum((s < true) * dnds(s) * likelihood(true + s) for s in fainter)
    density = dnds(true) * (alone + paired * element * width * -np.expm1(-crowding) / crowding)
    expected = np.interp([0.16, 0.5, 0.84], (density.cumsum() - density / 2) / density.sum(), true)
    np.testing.assert_allclose(percentiles(table)[0], expected, atol=0.001)
    assert "the given counts" in words(table)


def test_a_bright_source_of_uncertain_spectrum_is_log_normal():
    table = table_of([10_000])
    table["flux_err"] = 0.2 * table["flux"]
    expected = 1000 * np.exp(-1.5 * 0.2**2 + 0.2 * stats.norm.ppf([0.16, 0.5, 0.84]))
    np.testing.assert_allclose(percentiles(wmf.deboost(table, 2.5))[0], expected, rtol=0.002)


@pytest.mark.parametrize(
    ("slope", "options"),
    [(1.7, {}), (2.2, {"depths": (0.1, 0.2), "min_flux": 0.9}), (3.0, {"depths": (0.1, 0.15)})],
)
def test_a_list_gives_its_own_slope_and_true_fluxes(slope, options):
    table = wmf.deboost(drawn_list(1, slope, 1000, **options))
    counts = table.meta["deboosting"]["counts"]["all"]
    assert counts["slope"] == pytest.approx(slope, abs=3 * counts["slope_err"])
    assert counts["slope_err"] < 0.05
    faint = table[table["snr"] < 7]
    below = np.mean(faint["truth"][:, None] < percentiles(faint), axis=0)
    np.testing.assert_allclose(below, [0.16, 0.5, 0.84], atol=3 * 0.5 / np.sqrt(len(faint)))


@pytest.mark.parametrize("theory_is_off_by", [1, 4])
def test_reliability_is_the_fraction_of_real_rows(theory_is_off_by):
    table = drawn_list(2, threshold=3.2, above_1jy=200, false=2000)
    table.meta["expected_false"] *= theory_is_off_by
    table = wmf.deboost(table)
    for rows in np.array_split(table[table["snr"] < 4.6], 5):
        real = int(np.sum(rows["truth"] > 0))
        assert stats.binomtest(real, len(rows), rows["reliability"].mean()).pvalue > 0.003
    assert table["reliability"].min() < 0.3
    assert table["reliability"][table["snr"] > 7].min() > 0.99


def test_deep_negative_peaks_lower_the_reliability_of_secure_rows():
    table = drawn_list(3, threshold=5, above_1jy=50)
    near = table["snr"] < 6
    assert wmf.deboost(table)["reliability"][near].min() > 0.99
    # Mirror half of the faint rows, so that 1 − n₋/n₊ is a half.
    depths = table["snr"][table["snr"] < 7][::2]
    table.meta["negative_snr"]["counts"] = np.bincount((depths / 0.1).astype(int)).tolist()
    table.meta["negative_peaks"] = len(depths)
    assert wmf.deboost(table)["reliability"][near].mean() == pytest.approx(0.6, abs=0.15)


def test_pure_noise_is_unreliable():
    table = wmf.deboost(drawn_list(4, threshold=3.5, above_1jy=0, false=300))
    assert table["reliability"].mean() < 0.15


def test_a_list_cut_in_snr_keeps_its_results_and_one_with_holes_warns():
    table = drawn_list(5, threshold=3.5, false=1000)
    whole, kept = wmf.deboost(table), table["snr"] > 4.2
    cut = wmf.deboost(table[kept])
    np.testing.assert_allclose(cut["reliability"], whole["reliability"][kept], atol=0.02)
    np.testing.assert_allclose(percentiles(cut), percentiles(whole)[kept])
    with pytest.warns(AstropyUserWarning, match="deboost before choosing rows"):
        wmf.deboost(table[::2])


def test_each_kind_has_its_own_counts():
    radio, dusty = drawn_list(6, 2.0, 200), drawn_list(7, 3.2, 1, depths=(0.01,))
    radio["kind"], dusty["kind"] = "radio", "dusty"
    table = vstack([radio, dusty], metadata_conflicts="silent")
    table.meta = radio.meta | {"bank": [{"kind": "radio"}, {"kind": "dusty"}]}
    counts = wmf.deboost(table).meta["deboosting"]["counts"]
    assert [counts[kind]["slope"] for kind in ("radio", "dusty")] == pytest.approx(
        [2, 3.2], abs=0.2
    )


def test_a_short_list_says_that_it_took_the_defaults():
    given = drawn_list(8, threshold=5, above_1jy=3)
    table = wmf.deboost(given)
    assert "flux_deboosted" not in given.colnames
    assert "deboosting" not in given.meta
    np.testing.assert_allclose(percentiles(table), percentiles(wmf.deboost(given, 2.3)))
    assert "the default slope of the counts, 2.3" in words(table)
    assert "Gaussian noise by default" in words(table)


def test_an_empty_list_gets_empty_columns():
    table = wmf.deboost(drawn_list(0, above_1jy=0))
    assert (len(table), table["flux_deboosted"].unit, len(table["reliability"])) == (0, u.Jy, 0)


def test_what_cannot_be_known_is_masked():
    bare = wmf.deboost(table_of([8, -1, np.nan]))
    assert bare["flux_deboosted"].mask.tolist() == [False, True, True]
    assert bare["reliability"].mask.all()
    assert "does not record" in words(bare)

    forced = table_of([50], settings={"xycoords": [[3, 4]]}, expected_false=0.1)
    assert np.isnan(percentiles(wmf.deboost(forced))).all()
    assert "positions were given" in words(wmf.deboost(forced))
    # The median moves by γσ²/S, and by nothing for the position.
    assert percentiles(wmf.deboost(forced, 2))[0, 1] == pytest.approx(5 - 0.004, abs=2e-4)

    clusters = drawn_list(0, above_1jy=10)
    clusters["y0"] = 1e-4
    clusters = wmf.deboost(clusters)
    assert clusters["flux_deboosted"].mask.all()
    assert clusters["reliability"].min() > 0.9


def test_a_table_of_release_0_1():
    meta = {"settings": {"threshold": 4}, "expected_false": 3.0, "negative_peaks": 2}
    table = wmf.deboost(table_of([30, 9, 6, 5, 4.4, 4.2, 4.1], **meta))
    assert np.all(table["flux_deboosted"] < table["flux"])
    assert np.sum(1 - table["reliability"]) == pytest.approx(2, abs=0.5)
    with pytest.raises(wmf.InputError, match="no area_deg2"):
        wmf.number_counts(table)


@pytest.mark.parametrize(
    ("counts", "message"),
    [
        (-2.5, "must fall"),
        (1, "must fall"),
        (np.nan, "must fall"),
        ("steep", "a slope, or a table"),
        ({"flux": [1, 2], "dnds": [3, 0]}, "all positive"),
        ({"flux": [-1, 2], "dnds": [3, 1]}, "all positive"),
        ({"flux": [1], "dnds": [3]}, "two or more"),
        ({"flux": [1, 2, 4], "dnds": [30, 40, 1]}, "must fall"),
        ({"flux": [1, 1, 4], "dnds": [30, 20, 1]}, "must fall"),
        ({"flux": [1, 2] * u.K, "dnds": [30, 4]}, "cannot be converted"),
    ],
)
def test_bad_counts(counts, message):
    with pytest.raises(wmf.InputError, match=message):
        wmf.deboost(table_of([6]), QTable(counts) if isinstance(counts, dict) else counts)


def test_bad_tables():
    with pytest.raises(wmf.InputError, match="not NoneType"):
        wmf.deboost(None)
    with pytest.raises(wmf.InputError, match="no snr"):
        wmf.deboost(table_of([6])["flux", "flux_err"])


@pytest.mark.parametrize("ending", ["ecsv", "fits", "vot", "csv"])
def test_new_columns_survive_every_format(tmp_path, ending):
    field = wmf.simulate_field(seed=0, shape=64, pixel_scale=10 * u.arcmin)
    field = wmf.inject_sources(field, field.wcs.pixel_to_world(30, 30), 4 * u.Jy)
    sources = wmf.deboost(wmf.measure_fluxes(wmf.WMFStarFinder(2.5).detect(field)))
    counts = wmf.number_counts(sources)
    assert 0 < sources["band_index"].mask.sum() < len(sources)
    new = [*FLUXES, "reliability", "band_index", "band_index_err", "kind"]
    for table, names in [(sources, new), (counts, counts.colnames)]:
        wmf.write_sources(table, tmp_path / f"table.{ending}", overwrite=True)
        back = wmf.read_sources(tmp_path / f"table.{ending}")
        assert back.meta["deboosting"] == table.meta["deboosting"]
        for name in names:
            mine, read = table[name].info, back[name].info
            assert check_ucd(read.meta["ucd"], check_controlled_vocabulary=True), name
            assert read.description
            assert (read.unit, read.description, read.meta) == (
                mine.unit,
                mine.description,
                mine.meta,
            )
            if name == "kind":
                assert back[name].tolist() == table[name].tolist()
            else:
                np.testing.assert_allclose(numbers(back, name), numbers(table, name))
