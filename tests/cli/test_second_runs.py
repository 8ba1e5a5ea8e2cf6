"""A second run into a folder leaves nothing of the first, and messages name flags that exist."""

import ast
import re
from dataclasses import replace
from pathlib import Path

import astropy.units as u
import numpy as np
import pytest
from astropy.table import Table
from matplotlib.figure import Figure

import wmf_photutils as wmf
from tests.polarised_skies import WHERE, write_cube
from tests.skies import gaussian_wmap
from tests.test_interface import interface
from wmf_photutils.cli.main import main
from wmf_photutils.output.map_files import write_bands
from wmf_photutils.output.result_record import PAPER_FIELDS, replacing
from wmf_photutils.output.viewer_files import find_results


@pytest.fixture(autouse=True)
def _inputs(tmp_path, monkeypatch, blank_pictures):
    """Two sets of maps, a and b, in other bands and each with its list."""
    monkeypatch.chdir(tmp_path)
    for seed, (name, bands) in enumerate({"a": slice(0, 2), "b": slice(2, 4)}.items()):
        field = wmf.simulate_field(
            gaussian_wmap(1 * u.deg), seed=seed, shape=64, pixel_scale=20 * u.arcmin
        )
        where = field.wcs.pixel_to_world([20 + seed, 44], [20, 40]).icrs
        field = wmf.inject_sources(field, where, 30 * u.Jy)
        field = replace(field, data=field.data[bands], bands=field.bands[bands], variance=None)
        write_bands(field, tmp_path, name)
        Table({"ra": where.ra, "dec": where.dec, "S_5GHz": [1, 2] * u.Jy}).write(f"{name}.ecsv")


def run(line):
    words = [sorted(map(str, Path().glob(w))) if "*" in w else [w] for w in line.split()]
    return main([word for group in words for word in group])


def files(folder):
    return {str(p.relative_to(folder)): p for p in Path(folder).rglob("*") if p.is_file()}


# Each command's first run and its second.
RUNS = [
    ("detect a_* --tile-size 11 --format fits --format crtf", "demo"),
    ("detect a_* --format vot", "detect b_* --format csv --format ecsv"),
    ("counts out/sources.ecsv --format fits --format csv", "counts out/sources.ecsv"),
    ("measure a_* --positions a.ecsv --format csv --format vot", "measure b_* --positions b.ecsv"),
    ("measure iqu.fits --positions iqu.ecsv --polarisation", "measure a_* --positions a.ecsv"),
    (
        "light-curves --epoch a_K.fits --epoch later_K.fits --positions a.ecsv --format fits",
        "light-curves later_K.fits a_K.fits --positions b.ecsv --format csv --format vot",
    ),
    ("clean a_* --sources a.ecsv", "clean b_* --sources b.ecsv"),
    ("identify a.ecsv --catalog a.ecsv", "identify b.ecsv --catalog b.ecsv --format csv"),
    ("completeness a_* --fluxes 9 --sources 2", "completeness b_* --fluxes 8 --n-sources 2"),
    ("reproduce --experiment-only --trials 10", "reproduce --experiment-only --trials 11"),
]


def test_every_command_twice_into_one_folder():
    Path("out").mkdir()
    write_cube("iqu.fits")
    Table({"ra": WHERE.ra, "dec": WHERE.dec}).write("iqu.ecsv")
    earlier = wmf.read_maps("a_K.fits")
    noise = np.random.default_rng(0).normal(0, 1e-5, earlier.data.shape)
    replace(earlier, data=earlier.data + noise).write("later_K.fits")
    for name in ("notes.txt", "sources.txt"):
        Path("out", name).write_text("mine")
    with replacing("out", PAPER_FIELDS, overwrite=False) as folder:
        Figure().savefig(folder / PAPER_FIELDS.manifest)
        (folder / "field_summary.ecsv").write_text("as a full run of wmf reproduce leaves it")
    for first, second in RUNS:
        before = files("out").keys()
        assert run(f"{first} --output out --overwrite") == 0
        # A second name keeps each file's inode from being used again.
        written = [path for name, path in files("out").items() if name not in before]
        for path in written:
            Path(f"kept {path.stat().st_ino}").hardlink_to(path)
        assert run(f"{second} --output out --overwrite") == 0
        assert written
        assert [name for name, path in files("out").items() if path.stat().st_nlink > 1] == []
    stale = {"field_summary.ecsv", PAPER_FIELDS.manifest, "polarisation.reg", "gains.fits"}
    assert not stale & files("out").keys()
    assert Path("out/notes.txt").read_text() == Path("out/sources.txt").read_text() == "mine"
    assert {"sources.csv", "counts.ecsv", "fluxes.ecsv", "cleaned_Q.fits"} <= files("out").keys()


def test_another_format_does_not_get_round_overwrite(capsys):
    assert run("measure a_* --positions a.ecsv --output out --format csv --format vot") == 0
    assert run("measure b_* --positions b.ecsv --output out") == 1
    assert "fluxes.csv exists" in capsys.readouterr().err
    for name in ("csv", "vot"):
        Path(f"out/fluxes.{name}").unlink()
    assert run("measure b_* --positions b.ecsv --output out") == 0


@pytest.mark.filterwarnings("always")
def test_a_file_that_no_list_names_is_mentioned_and_kept(capsys):
    wmf.write_sources(Table({"a": [1]}), "out/fluxes.fits")
    assert run("measure a_* --positions a.ecsv --output out --overwrite") == 0
    assert "fluxes.fits in out may be from an earlier run" in capsys.readouterr().err
    assert Path("out/fluxes.fits").exists()


@pytest.mark.filterwarnings("always")
def test_what_was_made_from_a_replaced_result_is_mentioned(capsys):
    assert run("detect a_* --output out") == 0
    assert run("clean a_* --sources out/sources.ecsv --output out") == 0
    assert run("identify out/sources.ecsv --catalog a.ecsv --output elsewhere") == 0
    assert "Flux columns of a: S_5GHz" in capsys.readouterr().out
    assert run("detect b_* --output out --overwrite") == 0
    assert re.search("wmf clean .*cleaned_K.fits.* earlier sources.ecsv", capsys.readouterr().err)
    with pytest.warns(UserWarning, match="sources.ecsv has changed since"):
        find_results("elsewhere", None)


# Only Python can give these arguments, so no command reaches a message about them.
PYTHON_ONLY = {"counts", "frequency_range", "pixel_scale", "shape", "wcs"}


def named_flags(tree):
    """Yield the flags in a module's texts, and those that its calls of `option` spell."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Constant) and isinstance(node.value, str):
            yield from re.findall(r"(?<![\w-])--[a-z][a-z\d-]*", node.value)
        elif isinstance(node, ast.Call) and getattr(node.func, "id", "").startswith("option"):
            name = getattr(node.args[0], "value", None)
            spelt_out = node.func.id == "option" and len(node.args + node.keywords) > 1
            if isinstance(name, str) and not spelt_out and name not in PYTHON_ONLY:
                yield "--" + name.replace("_", "-")


def test_every_flag_that_a_message_names_exists():
    flags = {line.split()[2] for line in interface() if line.startswith("wmf ")} | {"--version"}
    named = {
        (path.name, flag)
        for path in Path(wmf.__file__).parent.rglob("*.py")
        for flag in named_flags(ast.parse(path.read_text()))
    }
    assert ("atomic.py", "--overwrite") in named
    assert [(name, flag) for name, flag in named if flag not in flags] == []
