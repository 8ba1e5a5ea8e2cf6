import astropy.units as u
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.maps.map_files import jy_per_sr_per_kelvin, rayleigh_jeans_per_kelvin
from wmf_photutils import Band, GaussianBeam, InputError
from wmf_photutils.instruments.units import parse_unit

GHZ, AREA, PIXEL = 143.0, 2e-6, 3e-7
BAND = Band("a", GHZ * u.GHz, GaussianBeam(5 * u.arcmin))
JY, RJ = 1 / jy_per_sr_per_kelvin(GHZ), 1 / rayleigh_jeans_per_kelvin(GHZ)


@pytest.mark.parametrize(
    ("spellings", "kelvin"),
    [
        (["K", "K_CMB", "Kcmb", "KCMB", "Kelvin", u.K, u.def_unit("K_CMB")], 1),
        (["mK", "MK", "mK,thermodynamic", "mK, thermodynamic", "mK (CMB)", u.mK], 1e-3),
        (["uK_CMB", "µK", "muK", "microK", r"$\mu K_{CMB}$", "10**-6 K", u.uK], 1e-6),
        (["K_RJ", "K (Rayleigh-Jeans)", "K, antenna", u.def_unit("K_RJ")], RJ),
        (["MJy/sr", "MJY/SR", "MJy sr-1", "MJy sr^-1", "MJy sr**-1", u.MJy / u.sr], 1e6 * JY),
        (["mJy/sr", u.mJy / u.sr], 1e-3 * JY),
        (["Jy/beam", "JY/BEAM", "Jy beam-1", "beam-1 Jy", u.Jy / u.beam], JY / AREA),
        (["mJy/beam", "MJY/BEAM"], 1e-3 * JY / AREA),
        (["Jy/pixel", "JY/PIXEL", "Jy/pix", "Jy pixel-1", "Jy pix^-1", u.Jy / u.pix], JY / PIXEL),
        (["mJy/pixel", "MJY/PIXEL"], 1e-3 * JY / PIXEL),
        (["Tcmb"], 1e-3),
        (["Jy/arcsec2"], JY * (180 * 3600 / np.pi) ** 2),
    ],
)
def test_spellings(spellings, kelvin):
    for spelling in spellings:
        assert parse_unit(spelling).kelvin(BAND, AREA, PIXEL) == pytest.approx(kelvin, rel=1e-6), (
            spelling
        )


@pytest.mark.parametrize("unit", ["mjy/sr", "Kcmb^2", "furlong", "mag(AB)", u.MK, 3])
def test_ambiguous_units_are_refused(unit):
    with pytest.raises(InputError):
        parse_unit(unit)


@pytest.mark.parametrize("unit", ["K km/s", "K2", "K-1", "Jy", "Jy sr", "adu", "deg_C"])
def test_other_units_are_not_converted(unit):
    assert np.isnan(parse_unit(unit).kelvin(BAND, AREA, PIXEL))


@given(
    st.sampled_from([("", 1), ("m", 1e-3), ("u", 1e-6), ("n", 1e-9)]),
    st.sampled_from(["", "_", " ", ",", ", ", "-"]),
    st.sampled_from([("CMB", 1), ("thermodynamic", 1), ("RJ", RJ)]),
    st.sampled_from([str, str.lower, str.upper]),
)
def test_composed_temperatures(prefix, joint, kind, case):
    unit = parse_unit(case(f" {prefix[0]}K{joint}{kind[0]} "))
    assert unit.kelvin(BAND, AREA, PIXEL) == pytest.approx(prefix[1] * kind[1], rel=1e-6)


@given(st.text("KkMmuJy/sr_ -^*()12.e", max_size=10) | st.text(max_size=6))
def test_any_text_is_converted_or_refused(text):
    try:
        kelvin = parse_unit(text).kelvin(BAND, AREA, PIXEL)
    except InputError:
        return
    assert np.isnan(kelvin) or (kelvin > 0 and ("k" in text.lower() or "jy" in text.lower()))
