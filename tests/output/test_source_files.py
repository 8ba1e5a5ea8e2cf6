import csv
from pathlib import Path
from xml.etree import ElementTree

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import Longitude, SkyCoord
from astropy.io import fits, votable
from astropy.table import MaskedColumn, QTable
from astropy.utils.masked import Masked
from hypothesis import example, given
from hypothesis import strategies as st

from tests.output.tables import NASTY_LABELS, source_table
from wmf_photutils import InputError, read_positions, read_sources, write_sources

EVERY = pytest.mark.parametrize("suffix", ["ecsv", "fits", "vot", "csv"])
WHOLE = pytest.mark.parametrize("suffix", ["ecsv", "fits", "vot"])
STORED = Path(__file__).parent / "data"


def mask_of(column):
    return np.broadcast_to(getattr(column, "mask", False), column.shape)


def assert_same(found, expected):
    assert found.colnames == expected.colnames
    assert found.meta == expected.meta
    for name in expected.colnames:
        one, other = found[name], expected[name]
        assert (one.info.unit, one.shape) == (other.info.unit, other.shape), name
        assert one.info.description == other.info.description, name
        assert one.dtype.kind == other.dtype.kind, name
        np.testing.assert_array_equal(mask_of(one), mask_of(other), name)
        seen = ~mask_of(other)
        np.testing.assert_array_equal(np.asarray(one)[seen], np.asarray(other)[seen], name)


@EVERY
@pytest.mark.parametrize("rows", [0, 1, 3])
def test_round_trip(tmp_path, suffix, rows):
    table, path = source_table(rows), tmp_path / f"s.{suffix}"
    write_sources(table, path)
    assert_same(read_sources(path), table)
    assert_same(table, source_table(rows))

    plain = QTable.read(path)
    if suffix == "csv":
        assert plain["flux"].tolist() == table["flux"].value.tolist()
        return
    assert plain.colnames == table.colnames
    assert plain["ra"].to_value(u.deg).tolist() == table["ra"].value.tolist()
    assert plain["flux_covariance"].unit == u.Jy**2


@EVERY
def test_nasty_text_round_trips(tmp_path, suffix):
    table = source_table(len(NASTY_LABELS))
    table["name"] = NASTY_LABELS
    table["flux_β 1"] = table["flux"].value * u.Unit("mJy/beam")
    table["bare"] = Masked(np.arange(len(table)) / 2, mask=table["id"] == 2)
    table["angle"] = Longitude(table["ra"])
    table["log"] = table["flux"].value * u.mag(u.AB)
    table["checked"] = MaskedColumn(table["id"] > 2, mask=table["id"] == 1)
    write_sources(table, tmp_path / f"s.{suffix}")
    assert_same(read_sources(tmp_path / f"s.{suffix}"), table)
    if suffix != "csv":  # astropy's reader cannot take line breaks in a cell
        assert len(QTable.read(tmp_path / f"s.{suffix}")) == len(table)


@EVERY
@pytest.mark.parametrize("rows", [0, 3])
def test_ucds_and_long_meta_survive_in_every_reader(tmp_path, suffix, rows):
    table, path = source_table(rows), tmp_path / f"s.{suffix}"
    table["name"] = np.array(["-α 1%", "#2", "007"][:rows], str)
    table["flux_faint"] = table["flux"].to(u.mJy)
    table.meta["peaks"] = {"snr": np.linspace(3, 9, 900).tolist(), "fit": {"slope": -2.5}}
    ucds = dict.fromkeys(["name", "snr", "flux", "flux_Ka", "flux_covariance"], "meta.number")
    for name, ucd in ucds.items():
        table[name].info.meta = {"ucd": ucd}
    write_sources(table, path)
    for back in (read_sources(path), read_positions(path)):
        assert {name: back[name].info.meta["ucd"] for name in ucds} == ucds
        assert back.meta == table.meta
        assert back["name"].tolist() == table["name"].tolist()
        assert back["flux_faint"].unit == u.mJy
    assert_same(read_sources(path), table)
    if suffix in ("fits", "vot"):
        assert path.read_bytes().count(b"meta.number") >= 2 * len(ucds) - 1  # notes and cards


