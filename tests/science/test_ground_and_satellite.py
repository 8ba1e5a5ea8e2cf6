"""Clusters, sizes, spectra, stripes and cirrus, in maps like ACT's and Planck's."""

import warnings
from dataclasses import replace

import astropy.units as u
import numpy as np
import pytest
from scipy.special import j0

import wmf_photutils as wmf
from tests.fourier_skies import ARCMIN, SATELLITE, Sky, dust_spectrum, matched_rows
from tests.skies import within_poisson


def projected_cluster(scaled_ell):
    """Return the transform of y/y0 over theta500², by integrating along lines of sight."""
    radius, depth = np.geomspace(1e-3, 5, 500), np.geomspace(1e-5, 5, 800)
    r = np.hypot(radius[:, None], depth)
    x = 1.177 * r
    pressure = x**-0.3081 * (1 + x**1.051) ** ((0.3081 - 5.4905) / 1.051) * (r < 5)
    y = np.trapezoid(pressure, depth)
    nodes = np.linspace(0, 150, 1500)
    transform = np.trapezoid(2 * np.pi * radius * y / y[0] * j0(np.outer(nodes, radius)), radius)
    return np.interp(scaled_ell, nodes, transform, right=0)


def test_clusters_among_radio_sources_get_their_size_and_compton_y(report):
    results, false = [], 0
    for seed in range(12):
        sky = Sky(seed, side=256, margin=32)
        places, theta = sky.lattice(3, inset=45), sky.rng.uniform(1.5, 5, 9)
        y0 = np.exp(sky.rng.uniform(np.log(1.3e-4), np.log(6e-4), 9))
        x = sky.ghz / 56.79
        jansky = (x / np.tanh(x / 2) - 4) * 2.7255 / sky.per_jansky
        for place, angle, height in zip(places, theta * ARCMIN, y0, strict=True):
            sky.add(place, height * angle**2, jansky, projected_cluster(sky.ell * angle))
        sky.add(sky.lattice(2, inset=86), [0.02, 0.05, 0.2, 1], (sky.ghz / 97) ** -0.6)
        table = wmf.AutoStarFinder(spectrum="sz")(sky.maps())
        rows, distance = matched_rows(places, table)
        false += len(table) - np.sum(distance < 4)
        truths = {"theta500": theta, "y0": y0, "Y500": 0.351 * y0 * theta**2}
        measured = [
            [rows[name].value / true, rows[f"{name}_err"].value / true]
            for name, true in truths.items()
        ]
        results.append(np.array(measured)[..., (distance < 4) & (rows["snr"] > 8)])
    ratio, error = np.concatenate(results, axis=2).swapaxes(0, 1)
    bias, pulls = np.median(ratio, axis=1), np.sqrt(np.mean(((ratio - 1) / error) ** 2, axis=1))
    report(
        f"{ratio.shape[1]} clusters above S/N 8: theta500, y0, Y500 are {bias.round(2)} of the "
        f"truth, with pulls {pulls.round(2)}; {false} false rows"
    )
    assert ratio.shape[1] > 70
    assert false <= 2
    np.testing.assert_allclose(bias, 1, atol=0.1)
    np.testing.assert_allclose(pulls, 1, atol=0.3)


def test_sizes_are_unbiased_and_points_are_not_called_resolved(report):
    ratios, called = [], []
    for seed in range(25):
        sky = Sky(seed, side=192)
        places = sky.rng.permutation(sky.lattice(5, inset=20))
        sky.add(places[:4], 0.04, profile=sky.gaussian_profile(1.5)).add(places[4:], 0.018)
        rows = matched_rows(places, wmf.MMFStarFinder(spectral_index=0)(sky.maps()))[0]
        ratios += list(u.Quantity(rows["size"][:4]).value / 1.5)
        called += list(rows["flags"][4:] & wmf.SourceFlags.EXTENDED > 0)
    snr = np.median(rows["snr"][4:])
    report(
        f"Gaussians of 1.5' as high as points of S/N {snr:.0f}: size {np.median(ratios):.2f} of "
        f"the truth; {sum(called)} of {len(called)} points are called extended"
    )
    assert np.median(ratios) == pytest.approx(1, abs=0.1)
    assert np.mean(called) <= 0.01


@pytest.mark.parametrize("resolved_share", [0, 1 / 3])
def test_the_beam_check_is_silent_on_the_right_beam(resolved_share, report):
    warned = 0
    for seed in range(100):
        sky = Sky(seed)
        places = sky.rng.permutation(sky.lattice(4))[: 1 + seed % 12]
        for place in places:
            size = sky.rng.uniform(0.4, 2) * (sky.rng.random() < resolved_share)
            sky.add(place, 0.01 * 20 ** sky.rng.random(), profile=sky.gaussian_profile(size))
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            wmf.MMFStarFinder().detect(sky.maps())
        warned += bool(caught)
    report(f"Right beam, {resolved_share:.0%} resolved: {warned} of 100 fields warn")
    assert warned <= 1


