import astropy.units as u
import numpy as np
import pytest
from astropy.table import Table
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from wmf_photutils import (
    Band,
    GaussianBeam,
    InputError,
    Instrument,
    PowerLaw,
    TabulatedSpectrum,
    TemperaturePowerLaw,
)
from wmf_photutils.instruments.bandpasses import Bandpass
from wmf_photutils.instruments.bands import (
    band_temperatures,
    colour_corrections,
    intensities_per_kelvin,
)

BEAM = GaussianBeam(1 * u.arcmin)
TOP_HAT = Bandpass([130, 170] * u.GHz, [1, 1])
PLANCK = Instrument.load("planck").bands


def measured_temperature(path, index, reference):
    """Integrate a source of 1 Jy/sr at `reference` GHz over a whole table, with astropy's dB/dT."""
    ghz, passed = np.loadtxt(path, usecols=(0, 1)).T
    ghz, passed = ghz[ghz < 5000], passed[ghz < 5000]
    per_kelvin = u.K.to(u.Jy / u.sr, 1, u.thermodynamic_temperature(ghz * u.GHz, 2.7255 * u.K))
    source = np.trapezoid(passed * (ghz / reference) ** index, ghz)
    return source / np.trapezoid(passed * per_kelvin, ghz)


@pytest.mark.parametrize(("preset", "tolerance"), [("planck", 0.001), ("act", 0.02)])
def test_presets_give_true_fluxes_through_the_real_bandpasses(shared_data, preset, tolerance):
    for band in Instrument.load(preset).bands:
        pattern = f"?FI_*_F{band.name}.txt" if preset == "planck" else f"PA*_{band.name}.txt"
        paths = list((shared_data / "bandpasses").glob(pattern))
        assert paths
        for path, index in [(path, index) for path in paths for index in (-0.7, 0, 3.5)]:
            quoted = measured_temperature(path, index, band.ghz) * intensities_per_kelvin([band])
            assert_allclose(quoted * colour_corrections([band], PowerLaw(index)), 1, tolerance)


def test_hfi_has_its_published_unit_conversions():
    published = [244.10, 371.73, 483.69, 287.45, 58.04, 2.268]
    assert_allclose(intensities_per_kelvin(PLANCK[3:]) / 1e6, published, rtol=0.001)


def test_the_cmb_is_the_same_in_every_band():
    assert_allclose(band_temperatures(PLANCK, TemperaturePowerLaw(0).shape), 1, rtol=1e-12)


@settings(max_examples=30, deadline=None, derandomize=True)
@given(st.floats(1, 2000), st.floats(0.001, 0.6), st.floats(-0.9, 5))
def test_a_top_hat_has_the_closed_form(center, width, index):
    low, high = 1 - width / 2, 1 + width / 2
    bandpass = Bandpass([high * center, low * center] * u.GHz, [3, 3])
    band = Band("a", center * u.GHz, BEAM, bandpass=bandpass)
    expected = np.log(high / low) * (index + 1) / (high ** (index + 1) - low ** (index + 1))
    assert_allclose(colour_corrections([band], PowerLaw(index)), expected, rtol=1e-5)
    assert_allclose(colour_corrections([band.describe()], PowerLaw(index)), expected, rtol=1e-5)
    assert_allclose(bandpass.width.value, width * center, rtol=1e-4)


def test_a_band_without_a_bandpass_needs_no_correction():
    assert (colour_corrections(Instrument.load("wmap").bands, "dust") == 1).all()


def test_noise_outside_the_band_does_not_widen_it():
    ghz = np.linspace(30, 400, 741)
    noise = 0.03 * (-1) ** np.arange(741)
    noisy = Bandpass(ghz * u.GHz, (np.abs(ghz - 150) < 20) + noise)
    assert_allclose([noisy.center.value, noisy.width.value], [150, 39.5], rtol=0.005)


def test_a_spectrum_table_need_only_span_the_bands_frequencies():
    table = TabulatedSpectrum([28.4, 857] * u.GHz, np.array([28.4, 857]) ** 2)
    assert_allclose(
        band_temperatures(PLANCK, table.shape), band_temperatures(PLANCK, PowerLaw(2).shape)
    )
    with pytest.raises(InputError, match="does not cover"):
        band_temperatures(PLANCK, TabulatedSpectrum([30, 857] * u.GHz, [1, 1]).shape)


def test_each_form_in_an_instrument_file(tmp_path):
    (tmp_path / "pass.csv").write_text("Frequency [MHz],error,Transmission\n1.3e5,9,1\n1.7e5,3,1\n")
    wavenumbers = ([130, 170] * u.GHz).to(1 / u.cm, u.spectral())
    Table({"WAVENUMBER": wavenumbers, "TRANSMISSION": [1.0, 1]}).write(tmp_path / "rimo.fits")
    nodes = TOP_HAT.describe()
    forms = [
        'bandwidth = "40 GHz"',
        'bandpass_file = "pass.csv"',
        'bandpass_file = "rimo.fits[1]"',
        f"bandpass = {{ ghz = {nodes['ghz']}, weights = {nodes['weights']} }}",
    ]
    for form in forms:
        (tmp_path / "a.toml").write_text(f'[bands.a]\nfrequency="150 GHz"\nfwhm="1 deg"\n{form}')
        (band,) = Instrument.load(tmp_path / "a.toml").bands
        assert_allclose(band.bandpass.describe()["ghz"], nodes["ghz"])


def test_a_blank_cell_is_named(tmp_path):
    (tmp_path / "pass.csv").write_text("frequency,transmission\n130,1\n150,\n170,1\n")
    with pytest.raises(InputError, match=r"pass\.csv: data row 2 needs"):
        Bandpass.read(tmp_path / "pass.csv")


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Band("a", 90 * u.GHz, BEAM, bandpass=TOP_HAT), "130 GHz to 170 GHz, and misses"),
        (lambda: Band("a", None, BEAM, bandpass=TOP_HAT), "needs a frequency"),
        (lambda: Band("a", 90 * u.GHz, BEAM, bandpass="a.txt"), "Bandpass.read"),
        (lambda: Bandpass([130, 170], [1, 1]), "needs a unit"),
        (lambda: Bandpass([130] * u.GHz, [1]), "two or more"),
        (lambda: Bandpass([130, 130, 170] * u.GHz, [0, 1, 1]), "each once"),
        (lambda: Bandpass([130, 170] * u.GHz, [0, 0]), "positive in the band"),
        (lambda: Bandpass([130, 170] * u.GHz, [1, np.nan]), "finite"),
        (lambda: Bandpass([130, 150, 170] * u.GHz, [-30, 0.1, -30]), "dB"),
    ],
)
def test_bad_bandpasses(make, message):
    with pytest.raises(InputError, match=message):
        make()