def test_csv_that_a_spreadsheet_saved_again(tmp_path):
    write_sources(source_table(), path := tmp_path / "s.csv")
    with path.open(encoding="utf-8", newline="") as file:
        header, *rows = csv.reader(file)
    header[header.index("flux")] = " FLUX"
    for delimiter in ",;":
        with path.open("w", encoding="utf-8-sig", newline="") as file:
            csv.writer(file, delimiter=delimiter).writerows([["Mine"], header, *rows[:0:-1]])
        table = read_positions(path)
        assert table["name"].tolist() == ["WMF 3", "WMF 2"]
        assert table["flux"][1] == 1.25 * u.Jy
        assert table["flux_covariance"][0, 0, 1] == 0.03 * u.Jy**2


TEXT = st.text(st.characters(exclude_categories=["Cs"], exclude_characters="\0"), min_size=1)


@EVERY
@given(text=TEXT)
@example(text="# a\n\n# b ")
@example(text="' &" * 60)
def test_any_text_round_trips(tmp_path_factory, suffix, text):
    path = tmp_path_factory.mktemp("text") / f"s.{suffix}"
    # astropy's ECSV header does not keep line breaks, as the manual says.
    note = "_".join(text.splitlines()) + "." if suffix == "ecsv" else text
    table = QTable({"name": [text, "b"], "id": [1, 2]}, meta={"format_version": 1, "note": note})
    table["id"].description = note
    write_sources(table, path)
    assert_same(read_sources(path), table)


@EVERY
def test_version_is_added_and_a_newer_one_refused(tmp_path, suffix):
    path = tmp_path / f"s.{suffix}"
    table = QTable({"id": [1]}, meta={"weights": np.ones(2), "input": Path("a"), "r": 2 * u.deg})
    write_sources(table, path)
    expected = {"format_version": 1, "weights": [1, 1], "input": "a", "r": "2.0 deg"}
    assert read_sources(path).meta == expected
    table.meta["format_version"] = 99
    write_sources(table, path, overwrite=True)
    with pytest.raises(InputError, match=rf"s\.{suffix}.*version 99.*upgrade"):
        read_sources(path)


@WHOLE
def test_stored_version_1_opens(suffix):
    table = read_sources(STORED / f"sources_v1.{suffix}")
    assert table.meta["format_version"] == 1
    assert table.meta["bands"][1] == {"name": "Ka", "frequency_ghz": 33.0}
    assert table["flux"][1] == 1.25 * u.Jy
    assert table["flux"].info.description == "The source's flux, 1σ"
    assert table["flux_covariance"][2, 0, 1] == 0.03 * u.Jy**2
    assert table["flux_Ka"].mask.tolist() == [False, True, False]
    assert table["counterpart"].tolist() == ["Fornax α", None, None]
    assert table["matches"].tolist() == [2, None, 4]


def test_stored_version_1_csv_opens():
    table = read_sources(STORED / "sources_v1.csv")
    assert table["position_err"][2] == 1 * u.arcmin
    assert table["flux_Ka"].tolist() == [1.5, None, 0.5]
    assert table["flux_covariance_0_1"][2] == 0.03
    assert table["counterpart"].tolist() == ["Fornax α", None, None]


@pytest.mark.parametrize(
    ("delimiter", "above", "below"),
    [(",", "Mine,,\n", ""), (",", "", ",,\n \n"), (", ", "", ""), (";", "", ""), ("\t", "", "")],
)
def test_csv_without_notes_that_a_spreadsheet_saved_again(tmp_path, delimiter, above, below):
    rows = "name,dec,position_err\nA,−45.5,2\nB,3,1.5\n".replace(",", delimiter)
    (tmp_path / "s.csv").write_text(above + rows + below, encoding="utf-8")
    table = read_sources(tmp_path / "s.csv")
    assert table["dec"].to_value(u.deg).tolist() == [-45.5, 3]
    assert table["position_err"].to_value(u.arcmin).tolist() == [2, 1.5]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [("1.25", "#DIV/0!", "'flux' is read as text"), ('notes {""', "NOTES {", "units are lost")],
)
def test_an_edit_that_costs_a_unit_gives_a_warning(tmp_path, old, new, message):
    write_sources(source_table(), path := tmp_path / "s.csv")
    path.write_text(path.read_text("utf-8").replace(old, new), "utf-8")
    with pytest.warns(UserWarning, match=message):
        read_sources(path)


