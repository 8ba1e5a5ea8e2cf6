import astropy.units as u
import numpy as np
import pytest
from astropy.table import QTable, Table
from astropy.utils.masked import Masked
from bces.bces import bces as reference_bces
from numpy.testing import assert_allclose

from wmf_photutils import Band, Bandpass, GaussianBeam, PowerLawFit, bces, fit_spectra
from wmf_photutils.errors import InputError

BANDS = {"K": 22.8, "Ka": 33.0, "Q": 40.7, "V": 60.7, "W": 93.5}
GHZ = np.array(list(BANDS.values()))
# The CMB is one temperature in all bands, so its flux error grows with frequency.
CMB = 0.1 * (GHZ / GHZ[0]) ** 1.8
COVARIANCE = np.outer(CMB, CMB) + np.diag(0.3 * CMB) ** 2


def source_table(flux, covariance=COVARIANCE):
    flux = np.reshape(flux, (-1, len(BANDS)))
    table = QTable({"id": np.arange(len(flux)) + 1})
    table.meta["bands"] = [{"name": name, "frequency_ghz": ghz} for name, ghz in BANDS.items()]
    for name, values, error in zip(BANDS, flux.T, np.sqrt(np.diag(covariance)), strict=True):
        table[f"flux_{name}"] = values * u.Jy
        table[f"flux_{name}_err"] = np.full(len(flux), error) * u.Jy
        table[f"flux_{name}_limit"] = Masked((values + 3 * error) * u.Jy, mask=values >= 3 * error)
    table["flux_covariance"] = np.tile(covariance, (len(flux), 1, 1)) * u.Jy**2
    return table


def noisy_line(rng, n, slope, correlation=0.0):
    true = rng.normal(3, 1, n)
    x_err, y_err = rng.uniform(0.2, 0.7, (2, n))
    dx, dy = rng.multivariate_normal([0, 0], [[1, correlation], [correlation, 1]], n).T
    y = 2 + slope * true + rng.normal(0, 0.3, n) + dy * y_err
    return true + dx * x_err, y, x_err, y_err, correlation * x_err * y_err


@pytest.mark.parametrize("correlation", [0, 0.5])
def test_bces_agrees_with_the_bces_package(correlation):
    x, y, x_err, y_err, xy_cov = noisy_line(np.random.default_rng(0), 30, -0.7, correlation)
    ours = bces(x, y, x_err=x_err, y_err=y_err, xy_cov=xy_cov)
    theirs = [values[0] for values in reference_bces(x, x_err, y, y_err, xy_cov)]
    # The package leaves the errors' covariance out of the slope's variance.
    compared = 2 if correlation else 4
    assert_allclose(ours[:compared], theirs[:compared])


@pytest.mark.parametrize(("slope", "correlation"), [(-1.5, 0), (0.3, 0), (2, 0.6)])
def test_bces_recovers_slopes_with_errors_on_both_axes(slope, correlation):
    rng, pulls = np.random.default_rng(1), []
    for _ in range(400):
        x, y, x_err, y_err, xy_cov = noisy_line(rng, 1000, slope, correlation)
        line = bces(x, y, x_err=x_err, y_err=y_err, xy_cov=xy_cov)
        pulls.append(np.subtract(line[:2], (slope, 2)) / line[2:])
    assert_allclose(np.mean(pulls, axis=0), 0, atol=0.2)
    assert_allclose(np.std(pulls, axis=0), 1, atol=0.12)


def test_the_index_error_matches_the_scatter_only_with_the_band_covariance():
    flux = np.random.default_rng(2).multivariate_normal(20 * (GHZ / 30) ** -0.2, COVARIANCE, 600)
    table = source_table(flux)
    fits = fit_spectra(table).fits
    pulls = (fits["alpha"] + 0.2) / fits["alpha_err"]
    assert abs(pulls.mean()) < 0.15
    assert pulls.std() == pytest.approx(1, abs=0.1)

    # An error common to all bands cannot change the index, which only the covariance can tell.
    common = source_table(np.full(5, 20.0), np.ones((5, 5)) + 1e-6 * np.eye(5))
    assert fit_spectra(common).fits["alpha_err"][0] < 1e-3
    del common["flux_covariance"]
    assert fit_spectra(common).fits["alpha_err"][0] > 0.04


