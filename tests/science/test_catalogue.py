"""Deboosted fluxes, reliabilities, counts and indices, on skies whose sources are known."""

from dataclasses import dataclass, replace
from functools import cache

import astropy.units as u
import numpy as np
import pytest
from astropy.stats import mad_std
from astropy.table import vstack
from scipy import fft, optimize, stats
from scipy.spatial import KDTree

import wmf_photutils as wmf
from tests.skies import GHZ, NATIVE_FWHM, kelvin_sr_per_jansky
from wmf_photutils.tables.columns import numbers

THRESHOLD = 3.5


@dataclass(frozen=True)
class Sky:
    """Bands in GHz, arcmin and µK arcmin, and `number` sources a sr above the flux `pivot`."""

    ghz: tuple
    fwhm: tuple
    noise: tuple
    pixel: float
    side: int
    n_fields: int
    pivot: float
    number: float
    slope: float = 2.1

    def dnds(self, flux):
        return self.number * (self.slope - 1) / self.pivot * (flux / self.pivot) ** -self.slope


ACT = Sky((90, 150, 220), (2, 1.4, 1), (14, 14, 60), 0.5, 512, 6, 0.008, 15000)
WMAP = Sky(
    tuple(GHZ),
    tuple(NATIVE_FWHM.to_value(u.arcmin)),
    (325, 330, 350, 435, 540),
    10,
    256,
    5,
    0.3,
    130,
)
PLANCK = Sky((28, 44, 70, 100), (32, 27, 13, 9.7), (150, 162, 210, 77), 4, 384, 8, 0.15, 280)
SKIES = {
    "ACT": ACT,
    "ACT, steep": replace(ACT, slope=2.6),
    "WMAP": WMAP,
    "Planck, shallow": replace(PLANCK, slope=1.8),
}
each_sky = pytest.mark.parametrize("name", SKIES)


def populated(sky, seed):
    """Return a field, and the positions, fluxes and indices of sources to far below its noise."""
    bands = [
        wmf.Band(f"f{ghz:.0f}", ghz * u.GHz, wmf.GaussianBeam(fwhm * u.arcmin))
        for ghz, fwhm in zip(sky.ghz, sky.fwhm, strict=True)
    ]
    field = wmf.simulate_field(
        wmf.Instrument("test", bands),
        seed=seed,
        shape=sky.side,
        pixel_scale=sky.pixel * u.arcmin,
        noise=sky.noise * u.uK * u.arcmin,
    )
    rng, pixel = np.random.default_rng([seed, 1]), np.radians(sky.pixel / 60)
    faintest, brightest = np.array([0.05, 100]) ** (1 - sky.slope)
    count = rng.poisson(sky.number * (faintest - brightest) * (sky.side * pixel) ** 2)
    flux = sky.pivot * rng.uniform(brightest, faintest, count) ** (1 / (1 - sky.slope))
    index = rng.normal(-0.6 if sky.ghz[0] > 70 else -0.1, 0.35, count)
    xy = rng.uniform(-0.5, sky.side - 0.5, (count, 2))
    ky, kx = 2 * np.pi * fft.fftfreq(sky.side), 2 * np.pi * fft.rfftfreq(sky.side)
    along_y, along_x = np.exp(-1j * np.outer(ky, xy[:, 1])), np.exp(-1j * np.outer(xy[:, 0], kx))
    data = field.data.copy()
    # Real bands lie some 3 % off a smooth spectrum, by calibration and variability.
    spectra = (np.array(sky.ghz)[:, None] / sky.ghz[0]) ** index
    spectra *= rng.normal(1, 0.03, spectra.shape)
    for values, ghz, fwhm, spectrum in zip(data, sky.ghz, sky.fwhm, spectra, strict=True):
        kelvin = flux * spectrum / spectra[0] * kelvin_sr_per_jansky(ghz) / pixel**2
        beam = np.exp(-(ky[:, None] ** 2 + kx**2) * (fwhm / sky.pixel / 2.3548) ** 2 / 2)
        values += fft.irfft2((along_y * kelvin) @ along_x * beam)
    # The sources were drawn on a flat sky, so the projection must not stretch it.
    flat = wmf.MapStack(data, bands, pixel_scale=sky.pixel * u.arcmin)
    return flat, xy, flux, index


@cache
def lists(name):
    """Return each field's list. A row is real if a source above the noise lies under its peak."""
    sky, tables = SKIES[name], []
    for seed in range(sky.n_fields):
        field, xy, flux, index = populated(sky, 100 * list(SKIES).index(name) + seed)
        detection = wmf.WMFStarFinder(THRESHOLD, exclude_border=True).detect(field)
        table = wmf.deboost(wmf.measure_fluxes(detection))
        above = np.flatnonzero(flux > np.median(table["flux"].value / table["snr"]))
        places = np.column_stack([table["x_centroid"], table["y_centroid"]])
        radius = 0.6 * sky.fwhm[0] / sky.pixel
        near = [above[one] for one in KDTree(xy[above]).query_ball_point(places, radius)]
        source = np.array([one[flux[one].argmax()] if len(one) else -1 for one in near])
        table["real"], table["truth"], table["index"] = source >= 0, flux[source], index[source]
        tables.append(table)
    return tables


def columns(name, *names):
    return [np.concatenate([numbers(table, one) for table in lists(name)]) for one in names]


def real_rows(name):
    return np.concatenate([table["real"] for table in lists(name)])