@pytest.mark.filterwarnings("ignore::wmf_photutils.errors.BeamWarning")
@pytest.mark.parametrize("width", [0.9, 1.1])
def test_errors_cover_a_wrong_beam_without_bright_sources(width, report):
    pulls = []
    for seed in range(20):
        sky = Sky(seed)
        places = sky.lattice(2, inset=35)[:2]
        rows, distance = matched_rows(
            places, wmf.MMFStarFinder(4)(sky.add(places, 0.013).maps(width))
        )
        pulls += list(((rows["flux"].value - 0.013) / rows["flux_err"].value)[distance < 2])
    rms = np.sqrt(np.mean(np.square(pulls)))
    report(f"Beam {width} of the stated one, faint sources only: pulls have an rms of {rms:.2f}")
    assert rms < 1.5


@pytest.mark.parametrize(
    ("case", "options"),
    [
        ("stripes", {"spectral_index": -0.5}),
        ("radio and dusty", {}),
        ("clusters", {"spectrum": "sz"}),
    ],
)
def test_false_alarms_of_the_automatic_filter(case, options, report):
    counted, expected = np.zeros(2), np.zeros(2)
    for seed in range(24):
        sky = Sky(seed, side=256).stripes() if case == "stripes" else Sky(seed, side=256)
        detection = wmf.AutoStarFinder(3.5, **options).detect(sky.maps())
        counted += np.sum(detection.sources["snr"][:, None] > [3.5, 4], axis=0)
        expected += detection.statistics.expected_false([3.5, 4])
    report(f"Peaks above 3.5 and 4 sigma, {case}: {counted}, expected {expected.round(1)}")
    assert all(map(within_poisson, counted, expected))


def test_cirrus_is_flagged(report):
    unflagged = false = 0
    for seed in range(6):
        sky = Sky(seed, SATELLITE, side=256).cirrus(5e6, 0.9)
        places = sky.lattice(5, inset=20)
        sky.add(places[::2], 0.5, (sky.ghz / 100) ** -0.6).add(
            places[1::2], 8, dust_spectrum(sky.ghz)
        )
        table = wmf.AutoStarFinder()(sky.maps())
        clean = table[table["flags"] == 0]
        unflagged += len(clean)
        false += len(clean) - np.sum(matched_rows(places, clean)[1] < 3)
    report(f"In cirrus of 5 MJy/sr: {false} of {unflagged} unflagged rows are false")
    assert unflagged > 80
    assert false <= 0.02 * unflagged


@pytest.mark.parametrize("index", [-0.7, 0, 3.5])
def test_fluxes_through_the_real_bandpasses(shared_data, index):
    sky, ghz = Sky(0, SATELLITE), SATELLITE[0]
    bands = wmf.Instrument.load("planck").bands[3:]
    truth = (np.array(ghz) / 100) ** index * (300 if index < 1 else 3)
    kelvin = []
    for band, flux in zip(bands, truth, strict=True):
        (path,) = (shared_data / "bandpasses").glob(f"*HFI*{band.name}*")
        nu, passed = np.loadtxt(path, usecols=(0, 1)).T
        near = (nu > band.ghz / 2) & (nu < 1.6 * band.ghz)
        nu, passed = nu[near], passed[near]
        per_kelvin = (1 * u.K).to_value(
            u.Jy / u.sr, u.thermodynamic_temperature(nu * u.GHz, 2.7255 * u.K)
        )
        kelvin.append(
            np.trapezoid(passed * flux * (nu / band.ghz) ** index, nu)
            / np.trapezoid(passed * per_kelvin, nu)
        )
    maps = sky.add([60.2, 70.4], 1, np.array(kelvin) / sky.per_jansky).maps()
    stated = [replace(band, beam=own.beam) for band, own in zip(bands, maps.bands, strict=True)]
    detection = wmf.MMFStarFinder(spectral_index=index).detect(replace(maps, bands=stated))
    (row,) = wmf.measure_fluxes(detection)
    measured = [row[f"flux_{band.name}"].value for band in bands]
    np.testing.assert_allclose(
        measured * wmf.colour_corrections(bands, wmf.PowerLaw(index)), truth, rtol=0.02
    )
    assert row["flux"].value == pytest.approx(truth[0], rel=0.02)