@pytest.mark.parametrize("variability", [0, 0.3])
def test_the_index_error_matches_the_scatter_with_a_counterparts_points(variability):
    rng, n = np.random.default_rng(3), 400
    ghz = np.tile([0.4, 0.8, 1.4, 2.7, 5, 8.4, 15, 20], n)
    true = 5 * (ghz / 30) ** -0.3
    flux = true * np.exp(rng.normal(0, np.hypot(0.05, variability), len(ghz)))
    ids = np.repeat(np.arange(n) + 1, 8)
    photometry = Table({"id": ids, "frequency": ghz, "flux": flux, "flux_err": 0.05 * flux})
    own = 5 * (GHZ / 30) ** -0.3 * np.exp(rng.normal(0, variability, (n, 5)))
    own += rng.multivariate_normal(np.zeros(5), COVARIANCE / 16, n)
    fits = fit_spectra(source_table(own, COVARIANCE / 16), photometry).fits
    assert np.std((fits["alpha"] + 0.3) / fits["alpha_err"]) == pytest.approx(1, abs=0.15)
    assert np.median(fits["scatter"].data.data) == pytest.approx(variability, abs=0.03)


def test_catalogue_limits_repeats_and_far_frequencies_are_shown_but_not_fitted():
    table = source_table([2 * (GHZ / 30) ** -1.0, [0.5, 0, 0, 0, 0], [np.nan] * 5])
    photometry = QTable(
        {
            "id": [1, 1, 1, 1, 99],
            "frequency": [5000, 1400, 23000, 857000, 5000] * u.MHz,
            "flux": [12, 0.1, 50, 50, 50] * u.Jy,
            "is_limit": [False, True, False, False, False],
        }
    )
    fits, points = fit_spectra(table, photometry)
    assert fits["alpha"][0] == pytest.approx(-1)
    assert fits["spectral_class"].tolist() == ["steep", None, None]
    assert list(fits["n_points"]) == [6, 0, 0]
    assert_allclose(points["frequency"][points["fitted"]].value, [5, *GHZ])
    assert (len(points), points["is_limit"].sum()) == (14, 7)
    narrow = fit_spectra(table, photometry, frequency_range=[20, 35] * u.GHz)
    assert narrow.fits["n_points"][0] == 2


@pytest.mark.parametrize(("index", "kind"), [(-0.6, "steep"), (0.4, "flat"), (0.6, "inverted")])
def test_a_power_law_is_recovered_and_classed(index, kind):
    flux = 2 * (GHZ / 30) ** index * u.Jy
    fit = PowerLawFit.from_fluxes(GHZ * u.GHz, flux, COVARIANCE * u.Jy**2)
    assert (fit.index, fit.spectral_class) == (pytest.approx(index), kind)
    assert fit(3e4 * u.MHz).to_value(u.Jy) == pytest.approx(2)


def counterpart(flux, ghz):
    n = len(flux)
    ids = np.repeat(np.arange(n) + 1, len(ghz))
    columns = {"ID": ids, "Frequency": np.tile(ghz, n), "FLUX": np.ravel(flux)}
    return Table({**columns, "Flux_Err": 0.05 * np.ravel(flux)})


def test_two_close_frequencies_do_not_outvote_the_non_detections():
    # 0.05 Jy at 20 GHz and 0.7 Jy at 22.8 GHz would make an index of 20.
    table = source_table([16 / GHZ, [0.35, 0, 0, -1, -1]], np.diag(CMB**2) / 4)
    fits, points = fit_spectra(table, counterpart([[0.05], [0.3]], [20]))
    assert abs(fits["alpha"][0] + 1) < 2 * fits["alpha_err"][0]
    assert fits["alpha"].mask[1]
    assert fits["spectral_class"].mask[1]
    first = points[(points["id"] == 1) & points["is_limit"]]
    assert first["fitted"].all()
    assert_allclose(first["measured"].value, 16 / GHZ[2:])