def test_votable_is_valid_and_names_its_positions(tmp_path):
    write_sources(source_table(), tmp_path / "s.vot")
    votable.parse(tmp_path / "s.vot", verify="exception")
    root = ElementTree.parse(tmp_path / "s.vot")
    fields = {field.get("ucd"): field for field in root.iterfind(".//{*}FIELD")}
    system = root.find(".//{*}COOSYS")
    assert system.get("system") == "ICRS"
    for name in ("ra", "dec"):
        field = fields[f"pos.eq.{name};meta.main"]
        assert [field.get(key) for key in ("name", "unit", "ref")] == [
            name,
            "deg",
            system.get("ID"),
        ]
    assert all(votable.ucd.check_ucd(ucd, check_controlled_vocabulary=True) for ucd in fields)


def test_fits_edited_elsewhere_keeps_its_masks(tmp_path):
    write_sources(source_table(), tmp_path / "s.fits")
    with fits.open(tmp_path / "s.fits") as hdus:
        hdus.verify("exception")
        extra = fits.ColDefs([fits.Column("mine", "D", array=[7.0, 8.0])])
        kept = fits.BinTableHDU(hdus[1].data[1:].copy(), hdus[1].header)
        fits.BinTableHDU.from_columns(kept.columns + extra, kept.header).writeto(
            tmp_path / "e.fits"
        )
    table = read_sources(tmp_path / "e.fits")
    assert table["flux_Ka"].mask.tolist() == [True, False]
    assert table["mine"].tolist() == [7, 8]


@pytest.mark.parametrize("suffix", ["ecsv", "fits", "xml"])
def test_a_table_from_another_program_opens(tmp_path, suffix):
    path = tmp_path / f"s.{suffix}"
    QTable({"ra": [1.0] * u.deg}).write(path, format="votable" if suffix == "xml" else None)
    assert read_sources(path)["ra"][0] == 1 * u.deg


def test_csv_text_is_no_formula(tmp_path):
    names = ["=1+1", "+1", "-2", "@SUM(A1)", "\t=1", " =1", "'quoted", *NASTY_LABELS]
    table = QTable({"name": names, "=x": -np.arange(len(names)), "dec": [-30.0] * len(names)})
    table["dec"].unit = u.arcmin
    write_sources(table, tmp_path / "s.csv")
    with (tmp_path / "s.csv").open(encoding="utf-8", newline="") as file:
        header, *rows = csv.reader(file, quoting=csv.QUOTE_NONNUMERIC)
    assert header == ["name", "'=x", "dec"]
    assert [row[0] for row in rows] == [f"'{name}" for name in names[:7]] + NASTY_LABELS
    assert rows[1][1:] == [-1, -0.5]
    back = read_sources(tmp_path / "s.csv")
    assert back["name"].tolist() == names
    assert back["dec"][0] == -0.5 * u.deg


def test_empty_csv(tmp_path):
    write_sources(source_table(0), tmp_path / "s.csv")
    table = read_sources(tmp_path / "s.csv")
    assert (len(table), table["ra"].unit) == (0, u.deg)


def test_a_refused_write_leaves_things_as_they_were(tmp_path):
    path = tmp_path / "s.fits"
    path.write_text("mine")
    with pytest.raises(InputError, match="overwrite=True"):
        write_sources(source_table(), path)
    with pytest.raises(InputError, match="column where"):
        write_sources(QTable({"where": SkyCoord([1], [2], unit="deg")}), path, overwrite=True)
    with pytest.raises(InputError, match="no table"):
        write_sources(None, path, overwrite=True)
    with pytest.raises(InputError, match=r"ends in one of \.ecsv"):
        write_sources(source_table(), tmp_path / "s.xlsx")
    assert list(tmp_path.iterdir()) == [path]
    assert path.read_text() == "mine"


@WHOLE
@pytest.mark.parametrize("kept", [0, 0.3, 0.8, 0.97, "html"])
def test_a_damaged_file_is_named(tmp_path, suffix, kept):
    path = tmp_path / f"s.{suffix}"
    write_sources(source_table(300), path)
    whole = path.read_bytes()
    path.write_bytes(b"<html></html>" if kept == "html" else whole[: int(kept * len(whole))])
    with pytest.raises(InputError, match=rf"s\.{suffix}"):
        read_sources(path)


def test_what_is_no_source_table_is_named(tmp_path):
    fits.writeto(tmp_path / "snr.fits", np.zeros((2, 2)))
    (tmp_path / "ragged.csv").write_text("a,b\n1\n")
    for name, cause in [("snr.fits", "a map"), ("ragged.csv", "cells"), ("", "folder")]:
        with pytest.raises(InputError, match=cause):
            read_sources(tmp_path / name)
    with pytest.raises(FileNotFoundError, match=r"gone\.ecsv"):
        read_sources(tmp_path / "gone.ecsv")
