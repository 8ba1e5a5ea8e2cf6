"""`measure_light_curves` and its command, on epochs whose shared sky is far above their noise."""

import weakref
from dataclasses import replace
from functools import cache
from pathlib import Path

import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits
from astropy.io.votable.ucd import check_ucd
from astropy.table import Table
from astropy.time import Time
from astropy.timeseries import TimeSeries
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal

import wmf_photutils as wmf
from tests.epochs import WHERE, curves_of, epoch, flat, with_hole
from wmf_photutils.cli.main import main
from wmf_photutils.tables.columns import numbers

STEADY = np.array([30.0, 40, 50, 60, 35, 45])
TRUTH = STEADY[:, None] * np.ones(3)
TRUTH[0] = 30, 45, 24
DATES = ["2019-01-01", "2020-06-01T12:00:00", "2021-01-01"]


@pytest.fixture(autouse=True)
def _folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@cache
def plain_epochs():
    return [epoch(flux, seed) for seed, flux in enumerate(TRUTH.T)]


def assert_true_changes(result, truth=TRUTH):
    flux, error = curves_of(result)[:, 0], curves_of(result, "flux_err")[:, 0]
    offsets = flux - truth
    pulls = (offsets - np.average(offsets, 1, error**-2, keepdims=True)) / error
    assert np.nanmax(np.abs(pulls)) < 3.5
    assert np.nanmax(error) < 1
    assert np.nanmax(np.abs(offsets)) < 6
    chances = numbers(result.sources, "steady_prob")
    assert chances[0] < 1e-10
    assert np.nanmin(chances[1:]) > 1e-3


def test_the_shared_sky_is_in_the_error_of_the_mean_and_not_of_a_change():
    result = wmf.measure_light_curves(plain_epochs(), WHERE, gain_scatter=0)
    assert_true_changes(result)
    assert_allclose(curves_of(result, "flux_err").mean(), 0.2, rtol=0.2)
    assert result.sources["flux_30_err"].min() > 0.6 * u.Jy
    excess = result.sources["excess_variance_30"].value
    assert_allclose(excess[0], TRUTH[0].std(ddof=1) / TRUTH[0].mean(), rtol=0.1)
    assert excess[1:].max() < 0.015
    assert result.sources["dof"].tolist() == [2] * 6
    assert "time" not in result.points.colnames


def test_gains_are_fitted_and_a_variable_source_does_not_set_them():
    gains = np.array([1.06, 0.98, 0.96])
    epochs = [epoch(TRUTH[:, n], n, gain=gain) for n, gain in enumerate(gains)]
    result = wmf.measure_light_curves(epochs, WHERE)
    assert_true_changes(result)
    assert_allclose(result.gains["gain"], gains, atol=0.007)
    assert result.gains["n_sources"].tolist() == [5] * 3
    assert (
        wmf.measure_light_curves(epochs, WHERE, gain_scatter=0).sources["steady_prob"].max() < 1e-5
    )
    # One source cannot tell its own change from a gain's, so the scatter goes into its errors.
    alone = wmf.measure_light_curves(epochs, WHERE[3])
    assert_allclose(alone.points["flux_err"] / alone.points["flux"], 0.05, rtol=0.02)
    assert_allclose(alone.points["gain"], 1)
    assert alone.sources["steady_prob"][0] > 0.05


def test_a_gain_far_beyond_the_scatter_is_mentioned():
    epochs = [epoch(STEADY, n, gain=gain) for n, gain in enumerate([1, 1.5, 1])]
    with pytest.warns(UserWarning, match="gain of epoch 2.*gain_scatter="):
        wmf.measure_light_curves(epochs, WHERE)


OWN_WAYS = {
    "turned and finer": [{}, {"grid": flat("galactic", 0.6, 80, turn=20)}, {"grid": flat(turn=45)}],
    "flat, then HEALPix": [{}, {"grid": 64}, {}],
    "HEALPix, then flat": [{"grid": 64}, {"grid": 64}, {"grid": flat(side=70)}],
    "beams": [{}, {"fwhm": 3.5 * u.deg}, {"fwhm": 2.7 * u.deg}],
    "depths": [{"noise": 0.05}, {"noise": 0.6}, {}],
}


@pytest.mark.parametrize("case", OWN_WAYS)
def test_each_epoch_has_its_own(case):
    epochs = [epoch(TRUTH[:, n], n, **own) for n, own in enumerate(OWN_WAYS[case])]
    assert_true_changes(wmf.measure_light_curves(epochs, WHERE, gain_scatter=0))


def test_holes_offsets_and_sources_that_the_first_epoch_does_not_cover():
    first, second, third = plain_epochs()
    first = with_hole(first[:, :34], WHERE[1], 2 * u.deg)
    second = replace(second, data=second.data + 100 * second.data.std())
    third = with_hole(third, WHERE[1], 2 * u.deg)
    where = Table({"ra": [*WHERE.ra.deg, 210], "dec": [*WHERE.dec.deg, -25]})
    result = wmf.measure_light_curves([first, second, third], where, gain_scatter=0)
    assert result.sources["n_epochs"].tolist() == [2, 1, 3, 2, 3, 3, 0]
    assert result.sources["steady_prob"].mask.tolist() == [0, 1, 0, 0, 0, 0, 1]
    assert (result.sources["flags"] & wmf.SourceFlags.NO_DATA > 0).tolist() == [0] * 6 + [1]
    flux, error = curves_of(result)[:6, 0], curves_of(result, "flux_err")[:6, 0]
    assert np.isnan(flux[:4]).tolist() == [[1, 0, 0], [1, 0, 1], [0, 0, 0], [1, 0, 0]]
    assert np.nanmax(np.abs(flux - TRUTH)) < 6
    assert abs(flux[0, 1] - flux[0, 2] - 21) < 3.5 * np.hypot(*error[0, 1:])
    assert result.sources["steady_prob"][2:6].min() > 1e-3


