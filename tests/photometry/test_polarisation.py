"""`measure_polarisation` in every frame, convention and layout, against astropy's geometry."""

from functools import cache
from pathlib import Path

import astropy.units as u
import healpy as hp
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.io.votable.ucd import check_ucd
from astropy.nddata import CCDData
from astropy.table import Table
from numpy.testing import assert_allclose

import wmf_photutils as wmf
from tests.polarised_skies import (
    ANGLES,
    CENTRE,
    FLUX,
    FWHM,
    OPTIONS,
    POLARISED,
    WHERE,
    angle_between,
    as_cosmo,
    flat_grid,
    header_of,
    healpix_pixels,
    stokes,
    write_cube,
)
from wmf_photutils.cli.main import main
from wmf_photutils.maps.stokes import read_stokes
from wmf_photutils.tables.stored_metadata import values_and_mask

WCS, PIXELS = flat_grid("G", turn=30)
IQU = stokes(PIXELS)
COV_NAMES = ["II_COV", "QQ_COV", "QU_COV", "UU_COV"]


@pytest.fixture(autouse=True)
def _folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@cache
def whole_sky(frame):
    return stokes(healpix_pixels(frame))


def assert_true_values(table, band="30"):
    assert angle_between(table[f"pol_angle_{band}"].value, ANGLES).max() < 1.5
    assert_allclose(table[f"pol_flux_{band}"].value, POLARISED, rtol=0.05)
    assert_allclose(table[f"pol_fraction_{band}"].value, POLARISED / FLUX, rtol=0.05)
    pairs = table[f"stokes_q_{band}"].value + 1j * table[f"stokes_u_{band}"].value
    assert_allclose(pairs, POLARISED * np.exp(2j * np.radians(ANGLES)), rtol=0.07)


@pytest.mark.parametrize("convention", ["IAU", "COSMO"])
@pytest.mark.parametrize(
    ("frame", "turn", "mirrored"),
    [
        ("C", 0, False),
        ("C", 50, True),
        ("G", 0, True),
        ("G", 200, False),
        ("E", 75, False),
        ("B", 0, False),
    ],
)
def test_angles_in_images(frame, turn, mirrored, convention):
    wcs, pixels = flat_grid(frame, turn, mirrored)
    maps = stokes(pixels) if convention == "IAU" else as_cosmo(stokes(pixels))
    fits.writeto("a.fits", maps, header_of(wcs, 1, POLCCONV=convention))
    table = wmf.measure_polarisation("a.fits", WHERE, **OPTIONS)
    assert_true_values(table)
    record = table.meta["polarisation"]
    assert (record["convention"], record["frame"]) == ("IAU", "icrs")
    assert record["bands"]["30"]["map_convention"] == convention


@pytest.mark.parametrize("convention", ["IAU", "COSMO", None])
@pytest.mark.parametrize("frame", "GCE")
def test_angles_in_healpix_maps(frame, convention):
    maps = whole_sky(frame) if convention == "IAU" else as_cosmo(whole_sky(frame))
    cards = [("POLCCONV", convention)] if convention else []
    hp.write_map("a.fits", maps, coord=frame, column_units="K", extra_header=cards, dtype=float)
    assert_true_values(wmf.measure_polarisation("a.fits", WHERE, **OPTIONS))


def test_the_other_sign_of_u_gives_wrong_angles():
    fits.writeto("a.fits", IQU, header_of(WCS, 1, POLCCONV="IAU"))
    with pytest.warns(UserWarning, match="convention= overrides its POLCCONV, IAU"):
        table = wmf.measure_polarisation("a.fits", WHERE, convention="cosmo", **OPTIONS)
    assert angle_between(table["pol_angle_30"].value, ANGLES).min() > 10


def written(maps, names, headers):
    for one, name, header in zip(maps, names, headers, strict=True):
        fits.writeto(name, one, header)
    return names


def extensions(names):
    header = header_of(WCS, POLCCONV="IAU")
    images = (fits.ImageHDU(one, header, name) for one, name in zip(IQU, names, strict=True))
    return fits.HDUList([fits.PrimaryHDU(), *images])


def in_file(hdus):
    hdus.writeto("a.fits")
    return "a.fits"


