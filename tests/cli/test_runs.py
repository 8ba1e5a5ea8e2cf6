"""What a run leaves in its folder, and what it tells the console."""

import errno
import io
import os
import sys
import warnings
from dataclasses import replace

import astropy.units as u
import healpy
import numpy as np
import pytest
from astropy.io import fits
from astropy.utils.exceptions import AstropyUserWarning
from matplotlib.figure import Figure

import wmf_photutils as wmf
from tests.catalog.lists import drawn_list
from tests.skies import gaussian_wmap
from tests.survey.runs import python
from wmf_photutils import memory
from wmf_photutils.cli.commands import demo
from wmf_photutils.cli.main import build_parser, main
from wmf_photutils.cli.search_options import single_field
from wmf_photutils.output import results
from wmf_photutils.output.map_files import write_map

pytestmark = pytest.mark.usefixtures("blank_pictures")

FORMATS = ["fits", "vot", "csv", "crtf"]


@pytest.fixture(scope="module")
def detection():
    field = wmf.simulate_field(seed=0, shape=64, pixel_scale=10 * u.arcmin)
    return wmf.WMFStarFinder(2.5).detect(field)


def sources_in(folder):
    return sorted(path.suffix for path in folder.glob("sources.*"))


def test_overwriting_removes_the_earlier_result_and_nothing_else(detection, tmp_path):
    wmf.write_results(detection, tmp_path, formats=FORMATS[:3])
    wmf.write_regions(detection.sources, tmp_path / "sources.crtf")
    (tmp_path / "sources.csv").write_text("my edits")
    with pytest.warns(AstropyUserWarning, match="sources.csv is from the earlier result"):
        wmf.write_results(detection, tmp_path, overwrite=True)
    assert sources_in(tmp_path) == [".crtf", ".csv", ".ecsv", ".reg"]


@pytest.mark.parametrize("counted", ["result", "elsewhere"])
def test_counts_go_with_the_result_that_they_count(detection, tmp_path, counted):
    folder = tmp_path / "result"
    wmf.write_sources(drawn_list(0, above_1jy=5), tmp_path / counted / "sources.ecsv")
    assert main(["counts", str(tmp_path / counted), "--output", str(folder)]) == 0
    wmf.write_results(detection, folder, overwrite=True)
    assert len(list(folder.glob("counts.*"))) == (0 if counted == "result" else 2)


@pytest.mark.parametrize("ours", [True, False])
def test_the_files_of_release_0_1_are_known_by_their_content(detection, tmp_path, ours):
    wmf.write_results(detection, tmp_path, formats=FORMATS)
    write_map(detection.snr.data, detection.maps, u.Jy, tmp_path / "flux_limit.fits")
    Figure((1, 1)).savefig(tmp_path / "overview.png")
    optional = [tmp_path / "flux_limit.fits", *(tmp_path / f"sources.{end}" for end in FORMATS)]
    for path in () if ours else optional:
        path.write_text("id,ra,dec\n")
    wmf.write_results(detection, tmp_path, overwrite=True)
    assert [path.exists() for path in optional] == [not ours] * 5


