import subprocess
import sys

import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits
from astropy.table import QTable
from astropy.wcs import WCS
from matplotlib.image import imread
from regions import Regions

import wmf_photutils as wmf
from tests.skies import gaussian_wmap, with_sources
from wmf_photutils.cli.main import main
from wmf_photutils.output import results
from wmf_photutils.output.map_files import write_bands

RESIDUALS = [f"residual_{name}.fits" for name in ("K", "Ka", "Q", "V", "W")]
OUTPUTS = ["noise.fits", "overview.png", *RESIDUALS, "snr.fits", "sources.ecsv", "sources.reg"]


@pytest.fixture(scope="module")
def maps(tmp_path_factory):
    folder = tmp_path_factory.mktemp("flat")
    field = wmf.simulate_field(
        gaussian_wmap(), seed=0, shape=128, pixel_scale=8 * u.arcmin, smooth_to=1 * u.deg
    )
    write_bands(with_sources(field, field.wcs.pixel_to_world([60], [70]), 5.0), folder, "map")
    return sorted(folder.iterdir())


def wmf_command(*arguments):
    return main([str(argument) for argument in arguments])


def names(folder):
    return sorted(path.name for path in folder.iterdir())


def test_help_loads_no_heavy_library():
    code = "import sys, wmf_photutils.cli.main as m; m.build_parser(); print(*sys.modules)"
    assert not {"numpy", "astropy"} & set(
        subprocess.check_output([sys.executable, "-c", code], text=True).split()
    )


def test_demo(tmp_path, capsys):
    assert wmf_command("demo", "--output", tmp_path) == 0
    assert names(tmp_path) == OUTPUTS
    found = len(QTable.read(tmp_path / "sources.ecsv"))
    assert found >= 12
    assert f"Found {found} of the 16 sources put in, and 0 that were not" in capsys.readouterr().out


def test_a_real_field(wmap_paths, tmp_path):
    options = [
        "--instrument",
        "wmap-1deg",
        "--center",
        258.18,
        -46.33,
        "--size",
        20,
        "--pixels",
        256,
    ]
    assert (
        wmf_command("detect", *wmap_paths, *options, "--min-latitude", 38, "--output", tmp_path)
        == 0
    )
    assert names(tmp_path) == OUTPUTS
    sources = QTable.read(tmp_path / "sources.ecsv")
    assert len(Regions.read(str(tmp_path / "sources.reg"))) == len(sources) > 5
    assert sources["flux_Ka"].unit == u.Jy
    assert np.all(sources["flux_deboosted"] < sources["flux"])
    assert sources["reliability"].min() > 0.9
    snr, header = fits.getdata(tmp_path / "snr.fits", header=True)
    peak = WCS(header).pixel_to_world(*np.unravel_index(np.nanargmax(snr), snr.shape)[::-1])
    assert abs(peak.l - sources["glon"][0]) < 10 * u.arcmin
    assert imread(tmp_path / "overview.png").std() > 0.1


def test_no_sources_give_a_valid_empty_table(maps, tmp_path):
    assert (
        wmf_command("detect", *maps, "--threshold", 500, "--format", "vot", "--output", tmp_path)
        == 0
    )
    for name in ("sources.ecsv", "sources.vot"):
        table = wmf.read_sources(tmp_path / name)
        assert (len(table), "flux_K" in table.colnames) == (0, True)
    assert len(Regions.read(str(tmp_path / "sources.reg"))) == 0


@pytest.mark.parametrize(
    "options",
    [
        "--center 260 -50 --size 10 --clipped-sigma 5 --photometry beam",
        "--tile-size 9 --filter mmf --spectral-index -1 0 1",
        "--common-beam --suppress dust --reference-frequency 30",
    ],
)
def test_flat_maps_with_options(maps, tmp_path, options):
    assert wmf_command("detect", *maps, *options.split(), "--output", tmp_path) == 0
    assert QTable.read(tmp_path / "sources.ecsv")["flux"][0].value == pytest.approx(5, abs=0.4)


@pytest.mark.parametrize(
    ("count", "options", "message"),
    [
        (1, "", "one band"),
        (5, "missing.fits", "no such file"),
        (5, "--threshold 4 --fdr 0.1", "one threshold"),
        (5, "--frequencies 23e9,33e9,41e9,61e9,94e9", "in Hz or MHz"),
        (5, "--reference-frequency 23000", "in Hz or MHz"),
        (5, "--size 5", "--center"),
        (5, "--center 10 10", "off the map"),
        (5, "--center 10 100", "-90 to 90"),
        (5, "--center 260 -50 --tile-size 9", "no tiles"),
        (5, "--min-latitude 80", "all holes"),
    ],
)
def test_an_error_is_one_line_and_leaves_nothing(maps, tmp_path, capsys, count, options, message):
    assert wmf_command("detect", *maps[:count], *options.split(), "--output", tmp_path) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert names(tmp_path) == []


