"""Replies that must not pass for "nothing there", and what a service asks of its clients."""

from email.utils import formatdate
from types import SimpleNamespace

import astropy.units as u
import pytest

from tests.archives.services import server_fixture, status, votable  # noqa: F401
from tests.archives.test_services import SOURCES, at20g, is_photometry, ned_cone
from wmf_photutils.archives import service
from wmf_photutils.archives.identify import ServiceWarning, identify
from wmf_photutils.errors import InputError

NVSS = "vizier:VIII/65/nvss"
CONE = votable(t=ned_cone(["PKS 1"], ["G"], ["Radio"], [9]))
STAR = votable(t=ned_cone(["star"], ["*"], ["IR"], [0]))


def noted(reply, note):
    return reply.replace(b"<TABLE ", note.encode() + b"<TABLE ", 1)


def counts(available, returned):
    return "".join(
        f'<PARAM name="RECORDS_{name}" datatype="int" value="{value}"/>'
        for name, value in [("AVAILABLE", available), ("RETURNED", returned)]
    )


FAULTS = {
    "another catalogue": ("at20g", votable(**{"I/239/hip_main": at20g(5)}), "holds I/239"),
    "a similar name": (NVSS, votable(**{"VIII/650/nvss": at20g(5)}), "holds VIII/650"),
    "another, empty": (NVSS, votable(**{"I/239/hip_main": at20g(0)}), "holds I/239"),
    "truncated": (
        NVSS,
        noted(votable(t=at20g(5)), '<INFO name="Warning" value="truncated result"/>'),
        "short",
    ),
    "fewer returned": ("ned", noted(STAR, counts(700, 1)), "1 of 700"),
    "fewer present": ("ned", noted(STAR, counts(3, 3)), "1 of 3"),
    "no data": ("ned", status("ERROR", "Timeout: no data from the database"), "Timeout"),
    "no data at VizieR": ("at20g", status("ERROR", "No data found"), "No data"),
    "NED's words at VizieR": ("at20g", status("ERROR", "No object found."), "No object"),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_false_nothing_is_a_failure_and_is_not_cached(server, tmp_path, fault):
    catalog, reply, reason = FAULTS[fault]
    server.answer = lambda query: reply
    with pytest.warns(ServiceWarning, match=reason):
        found = identify(SOURCES, catalog, retries=0)
    assert list(found.sources["status"]) == ["failed", "failed"]
    assert not list(tmp_path.glob("cache/*"))


@pytest.mark.parametrize("name", ["VIII/65/nvss", "viii/65", "NVSS"])
def test_the_catalogue_asked_for_is_accepted(server, name):
    server.answer = lambda query: votable(**{"VIII/65/nvss": at20g()})
    assert list(identify(SOURCES, f"vizier:{name}").sources["status"]) == ["known", "new"]


def test_failed_photometry_keeps_the_counterparts_and_does_not_stop_the_cones(server):
    server.answer = lambda query: 500 if is_photometry(query) else CONE
    sources = SOURCES[[0] * 5]
    sources["ra"] += [0, 0.01, 0.02, 0.03, 0.04]
    with pytest.warns(ServiceWarning, match="no photometry of PKS 1"):
        found = identify(sources, "ned", retries=0)
    assert found.sources["counterpart"].tolist() == ["PKS 1"] * 5
    assert set(found.sources["status"]) == {"known"}


def test_an_object_that_only_its_photometry_could_show_to_be_radio_is_left_open(server):
    cone = votable(t=ned_cone(["galaxy"], ["G"], ["IR"], [9]))
    server.answer = lambda query: 500 if is_photometry(query) else cone
    with pytest.warns(ServiceWarning):
        assert identify(SOURCES[:1], "ned", retries=0).sources["status"][0] == "failed"


@pytest.fixture
def pauses(monkeypatch):
    """Stop the clock, and list the pauses instead of making them."""
    taken = []
    clock = SimpleNamespace(time=lambda: 1e9, monotonic=lambda: sum(taken), sleep=taken.append)
    monkeypatch.setattr(service, "time", clock)
    return taken


@pytest.mark.parametrize("header", ["7", formatdate(1e9 + 7, usegmt=True)])
@pytest.mark.parametrize(("catalog", "reply"), [("at20g", votable(t=at20g())), ("ned", STAR)],
                         ids=["vizier", "ned"])  # fmt: skip
def test_retry_after_is_obeyed(server, pauses, header, catalog, reply):
    replies = iter([(429, {"Retry-After": header}), reply])
    server.answer = lambda query: next(replies)
    assert not identify(SOURCES[:1], catalog).failures
    assert pauses == [0, 7]


def test_a_long_retry_after_ends_all_queries_to_that_service(server, pauses):
    server.answer = lambda query: (503, {"Retry-After": "3600"})
    with pytest.warns(ServiceWarning, match="pause of 3600 s"):
        identify(SOURCES, ["at20g", "wmap"])
    assert (len(server.queries), sum(pauses)) == (1, 0)


@pytest.mark.parametrize("reply", [400, 404, status("ERROR", "Please provide a valid radius")])
@pytest.mark.parametrize("catalog", ["at20g", "ned"])
def test_a_permanent_error_is_not_retried(server, catalog, reply):
    server.answer = lambda query: reply
    with pytest.warns(ServiceWarning):
        identify(SOURCES[:1], catalog, retries=3)
    assert len(server.queries) == 1


def test_neds_largest_radius(server):
    server.answer = lambda query: STAR
    with pytest.raises(InputError, match=r"60 arcmin; lower radius="):
        identify(SOURCES, ["at20g", "ned"], radius=61 * u.arcmin)
    assert not server.queries
    assert not identify(SOURCES, "ned", radius=1 * u.deg).failures
