"""Fluxes and errors of the five finders on simulated fields."""

from dataclasses import replace

import astropy.units as u
import numpy as np
import pytest
from scipy import fft

import wmf_photutils as wmf
from tests.skies import (
    GHZ,
    NATIVE_FWHM,
    PAPER_FIELDS,
    gaussian_wmap,
    kelvin_sr_per_jansky,
    lattice,
    nearest,
    with_sky_sources,
    with_sources,
)
from wmf_photutils.simulation.skies import WMAP_NOISE, cmb_power


def field_with_sources(seed, flux, n=4, index=0.0, **options):
    field = wmf.simulate_field(
        gaussian_wmap(), seed=seed, shape=256, pixel_scale=5 * u.arcmin, **options
    )
    truth = lattice(field, n, np.random.default_rng(seed))
    return with_sources(field, truth, flux, index), truth


@pytest.mark.parametrize("name", ["WMF", "MMF", "AMF", "UWMF", "MatchedFilter"])
def test_each_finder_recovers_fluxes(name, report):
    ratios = []
    for seed in range(3):
        field, truth = field_with_sources(seed, 6.0)
        finder = getattr(wmf, f"{name}StarFinder")()
        sources = finder(field["K"] if name == "MatchedFilter" else field)
        rows, distance = nearest(truth, sources)
        assert len(sources) == len(truth)
        assert distance.max() < 5
        ratios += list(rows["flux"].value / 6)
    report(
        f"{name}: mean flux ratio {np.mean(ratios):.3f}, error {np.median(rows['flux_err']):.3f}"
    )
    assert np.mean(ratios) == pytest.approx(1, abs=0.03)


def ideal_mmf_error(levels=WMAP_NOISE):
    ell = np.arange(2.0, 4000)
    beams = np.exp(-0.5 * np.outer(ell, NATIVE_FWHM.to_value(u.rad) / 2.3548) ** 2)
    noise = np.diag(levels.to_value(u.K * u.rad) ** 2)
    covariance = noise + cmb_power(ell).value[:, None, None] * beams[:, :, None] * beams[:, None]
    signal = beams * kelvin_sr_per_jansky(GHZ)
    information = np.sum(signal * np.linalg.solve(covariance, signal[..., None])[..., 0], axis=1)
    return np.sum(information * ell / (2 * np.pi)) ** -0.5


def test_per_scale_weights_come_close_to_the_ideal_filter(report):
    errors, quoted = {True: [], False: []}, {}
    for seed in range(16):
        field, truth = field_with_sources(seed, 2.0, n=6)
        for per_scale, values in errors.items():
            rows, _ = nearest(
                truth, wmf.WMFStarFinder(per_scale=per_scale, spectral_index=0)(field)
            )
            values += list(rows["flux"].value - 2)
            quoted[per_scale] = 1e3 * np.median(rows["flux_err"].value)
    own, common, ideal = np.std(errors[True]), np.std(errors[False]), ideal_mmf_error()
    report(
        f"Flux scatter at native beams, mJy: per scale {1e3 * own:.1f} (quoted "
        f"{quoted[True]:.1f}), "
        f"common beam {1e3 * common:.1f} (quoted {quoted[False]:.1f}), ideal MMF {1e3 * ideal:.1f}"
    )
    assert own == pytest.approx(ideal, rel=0.1)
    assert own < common


def test_quiet_sharp_bands_are_used_on_their_own_scales():
    levels = WMAP_NOISE * [1, 1, 1, 0.05, 0.05]
    field, truth = field_with_sources(0, 1.0, noise=levels)
    rows, _ = nearest(truth, wmf.MMFStarFinder(spectral_index=0)(field))
    assert np.median(rows["flux_err"].value) == pytest.approx(ideal_mmf_error(levels), rel=0.15)


def test_very_bright_sources_hardly_raise_the_errors_of_their_field(report):
    errors = [
        np.median(wmf.WMFStarFinder().detect(field_with_sources(0, flux, n=3)[0]).noise.data)
        for flux in (1.0, 100.0)
    ]
    report(f"Nine sources of 100 Jy raise a field's errors by {errors[1] / errors[0] - 1:.0%}")
    assert errors[1] < 1.2 * errors[0]


@pytest.mark.parametrize("smooth_to", [None, 1 * u.deg])
@pytest.mark.parametrize("name", ["synchrotron", "dust"])
def test_a_nulled_component_changes_no_flux(name, smooth_to, report):
    field, truth = field_with_sources(7, 4.0, smooth_to=smooth_to)
    spectrum = {"synchrotron": wmf.PowerLaw(-1), "dust": wmf.ModifiedBlackBody()}[name]
    ell = 2 * np.pi * np.hypot(fft.fftfreq(384)[:, None], fft.rfftfreq(384)) / np.radians(5 / 60)
    modes = (
        fft.rfft2(np.random.default_rng(8).standard_normal((384, 384))) / np.maximum(ell, 20) ** 1.5
    )
    maps = np.array(
        [fft.irfft2(modes * band.beam.transfer(ell))[:256, :256] for band in field.bands]
    )
    maps *= spectrum.temperature(GHZ * u.GHz)[:, None, None]
    noise = (WMAP_NOISE[0] / (5 * u.arcmin)).to_value(u.K)
    contaminated = replace(
        field, data=field.data + maps * 100 * noise / maps.std(axis=(1, 2)).max()
    )
    finder = wmf.WMFStarFinder(null=[name])
    before, after = (nearest(truth, finder(one))[0] for one in (field, contaminated))
    change = np.max(np.abs(after["flux"] - before["flux"]) / before["flux_err"])
    report(
        f"Nulled {name} at 100 times the noise, smoothed to {smooth_to}: largest change "
        f"{change:.3f} sigma"
    )
    assert change < 0.1