@pytest.mark.parametrize("failing", ["write_map", "write_sources"])
def test_a_full_disk_names_the_file(detection, tmp_path, monkeypatch, failing):
    def filling(*arguments, **options):
        write(*arguments, **options)
        (path,) = (one for one in arguments if isinstance(one, os.PathLike))
        os.utime(path, (2e9, 2e9))
        names.append(path.name)
        raise OSError(errno.ENOSPC, "No space left on device")

    names, write = [], getattr(results, failing)
    monkeypatch.setattr(results, failing, filling)
    with pytest.raises(OSError, match="make room") as caught:
        wmf.write_results(detection, tmp_path)
    assert str(tmp_path / names[0]) in str(caught.value)
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize("nested", [False, True])
def test_a_partial_sky_is_written_as_one(tmp_path, nested):
    values = np.arange(12 * 64**2, dtype=np.float32)
    seen = healpy.query_disc(64, (1, 0, 0), 0.2, nest=nested)
    sky = wmf.HealpixStack(values[None], gaussian_wmap().bands[:1], nested=nested)
    write_map(values, sky, u.K, tmp_path / "whole.fits")
    sky = replace(sky, data=np.where(np.isin(values, seen), sky.data, np.nan))
    write_map(sky.data[0], sky, u.K, tmp_path / "part.fits")
    assert (tmp_path / "part.fits").stat().st_size < (tmp_path / "whole.fits").stat().st_size / 10
    read = healpy.read_map(tmp_path / "part.fits", nest=nested)
    np.testing.assert_array_equal(read, np.nan_to_num(sky.data[0], nan=healpy.UNSEEN))
    again = wmf.read_maps(tmp_path / "part.fits", frequencies=30 * u.GHz, fwhm=2 * u.deg)
    np.testing.assert_array_equal(again.data, sky.data)
    with fits.open(tmp_path / "part.fits") as file:
        file.verify("exception")


def run_instead(monkeypatch, tmp_path, function):
    monkeypatch.setattr(demo, "run", lambda args: function() and None)
    return main(["demo", "--output", str(tmp_path / "new" / "folder")])


def test_a_console_that_lacks_a_character_gets_an_escape(monkeypatch, tmp_path):
    monkeypatch.setattr(sys, "stdout", console := io.TextIOWrapper(io.BytesIO(), "cp1252"))
    assert run_instead(monkeypatch, tmp_path, lambda: print("α Pic, 5°")) == 0
    assert console.buffer.getvalue().strip() == b"\\u03b1 Pic, 5\xb0"


def test_running_out_of_memory_is_one_line_and_leaves_no_folder(monkeypatch, tmp_path, capsys):
    assert run_instead(monkeypatch, tmp_path, lambda: np.empty(2**57)) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert line.startswith("wmf: error: memory ran out")
    assert list(tmp_path.iterdir()) == []


@pytest.mark.filterwarnings("always")
def test_each_warning_is_one_plain_line(monkeypatch, tmp_path, capsys):
    def warn():
        for text in ("zeros are\n  holes", "zeros are\n  holes", "other"):
            warnings.warn(text, AstropyUserWarning, stacklevel=1)

    assert run_instead(monkeypatch, tmp_path, warn) == 0
    assert capsys.readouterr().err == "wmf: warning: zeros are holes\nwmf: warning: other\n"


PRINTS_THEN_WARNS = """
import sys, warnings
from wmf_photutils.cli import main, commands
from wmf_photutils.cli.commands import info

def run(args):
    import astroquery
    from astropy.utils.exceptions import AstropyUserWarning
    print("row " * 10_000, flush=True)
    print("the last")
    warnings.warn("got to the end", AstropyUserWarning)

info.run = run
sys.exit(main.main(["info", "map.fits"]))
"""


def test_a_closed_pipe_stops_nothing():
    reader, writer = os.pipe()
    os.close(reader)
    with python("-c", PRINTS_THEN_WARNS, stdout=writer) as process:
        os.close(writer)
        assert process.communicate()[1] == "wmf: warning: got to the end\n"
        assert process.returncode == 0


def test_a_field_whose_bands_fit_in_memory_but_whose_search_does_not(monkeypatch):
    monkeypatch.setattr(memory, "memory_room", lambda: 3.2e9)
    sky = wmf.HealpixStack(np.zeros((5, 12)), wmf.Instrument.load("wmap-1deg").bands)
    args = build_parser().parse_args(["detect", "map", "--center", "0", "0", "--pixels", "8192"])
    with pytest.raises(wmf.InputError, match=r"8192 x 8192 pixels needs about 4\.8 GB.*--pixels"):
        single_field(args, sky)
