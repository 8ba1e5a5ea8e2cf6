"""Three bands like ACT's, where the CMB-free combination is much noisier than the bands are."""

from dataclasses import replace

import astropy.units as u
import numpy as np
import pytest

import wmf_photutils as wmf
from tests.skies import lattice, nearest, with_sources

BANDS = [
    wmf.Band(f"f{ghz}", ghz * u.GHz, wmf.GaussianBeam(fwhm * u.arcmin))
    for ghz, fwhm in ((98, 2.1), (150, 1.4), (225, 1.0))
]


def blank(seed, shape=256, arcmin=0.5):
    return wmf.simulate_field(
        wmf.Instrument("ground", BANDS),
        seed=seed,
        shape=shape,
        pixel_scale=arcmin * u.arcmin,
        noise=[15, 15, 60] * u.uK * u.arcmin,
    )


def fields(count, flux):
    for seed in range(count):
        field = blank(seed)
        truth = lattice(field, 4, np.random.default_rng(seed))
        yield with_sources(field, truth, flux), truth


def test_a_banks_error_holds_the_uncertainty_of_the_spectrum():
    pulls = []
    for field, truth in fields(8, 0.08):
        rows, _ = nearest(truth, wmf.WMFStarFinder(spectral_index=[-1, 0, 1])(field))
        assert rows["snr"].min() > 20
        pulls += list((rows["flux"].value - 0.08) / rows["flux_err"].value)
    assert np.sqrt(np.mean(np.square(pulls))) == pytest.approx(1, abs=0.25)


def test_band_fluxes_at_detected_positions_are_unbiased(report):
    pulls = []
    for field, truth in fields(15, 0.024):
        rows, distance = nearest(truth, wmf.measure_fluxes(wmf.WMFStarFinder().detect(field)))
        names = [f"flux_{band.name}" for band in BANDS]
        errors = [(rows[name].value - 0.024) / rows[f"{name}_err"].value for name in names]
        pulls.append(np.array(errors)[:, distance < 1])
    mean, width = np.hstack(pulls).mean(axis=1), np.hstack(pulls).std(axis=1)
    report(f"Band pulls at detected positions: mean {mean.round(2)}, width {width.round(2)}")
    assert np.abs(mean).max() < 0.2
    assert np.abs(width - 1).max() < 0.15


def test_a_bright_radio_source_does_not_spoil_a_search_for_clusters():
    field, finder = blank(1), wmf.WMFStarFinder(spectrum=wmf.ThermalSZ())
    plain = finder.detect(field)
    spoilt = finder.detect(with_sources(field, field.wcs.pixel_to_world([100.3], [140]), 10.0))
    assert len(spoilt.sources) == 0
    assert spoilt.sources.meta["negative_peaks"] == 1
    assert np.median(spoilt.noise.data) == pytest.approx(np.median(plain.noise.data), rel=0.05)


def test_a_steep_point_source_is_not_extended():
    planck = wmf.Instrument("hfi", wmf.Instrument.load("planck").bands[3:7])
    gaussian = [replace(band, beam=wmf.GaussianBeam(band.beam.fwhm)) for band in planck.bands]
    field = wmf.simulate_field(
        replace(planck, bands=gaussian),
        seed=1,
        shape=256,
        pixel_scale=1.7 * u.arcmin,
        noise=[77, 33, 47, 154] * u.uK * u.arcmin,
    )
    truth = lattice(field, 3, np.random.default_rng(1))
    sources = wmf.WMFStarFinder()(with_sources(field, truth, 3.0, -0.7))
    assert list(sources["flags"]) == [0] * 9


def test_binned_maps_get_their_pixel_window():
    fine, coarse = blank(1, 640, 0.125), blank(1, 160)
    truth = lattice(fine, 3, np.random.default_rng(1), margin=0.2)
    binned = with_sources(fine, truth, 1.0).data.reshape(3, 160, 4, 160, 4).mean(axis=(2, 4))
    field = replace(coarse, data=binned)
    with pytest.warns(wmf.BeamWarning, match="was corrected"):
        measured = wmf.measure_fluxes(field, truth)["flux_f150"].value.mean()
    windowed = wmf.measure_fluxes(field.with_pixel_window(), truth)["flux_f150"].value.mean()
    assert measured == pytest.approx(1, abs=0.02)
    assert windowed == pytest.approx(1, abs=0.01)
