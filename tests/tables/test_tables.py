import gzip

import astropy.units as u
import healpy as hp
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.table import QTable, Table
from hypothesis import example, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from wmf_photutils.errors import InputError
from wmf_photutils.instruments.beam_files import read_beam
from wmf_photutils.tables.curves import read_spectrum_table
from wmf_photutils.tables.files import read_table
from wmf_photutils.tables.positions import read_positions

NAMES, RA, DEC = ["Café 1", "007"], [187.5, 0.25], [-0.5, 12.25]
CLEAN = "name,ra,dec\nCafé 1,187.5,-0.5\n007,0.25,12.25\n"


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    path = tmp_path_factory.mktemp("tables") / "list.txt"

    def save(content):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return save


def check(table):
    assert list(table["name"]) == NAMES
    assert_allclose(table["ra"].to_value(u.deg), RA)
    assert_allclose(table["dec"].to_value(u.deg), DEC)


FORMS = {
    "clean": CLEAN,
    **{code: CLEAN.encode(code) for code in ["utf-8-sig", "utf-16", "utf-16-be", "utf-32"]},
    "gzip": gzip.compress(CLEAN.encode()),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "decimal commas": "sep=;\n" + CLEAN.replace(",", ";").replace(".", ","),
    "quoted decimal commas": 'name,ra,dec\nCafé 1,"187,5","-0,5"\n007,"0,25","12,25"\n',
    "titles": "My sources, 2024\nseen by WMAP,,\n\n,,\n" + CLEAN.replace("\n", "\n\n"),
    "case": CLEAN.replace("name,ra,dec", " NAME , R.A. (J2000) , Dec [degrees] "),
    "minus sign": CLEAN.replace("-", "\u2212"),
    "joined files": CLEAN.replace("007", "name,ra,dec\n007"),
    "trailing delimiters": CLEAN.replace("\n", ",\n"),
    "spaces": 'A list of some sources\nname ra dec\n"Café 1"  187.5 -0.5\n007 0.25  12.25\n',
    "commented header": '# name ra [deg] dec [deg]\n"Café 1" 187.5 -0.5\n007 0.25 12.25\n',
    "colons": "name,ra,dec\nCafé 1,12:29:60.0,-00:30:00\n007,00:01:00,+12:15\n",
    "letters": "name,ra,dec\nCafé 1,12h30m00s,-0°30′00″\n007,0d15m00s,12.25°\n",
    "packed": "name,ra,dec\nCafé 1,123000.0,-003000\n007,000100.0,+121500\n",
    "hours": "name,ra_hours,dec_deg\nCafé 1,12.5,-0.5\n007,0.016666666667,12.25\n",
    "split": "name,RAh,RAm,RAs,DEd,DEm,DEs\nCafé 1,12,30,0,-0,30,0\n007,0,1,0,12,15,0\n",
    "vizier": '#INFO\nName\tRAJ2000\tDEJ2000\n \t"h:m:s"\t"d:m:s"\n---\t---\t---\n'
    "Café 1\t12 30 00.0\t-00 30 00\n007\t00 01 00.0\t+12 15 00\n",
}


@pytest.mark.parametrize("form", FORMS)
def test_every_text_form_gives_the_same_positions(saved, form):
    check(read_positions(saved(FORMS[form])))


@pytest.mark.parametrize("kind", ["ascii.ecsv", "votable"])
def test_columns_are_found_by_ucd_and_converted(tmp_path, kind):
    table = Table({"label": NAMES, "x": np.radians(RA) * u.rad, "y": DEC * u.deg})
    for name, ucd in zip(table.colnames, ["meta.id", "pos.eq.ra", "pos.eq.dec"], strict=True):
        table[name].meta["ucd"] = f"{ucd};meta.main"
    table.write(tmp_path / "t.dat", format=kind)
    result = read_positions(tmp_path / "t.dat")
    check(result)
    assert result["x"].unit == u.rad


