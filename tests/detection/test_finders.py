from dataclasses import replace

import astropy.units as u
import numpy as np
import pytest
from astropy.nddata import CCDData, NDData, StdDevUncertainty
from astropy.table import QTable
from photutils.detection import StarFinderBase
from photutils.psf import CircularGaussianPSF, PSFPhotometry
from photutils.utils import NoDetectionsWarning
from scipy.ndimage import gaussian_filter

import wmf_photutils as wmf
from tests.skies import GHZ, NATIVE_FWHM, gaussian_wmap, with_sources
from wmf_photutils.simulation.skies import WMAP_NOISE, cmb_power

X, Y, FLUX = np.array(
    [[40.3, 100.6, 118.2, 7.0], [50.7, 110.2, 110.9, 130.0], [8.0, 4.0, 2.0, 1.0]]
)
PIXEL_NOISE = np.diag((WMAP_NOISE / (6 * u.arcmin)).value ** 2) * u.uK**2


@pytest.fixture(scope="module")
def blank():
    return wmf.simulate_field(gaussian_wmap(), seed=0, shape=160, pixel_scale=6 * u.arcmin)


@pytest.fixture(scope="module")
def field(blank):
    return with_sources(blank, blank.wcs.pixel_to_world(X, Y), FLUX)


@pytest.fixture(scope="module")
def detection(field):
    return wmf.WMFStarFinder(spectral_index=0).detect(field)


def assert_finds(sources, rows=slice(None)):
    assert len(sources) == len(X[rows])
    assert np.hypot(sources["x_centroid"] - X[rows], sources["y_centroid"] - Y[rows]).max() < 1
    assert np.all(np.abs(sources["flux"].value - FLUX[rows]) < 4 * sources["flux_err"].value)


def test_the_table(detection, field):
    sources = detection.sources
    assert isinstance(wmf.WMFStarFinder(), StarFinderBase)
    assert isinstance(sources, QTable)
    assert_finds(sources)
    assert sources["flux"].unit == u.Jy
    assert all(sources[name].info.description for name in sources.colnames)
    # The beam's uncertainty is in flux_err, but could not have made the peak.
    assert np.all(sources["snr"] > (sources["flux"] / sources["flux_err"]).value)
    assert (sources["flux"] / sources["flux_err"])[-1].value == pytest.approx(
        sources["snr"][-1], rel=0.1
    )
    assert list(sources["flags"]) == [0, *[wmf.SourceFlags.BLENDED] * 2, wmf.SourceFlags.NEAR_EDGE]
    where = field.wcs.pixel_to_world(sources["x_centroid"], sources["y_centroid"]).icrs
    np.testing.assert_allclose(sources["dec"].value, where.dec.deg)
    digits = where[0].to_string("hmsdms", sep="", precision=4).split()
    assert sources["name"][0] == f"WMF J{digits[0][:6]}{digits[1][:7]}"
    assert sum(sources.meta["weights"]) == pytest.approx(0, abs=1e-4)


def test_the_maps(detection, field):
    row, peak = detection.sources[0], (51, 40)
    assert detection.snr.data[peak] == pytest.approx(row["snr"], rel=0.03)
    assert detection.filtered.data[peak] == pytest.approx(8, rel=0.03)
    assert detection.noise.data[peak] == pytest.approx(row["flux"].value / row["snr"], rel=0.03)
    assert detection.combined.data[peak] == pytest.approx(8 / field.bands[0].gain.value, rel=0.05)
    assert abs(np.median(detection.snr.data)) < 0.15
    assert detection.snr.wcs is field.wcs


def test_other_forms_of_input_give_the_same_sources(field, detection):
    finder = wmf.WMFStarFinder(spectral_index=0, frequencies=GHZ * u.GHz, fwhm=NATIVE_FWHM)
    ccds = [CCDData(1e3 * values, unit="mK", wcs=field.wcs) for values in field.data]
    for data in (ccds, NDData(field.data, unit="K", wcs=field.wcs)):
        np.testing.assert_allclose(finder(data)["flux"], detection.sources["flux"], rtol=1e-3)


def test_pure_noise_gives_a_warning_and_none(blank):
    with pytest.warns(NoDetectionsWarning):
        assert wmf.WMFStarFinder()(blank) is None


def test_shared_options(field):
    assert_finds(wmf.WMFStarFinder(n_brightest=2)(field), slice(2))
    assert_finds(wmf.WMFStarFinder(exclude_border=True)(field), slice(3))
    for separation in (20, 2 * u.deg):
        assert_finds(wmf.WMFStarFinder(min_separation=separation)(field), [0, 1, 3])
    forced = wmf.WMFStarFinder(xycoords=[[41, 50], [70, 20]])(field)
    assert_finds(forced[:1], slice(1))
    assert (forced["x_centroid"][1], abs(forced["snr"][1]) < 3) == (pytest.approx(70), True)