def test_a_bank_gives_each_source_its_index():
    indices = np.resize([-1.0, 0.0, 1.0], 16)
    field, truth = field_with_sources(2, 5.0, index=indices)
    sources = wmf.WMFStarFinder(spectral_index=[1, -1, 0])(field)
    rows, _ = nearest(truth, sources)
    assert len(sources) == 16
    np.testing.assert_array_equal(rows["spectral_index"], indices)
    np.testing.assert_allclose(rows["flux"].value, 5, rtol=0.05)


@pytest.mark.parametrize("smooth_to", [None, 1 * u.deg])
@pytest.mark.parametrize("index", [-1.0, 0.0, 1.5])
def test_a_bright_source_gives_one_row(smooth_to, index):
    for seed in range(4):
        field = wmf.simulate_field(
            gaussian_wmap(), seed=seed, shape=256, pixel_scale=5 * u.arcmin, smooth_to=smooth_to
        )
        position = field.wcs.pixel_to_world(*np.random.default_rng(seed).uniform(20, 236, (2, 1)))
        assert len(wmf.WMFStarFinder()(with_sources(field, position, 20.0, index))) == 1


@pytest.mark.parametrize("smooth_to", [None, 1 * u.deg])
def test_edges_and_holes_give_no_false_sources(smooth_to):
    y, x = np.indices((256, 256))
    for seed in range(8):
        rng = np.random.default_rng(seed)
        field = wmf.simulate_field(
            gaussian_wmap(),
            seed=seed,
            shape=256,
            pixel_scale=5 * u.arcmin,
            smooth_to=smooth_to,
            synchrotron=30 * u.uK,
        )
        mask = (x + 2 * y < 120) | (rng.random(x.shape) < 0.002) | (abs(x - 200) < 2)
        for at_x, at_y, radius in rng.uniform([0, 0, 2], [256, 256, 22], (6, 3)):
            mask |= np.hypot(x - at_x, y - at_y) < radius
        # Bright sources hide in a hole and just beyond the edge.
        mask |= np.hypot(x - 100, y - 150) < 12
        field = with_sources(field, field.wcs.pixel_to_world([100, 150], [150, -5]), 10.0)
        for row in wmf.WMFStarFinder().detect(field, mask=mask).sources:
            # The wing of the source beyond the edge may be listed, but only with its flag.
            assert np.hypot(row["x_centroid"] - 150, row["y_centroid"] + 5) < 12
            assert row["flags"] & wmf.SourceFlags.NEAR_EDGE


def test_five_simulated_bands_at_nside_512():
    sky, center = wmf.simulate_sky(gaussian_wmap(), seed=1, nside=512), PAPER_FIELDS[0]
    truth = lattice(sky.cutout(center, 20 * u.deg, 32), 4, np.random.default_rng(0))
    sky = with_sky_sources(sky, truth, 4.0)
    sources = wmf.WMFStarFinder()(sky.cutout(center, 20 * u.deg))
    rows, distance = nearest(truth, sources)
    assert len(sources) == 16
    assert distance.max() < 2
    assert np.mean(rows["flux"].value) == pytest.approx(4, rel=0.02)


@pytest.mark.parametrize("gap", ["edge", "hole"])
@pytest.mark.parametrize(("smooth_to", "arcmin"), [(None, 28), (1 * u.deg, 20)])
def test_sources_beside_a_gap_keep_their_flux(smooth_to, arcmin, gap, report):
    field = wmf.simulate_field(gaussian_wmap(), seed=11, shape=400, smooth_to=smooth_to)
    start = 100 if gap == "hole" else 0
    truth = field.wcs.pixel_to_world([start + arcmin / 3] * 5, np.linspace(80, 320, 5))
    data = with_sources(field, truth, 5.0).data
    data[:, 50:350, start // 2 : start] = np.nan
    rows, distance = nearest(truth, wmf.WMFStarFinder()(replace(field, data=data)))
    ratio = np.mean(rows["flux"].value) / 5
    report(f"5 Jy, {arcmin}' from the {gap}, smoothed to {smooth_to}: flux ratio {ratio:.3f}")
    assert ratio == pytest.approx(1, abs=0.02)
    assert np.all(distance < 2)


def test_the_errors_of_a_barely_resolved_faint_source_cover_its_bias():
    pulls = []
    for seed in range(6):
        field, bright = field_with_sources(seed, 5.0, n=3, smooth_to=1 * u.deg)
        rng = np.random.default_rng(seed)
        apart = rng.uniform(42, 54, 9) * u.arcmin
        faint = bright.directional_offset_by(rng.uniform(0, 360, 9) * u.deg, apart)
        rows, distance = nearest(faint, wmf.WMFStarFinder()(with_sources(field, faint, 0.9)))
        flux = (rows["flux"].value - 0.9) / rows["flux_err"].value
        pulls.append(np.array([flux, distance / rows["position_err"].value])[:, distance < 20])
    flux, position = np.hstack(pulls)
    assert len(flux) > 40
    assert np.sqrt(np.mean(flux**2)) == pytest.approx(1, abs=0.4)
    assert np.sqrt(np.mean(position**2) / 2) == pytest.approx(1, abs=0.4)
