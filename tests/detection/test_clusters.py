"""Clusters in Compton-y maps, in small stamps, and around radio sources."""

import astropy.units as u
import healpy
import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS

import wmf_photutils as wmf
from tests.fourier_skies import ARCMIN, Sky, matched_rows
from wmf_photutils.cli.main import main

# The cluster's y integrates to this many y0 θ500² (Arnaud et al. 2010): 0.351 within R500, and
# 1.796 times that in all.
AREA = 0.351 * 1.796


def with_cluster(sky, position, y0, theta500):
    x = sky.ghz / 56.79
    jansky = (x / np.tanh(x / 2) - 4) * 2.7255 / sky.per_jansky
    profile = wmf.ClusterProfile(theta500 * u.arcmin).transfer(sky.ell)
    return sky.add(position, y0 * AREA * (theta500 * ARCMIN) ** 2, jansky, profile)


def test_a_y_map_gives_clusters_with_no_frequency(tmp_path, capsys):
    sky = Sky(0, ([150], [1.5], [1], 0.5), side=192, margin=0)
    sky.signal *= 0
    profile = wmf.ClusterProfile(3 * u.arcmin).transfer(sky.ell)
    sky.add([90, 100], 1e-4 * AREA * (3 * ARCMIN) ** 2 / sky.per_jansky, 1, profile)
    header = WCS(
        {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CDELT1": -1 / 120, "CDELT2": 1 / 120}
    ).to_header()
    header["BUNIT"] = "K"
    fits.writeto(path := tmp_path / "y.fits", sky.maps().data[0], header)
    options = ["--unit", "y", "--fwhm", "1.5", "--output", str(tmp_path / "out")]
    assert main(["detect", str(path), *options]) == 0
    assert "warning" not in capsys.readouterr().err
    (row,) = wmf.read_sources(tmp_path / "out/sources.ecsv")
    assert row["y0"] == pytest.approx(1e-4, rel=0.1)
    assert row["Y500"].to_value(u.arcmin**2) == pytest.approx(0.351e-4 * 9, rel=0.1)
    assert (row["kind"], row["flux"].unit) == ("cluster", u.arcmin**2)

    wmf.read_maps(path, unit="y", fwhm=1.5 * u.arcmin).write(tmp_path / "again.fits")
    assert wmf.read_maps(tmp_path / "again.fits").bands[0].is_compton_y
    with pytest.raises(wmf.InputError, match="searched alone"):
        wmf.read_maps([path, tmp_path / "again.fits"], unit="y", fwhm=1.5 * u.arcmin)


def test_a_healpix_y_map_gives_clusters(tmp_path):
    ell, theta = np.arange(192.0), 150 * u.arcmin
    window = wmf.ClusterProfile(theta).transfer(ell) * healpy.gauss_beam(np.radians(2), 191)
    point = np.zeros(12 * 64**2)
    point[healpy.ang2pix(64, 40, 20, lonlat=True)] = 1e-4 * AREA * theta.to_value(u.rad) ** 2
    y = healpy.smoothing(point / healpy.nside2pixarea(64), beam_window=window)
    y += np.random.default_rng(0).normal(0, 3e-7, len(y))
    healpy.write_map(path := tmp_path / "y.fits", y, coord="G", dtype=float)
    sky = wmf.read_maps(path, unit="y", fwhm=2 * u.deg)
    sky.pixel_window = False
    row = wmf.search_sky(
        sky,
        wmf.MatchedFilterStarFinder(profile=wmf.ClusterProfile(theta)),
        workers=1,
        mask=healpy.pix2vec(64, np.arange(len(y)))[0] < 0.3,
    ).sources[0]
    assert row["y0"] == pytest.approx(1e-4, rel=0.1)


def test_a_small_stamp_says_what_it_cannot_show():
    maps = with_cluster(Sky(1), [64, 64], 6e-4, 6).maps()[44:84, 44:84]
    with pytest.warns(wmf.BeamWarning, match="field is small.*theta500 above"):
        row = wmf.AutoStarFinder(spectrum="sz")(maps)[0]
    assert row["flags"] & wmf.SourceFlags.OUTSIDE_BANK
    assert row["theta500"].value == pytest.approx(6, rel=0.5)


@pytest.fixture(scope="module")
def mixed():
    sky = Sky(2, side=256)
    sky.positions = sky.lattice(2, inset=70)
    for position in sky.positions[:2]:
        with_cluster(sky, position, 3e-4, 4)
    sky.add(sky.positions[1:3], 0.05, (sky.ghz / 97) ** -0.7)
    return sky.add(sky.positions[3], 0.005, (sky.ghz / 97) ** 3.5)


def test_one_table_holds_every_kind_and_a_source_inside_a_cluster(mixed, tmp_path):
    detection = wmf.AutoStarFinder(with_clusters=True).detect(mixed.maps())
    table = wmf.deboost(wmf.measure_fluxes(detection))
    assert sorted(table["kind"]) == ["cluster", "cluster", "dusty", "radio", "radio"]
    clusters, radio = (table[table["kind"] == kind] for kind in ("cluster", "radio"))
    assert np.all(abs(clusters["y0"] - 3e-4) < 3 * clusters["y0_err"])
    np.testing.assert_allclose(radio["flux"].value, 0.05, rtol=0.15)
    assert radio["y0"].mask.all()
    assert clusters["flux_deboosted"].mask.all()
    for suffix in ("ecsv", "fits", "vot", "csv"):
        wmf.write_sources(table, tmp_path / f"all.{suffix}")
        assert wmf.read_sources(tmp_path / f"all.{suffix}")["y0"].mask.sum() == 3
    assert len(wmf.to_regions(table)) == 5


def test_a_point_search_takes_no_cluster_for_a_source_or_a_negative_peak(mixed):
    table = wmf.AutoStarFinder()(mixed.maps())
    assert (len(table), table.meta["negative_peaks"]) == (3, 0)
    assert matched_rows(mixed.positions[1], table)[0]["flux"].value == pytest.approx(0.05, rel=0.15)


@pytest.mark.parametrize(
    "finder", [wmf.MMFStarFinder, lambda **more: wmf.AutoStarFinder(spectrum="sz", **more)]
)
def test_only_the_plain_automatic_filter_lists_every_kind(finder):
    with pytest.raises(wmf.InputError, match="with_clusters= lists every kind"):
        finder(with_clusters=True)


def test_a_cluster_with_a_flat_core_holds_no_radio_source():
    sky = Sky(0, side=192)
    x = sky.ghz / 56.78
    decrement = x**4 * np.exp(x) / np.expm1(x) ** 2 * (x / np.tanh(x / 2) - 4)
    # The β-model with β = 4/3 and a core of 2 arcmin.
    profile = np.exp(-sky.ell * np.radians(2 / 60))
    centres = sky.lattice(2, inset=55)
    sky.add(centres, 0.6, decrement / -decrement[0], profile)
    table = wmf.AutoStarFinder(with_clusters=True).detect(sky.maps()).sources
    assert list(table["kind"]) == ["cluster"] * len(centres)
