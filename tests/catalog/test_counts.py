"""Number counts of lists whose counts are known."""

import astropy.units as u
import numpy as np
import pytest
from astropy.utils.exceptions import AstropyUserWarning
from matplotlib.figure import Figure
from scipy import stats

import wmf_photutils as wmf
from tests.catalog.lists import AREA, SR, drawn_list
from wmf_photutils.cli.main import main


@pytest.mark.parametrize(
    ("slope", "options"),
    [
        (1.8, {}),
        (2.2, {"threshold": 3.5, "false": 3000}),
        (2.2, {"depths": (0.1, 0.3)}),
        (2.2, {"depths": (0.1, 0.15), "min_flux": 0.7}),
        (3.0, {"threshold": 5}),
    ],
)
def test_the_counts_put_in_come_back(slope, options):
    counts = wmf.number_counts(drawn_list(1, slope, 2000, **options))
    assert 0.5 < counts["completeness"][0] < 0.95
    assert counts["effective_area"][8].value == pytest.approx(AREA, rel=0.01)
    counts = counts[counts["n_sources"] > 30]
    truth = 2000 / SR * (slope - 1) * counts["flux"].value ** -slope
    pulls = (counts["dnds"].value - truth) / ((counts["dnds_hi"] - counts["dnds_lo"]).value / 2)
    assert stats.chi2.sf(np.sum(pulls**2), len(pulls)) > 0.003
    assert u.allclose(counts["euclidean"], counts["dnds"] * counts["flux"] ** 2.5)


def test_the_papers_thresholds_count_as_a_threshold_in_flux():
    table = drawn_list(0, above_1jy=200, min_flux=0.6)
    expected = wmf.number_counts(table)
    table.meta["settings"] = {"percentile": 98}
    table["flux"][-1] *= -1
    assert u.allclose(wmf.number_counts(table)["dnds"], expected["dnds"], rtol=0.01)


def test_half_of_the_sources_at_the_first_edge_are_found():
    counts = wmf.number_counts(drawn_list(0, threshold=5, above_1jy=50))
    assert counts["flux_lo"][0].value == pytest.approx(0.1 * np.sqrt(5**2 - 2), rel=0.002)


def test_few_rows_have_gehrels_limits_and_an_empty_bin_is_drawn_as_a_limit():
    table = drawn_list(0, above_1jy=20)
    table["snr"][0], table["flux"][0] = 15_000, 1500 * u.Jy
    counts = wmf.number_counts(table, [1000, 2000, 4000] * u.Jy)
    one = counts["dnds"][0]
    assert counts["n_sources"].tolist() == [1, 0]
    assert one.value == pytest.approx(1 / (SR * 1000), rel=0.05)
    np.testing.assert_allclose(
        [counts[f"dnds_{end}"][0] / one for end in ("lo", "hi")], [0.173, 3.3], 0.01
    )
    assert float(counts["dnds_hi"][1] / one) == pytest.approx(1.841 / 2, rel=0.01)
    axes = wmf.plot_counts(counts, Figure().subplots())
    points, limits = (line for line in axes.lines if line.get_marker() in "ov")
    assert points.get_ydata() == pytest.approx(counts["euclidean"].value[:1])
    assert limits.get_ydata() == pytest.approx(counts["euclidean_hi"].value[1:])


def test_a_bin_that_no_source_can_reach_is_masked():
    counts = wmf.number_counts(drawn_list(0, above_1jy=20), [0.01, 0.02, 2] * u.Jy)
    assert counts["dnds"].mask.tolist() == [True, False]


def test_a_list_cut_in_snr_is_counted_from_its_cut():
    table, bins = wmf.deboost(drawn_list(2, above_1jy=2000)), [0.8, 1.2] * u.Jy
    whole = wmf.number_counts(table, bins)
    with pytest.warns(AstropyUserWarning, match="as if its threshold were S/N 10"):
        cut = wmf.number_counts(table[table["snr"] > 10], bins)
    assert cut["n_sources"][0] < 0.6 * whole["n_sources"][0]
    assert cut["dnds"].value == pytest.approx(whole["dnds"].value, rel=0.1)