IAU = header_of(WCS, POLCCONV="IAU")
LAYOUTS = {
    "Stokes axis with no card": lambda: written([IQU], ["a.fits"], [header_of(WCS, 1)]),
    "reversed Stokes axis": lambda: written(
        [IQU[::-1]], ["a.fits"], [header_of(WCS, 3, CDELT3=-1)]
    ),
    "three planes": lambda: written([IQU], ["a.fits"], [IAU]),
    "extensions": lambda: in_file(extensions("IQU")),
    "named extensions": lambda: in_file(extensions(["I_STOKES", "Q_STOKES", "U_STOKES"])),
    "files with cards": lambda: written(
        IQU[::-1],
        ["a.fits", "b.fits", "c.fits"],
        [header_of(WCS, POLCCONV="IAU", STOKES=s) for s in "UQI"],
    ),
    "files with axes": lambda: written(
        IQU[:, None], ["a.fits", "b.fits", "c.fits"], [header_of(WCS, code) for code in (1, 2, 3)]
    ),
    "files with names": lambda: written(IQU, [f"a_{s}.fits" for s in "IQU"], [IAU] * 3),
    "files in other units": lambda: written(
        [IQU[0], 1e3 * IQU[1], 1e6 * IQU[2]],
        [f"a_{s}.fits" for s in "IQU"],
        [header_of(WCS, POLCCONV="IAU", BUNIT=unit) for unit in ("K", "mK", "uK")],
    ),
    "HDUs": lambda: extensions("TQU"),
    "CCDData cube": lambda: CCDData(IQU, unit="K", wcs=WCS, meta={"POLCCONV": "IAU"}),
    "CCDData for each": lambda: [
        CCDData(one, unit="K", wcs=WCS, meta={"STOKES": s, "POLCCONV": "IAU"})
        for one, s in zip(IQU, "IQU", strict=True)
    ],
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout(layout):
    assert_true_values(wmf.measure_polarisation(LAYOUTS[layout](), WHERE, **OPTIONS))


def test_three_bare_planes_are_cosmo_with_a_warning():
    fits.writeto("a.fits", as_cosmo(IQU), header_of(WCS))
    with pytest.warns(UserWarning, match="no POLCCONV card.*COSMO"):
        assert_true_values(wmf.measure_polarisation("a.fits", WHERE, **OPTIONS))


def test_separate_files_find_their_bands_in_any_order_and_intensity_alone_is_left_out():
    for ghz in (30, 44, 70):
        maps = stokes(PIXELS, ghz, ghz=ghz, polarised=POLARISED * ghz / 30)
        names = [f"sky{ghz}_{s}.fits" for s in ("I" if ghz == 44 else "IQU")]
        written(maps[: len(names)], names, [IAU] * len(names))
    paths = [f"sky{name}.fits" for name in ["70_Q", "30_I", "30_Q", "44_I", "30_U", "70_U", "70_I"]]
    for frequencies in ([30, 44, 70], [70, 30, 30, 44, 30, 70, 70]):
        with pytest.warns(UserWarning, match="band 44 has no Q and U"):
            table = wmf.measure_polarisation(
                paths, WHERE, frequencies=frequencies * u.GHz, fwhm=FWHM
            )
        assert_true_values(table)
        assert_allclose(table["pol_flux_70"].value, POLARISED * 70 / 30, rtol=0.05)
        assert_allclose(table["flux_44"].value, FLUX, rtol=0.02)
        assert "pol_flux_44" not in table.colnames
        assert table.meta["polarisation"]["left_out"] == ["44"]


def test_bands_in_different_frames_and_conventions():
    hp.write_map("a.fits", as_cosmo(whole_sky("G")), coord="G", column_units="K", dtype=float)
    wcs, pixels = flat_grid("E", 10)
    fits.writeto("b.fits", stokes(pixels, 1, ghz=44), header_of(wcs, 1))
    table = wmf.measure_polarisation(
        ["b.fits", "a.fits"], WHERE, frequencies=[44, 30] * u.GHz, fwhm=FWHM
    )
    assert_true_values(table, "30")
    assert_true_values(table, "44")


def test_a_cutout_in_another_frame_keeps_its_parents_angles():
    band = wmf.Band("30", 30 * u.GHz, wmf.GaussianBeam(FWHM))
    skies = [wmf.HealpixStack(one[None], [band], pixel_window=False) for one in whole_sky("G")]
    assert_true_values(wmf.measure_polarisation(skies, WHERE, convention="IAU"))
    fields = [sky.cutout(flat_grid("C")[0], shape=40) for sky in skies]
    with pytest.warns(UserWarning, match="another frame.*angle_frame="):
        assert_true_values(wmf.measure_polarisation(fields, WHERE, convention="IAU"))
    images = [one["30"] for one in fields]
    for image, parameter in zip(images, "IQU", strict=True):
        image.meta["STOKES"] = parameter
    assert_true_values(
        wmf.measure_polarisation(images, WHERE, convention="IAU", angle_frame="galactic")
    )


def test_plancks_columns_give_each_parameter_its_noise_and_their_correlation():
    variances = np.random.default_rng(0).uniform(1, 2, (3, 12 * 64**2))
    covariances = [*variances[:2], 0.5 * np.sqrt(variances[1] * variances[2]), variances[2]]
    names = ["I_STOKES", "Q_STOKES", "U_STOKES", *COV_NAMES]
    columns = [*as_cosmo(whole_sky("C")), *covariances]
    hp.write_map("a.fits", columns, coord="C", column_names=names, column_units="K", dtype=float)
    assert_allclose(noise_maps("a.fits"), variances)
    table = wmf.measure_polarisation("a.fits", SkyCoord(160, -25, unit="deg"), **OPTIONS)
    errors = table["stokes_q_30_err"] * table["stokes_u_30_err"]
    # The file is COSMO, so the correlation changes its sign with U.
    assert_allclose(table["stokes_qu_30_cov"] / errors, -0.5, atol=0.01)


def noise_maps(path):
    maps = read_stokes(path, None, None, OPTIONS)
    return [one.variance[0] for one in (maps.intensity, maps.stokes_q, maps.stokes_u)]


@pytest.mark.parametrize("first_stokes", [None, 1])
@pytest.mark.parametrize("planes", [1, 3])
def test_an_inverse_variance_of_one_plane_or_three(planes, first_stokes):
    variances = np.random.default_rng(0).uniform(1, 2, (planes, 40, 40))
    fits.writeto("a_map.fits", IQU, header_of(WCS, first_stokes, POLCCONV="IAU"))
    fits.writeto("a_ivar.fits", 1 / variances.squeeze(), header_of(WCS, first_stokes))
    assert_allclose(noise_maps("a_map.fits"), np.broadcast_to(variances, IQU.shape))


def test_wmaps_file(shared_data):
    (path,) = (shared_data / "wmap7_iqu_nside32").glob("*.fits")
    maps = read_stokes(path, None, None, {"unit": "mK"})
    for stack, expected in zip(
        (maps.stokes_q, maps.stokes_u), hp.read_map(path, (1, 2)), strict=True
    ):
        assert_allclose(stack.data[0], 1e-3 * expected, rtol=1e-6)
    assert maps.axes[0].convention.value == "COSMO"
    assert maps.axes[0].pole.galactic.b > 89.999 * u.deg


def test_limits_leakage_holes_and_unlisted_neighbours():
    neighbour = WHERE[0].directional_offset_by(0 * u.deg, 1.1 * FWHM)
    where = SkyCoord([*WHERE.ra, neighbour.ra], [*WHERE.dec, neighbour.dec])
    maps = stokes(PIXELS, where=where, angles=[0, 10, 20, 30], polarised=[0, 0.8, 9, 30], noise=0.1)
    hole = CENTRE.directional_offset_by(200 * u.deg, 13 * u.deg)
    maps[1:, PIXELS.separation(hole) < 2 * u.deg] = np.nan
    cube = CCDData(maps, unit="K", wcs=WCS, meta={"POLCCONV": "IAU"})
    asked = SkyCoord([*WHERE.ra, hole.ra, 0 * u.deg], [*WHERE.dec, hole.dec, 0 * u.deg])
    table = wmf.measure_polarisation(cube, asked, **OPTIONS)
    assert table["pol_flux_30"].mask.tolist() == [False, False, False, True, True]
    assert table["pol_flux_30_limit"].mask.tolist() == [False, True, True, True, True]
    assert table["pol_flux_30"][0] < table["pol_flux_30_limit"][0] < 0.5 * u.Jy
    assert table["pol_leakage_30"].tolist() == [False, True, False, False, False]
    record = table.meta["polarisation"]["bands"]["30"]
    assert_allclose(record["mean_squared_fraction"], (0.008**2 + 0.09**2) / 3, rtol=0.05)
    assert not wmf.measure_polarisation(cube, WHERE, leakage=0, **OPTIONS)["pol_leakage_30"].any()


def test_rows_beside_the_frames_poles_are_flagged():
    hp.write_map("a.fits", whole_sky("G"), coord="G", column_units="K", dtype=float)
    where = SkyCoord([0, 10, 20], [-85, 76, 72], unit="deg", frame="galactic")
    table = wmf.measure_polarisation("a.fits", where, **OPTIONS)
    assert table["pol_near_pole"].tolist() == [True, True, False]


def test_a_finders_positions_are_centred_by_the_intensity():
    paths = [write_cube(f"{ghz}.fits", ghz, ghz) for ghz in (30, 44)]
    sources = wmf.AutoStarFinder()(wmf.read_maps(paths))
    sources = sources[WHERE.match_to_catalog_sky(wmf.to_skycoord(sources))[0]]
    sources["dec"] += 0.25 * FWHM
    sources.remove_columns(["glon", "glat"])
    table = wmf.measure_polarisation(paths, sources)
    assert_true_values(table)
    assert_allclose(table["flux_30"], wmf.measure_fluxes(wmf.read_maps(paths), sources)["flux_30"])
    again = wmf.measure_fluxes(wmf.read_maps(paths[1]), table)
    assert not [name for name in again.colnames if name.startswith(("pol_", "stokes_"))]


def test_the_command_writes_the_whole_table(output_format, capsys):
    Table({"ra": [*WHERE.ra.deg, 0], "dec": [*WHERE.dec.deg, 0]}).write("list.csv")
    line = f"measure {write_cube('a.fits')} --positions list.csv --polarisation"
    assert main([*line.split(), "--format", output_format]) == 0
    assert "read as IAU (card POLCCONV): 3 detected" in capsys.readouterr().out
    stored = wmf.read_sources(f"wmf-output/fluxes.{output_format}")
    table = wmf.measure_polarisation("a.fits", "list.csv")
    assert stored.meta["polarisation"] == table.meta["polarisation"]
    for name in [name for name in table.colnames if name.startswith(("pol_", "stokes_"))]:
        info = stored[name].info
        assert (info.unit, info.description) == (table[name].unit, table[name].info.description)
        assert check_ucd(info.meta["ucd"], check_controlled_vocabulary=True)
        got, wanted = (np.ma.MaskedArray(*values_and_mask(one[name])) for one in (stored, table))
        assert got.tolist() == wanted.tolist()
    assert Path("wmf-output/polarisation.reg").read_text().count("line(") == 3


BAD = {
    "no Stokes Q and U": lambda: written(IQU[:1], ["a.fits"], [IAU]),
    "POLCCONV is 'HEALPIX'.*convention=": lambda: written(
        [IQU], ["a.fits"], [header_of(WCS, 1, POLCCONV="HEALPIX")]
    ),
    "Stokes Q alone": lambda: written([IQU[:2]], ["a.fits"], [header_of(WCS, 1)]),
    "no intensity": lambda: written([IQU[1:]], ["a.fits"], [header_of(WCS, 2)]),
    "blank in every band": lambda: written(
        [IQU * [[[1]], [[np.nan]], [[np.nan]]]], ["a.fits"], [IAU]
    ),
    "FLATPOL": lambda: written([IQU], ["a.fits"], [header_of(WCS, 1, FLATPOL=True)]),
    "another grid": lambda: written(
        IQU, [f"{s}.fits" for s in "IQU"], [IAU, IAU, header_of(flat_grid()[0])]
    ),
}


@pytest.mark.parametrize("cause", BAD)
def test_bad_maps_are_refused_with_their_cause(cause):
    with pytest.raises(wmf.InputError, match=cause):
        wmf.measure_polarisation(BAD[cause](), WHERE, **OPTIONS)


def test_bad_arguments_are_refused(capsys):
    path = write_cube("a.fits")
    with pytest.raises(wmf.InputError, match="a stack holds one Stokes parameter"):
        wmf.measure_polarisation(wmf.read_maps(path), WHERE)
    for name, value in (("convention", "radio"), ("leakage", 2)):
        with pytest.raises(wmf.InputError, match=f"{name}= must be"):
            wmf.measure_polarisation(path, WHERE, **{name: value})
    for flags in ("--convention iau", "--polarisation --method beam"):
        assert main(f"measure a.fits --positions none.csv {flags}".split()) == 1
        assert "--polarisation" in capsys.readouterr().err


def test_q_or_u_as_the_intensity_is_mentioned():
    hp.write_map("sky.fits", whole_sky("G"), coord="G", column_units="K", dtype=float)
    for name in ("sky.fits[U_POLARISATION]", in_file(extensions("IQU")) + "[Q]"):
        with pytest.warns(
            UserWarning, match="Stokes [QU], and is read as if it were the intensity"
        ):
            wmf.read_maps(name, **OPTIONS)
    with pytest.warns(UserWarning, match="Stokes Q"):
        wmf.MapStack.from_maps(LAYOUTS["CCDData for each"]()[1], **OPTIONS)