@each_sky
def test_deboosted_fluxes_are_unbiased_and_their_ranges_hold_the_truth(name, report):
    snr, truth, raw, flux, low, high = columns(
        name, "snr", "truth", "flux", "flux_deboosted", "flux_deboosted_lo", "flux_deboosted_hi"
    )
    rows = real_rows(name) & (snr > 5) & (snr < 8)
    bias, inside = np.median((flux / truth)[rows]), np.mean(((low < truth) & (truth < high))[rows])
    report(
        f"{name}, {rows.sum()} sources at S/N 5 to 8: flux {np.median((raw / truth)[rows]):.3f} of "
        f"the truth, deboosted {bias:.3f}, {inside:.0%} within the range"
    )
    assert bias == pytest.approx(1, abs=0.04)
    assert inside == pytest.approx(0.68, abs=3 * np.sqrt(0.68 * 0.32 / rows.sum()))


@each_sky
def test_reliability_is_the_fraction_of_real_rows(name, report):
    (reliability,), real = columns(name, "reliability"), real_rows(name)
    bins = np.digitize(reliability, [0.4, 0.6, 0.8, 0.9, 0.97])
    groups = [(reliability[bins == one], real[bins == one]) for one in np.unique(bins)]
    shown = (f"{said.mean():.2f}: {true.mean():.2f} of {len(true)}" for said, true in groups)
    report(f"{name}, reliability and the real share: {'; '.join(shown)}")
    for said, true in groups:
        assert stats.binomtest(int(true.sum()), len(true), said.mean()).pvalue > 0.001


@each_sky
def test_counts_return_the_slope_and_the_number_put_in(name, report):
    sky, tables = SKIES[name], lists(name)
    half = np.median([wmf.number_counts(table).meta["half_complete_jy"] for table in tables])
    edges = half * 10 ** (np.arange(8) / 5) * u.Jy
    counts = [wmf.number_counts(table, edges) for table in tables]
    flux, rows = counts[0]["flux"].value, sum(np.asarray(one["n_sources"]) for one in counts)
    ratio = np.mean([one["dnds"].value for one in counts], axis=0) / sky.dnds(flux)
    pivot = np.exp(np.average(np.log(flux), weights=rows))
    (level, tilt), covariance = optimize.curve_fit(
        lambda flux, level, tilt: level * (flux / pivot) ** -tilt,
        flux,
        ratio,
        [1, 0],
        np.sqrt(ratio / rows),
        absolute_sigma=True,
    )
    level_err, tilt_err = np.sqrt(np.diag(covariance))
    fitted = [table.meta["deboosting"]["counts"]["all"] for table in tables]
    slope = np.mean([one["slope"] for one in fitted])
    slope_err = np.mean([one["slope_err"] for one in fitted]) / np.sqrt(len(fitted))
    report(
        f"{name}, counts from 50 % completeness: {level:.3f} +- {level_err:.3f} of those put in, "
        f"{ratio[0]:.2f} in the first bin; slope {sky.slope + tilt:.2f} +- {tilt_err:.2f} for "
        f"{sky.slope}, and {slope:.2f} +- {slope_err:.2f} for deboosting"
    )
    assert level == pytest.approx(1, abs=3 * level_err)
    assert tilt == pytest.approx(0, abs=3 * tilt_err)
    assert slope == pytest.approx(sky.slope, abs=3 * slope_err)


@each_sky
def test_band_indices_scatter_as_their_errors_say(name, report):
    snr, truth, index, error = columns(name, "snr", "index", "band_index", "band_index_err")
    rows = real_rows(name) & (snr > 8) & np.isfinite(index)
    pulls = ((index - truth) / error)[rows]
    kinds = vstack([table["kind",] for table in lists(name)], metadata_conflicts="silent")["kind"]
    report(
        f"{name}, {rows.sum()} indices above S/N 8: pulls {np.median(pulls):.2f} +- "
        f"{mad_std(pulls):.2f}; {np.sum(kinds == 'dusty')} of {len(kinds)} rows called dusty"
    )
    assert np.median(pulls) == pytest.approx(0, abs=0.3)
    assert mad_std(pulls) == pytest.approx(1, abs=0.3)
    assert np.sum(kinds == "dusty") <= 0.01 * len(kinds)


def test_no_index_on_the_real_sky_is_impossible(wmap_sky, shared_data, report):
    import healpy

    _, latitude = healpy.pix2ang(128, np.arange(12 * 128**2), wmap_sky.nested, lonlat=True)
    sources = wmf.search_sky(wmap_sky, wmf.WMFStarFinder(4), mask=latitude > -40, workers=1).sources
    found = wmf.identify(sources, [shared_data / "catalogs" / "AT20G.fits"])
    fits = wmf.fit_spectra(found.sources, found.photometry).fits
    for label, table, name in [("our bands", sources, "band_index"), ("AT20G too", fits, "alpha")]:
        index, error = numbers(table, name), numbers(table, f"{name}_err")
        report(
            f"Real sky, b < -40°, {label}: {np.isfinite(index).sum()} of {len(table)} rows have an "
            f"index, from {np.nanmin(index):.2f} to {np.nanmax(index):.2f}, median "
            f"{np.nanmedian(index):.2f}"
        )
        assert np.isfinite(index).sum() > len(table) / 2
        assert not np.any(np.abs(index) - 2 * error > 2.5)
