"""Maps that have lost modes, whether the user says so or not."""

from dataclasses import replace

import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits
from astropy.utils.exceptions import AstropyUserWarning
from hypothesis import given, settings
from hypothesis import strategies as st

import wmf_photutils as wmf
from tests.fourier_skies import ARCMIN, Sky, matched_rows
from tests.spoilt_skies import faults
from wmf_photutils.detection.engine_inputs import EngineInputs
from wmf_photutils.filters.missing_modes import MissingModes

FLUX = 0.1
FINDER = wmf.MMFStarFinder(spectral_index=0)


@pytest.fixture(scope="module")
def sky():
    sky = Sky(0, side=160)
    sky.truth = sky.lattice(3, inset=30)
    return sky.add(sky.truth, FLUX)


def assert_right(sky, table, tolerance=0.03):
    assert len(table) == len(sky.truth)
    flux = matched_rows(sky.truth, table)[0]["flux"].value
    assert flux.mean() == pytest.approx(FLUX, rel=tolerance)


def half_on_large_scales(ell):
    return 1 - 0.5 * np.exp(-((ell / 4000) ** 2))


def test_an_unstated_scan_filter_is_found_and_named(sky):
    with pytest.warns(wmf.BeamWarning, match="along a scan.*with_filtering"):
        table = FINDER(sky.maps(then=np.abs(sky.lx) > 600))
    assert_right(sky, table)
    assert table.meta["beam_check"]["scan_high_pass"] == pytest.approx(600, abs=350)


def test_stated_cuts_give_right_fluxes_and_no_warning(sky):
    passed = (np.abs(sky.ly) > 600) & (sky.ell > 900) & (sky.ell < 7000)
    maps = sky.maps(then=passed).with_filtering(
        ell_min=900, ell_max=7000, scan_high_pass=600, scan_angle=90 * u.deg
    )
    table = wmf.measure_fluxes(FINDER.detect(maps))
    assert_right(sky, table)
    assert np.mean(table["flux_150"].value) == pytest.approx(FLUX, rel=0.03)


def test_a_stated_transfer_function_is_allowed_for(sky, tmp_path):
    ell = np.arange(0, 30000, 50.0)
    np.savetxt(tmp_path / "transfer.txt", np.column_stack([ell, half_on_large_scales(ell)]))
    maps = sky.maps(then=half_on_large_scales(sky.ell))
    assert_right(sky, FINDER(maps.with_filtering(transfer=tmp_path / "transfer.txt")))


@pytest.mark.parametrize("frequencies", [np.fft.fftfreq, np.fft.rfftfreq])
def test_a_transfer_function_may_have_two_dimensions(sky, frequencies, tmp_path):
    def passed(lx, ly):
        return half_on_large_scales(lx + 0.5 * ly)

    per_cycle = 2 * np.pi / (sky.pixel * ARCMIN)
    stated = passed(per_cycle * frequencies(160), per_cycle * np.fft.fftfreq(160)[:, None])
    fits.writeto(tmp_path / "transfer.fits", stated)
    maps = sky.maps(then=passed(sky.lx, sky.ly)).with_filtering(transfer=tmp_path / "transfer.fits")
    assert_right(sky, FINDER(maps))
    with pytest.warns(AstropyUserWarning, match="cannot hold a 2-D transfer"):
        maps.write(tmp_path / "maps.fits")


def test_a_statement_survives_a_file_and_filters_injected_sources(tmp_path):
    blank = wmf.simulate_field(seed=0, shape=64, pixel_scale=10 * u.arcmin)
    stated = blank.with_filtering(ell_min=100, transfer=np.full(2000, 0.5), bands="K")
    stated.write(tmp_path / "maps.fits")
    again = wmf.MapStack.read(tmp_path / "maps.fits")
    assert [band.filtering for band in again.bands] == [stated.bands[0].filtering, *[None] * 4]
    where = blank.wcs.pixel_to_world([30], [30])
    plain, filtered = (
        np.fft.fft2((wmf.inject_sources(maps, where, 5 * u.Jy).data - blank.data)[0])
        for maps in (blank, stated)
    )
    # The modes are 33.75 multipoles apart.
    np.testing.assert_allclose((filtered / plain)[0, :6], [0, 0, 0, 0.5, 0.5, 0.5], atol=1e-3)


@pytest.mark.parametrize(
    ("statement", "message"),
    [
        ({"transfer": np.ones((3, 5))}, r"shape \(3, 5\).*\(160, 160\)"),
        ({"transfer": np.zeros(500)}, "passes nothing"),
        ({"transfer": np.arange(50000) > 45000}, "passes nothing on the scales"),
        ({"transfer": [1, np.nan, 1]}, "not finite"),
        ({"ell_min": 500, "ell_max": 400}, "ell_min= must lie below"),
        ({"ell_max": 3}, "passes nothing on the scales"),
        ({"scan_high_pass": -5}, "must be a multipole"),
        ({"ell_max": 5000, "bands": "K"}, "no band 'K'"),
    ],
)
def test_a_bad_statement_is_named(sky, statement, message):
    with pytest.raises(wmf.InputError, match=message):
        FINDER(sky.maps().with_filtering(**statement))


def test_a_map_of_zeros_is_named(sky):
    maps = sky.maps()
    with pytest.raises(wmf.InputError, match="band 150 is all zeros"):
        FINDER(replace(maps, data=maps.data * [[[1]], [[0]], [[1]]]))


def test_a_taper_beside_the_holes_is_left_out(sky):
    maps = sky.maps()
    window = np.sin(np.pi / 2 * np.clip((np.arange(160) - 10) / 40, 0, 1)) ** 2
    detection = FINDER.detect(replace(maps, data=np.where(window > 0, maps.data * window, np.nan)))
    searched = np.isfinite(detection.snr.data).any(axis=0)
    assert window[searched].min() > 0.8
    assert searched[window == 1].all()
    np.testing.assert_allclose(detection.sources["flux"].value, FLUX, rtol=0.06)


def test_sources_that_pass_for_noise_are_found_by_the_second_opinion():
    sky = Sky(2)
    positions = np.reshape(np.mgrid[8:128:16, 8:128:16], (2, -1)).T
    table = FINDER(sky.add(positions, 0.3).maps())
    assert len(table) == len(positions)
    assert np.median(table["flux"].value) == pytest.approx(0.3, rel=0.02)


def test_a_search_that_collapses_falls_back_on_safer_scales(sky, monkeypatch):
    blind = MissingModes(np.full(3, np.inf))
    monkeypatch.setattr(EngineInputs, "_find_missing", lambda *_: blind)
    with pytest.warns(wmf.BeamWarning) as caught:
        table = wmf.MMFStarFinder(correct_beam=False)(
            sky.maps(then=np.maximum(sky.ell < 9000, 1e-3))
        )
    assert any("failed its checks" in str(warning.message) for warning in caught)
    assert_right(sky, table, 0.05)
    assert table.meta["beam_check"]["second_opinion"]["on_safer_scales"] == 1


@settings(max_examples=12)
@given(seed=st.integers(0, 10**6))
def test_bright_sources_survive_whatever_was_done_to_the_maps(seed):
    assert faults(seed) == []
