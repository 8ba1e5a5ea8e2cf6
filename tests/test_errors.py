import pytest

from wmf_photutils.errors import blaming
from wmf_photutils.tables.positions import NoPositionsError


def test_a_blamed_error_keeps_its_class():
    with pytest.raises(NoPositionsError, match=r"^a\.csv: none$"), blaming("a.csv"):
        raise NoPositionsError("none")