def test_galactic_and_skycoord_tables_are_converted_and_left_unchanged():
    galactic = SkyCoord(RA, DEC, unit="deg").galactic
    table = Table({"Source": NAMES, "L": galactic.l.deg, "B": galactic.b.deg})
    check(read_positions(table))
    assert table.colnames == ["Source", "L", "B"]
    result = read_positions(QTable({"name": NAMES, "where": galactic}))
    check(result)
    assert_allclose(result["glon"].value, galactic.l.deg)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "no table"),
        ("<!DOCTYPE html><html>404</html>", "web page"),
        ("<?xml version='1.0'?><VOTABLE><RESOURCE>", "damaged or cut off"),
        (b"PK\x03\x04", "save the table as CSV"),
        (b"abc\0def", "binary"),
        (CLEAN.encode("cp1252"), "line 2 .* UTF-8"),
        (CLEAN + "x,1\n", "line 4 has 2 fields"),
        ("ra,dec\n10,5,-20,25\n", "line 2 has 4 fields"),
        ('ra,dec,name\n1,2,"a\n3,4,b\n', "quotation mark"),
        (CLEAN + "Total,187.75,11.75\n", "line 4 sums up"),
        ("ra,dec,ra\n1,2,3\n", "two columns are named 'ra'"),
        ("1.5 2.5\n3.5 4.5\n", "needs a header"),
        ("ra,dec\n1,2\n#DIV/0!,4\n", "'#DIV/0!' in column 'ra', data row 2"),
        ("name,ra,dec\na,,\nb,1,2\n", "row 1 has no position"),
        ("ra,dec\n10,95\n", "not on the sky"),
        ("ra,dec\n25:00:00,10:00:00\n", "not an angle"),
        ("ra,dec\n12:61:00,10:00:00\n", "not an angle"),
        ("ra [Jy],dec\n1,2\n", "not an angle"),
        ("ra;dec\n1.234;2,5\n", "ambiguous"),
        ("RA (B1950),Dec (J2000)\n1,2\n", "different equinoxes"),
        ("# ra dec\nx 5\n1 2\n", "'x' in column 'ra'"),
        ("ra,dec,glon,glat\n12.485,2.052,289.95,64.36\n", "hours"),
    ],
)
def test_bad_tables_name_the_file_and_the_cause(saved, content, cause):
    with pytest.raises(InputError, match=f"list.txt: .*{cause}"):
        read_positions(saved(content))


def test_fits_files_that_are_not_position_lists_are_refused(tmp_path):
    fits.writeto(tmp_path / "image.fits", np.ones((4, 4)))
    hp.write_map(tmp_path / "map.fits", np.ones(12), dtype=float)
    Table({"ra": RA, "dec": DEC}, meta={"EQUINOX": "now"}).write(tmp_path / "old.fits")
    Table({"ra": np.ones(999), "dec": np.ones(999)}).write(tmp_path / "cut.fits")
    (tmp_path / "cut.fits").write_bytes((tmp_path / "cut.fits").read_bytes()[:9000])
    for name, cause in {"image": "image", "map": "HEALPix", "old": "now", "cut": "cut"}.items():
        with pytest.raises(InputError, match=f"fits: .*{cause}"):
            read_positions(tmp_path / f"{name}.fits")


@pytest.mark.parametrize(("name", "rows"), [("p4_7yr_v4", 471), ("9yr_v5p1", 501)])
def test_wmap_catalogues_agree_with_their_own_galactic_columns(shared_data, name, rows):
    path = shared_data / "catalogs" / f"wmap_ptsrc_catalog_{name}.txt"
    table = read_positions(path)
    glon, glat, *fluxes = np.loadtxt(path, usecols=range(2, 14), unpack=True)
    assert len(table) == rows
    printed = SkyCoord(glon, glat, unit="deg", frame="galactic")
    assert printed.separation(SkyCoord(table["ra"], table["dec"])).arcmin.max() < 0.5
    columns = [f"flux_{band}{end}" for end in ("", "_err") for band in ("K", "Ka", "Q", "V", "W")]
    for column, values in zip(columns, fluxes, strict=True):
        assert_allclose(table[column].unmasked.to_value(u.Jy), values)
        assert np.array_equal(table[column].mask, values == -9.9)
    assert table["name"][1] == "WMAP J0006-0623"


def test_a_cut_off_wmap_catalogue_is_refused(shared_data, saved):
    content = (shared_data / "catalogs" / "wmap_ptsrc_catalog_9yr_v5p1.txt").read_bytes()
    for length in (900, len(content) - 80):
        with pytest.raises(InputError, match="download it again"):
            read_positions(saved(content[:length]))


def test_at20g_reads_and_writes_without_warnings(shared_data, tmp_path):
    table = read_positions(shared_data / "catalogs" / "AT20G.fits")
    table.write(tmp_path / "again.ecsv")
    assert (len(table), table["name"][0], table["S20"][0]) == (5890, "J000012-853919", 98 * u.mJy)
    sexagesimal = read_positions(table["RAJ2000", "DEJ2000"])
    for name in ("ra", "dec"):
        assert_allclose(sexagesimal[name].value, table[name].value, atol=1e-9)