def test_lists_that_mislead_give_a_warning():
    table = wmf.deboost(drawn_list(0, above_1jy=20))
    with pytest.warns(AstropyUserWarning, match="counts are too low"):
        wmf.number_counts(table[::2])
    table["flags"] = int(wmf.SourceFlags.GALACTIC_PLANE)
    with pytest.warns(AstropyUserWarning, match="min_latitude="):
        wmf.number_counts(table)


@pytest.mark.parametrize(
    ("meta", "options", "message"),
    [
        ({"area_deg2": None}, {}, "no area_deg2"),
        ({"area_deg2": 0}, {}, "no area_deg2"),
        ({"snr_threshold": None}, {}, "no snr_threshold"),
        ({"settings": {"xycoords": [[1, 2]]}}, {}, "given positions"),
        ({"settings": {"profiles": ["small", "large"]}}, {}, "cannot be counted by flux"),
        ({}, {"bins": [1, 2]}, "bins= takes"),
        ({}, {"bins": [2, 1] * u.Jy}, "bins= takes"),
        ({}, {"bins": [0, 1] * u.Jy}, "bins= takes"),
        ({}, {"bins": [1, np.inf] * u.Jy}, "bins= takes"),
        ({}, {"kind": "dusty"}, "only AutoStarFinder's"),
    ],
)
def test_bad_input(meta, options, message):
    table = drawn_list(0, above_1jy=5)
    table.meta |= meta
    with pytest.raises(wmf.InputError, match=message):
        wmf.number_counts(table, **options)


def test_an_empty_or_uncalibrated_list_is_refused():
    with pytest.raises(wmf.InputError, match="no sources to count"):
        wmf.number_counts(drawn_list(0, above_1jy=0))
    table = drawn_list(0, above_1jy=5)
    table["flux"], table["flux_err"] = table["flux"].value, table["flux_err"].value
    with pytest.raises(wmf.InputError, match="fluxes in Jy"):
        wmf.number_counts(table)


def test_the_command(tmp_path, capsys):
    assert main(["counts", str(tmp_path)]) == 1
    assert "folder of wmf detect" in capsys.readouterr().err
    table = drawn_list(0, above_1jy=50)
    wmf.write_sources(table, tmp_path / "sources.ecsv")
    command = ["counts", str(tmp_path), "--bins", "0.5", "1", "2"]
    assert main(command) == 0
    assert "1,000.0 square degrees" in capsys.readouterr().out
    expected = wmf.number_counts(table, [0.5, 1, 2] * u.Jy)["dnds"]
    assert u.allclose(wmf.read_sources(tmp_path / "counts.ecsv")["dnds"], expected)
    assert (tmp_path / "counts.png").exists()
    assert main(command) == 1
    assert "--overwrite" in capsys.readouterr().err


def test_a_whole_list_of_bright_sources_is_not_taken_as_cut():
    table = drawn_list(0, above_1jy=50)
    table = table[table["snr"] > 20]
    table.meta["n_rows"] = len(table)
    assert wmf.number_counts(table).meta["half_complete_jy"] < 0.4
    with pytest.warns(AstropyUserWarning, match="lacks its faint end"):
        wmf.number_counts(table[:3])


def test_sources_outside_the_bins_are_reported(tmp_path, capsys):
    table = wmf.deboost(drawn_list(0, above_1jy=50))
    wmf.write_sources(table, tmp_path / "sources.ecsv")
    assert main(["counts", str(tmp_path), "--bins", "1", "2"]) == 0
    flux, said = table["flux_deboosted"].value, capsys.readouterr().out
    assert f"below the first bin, which are not counted: {np.sum(flux < 1)}." in said
    assert f"above the last bin, which are not counted: {np.sum(flux > 2)}." in said