@pytest.mark.parametrize("level", [0.5, 3])
def test_errors_cover_faint_and_variable_sources(level):
    rng, n = np.random.default_rng(4), 250
    index = rng.uniform(-1, 0.5, (n, 1))
    then, now = level * np.exp(rng.normal(0, 0.2, (2, n, 1)))
    own = now * (GHZ / 20) ** index + rng.multivariate_normal(np.zeros(5), COVARIANCE, n)
    other = counterpart(then * (8.6 / 20) ** index * rng.normal(1, 0.05, (n, 1)), [8.6])
    fits = fit_spectra(source_table(own), other).fits
    pulls = ((fits["alpha"] - index[:, 0]) / fits["alpha_err"]).compressed()
    assert len(pulls) > 0.9 * n
    assert abs(pulls.mean()) < 0.2
    assert pulls.std() == pytest.approx(1, abs=0.15)
    classed = ~fits["spectral_class"].mask
    true = np.where(index[:, 0] < -0.5, "steep", "flat")
    assert np.mean(fits["spectral_class"][classed] == true[classed]) > 0.84


def test_the_error_of_two_surveys_is_their_variability_over_their_distance():
    photometry = counterpart([[1.0, 1.0]], [5, 20])
    photometry["origin"] = ["one", "other"]
    error = fit_spectra(Table({"id": [1]}), photometry).fits["alpha_err"][0]
    assert error == pytest.approx(np.sqrt(2) * np.hypot(0.2, 0.05) / np.log(4), rel=0.02)


def test_a_counterpart_that_disagrees_is_left_out_and_a_dusty_index_stands():
    table = source_table([300 * GHZ**0, 20 * (GHZ / 30) ** 3.5, [50, 1, 50, 1, 50]])
    fits = fit_spectra(table, counterpart([[1.0]], [20])).fits
    assert_allclose(fits["alpha"][:2], [0, 3.5], atol=1e-4)
    assert fits["fit_note"].tolist() == ["counterpart disagrees", None, "not a power law"]


def test_tables_with_nothing_to_fit():
    assert len(fit_spectra(source_table([])).fits) == 0
    assert fit_spectra(Table({"ra": [1.0]})).fits["alpha"].mask.all()
    with pytest.warns(UserWarning, match="own fluxes are not fitted"):
        fit_spectra(Table({"flux_K": [1.0], "flux_K_err": [0.1]}))


def test_bad_input():
    table = source_table(GHZ)
    short = table.copy()
    short.meta["bands"] = table.meta["bands"][:2]
    for call, cause in [
        (lambda: bces([1, 2], [1, 2, 3]), "one length"),
        (lambda: bces([1, 2], [1, np.nan]), "finite"),
        (lambda: bces([1, 2], [1, 2], x_err=1), "undefined"),
        (lambda: PowerLawFit.from_fluxes(GHZ * u.GHz, GHZ * u.Jy, GHZ), "5 × 5"),
        (lambda: fit_spectra(short), "2 bands"),
        (lambda: fit_spectra(table, Table({"id": [1]})), "flux, frequency"),
        (lambda: fit_spectra(table, frequency_range=[9, 1] * u.GHz), "lowest"),
    ]:
        with pytest.raises(InputError, match=cause):
            call()


def test_the_bandpasses_are_allowed_for():
    sources = QTable({"id": [1]}, meta={"bands": []})
    for name, low, high in [("a", 80.0, 120.0), ("b", 148.0, 152.0)]:
        middle, top_hat = (low + high) / 2, Bandpass([low, high] * u.GHz, [1, 1])
        band = Band(name, middle * u.GHz, GaussianBeam(1 * u.deg), bandpass=top_hat)
        sources.meta["bands"].append(band.describe())
        # ∫ S dν / ∫ (ν₀/ν) dν for S = (ν / 100 GHz)³.
        quoted = (high**4 - low**4) / 4e6 / (middle * np.log(high / low)) * u.Jy
        sources[f"flux_{name}"], sources[f"flux_{name}_err"] = quoted, quoted / 100
    assert fit_spectra(sources).fits["alpha"][0] == pytest.approx(3, abs=0.01)
