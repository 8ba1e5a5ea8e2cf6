"""``--center`` in degrees and in sexagesimal."""

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord

import wmf_photutils as wmf
from wmf_photutils.cli.main import build_parser
from wmf_photutils.cli.search_options import single_field

SKY = wmf.HealpixStack(np.ones((1, 192)), [wmf.Band("K", 23 * u.GHz, wmf.GaussianBeam(30 * u.deg))])
PICTOR = SkyCoord("05h19m49.7s -45d46m44s")


def middle(*words):
    args = build_parser().parse_args(["detect", "map", "--pixels", "17", "--center", *words])
    return single_field(args, SKY).wcs.pixel_to_world(8, 8)


@pytest.mark.parametrize(
    ("words", "expected"),
    [
        (["05:19:49.7", "-45:46:44"], PICTOR),
        (["05h19m49.7s", "-45d46m44s"], PICTOR),
        (["05 19 49.7", "−45 46 44", "--center-frame", "equatorial"], PICTOR),
        (["79d57m25.5s", "-45d46m44s", "--center-frame", "equatorial"], PICTOR),
        (["12:00", "-00:30"], SkyCoord(180, -0.5, unit="deg")),
        (
            ["12:00", "-00:30", "--center-frame", "galactic"],
            SkyCoord("12d -0.5d", frame="galactic"),
        ),
        (["-12.5", "-.5"], SkyCoord("347.5d -0.5d", frame="galactic")),
    ],
)
def test_the_field_lies_where_it_was_asked_for(words, expected):
    assert middle(*words).separation(expected) < 0.1 * u.arcsec


@pytest.mark.parametrize(
    "words",
    [
        "25:00 0",
        "1:70 0",
        "1:00 -91:00",
        "M87 0",
        "nan 0",
        "1h0m 2h0m",
        "1h0m 0 --center-frame galactic",
    ],
)
def test_what_is_no_position_is_refused(words):
    with pytest.raises(wmf.InputError, match="--center"):
        middle(*words.split())
