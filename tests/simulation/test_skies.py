import astropy.units as u
import healpy
import numpy as np
import pytest
from astropy.table import QTable

import wmf_photutils as wmf
from tests.skies import galactic, gaussian_wmap, with_sky_sources, with_sources
from wmf_photutils.simulation.skies import cmb_power


def test_a_sky_has_the_stated_spectrum():
    sky = wmf.simulate_sky(gaussian_wmap(), seed=0, nside=64, noise=3000 * u.uK * u.arcmin)
    ell = np.arange(20, 60)
    signal = cmb_power(ell).value * healpy.gauss_beam(np.radians(0.205), 59)[20:] ** 2
    noise = (3000 * u.uK * u.arcmin).to_value(u.K * u.rad) ** 2
    assert np.mean(healpy.anafast(sky.data[4])[ell] / (signal + noise)) == pytest.approx(1, abs=0.1)
    assert np.var(sky.data[4] - sky.data[3]) * healpy.nside2pixarea(64) == pytest.approx(
        2 * noise, rel=0.02
    )


def test_a_field_has_the_stated_noise_and_follows_its_seed():
    options = {"shape": 128, "noise": 300 * u.uK * u.arcmin}
    one, same, other = (
        wmf.simulate_field(gaussian_wmap(1 * u.deg), seed=s, **options).data for s in (1, 1, 2)
    )
    assert np.std(one[0] - one[1]) == pytest.approx(np.sqrt(2) * 100e-6, rel=0.02)
    np.testing.assert_array_equal(one, same)
    assert not np.allclose(one, other)


def test_sources_injected_into_a_cutout_come_back_at_their_flux():
    sky = wmf.simulate_sky(seed=1, nside=128, smooth_to=1 * u.deg)
    field = sky.cutout(galactic(258.18, -46.33), 20 * u.deg, 128)
    where = field.wcs.pixel_to_world([25, 62, 30, 100], [62, 25, 100, 57])
    sources = wmf.WMFStarFinder(10, spectral_index=0)(wmf.inject_sources(field, where, 100 * u.Jy))
    np.testing.assert_allclose(sources["flux"].value, 100, rtol=0.005)


def test_injected_sources_equal_ones_drawn_independently():
    field = wmf.simulate_field(gaussian_wmap(), seed=0, shape=200)
    sky = wmf.HealpixStack(np.zeros((5, 12 * 128**2)), gaussian_wmap(1 * u.deg).bands)
    for maps, draw, where in (
        (field, with_sources, galactic([262], [-48])),
        (sky, with_sky_sources, galactic([0, 33], [70, 2])),
    ):
        ours = (
            wmf.inject_sources(maps, where, 2 * u.Jy, spectrum=wmf.PowerLaw(-0.5)).data - maps.data
        )
        theirs = draw(maps, where, 2, -0.5).data - maps.data
        for one, other in zip(ours, theirs, strict=True):
            np.testing.assert_allclose(one, other, atol=0.008 * other.max())
    with pytest.raises(wmf.InputError, match="Jy"):
        wmf.inject_sources(field, where, 2)


def test_an_injected_source_goes_through_the_bandpass():
    bands = wmf.Instrument.load("planck").bands[3:7]
    blank = wmf.MapStack(np.zeros((4, 64, 64)), bands, pixel_scale=1 * u.arcmin)
    where = QTable({"x_centroid": [32], "y_centroid": [32]})
    field = wmf.inject_sources(blank, where, 1 * u.Jy, spectrum=wmf.PowerLaw(3.5))
    ghz = np.array([band.ghz for band in bands])
    per_kelvin = u.K.to(u.Jy / u.sr, 1, u.thermodynamic_temperature(ghz * u.GHz, 2.7255 * u.K))
    monochromatic = field.data.sum(axis=(1, 2)) * np.radians(1 / 60) ** 2 * per_kelvin
    # From integrals over the mission's whole tables.
    expected = [1.070, 1.045, 1.136, 1.175]
    np.testing.assert_allclose(monochromatic / (ghz / 100) ** 3.5, expected, atol=0.002)


@pytest.mark.parametrize(
    ("simulate", "options", "message"),
    [
        (wmf.simulate_field, {"shape": 10**7}, "of memory.*lower shape="),
        (wmf.simulate_sky, {"nside": 2**22}, "of memory.*lower nside="),
        (wmf.simulate_field, {"shape": (64, 32)}, "one positive whole number"),
        (wmf.simulate_sky, {"nside": 0}, "one positive whole number"),
        (wmf.simulate_field, {"noise": [1, 2] * u.uK * u.arcmin}, "each of 5 bands"),
        (wmf.simulate_field, {"synchrotron": 8}, "needs a unit"),
    ],
)
def test_what_cannot_be_simulated_is_refused(simulate, options, message):
    with pytest.raises(wmf.InputError, match=message):
        simulate(seed=0, **options)