def test_the_papers_thresholds(field, blank):
    detection = wmf.WMFStarFinder(percentile=98).detect(field)
    assert detection.flux_threshold.value == pytest.approx(
        np.percentile(detection.filtered.data, 98)
    )
    assert_finds(detection.sources)
    assert len(wmf.WMFStarFinder(percentile=98)(blank)) > 5
    clipped = wmf.WMFStarFinder(clipped_sigma=5).detect(blank)
    assert clipped.flux_threshold.value == pytest.approx(5 * clipped.filtered.data.std(), rel=0.01)


def test_thresholds_by_probability(field):
    sources, lower = wmf.WMFStarFinder(false_alarm_prob=0.02)(field), wmf.WMFStarFinder(2)(field)
    assert len(sources) == np.sum(lower["false_alarm_prob"] < 0.02) > 4
    assert_finds(wmf.WMFStarFinder(fdr=0.01)(field))


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("WMF", {"noise": "white"}),
        ("WMF", {"noise": "white", "per_scale": False}),
        ("WMF", {"covariance": PIXEL_NOISE}),
        ("WMF", {"covariance": PIXEL_NOISE, "noise": "white"}),
        ("WMF", {"spectrum": wmf.TabulatedSpectrum([10, 200] * u.GHz, [1, 1])}),
        ("MMF", {"cmb_spectrum": cmb_power(np.arange(3000))}),
        (
            "MMF",
            {
                "cmb_spectrum": cmb_power(np.arange(3000)),
                "covariance": PIXEL_NOISE,
                "noise": "white",
            },
        ),
    ],
)
def test_a_given_noise_model_agrees_with_the_measured_one(field, detection, name, options):
    flat = {} if "spectrum" in options else {"spectral_index": 0}
    sources = getattr(wmf, f"{name}StarFinder")(**options, **flat)(field)
    assert_finds(sources)
    assert (sources["flux_err"][0] / detection.sources["flux_err"][0]).value == pytest.approx(
        1, abs=0.25
    )


def test_the_reference_frequency_rescales_the_flux(field):
    low, high = (
        wmf.WMFStarFinder(spectral_index=-0.5, reference_frequency=f * u.GHz)(field)
        for f in (25, 100)
    )
    np.testing.assert_allclose(high["flux"], low["flux"] / 2, rtol=1e-3)


def test_the_value_under_a_mask_changes_nothing_and_hides_nothing(field):
    mask = np.zeros(field.shape, bool)
    mask[51, 41] = mask[70:90, 60:80] = True
    results = [
        wmf.WMFStarFinder()(replace(field, data=np.where(mask, value, field.data)), mask=mask)
        for value in (0, 1e9, np.inf)
    ]
    assert_finds(results[0])
    assert results[0]["flags"][0] == wmf.SourceFlags.NEAR_MASK
    for other in results[1:]:
        np.testing.assert_array_equal(other.as_array(), results[0].as_array())


def test_uncertainties_keep_a_noisy_stripe_from_making_sources(field):
    sigma = np.ones(field.shape)
    sigma[:, 70:74], sigma[20, 20] = 4, 300
    ccds = list(field)
    for ccd, level in zip(ccds, np.sqrt(np.diag(PIXEL_NOISE)).to_value(u.K), strict=True):
        extra = np.random.default_rng(int(level * 1e8)).normal(size=sigma.shape) * np.sqrt(
            sigma**2 - 1
        )
        ccd.data, ccd.uncertainty = ccd.data + level * extra, StdDevUncertainty(level * sigma)
    detection = wmf.WMFStarFinder().detect(ccds)
    assert_finds(detection.sources)
    assert detection.noise.data[80, 72] > 2 * detection.noise.data[80, 30]


def test_a_deep_patch_lowers_only_the_instruments_part_of_the_error(blank):
    variance = np.ones(blank.data.shape)
    variance[:, :, :50] = 1 / 9
    # These maps are no quieter there, as if all their noise were the sky's.
    noise = wmf.WMFStarFinder().detect(replace(blank, variance=variance)).noise.data
    assert noise[80, 25] / noise[80, 120] == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize("name", ["AMF", "UWMF"])
def test_fixed_weights_work_with_wmaps_own_beams(name):
    for seed in range(4):
        blank = wmf.simulate_field(seed=seed, shape=128, pixel_scale=8 * u.arcmin)
        field = wmf.inject_sources(blank, blank.wcs.pixel_to_world([50], [70]), 10 * u.Jy)
        (row,) = getattr(wmf, f"{name}StarFinder")()(field)
        assert abs(row["flux"] - 10 * u.Jy) < 4 * row["flux_err"] < 1 * u.Jy


def test_a_broad_blob_is_flagged_and_trusted_less(blank):
    position = blank.wcs.pixel_to_world([80], [80])
    blob = gaussian_filter(with_sources(blank, position, 3.0).data - blank.data, (0, 3, 3))
    broad = wmf.WMFStarFinder()(replace(blank, data=blank.data + blob))[0]
    point = wmf.WMFStarFinder()(with_sources(blank, position, broad["flux"].value))[0]
    assert (broad["flags"], point["flags"]) == (wmf.SourceFlags.EXTENDED, 0)
    assert broad["snr"] < point["snr"] / 2


