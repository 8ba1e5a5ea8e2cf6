import pytest
from astropy.io import fits
from astropy.table import Table

from wmf_photutils.errors import InputError
from wmf_photutils.tables.files import read_table


@pytest.fixture
def path(tmp_path):
    tables = {
        "BEAMWF_030X030": {"BL": [1.0, 0.5]},
        "BEAMWF_044X044": {"BL": [1.0, 0.7]},
        "OTHER": {"T": [1.0, 0.1], "ELL": [2, 3], "E": [1.0, 0.2]},
    }
    hdus = [fits.BinTableHDU(Table(columns), name=name) for name, columns in tables.items()]
    fits.HDUList([fits.PrimaryHDU(), *hdus]).writeto(tmp_path / "rimo.fits")
    return tmp_path / "rimo.fits"


@pytest.mark.parametrize(
    ("choice", "columns"),
    [
        ("[beamwf_044x044]", {"BL": [1, 0.7]}),
        ("[2]", {"BL": [1, 0.7]}),
        ("[BEAMWF_044X044][bl]", {"BL": [1, 0.7]}),
        ("[e]", {"ELL": [2, 3], "E": [1, 0.2]}),
    ],
)
def test_brackets_pick_an_extension_or_a_column(path, choice, columns):
    table = read_table(f"{path}{choice}")
    assert {name: table[name].tolist() for name in table.colnames} == columns


@pytest.mark.parametrize(
    ("choice", "cause"),
    [
        ("[X]", "no extension or column 'X'.*BEAMWF_044X044"),
        ("[BL]", r"FILE\[BEAMWF_030X030\]\[BL\]"),
        ("[0]", "not a table"),
        ("[OTHER][X]", "columns are T, ELL, E"),
    ],
)
def test_a_wrong_name_lists_the_right_ones(path, choice, cause):
    with pytest.raises(InputError, match=cause):
        read_table(f"{path}{choice}")


def test_a_file_may_have_brackets_in_its_name_and_its_other_tables_are_mentioned(path):
    with pytest.warns(UserWarning, match=r"first of 2 tables.*FILE\[BEAMWF_044X044\]"):
        assert read_table(path.rename(f"{path}[2]"))["BL"][1] == 0.5