def test_epochs_are_held_one_at_a_time():
    alive = []

    def one_by_one():
        for maps in plain_epochs():
            assert not any(one() is not None for one in alive)
            values = maps.data.copy()
            alive.append(weakref.ref(values))
            yield replace(maps, data=values)
            del values

    assert_true_changes(wmf.measure_light_curves(one_by_one(), WHERE))


def write_epochs(dates):
    for number, (maps, date) in enumerate(zip(plain_epochs(), dates, strict=True)):
        maps.write(f"{number}.fits")
        if date:
            fits.setval(f"{number}.fits", "DATE-OBS", value=date)
    Table({"ra": WHERE.ra, "dec": WHERE.dec}).write("list.ecsv")
    return [f"{number}.fits" for number in range(3)]


def test_times_come_from_the_user_or_the_cards():
    paths = write_epochs(DATES)
    images = [maps["30"] for maps in plain_epochs()]
    for image, mjd in zip(images, Time(DATES).mjd, strict=True):
        image.meta.update({"MJD-BEG": mjd - 3, "MJD-END": mjd + 3})
    cases = [(paths, None), (list(map(wmf.read_maps, paths)), None), (images, None)]
    cases += [(plain_epochs(), times) for times in (Time(DATES), Time(DATES).mjd)]
    for epochs, times in cases:
        series = TimeSeries(wmf.measure_light_curves(epochs, WHERE[0], times=times).points)
        assert_allclose(series.time.mjd, [58484, 59001.5, 59215], rtol=0, atol=1e-6)


def test_times_that_some_epochs_lack_are_not_used():
    with pytest.warns(UserWarning, match="epoch 2 states no time"):
        result = wmf.measure_light_curves(write_epochs([DATES[0], None, DATES[2]]), WHERE[0])
    assert "time" not in result.points.colnames


def test_the_command_writes_whole_tables(output_format, capsys):
    paths = write_epochs(DATES)
    options = ["--positions", "list.ecsv", "--format", output_format]
    assert main(["light-curves", *paths, *options]) == 0
    assert "3 epochs. 1 have a steady_prob under 0.01" in capsys.readouterr().out
    result = wmf.measure_light_curves(paths, "list.ecsv")
    parts = {"light_curves": result.points, "gains": result.gains, "variability": result.sources}
    for stem, table in parts.items():
        stored = wmf.read_sources(f"wmf-output/{stem}.{output_format}")
        assert (stored.colnames, stored.meta) == (table.colnames, table.meta)
        new = table.colnames[-5:] if stem == "variability" else set(table.colnames) - {"id"}
        for name in new:
            assert np.all(stored[name] == table[name])
            assert stored[name].info.description == table[name].info.description
            assert check_ucd(stored[name].info.meta["ucd"], check_controlled_vocabulary=True)
    assert len(TimeSeries(wmf.read_sources(f"wmf-output/light_curves.{output_format}"))) == 18
    assert Path("wmf-output/light_curves.png").exists()


def test_the_plot_leads_with_the_variable_source():
    result = wmf.measure_light_curves(plain_epochs(), WHERE[::-1], times=DATES)
    axes = result.plot(Figure()).axes[0]
    assert_array_equal(axes.lines[0].get_ydata(), curves_of(result)[-1, 0])
    assert len(result.plot(Figure(), ids=[2, 3]).axes) == 2
    with pytest.raises(wmf.InputError, match="no source has the id 7"):
        result.plot(Figure(), ids=7)


def test_bad_epochs_are_refused_with_their_cause():
    first, second, _ = plain_epochs()
    for epochs, options, cause in [
        ([first], {}, "two or more epochs, got 1"),
        (first, {}, "two or more epochs, got 1"),
        (iter([first]), {}, "two or more epochs, got 1"),
        ([first, second, first], {}, "epoch 3: .* that of epoch 1 again"),
        ([first, first[4:, 3:]], {}, "epoch 2: .* that of epoch 1 again"),
        ([first, epoch(STEADY, 1, ghz=(44,))], {}, r"epoch 2: its bands are 44 .* epoch 1 are 30"),
        ([first, epoch(STEADY, 1, ghz=(30, 44))], {}, "same bands"),
        ([first, second.with_filtering(ell_min=5)], {}, "another filtering"),
        ([first, second], {"times": DATES}, "times= has 3 value.* for 2 epochs"),
        ([first, second], {"times": [2019, 2020]}, "times= takes dates"),
        ([first, second], {"times": ["spring", "autumn"]}, "times= takes dates"),
        ([first, second], {"gain_scatter": 2}, "gain_scatter= must be"),
    ]:
        with pytest.raises(wmf.InputError, match=cause):
            wmf.measure_light_curves(epochs, WHERE, **options)


def test_the_commands_errors_are_one_line(capsys):
    write_epochs(DATES)
    for words, cause in [
        ("--epoch 0.fits", "two or more epochs"),
        ("0.fits 0.fits", "epoch 1 again"),
        ("2.fits --epoch 0.fits --epoch 1.fits", "2.fits belongs to no epoch"),
        ("0.fits 1.fits --times 58000", "--times has 1 value"),
    ]:
        assert main(f"light-curves {words} --positions list.ecsv".split()) == 1
        (line,) = capsys.readouterr().err.splitlines()
        assert cause in line


def test_an_epoch_of_zeros_is_no_data():
    first, second, third = plain_epochs()
    with pytest.raises(wmf.InputError, match=r"epoch 2: .* is 0 everywhere .* holds no data"):
        wmf.measure_light_curves([first, replace(second, data=0 * second.data), third], WHERE)