def test_a_plain_image_works_inside_photutils():
    model, (y, x) = CircularGaussianPSF(flux=500, x_0=30.4, y_0=41.7, fwhm=4), np.indices((80, 90))
    image = model(x, y) + np.random.default_rng(0).normal(10, 1, x.shape)
    finder = wmf.MatchedFilterStarFinder(fwhm=4)
    (row,) = finder(image)
    assert (row["x_centroid"], row["y_centroid"]) == pytest.approx((30.4, 41.7), abs=0.1)
    assert float(row["flux"]) == pytest.approx(500, abs=4 * float(row["flux_err"]))
    assert "ra" not in row.colnames
    assert PSFPhotometry(model, 7, finder=finder, aperture_radius=4)(image - 10)["flux_fit"][
        0
    ] == pytest.approx(500, rel=0.05)


def test_no_angular_scale_is_built_in(field, detection):
    finder = wmf.WMFStarFinder(
        frequencies=GHZ * u.GHz, fwhm=NATIVE_FWHM / 600, pixel_scale=0.6 * u.arcsec
    )
    sources = finder(field.data * u.K)
    np.testing.assert_allclose(
        sources["flux"][:3] * 600**2, detection.sources["flux"][:3], rtol=0.02
    )


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("WMF", {"threshold": 4, "fdr": 0.1}, "one threshold"),
        ("WMF", {"threshold": -1}, "positive"),
        ("WMF", {"threshold": 3 * u.Jy}, "plain number"),
        ("WMF", {"false_alarm_prob": 1}, "between 0 and 1"),
        ("WMF", {"percentile": 100}, "between 50 and 100"),
        ("WMF", {"spectral_index": 0, "spectrum": "dust"}, "not both"),
        ("WMF", {"spectral_index": []}, "empty"),
        ("WMF", {"spectrum": wmf.TemperaturePowerLaw(0)}, "parallel to the CMB"),
        (
            "WMF",
            {"null": ["dust", "sz", "synchrotron", "free-free"]},
            "more constraints than bands",
        ),
        ("WMF", {"null": "smoke"}, "no spectrum"),
        ("WMF", {"suppress": {"dust": 0.5}}, "at least 1"),
        ("WMF", {"noise": "pink"}, "'estimate' or 'white'"),
        ("WMF", {"covariance": np.ones((5, 5))}, "singular"),
        ("WMF", {"covariance": np.eye(5), "noise": "white"}, "needs a unit"),
        ("WMF", {"cmb_spectrum": np.ones(9)}, "cancels the CMB"),
        ("MMF", {"cmb_spectrum": -np.ones(9)}, "C_ell"),
        ("MMF", {"covariance": np.eye(5)}, "give cmb_spectrum"),
        ("AMF", {"null": "dust"}, "fixed"),
        ("AMF", {"spectral_index": [0, 1]}, "one combination"),
        ("MatchedFilter", {}, "takes one map"),
        ("WMF", {"n_brightest": 0}, "positive integer"),
        ("WMF", {"xycoords": [1, 2]}, "rows of"),
        ("WMF", {"xycoords": [[-9, 2]]}, "off the map"),
        ("WMF", {"min_separation": -1}, "not negative"),
    ],
)
def test_bad_options_name_their_cause(blank, name, options, message):
    with pytest.raises(wmf.InputError, match=message):
        getattr(wmf, f"{name}StarFinder")(**options)(blank)


def test_bad_maps_name_their_cause(blank):
    repeated = blank.data.copy()
    repeated[1] = repeated[0]
    for data, message in [
        (blank["K"], "one band"),
        ([blank["K"], blank["K"]], "twice"),
        ([NDData(values) for values in blank.data], "frequenc|beam"),
        (replace(blank, data=repeated), "singular"),
        (blank.masked(np.ones(blank.shape)), "all holes"),
        (replace(blank, data=blank.data[:, :20, :20]), "too few"),
        (wmf.HealpixStack(np.zeros((5, 12)), blank.bands), "cutout"),
    ]:
        with pytest.raises(wmf.InputError, match=message):
            wmf.WMFStarFinder()(data)


def test_a_beam_far_too_narrow_is_refused_before_memory_runs_out():
    image = np.random.default_rng(0).normal(size=(500, 500))
    image[::6, ::6] += 100
    with pytest.raises(wmf.InputError, match="too many for one field"):
        wmf.MatchedFilterStarFinder(fwhm=1.2, noise="white", covariance=1)(image)


def test_nothing_is_subtracted_deep_inside_a_hole():
    field = wmf.simulate_field(seed=0, shape=128, pixel_scale=6 * u.arcmin)
    # The fill first draws this source's edge far into the hole.
    field = wmf.inject_sources(field, field.wcs.pixel_to_world(72, 64), 300 * u.Jy)
    model = (
        wmf.MMFStarFinder()
        .detect(field, mask=np.indices(field.shape)[1] > 72)
        ._search.result._model
    )
    x = model.field.to_map(model.sources.positions)[:, 0]
    assert np.any(np.abs(x - 72) < 1)
    assert not np.any(x > 85)