@settings(max_examples=150)
@given(
    rows=st.lists(
        st.tuples(
            st.text("abJ é+-0123456789,;'", max_size=8).map(lambda text: f"S{text}x"),
            st.integers(0, 863999),
            st.integers(-324000, 324000),
        ),
        min_size=1,
        max_size=5,
    ),
    delimiter=st.sampled_from(",;\t| "),
    mark=st.sampled_from(".,"),
    style=st.sampled_from(["degrees", ":", " "]),
    title=st.sampled_from(["", "Sources\n", "Table 1\n\n", "# note 1 2\n"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    newline=st.sampled_from(["\n", "\r\n"]),
)
def test_any_mix_of_forms_is_read_right(
    saved, rows, delimiter, mark, style, title, encoding, newline
):
    def line(*cells):
        return delimiter.join(f'"{cell}"' if delimiter in cell else cell for cell in cells) + "\n"

    text = title + line("Name", "RA", "DEC")
    for name, tenths, arcsec in rows:
        ra, dec = f"{tenths / 2400:.7f}", f"{arcsec / 3600:.7f}"
        if style != "degrees":
            size = abs(arcsec)
            ra = f"{tenths // 36000:02}:{tenths // 600 % 60:02}:{tenths % 600 / 10:04.1f}"
            dec = (
                f"{'-' if arcsec < 0 else '+'}{size // 3600:02}:{size // 60 % 60:02}:{size % 60:02}"
            )
        text += line(name, *(cell.replace(".", mark).replace(":", style) for cell in (ra, dec)))
    table = read_positions(saved(text.replace("\n", newline).encode(encoding)))
    names, tenths, arcsec = zip(*rows, strict=True)
    assert tuple(table["name"]) == names
    assert_allclose(table["ra"].value, np.divide(tenths, 2400), atol=1e-6)
    assert_allclose(table["dec"].value, np.divide(arcsec, 3600), atol=1e-6)


PIECES = ["ra", "dec", "ell", "flux", "name", "1", "-2.5", "1e999", "12:30", "nan", "[GHz]", "(m)"]


@settings(max_examples=200)
@given(
    start=st.sampled_from(
        ["", "ra,dec\n", "ell;b_ell\n", "# %ECSV 1.0\n", "SIMPLE  =", "<VOTABLE>"]
    ),
    pieces=st.lists(st.sampled_from([*PIECES, *',,;;\t \n\n\n"#']), max_size=25),
)
@example(start="ra,dec\n", pieces=["1e999,1"])
def test_garbage_gives_a_table_or_an_input_error(saved, start, pieces):
    path, messages = saved(start + "".join(pieces)), []
    for reader in (read_positions, read_beam, read_spectrum_table):
        try:
            reader(path)
        except InputError as error:
            messages.append(str(error))
    assert all(message.startswith(str(path)) for message in messages)


def test_other_columns_keep_their_types(saved):
    table = read_table(saved("id,ra,dec,n,flux [mJy],note\n007,1,2,3,,NA\n8,1,2,4,2.5,ok\n"))
    assert [table[name].tolist() for name in ("id", "n", "flux", "note")] == [
        ["007", "8"],
        [3, 4],
        [None, 2.5],
        ["NA", "ok"],
    ]
    assert table["flux"].unit == u.mJy


def test_wmap_beam_has_the_published_solid_angle(shared_data):
    beam = read_beam(shared_data / "beams" / "wmap_ampl_bl_K1_9yr_v5p1.txt")
    assert beam.solid_angle.value == pytest.approx(24.69e-5, rel=0.01)  # Bennett et al. 2013


def test_beams_from_text_and_fits(tmp_path):
    b_ell = hp.gauss_beam(np.radians(1), lmax=600)
    ell = np.arange(len(b_ell))
    np.savetxt(tmp_path / "bare.txt", np.c_[ell, b_ell, 0 * ell])
    Table({"err": 0 * ell, "B_L": b_ell, "L": ell}).write(tmp_path / "named.csv")
    Table({"x": ell, "y": b_ell}).write(tmp_path / "two.fits")
    Table({"NOMINAL": [b_ell]}).write(tmp_path / "vector.fits")
    hp.write_cl(tmp_path / "healpy.fits", b_ell)
    for path in tmp_path.iterdir():
        assert read_beam(path).fwhm.value == pytest.approx(60, rel=0.005), path


def test_spectra_are_sorted_and_converted(saved):
    for text in ("90 2\n30 1\n", "Flux [mJy];freq_MHz\n2,0;90000\n1,0;30000\n",
                 "wavelength [mm],S\n3.331027,2\n9.993082,1\n"):  # fmt: skip
        frequency, flux = read_spectrum_table(saved(text))
        assert_allclose(frequency.to_value(u.GHz), [30, 90], rtol=1e-6)
        assert_allclose(flux, [1, 2])


@pytest.mark.parametrize(
    ("reader", "content", "cause"),
    [
        (read_beam, "theta,beam\n0,1\n1,0.5\n2,0.2\n3,0\n", "radial profile"),
        (read_beam, "0 1\n0.5 0.5\n1 0.2\n1.5 0\n", "radial profile"),
        (read_beam, "ell,w_l\n0,1\n1,0.5\n2,0.2\n3,0\n", "square root"),
        (read_beam, "a,b,c\n0,1,1\n", "name two of them"),
        (read_spectrum_table, "wavelength,flux\n1,1\n2,1\n", "needs a unit"),
        (read_spectrum_table, "nu,T [mK]\n1,1\n2,1\n", "flux density"),
        (read_spectrum_table, "20 ?\n30 1\n40 2\n", "data row 1"),
        (read_spectrum_table, "30 1\n30 2\n", "its own frequency"),
        (read_spectrum_table, "30 1\n-44 2\n", "row 2"),
        (read_spectrum_table, 'nu,flux\n30,1\n"1,100",2\n', "thousands"),
    ],
)
def test_ambiguous_beams_and_spectra_are_refused(saved, reader, content, cause):
    with pytest.raises(InputError, match=cause):
        reader(saved(content))
