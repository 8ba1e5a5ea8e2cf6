"""A row's flux agrees with its bands, and a row that no source fits is flagged."""

from dataclasses import replace

import numpy as np
import pytest

import wmf_photutils as wmf
from tests.fourier_skies import Sky, matched_rows

POOR_FIT = wmf.SourceFlags.POOR_FIT


@pytest.mark.parametrize("finder", [wmf.WMFStarFinder, wmf.UWMFStarFinder, wmf.AutoStarFinder])
def test_flux_is_that_of_the_reference_band_for_any_spectrum(finder):
    sky = Sky(0)
    spectra = np.array([[1, 1, 1], [1, 1.3, 1.7], [1, 0.5, 0.25], [1, 1.3, 0.8], [1, 0.7, 1.1]])
    positions = sky.lattice(3, inset=24)[: len(spectra)]
    table = wmf.measure_fluxes(finder().detect(sky.add(positions, 0.3, spectra).maps()))
    rows = matched_rows(positions, table)[0]
    np.testing.assert_allclose(rows["flux"].value, 0.3, rtol=0.03)
    assert np.all(abs(rows["flux"] - rows["flux_97"]) < rows["flux_97_err"])
    assert not np.any(rows["flags"] & POOR_FIT)


def test_a_hot_pixel_and_an_object_in_one_band_fail_the_fit():
    sky = Sky(1)
    real, alone, hot = np.split(sky.lattice(3, inset=24)[:6], [4, 5])
    maps = sky.add(real, 0.05).add(alone, 0.05, np.array([0, 1, 0])).maps()
    data = maps.data.copy()
    data[1, *np.rint(hot[0, ::-1]).astype(int)] += 2e-3
    table = wmf.deboost(wmf.AutoStarFinder()(replace(maps, data=data)))
    good, bad = (matched_rows(positions, table)[0] for positions in (real, np.vstack([alone, hot])))
    assert not np.any(good["flags"] & POOR_FIT)
    assert np.all(bad["flags"] & POOR_FIT)
    assert (good["reliability"].min(), bad["reliability"].max()) == pytest.approx((1, 0), abs=0.05)


def test_a_resolved_source_fits():
    sky = Sky(2)
    sky.add(sky.lattice(2, inset=24), 0.05).add([64, 64], 0.2, profile=sky.gaussian_profile(1.5))
    row = matched_rows([64, 64], wmf.MMFStarFinder()(sky.maps()))[0]
    assert row["flags"][0] & (POOR_FIT | wmf.SourceFlags.EXTENDED) == wmf.SourceFlags.EXTENDED


def test_a_lower_threshold_only_adds_rows():
    sky = Sky(3, side=192)
    maps = sky.add(sky.lattice(6), np.geomspace(0.003, 0.05, 36)).maps()
    high, low = (wmf.AutoStarFinder(threshold)(maps) for threshold in (5, 2.5))
    assert len(low) > len(high) > 15
    for name in ("x_centroid", "snr", "flux", "flux_err", "fit_prob"):
        np.testing.assert_allclose(low[name][: len(high)], high[name], rtol=1e-4)


def test_a_long_list_teaches_its_spectrum_to_its_faint_rows():
    sky = Sky(4, side=256)
    positions, rising = sky.rng.permutation(sky.lattice(8)), (sky.ghz / 97) ** 0.6
    faint = positions[:30]
    sky.add(faint, 0.004, rising)

    def bias():
        """Return how much more flux the faint rows have than when their spectrum is stated."""
        finders = wmf.MMFStarFinder(3), wmf.MMFStarFinder(3, spectral_index=0.6)
        free, stated = (matched_rows(faint, finder(sky.maps()))[0]["flux"] for finder in finders)
        return np.median(free / stated) - 1

    untaught = bias()
    sky.add(positions[30:], 0.03, rising)
    taught = bias()
    assert untaught > 0.1
    assert abs(taught) < untaught / 2


def test_the_snr_map_has_no_pile_of_pixels_where_sources_are_subtracted():
    sky = Sky(5, side=256)
    detection = wmf.MMFStarFinder().detect(sky.add(sky.lattice(12), 0.007).maps())
    counts = np.histogram(detection.snr.data, np.arange(3.9, 5.15, 0.15))[0]
    assert np.all(counts[1:-1] < 1.25 * (counts[:-2] + counts[2:]) / 2 + 10)