@pytest.mark.usefixtures("blank_pictures")
def test_outputs_are_all_or_nothing(maps, tmp_path, capsys, monkeypatch):
    (tmp_path / "snr.fits").write_text("mine")
    assert wmf_command("detect", *maps, "--output", tmp_path) == 1
    assert "--overwrite" in capsys.readouterr().err

    def fail(*arguments, **options):
        raise OSError("No space left on device")

    monkeypatch.setattr(results, "write_map", fail)
    assert wmf_command("detect", *maps, "--output", tmp_path, "--overwrite") == 1
    assert names(tmp_path) == ["snr.fits"]
    assert (tmp_path / "snr.fits").read_text() == "mine"


def test_measure_then_clean(maps, tmp_path):
    position = wmf.read_maps(maps).wcs.pixel_to_world(60, 70)
    (tmp_path / "in.csv").write_text(
        f"Name,GLON,GLAT\n=1+1,{position.l.deg},{position.b.deg}\nfar,0,0\n"
    )
    assert (
        wmf_command("measure", *maps, "--positions", tmp_path / "in.csv", "--output", tmp_path) == 0
    )
    table = wmf.read_sources(tmp_path / "fluxes.ecsv")
    assert float(table["flux_K"][0].value) == pytest.approx(5, abs=0.4)
    assert table["flux_K"].mask[1]
    assert (
        wmf_command("clean", *maps, "--sources", tmp_path / "fluxes.ecsv", "--output", tmp_path)
        == 0
    )
    assert len(wmf.WMFStarFinder().detect(wmf.read_maps(tmp_path.glob("cleaned_*"))).sources) == 0
    assert fits.getdata(tmp_path / "source_mask.fits")[[70, 0], [60, 0]].tolist() == [0, 1]


def test_completeness(maps, tmp_path):
    assert (
        wmf_command(
            "completeness", *maps, "--fluxes", 0.05, 3, "--sources", 5, "--output", tmp_path
        )
        == 0
    )
    assert list(QTable.read(tmp_path / "completeness.ecsv")["completeness"]) == [0, 1]
    assert "completeness.png" in names(tmp_path)


def test_reproduce(wmap_paths, shared_data, tmp_path):
    catalogs = shared_data / "catalogs"
    options = [
        "--wmap-catalog",
        catalogs / "wmap_ptsrc_catalog_p4_7yr_v4.txt",
        "--catalog",
        catalogs / "AT20G.fits",
    ]
    assert (
        wmf_command("reproduce", *wmap_paths, *options, "--trials", 20, "--output", tmp_path) == 0
    )
    found, paper = (
        wmf.read_sources(tmp_path / "counterparts.ecsv"),
        QTable.read(catalogs / "paper_new_sources.csv"),
    )
    assert list(found["counterpart"]) == list(paper["at20g"])
    assert set(found["status"]) == {"new"}
    assert {"roc.png", "wrong_index.png", "field3.png", "histograms.png", "spectra.png"} <= set(
        names(tmp_path)
    )


def test_reproduce_keeps_the_experiment_when_the_download_fails(tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("WMF_MIRROR", (tmp_path / "empty").as_uri())
    monkeypatch.setenv("WMF_CACHE", str(tmp_path / "cache"))
    assert wmf_command("reproduce", "--trials", 10, "--output", tmp_path / "paper") == 1
    assert "wmap_band_smth" in capsys.readouterr().err
    assert "roc.png" in names(tmp_path / "paper")


@pytest.mark.usefixtures("blank_pictures")
def test_a_centre_in_another_frame_and_a_pixel_window(maps, tmp_path):
    assert wmf_command("detect", *maps, "--output", tmp_path / "plain") == 0
    (plain,) = QTable.read(tmp_path / "plain" / "sources.ecsv")
    center = ["--center", plain["ra"].value, plain["dec"].value, "--center-frame", "equatorial"]
    options = [*center, "--size", 12, "--pixel-window", "--output", tmp_path / "moved"]
    assert wmf_command("detect", *maps, *options) == 0
    moved = QTable.read(tmp_path / "moved" / "sources.ecsv")
    assert moved["x_centroid"][0] == pytest.approx(44.5, abs=1)
    # A square pixel adds a twelfth of its area to the beam's variance.
    assert moved.meta["bands"][0]["fwhm_arcmin"] == pytest.approx(np.hypot(60, 8 * 0.68), abs=0.05)
