from pathlib import Path

import astropy.units as u
import astroquery
import numpy as np
import pytest
from astropy.table import MaskedColumn, Table
from numpy.testing import assert_allclose

from tests.archives.services import HTML, STALL, server_fixture, status, votable  # noqa: F401
from wmf_photutils.archives.identify import ServiceWarning, identify
from wmf_photutils.archives.ned import radio_points
from wmf_photutils.errors import InputError

RECORDED = Path(astroquery.__file__).parent
SOURCES = Table({"ra": [59.0, 200.0], "dec": [-30.0, 40.0]})
ORION = Table({"ra": [83.822], "dec": [-5.391]})
LOCAL = Table({"name": ["local"], "ra": [59.0], "dec": [-30.01]})


def is_photometry(query):
    return "photometry" in query.lower()


def at20g(n=60):
    return Table(
        {
            "AT20G": [f"J{i}" for i in range(n)],
            "RAJ2000": np.arange(n) % 360 * u.deg,
            "DEJ2000": (-30.05 + np.arange(n) // 360) * u.deg,
            "S20": np.full(n, 400) * u.mJy,
            "e_S20": np.full(n, 20) * u.mJy,
        }
    )


def ned_cone(names, kinds, regions, counts):
    n = len(names)
    columns = {"Object Name": names, "RA": [59.0] * n, "Dec": -30 + np.arange(1, n + 1) / 60}
    return Table({**columns, "Phys Type": kinds, "EM Region": regions, "Photometry": counts})


def test_a_preset_is_fetched_whole_and_once_for_all_fields(server):
    server.answer = lambda query: votable(t=at20g(60 if "-out.max=unlimited" in query else 50))
    found = identify(SOURCES, "AT20G")
    assert found.sources["counterpart"].tolist() == ["J59", None]
    assert list(found.sources["status"]) == ["known", "new"]
    assert_allclose(found.photometry["flux_err"].value, [0.02])
    identify(ORION, "at20g")
    assert len(server.queries) == 1
    assert "-source=J/MNRAS/402/2403/at20gcat" in server.queries[0]
    identify(ORION, "at20g", cache=False)
    assert len(server.queries) == 2


def test_wmaps_two_tables_are_told_apart_and_read_by_ucd(server):
    five_band, cmb_free = at20g(471), at20g(417)
    five_band.rename_columns(five_band.colnames, ["x", "y", "z", "FK", "e_FK"])
    five_band["FKa"] = five_band["FK"] / 2
    five_band["FKa"].unit = u.mJy
    for name, ucd in zip("xyz", ["meta.id", "pos.eq.ra", "pos.eq.dec"], strict=True):
        five_band[name].meta["ucd"] = f"{ucd};meta.main"
    cmb_free["DEJ2000"] += 5
    server.answer = lambda query: votable(a=cmb_free, b=five_band, notes=Table({"n": [1]}))
    found = identify(SOURCES, ["wmap-cmbfree", "wmap"])
    assert found.sources["found_in"].tolist() == ["wmap", None]
    assert_allclose(found.photometry["frequency"].value, [22.8, 33])
    assert len(server.queries) == 1
    assert identify(SOURCES, "newps").sources["counterpart"][0] == "J59"

    server.answer = lambda query: votable(a=cmb_free)
    with pytest.warns(ServiceWarning, match="471 rows; name one as vizier:"):
        identify(SOURCES, "wmap", cache=False)


def test_another_vizier_table_gets_one_query_for_all_sources(server):
    server.answer = lambda query: votable(t=at20g()[[59, 59, 58]])
    found = identify(SOURCES, "vizier:VIII/65/nvss")
    assert list(found.candidates["name"]) == ["J59"]
    (query,) = server.queries
    assert all(part in query for part in ("VIII/65/nvss", "59.0000", "200.0000", "unlimited"))


def test_a_table_name_cannot_add_commands_to_a_query(server):
    with pytest.raises(InputError, match="not a VizieR table"):
        identify(SOURCES, "vizier:VIII/65\n-out.max=1")
    identify(SOURCES[:0], ["ned", "at20g"])
    assert not server.queries


@pytest.mark.parametrize(
    ("catalog", "reply"),
    [
        ("vizier:VIII/65/nvss", votable()),
        ("ned", votable(t=ned_cone(["a"], ["G"], ["IR"], [0])[:0])),
        ("ned", status("ERROR", "No object found.")),
    ],
    ids=["vizier", "ned empty", "ned error"],
)
def test_no_match_is_not_a_failure(server, catalog, reply):
    server.answer = lambda query: reply
    found = identify(SOURCES, catalog)
    assert list(found.sources["status"]) == ["new", "new"]
    assert not found.failures


FAILURES = {
    "web page": HTML,
    "cut off": votable(t=at20g())[:-200],
    "503": 503,
    "no reply in 0.1 s": STALL,
    "cut its reply short": status("OVERFLOW"),
    "not currently reachable": (RECORDED / "vizier/tests/data/no_server_error.xml").read_bytes(),
    "valid search radius": (RECORDED / "ipac/ned/tests/data/error.xml").read_bytes(),
    "cannot be used": votable(t=Table({"unexpected": [1]})),
}


@pytest.mark.parametrize("catalog", ["at20g", "vizier:VIII/65/nvss", "ned"])
@pytest.mark.parametrize("reason", FAILURES)
def test_a_failure_is_reported_and_other_results_are_kept(server, catalog, reason):
    server.answer = lambda query: FAILURES[reason]
    timeout = 0.1 if FAILURES[reason] is STALL else 30
    with pytest.warns(ServiceWarning, match=reason):
        found = identify(SOURCES, [catalog, LOCAL], timeout=timeout, retries=0)
    assert list(found.sources["status"]) == ["known", "failed"]
    assert found.sources["counterpart"].tolist() == ["local", None]
    assert list(found.sources["failed_in"]) == [catalog] * 2
    assert list(found.failures) == [catalog]


def test_a_failure_never_passes_for_new_or_for_no_counterpart(server):
    server.answer = lambda query: votable()  # a whole catalogue cannot be empty
    with pytest.warns(ServiceWarning):
        assert set(identify(SOURCES, LOCAL, new_against="wmap").sources["status"]) == {"failed"}
    with pytest.warns(ServiceWarning):
        found = identify(SOURCES, ["at20g", LOCAL], new_against=ORION)
    assert list(found.sources["status"]) == ["new", "failed"]


def test_errors_are_retried_and_never_cached(server, tmp_path):
    replies = iter([HTML, 503, HTML, HTML, votable(t=at20g()), votable(t=at20g())])
    server.answer = lambda query: next(replies)
    with pytest.warns(ServiceWarning):
        identify(SOURCES, "at20g")
    assert len(server.queries) == 3
    assert identify(SOURCES, "at20g").sources["status"][0] == "known"
    (stored,) = (tmp_path / "cache").iterdir()
    stored.write_bytes(b"damaged")
    assert identify(SOURCES, "at20g").sources["status"][0] == "known"
    assert len(server.queries) == 6


def test_a_dead_ned_is_given_up_and_its_earlier_answers_are_kept(server):
    cone = votable(t=ned_cone(["PKS 1"], ["G"], ["Radio"], [0]))
    server.answer = lambda query: cone if len(server.queries) == 1 else 500
    with pytest.warns(ServiceWarning, match="19 of 20"):
        found = identify(Table({"ra": 59.0 + np.arange(20), "dec": [-30.0] * 20}), "ned", retries=1)
    assert list(found.sources["status"]) == ["known"] + ["failed"] * 19
    assert len(server.queries) == 1 + 3 * 2


def test_ned_ranks_radio_sources_by_their_photometry(server):
    cone = ned_cone(
        ["star", "SUMSS 1", "PKS 1+2"], ["*", "", "G"], ["IR", "Radio", "Radio,Vis"], [30, 1, 9]
    )

    def photometry(hertz, flux, limit):
        columns = {"Frequency (Hz)": hertz, "Frequency": [1.0] * len(hertz)}
        for name, values in {"Flux Density (Jy)": flux, "FD Upper Limit (Jy)": limit}.items():
            columns[name] = MaskedColumn(values, mask=np.equal(values, 0), dtype=float)
        return Table(columns)

    tables = {
        "star": photometry([1e14], [9], [0]),
        "SUMSS 1": photometry([843e6], [1], [0]),
        "PKS 1+2": photometry([5e9, 20e9, 90e9, 1e14], [0.7, 0.5, 0, 1], [0, 0, 0.3, 0]),
    }
    server.answer = lambda q: votable(t=next((t for n, t in tables.items() if n in q), cone))
    found = identify(SOURCES[:1], "ned")
    assert list(found.candidates["name"]) == ["PKS 1+2", "SUMSS 1"]
    assert_allclose(found.photometry["frequency"].value, [5, 20, 90])
    assert_allclose(found.photometry["flux"].value, [0.7, 0.5, 0.3])
    assert list(found.photometry["is_limit"]) == [False, False, True]


def replay(server, folder):
    cone, photometry = (folder / f"query_{kind}.xml" for kind in ("near_position", "photometry"))
    # astroquery's sample asked for only 10 of the object's 632 rows.
    whole = photometry.read_bytes().replace(b'value="632"', b'value="10"')
    server.answer = lambda query: whole if is_photometry(query) else cone.read_bytes()
    found = identify(ORION, "ned", radius=2 * u.arcmin)
    assert found.sources["status"][0] == "known"
    assert 2 <= len(server.queries) <= 6
    return found


def test_neds_recorded_replies_in_the_installed_layout(server):
    folder = RECORDED / "ipac/ned/tests/data"
    found = replay(server, folder)
    radio = (folder / "query_near_position.xml").read_text().count("Radio")
    assert radio <= len(found.candidates) <= radio + 1


def test_neds_recorded_replies_in_the_older_layout(server, shared_data):
    points = replay(server, shared_data / "ned_legacy").photometry
    lowest = points[np.argmin(points["frequency"])]  # of 3C 273
    assert lowest["frequency"].to_value(u.MHz) == pytest.approx(16.7)
    assert (lowest["flux"], lowest["flux_err"]) == (580 * u.Jy, 215 * u.Jy)
    assert len(points) > 100
    assert points["frequency"].max() <= 1 * u.THz


def test_the_older_layout_keeps_limits_and_drops_lines():
    table = Table(
        {
            "Frequency": [1e9, 2e9, 3e9, 4e9, 5e9],
            "NED Photometry Measurement": [1.0, np.nan, 1.0, 1.0, 1.0],
            "NED Uncertainty": ["+/-1.0E-01", "<2.0E-01 ", "", "", ">1.0E+00"],
            "NED Units": ["Jy", "Jy", "Jy-Hz", "Jy", "Jy"],
            "Frequency Mode": ["Broad-band"] * 3 + ["Line measurement", "Broad-band"],
        }
    )
    assert_allclose(radio_points(table), [(1, 1, 0.1, False), (2, 0.2, np.nan, True)])
