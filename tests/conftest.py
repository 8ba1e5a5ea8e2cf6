import gc
import os
from pathlib import Path

import pytest
from hypothesis import settings
from threadpoolctl import threadpool_limits

from wmf_photutils import HealpixStack

# The tests run side by side, and the matrices are small.
threadpool_limits(1)

# Each pass of the garbage collector walks objects of the libraries, which never become garbage.
gc.set_threshold(20_000)

settings.register_profile("quick", derandomize=True, deadline=None, max_examples=50, database=None)
settings.load_profile("quick")

# CONTRIBUTING.md says what this folder holds.
DATA = Path(os.environ.get("WMF_TEST_DATA") or Path(__file__).resolve().parents[2] / "shared/data")


def unavailable(reason):
    """Skip on a user's machine; in CI nothing may go untested."""
    if os.environ.get("CI") == "true":
        pytest.fail(f"{reason}, and CI=true requires it")
    pytest.skip(reason)


@pytest.fixture(scope="session")
def shared_data():
    if not DATA.is_dir():
        unavailable("WMF_TEST_DATA does not name a folder of real maps and catalogues")
    return DATA.resolve()


@pytest.fixture(scope="session")
def wmap_paths(shared_data):
    return sorted((shared_data / "wmap9_1deg_nside128").glob("*.fits"))


@pytest.fixture(scope="session")
def wmap_sky(wmap_paths):
    return HealpixStack.read(wmap_paths, instrument="wmap-1deg")


@pytest.fixture
def blank_pictures(monkeypatch):
    """Draw and save blank pictures, which spares a test about a second for each."""
    from matplotlib.figure import Figure

    for name in ("survey_figure", "field_figure"):
        monkeypatch.setattr(f"wmf_photutils.output.results.{name}", lambda *_: Figure())
    save = Figure.savefig
    monkeypatch.setattr(Figure, "savefig", lambda _, path, **__: save(Figure((1, 1)), path))


@pytest.fixture(params=["ecsv", "fits", "vot", "csv"])
def output_format(request):
    """A command's table format. Its pictures are the same for all, and are drawn for the first."""
    if request.param != "ecsv":
        request.getfixturevalue("blank_pictures")
    return request.param


@pytest.fixture
def report(request):
    """Record a measured figure, for the summary at the end of the run."""
    return lambda text: request.node.user_properties.append(("figure", text))


def pytest_collection_finish():
    """Keep what has been imported and collected out of the garbage collector's passes."""
    gc.freeze()


def pytest_itemcollected(item):
    if {"ds9", "aladin"} & set(getattr(item, "fixturenames", ())):
        item.add_marker("viewer")


def pytest_terminal_summary(terminalreporter):
    stats = terminalreporter.stats
    results = [one for outcome in ("passed", "failed") for one in stats.get(outcome, [])]
    figures = sorted(
        (result.nodeid, text)
        for result in results
        for name, text in getattr(result, "user_properties", [])
        if name == "figure"
    )
    if figures:
        terminalreporter.section("measured figures")
        for _, text in figures:
            terminalreporter.line(text)
