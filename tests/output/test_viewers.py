"""``wmf view`` with the real ds9 and Aladin, each on a virtual screen and without a network."""

import os
import re
import shutil
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, nullcontext
from threading import Event

import astropy.units as u
import healpy as hp
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from matplotlib.image import imread
from scipy import ndimage

from tests.conftest import unavailable
from tests.output.tables import NASTY_LABELS, source_table, write_results
from wmf_photutils import (
    Band,
    GaussianBeam,
    HealpixStack,
    InputError,
    SourceFlags,
    open_viewer,
    read_sources,
    write_regions,
    write_sources,
)
from wmf_photutils.cli.main import main
from wmf_photutils.output.map_files import write_map

ISOLATED = "timeout 120 unshare -n xvfb-run -a"
WHITE = (255, 255, 255)
MARKERS = {"cyan": (0, 255, 255), "green": (0, 255, 0), "yellow": (255, 255, 0)}


def executable(path, commands):
    path.write_text(f"#!/bin/sh\n{commands}\n")
    path.chmod(0o755)
    return str(path)


def require(viewer):
    for program in (viewer, "xvfb-run", "unshare", "timeout"):
        if not shutil.which(program):
            unavailable(f"{program} is not installed")
    if subprocess.run(["unshare", "-n", "true"], capture_output=True, check=False).returncode:
        unavailable("unshare -n is not allowed here, and viewers are run only without a network")


@pytest.fixture
def ds9(tmp_path):
    """View a folder; return ds9's circles as 0-based (x, y, radius), and their lines."""
    require("ds9")

    def view(folder, more="", options=()):
        back = tmp_path / "back.reg"
        line = f'ds9 "$@" {more} -regions system image -regions save {back} -exit'
        program = executable(tmp_path / "ds9", f"HOME={tmp_path} {ISOLATED} {line}")
        assert main(["view", str(folder), "--viewer", "ds9", "--program", program, *options]) == 0
        lines = re.findall(r"(?m)^\w+\(.*", back.read_text(encoding="utf-8"))
        numbers = [re.match(r"circle\((.*?)\)", line)[1].split(",") for line in lines]
        return np.array(numbers, float).reshape(-1, 3) - [1, 1, 0], lines

    return view


def read_picture(path):
    return imread(path)[::-1, :, :3] * 255


@contextmanager
def saving_until(is_drawn, path, pipe):
    """Through its console at `pipe`, have Aladin save its picture again until `is_drawn`, and quit.

    A window is drawn in the background, and ``sync`` does not wait for that.
    """

    def watch():
        deadline = time.monotonic() + 25
        try:
            while not ended.wait(0.1):
                # The last chunk of a PNG file shows that it is complete.
                if path.exists() and path.read_bytes()[-8:-4] == b"IEND":
                    if is_drawn(read_picture(path)) or time.monotonic() > deadline:
                        return
                    path.unlink()
                    console.write(f"save 600x600 {path}\n".encode())
        finally:
            console.write(b"quit\n")

    ended = Event()
    path.unlink(missing_ok=True)
    pipe.unlink(missing_ok=True)
    os.mkfifo(pipe)
    with pipe.open("r+b", buffering=0) as console, ThreadPoolExecutor(1) as thread:
        watching = thread.submit(watch)
        try:
            yield
        finally:
            ended.set()
            watching.result()


@pytest.fixture
def aladin(tmp_path):
    """View a folder; return Aladin's picture, bottom row first.

    With `window_until`, Aladin opens a window, and keeps it until the picture passes that test.
    """
    require("aladin")

    def view(folder, *options, window_until=None):
        path, pipe, log = (tmp_path / name for name in ("view.png", "console", "log"))
        script = f"reticle off\\nsync\\nsave 600x600 {path}\\n"
        if window_until:
            mode, waiting = f"< {pipe}", saving_until(window_until, path, pipe)
        else:
            mode, waiting = "-nogui", nullcontext()
            script += "quit\\n"
        program = executable(
            tmp_path / "aladin",
            "for script; do :; done\n"
            f"printf '{script}' >> $script\n"
            f"export JAVA_TOOL_OPTIONS=-Duser.home={tmp_path}\n"
            f'{ISOLATED} aladin -nosamp {mode} "$@" > {log} 2>&1',
        )
        arguments = ["view", str(folder), "--viewer", "aladin", "--program", program, *options]
        with waiting:
            assert main(arguments) == 0
        # Aladin starts a complaint about a command or a file in this way.
        assert not re.search("(?m)^!!!", log.read_text(errors="replace"))
        return read_picture(path)

    return view


@pytest.fixture
def nasty(tmp_path):
    table = source_table(len(NASTY_LABELS))
    table["name"] = NASTY_LABELS
    del table["id"]  # so that the names are the labels
    return write_results(tmp_path / "odd [1]; näme", table)


def write_sky(folder, observed=lambda lon, lat: True):
    """Write a result with 72 sources, of which the last two are 5° from the first two."""
    lon, lat = (
        one.ravel() for one in np.meshgrid(np.arange(-162, 163, 36), np.arange(-54, 55, 18))
    )
    lon, lat = np.append(lon, lon[:2]) % 360, np.append(lat, lat[:2] + 5)
    sky = SkyCoord(lon, lat, unit="deg", frame="galactic").icrs
    table = source_table(len(lon))["id", "name", "snr"]
    table["snr"] = np.resize([12.0, 7.0, 4.5], len(lon))
    table["ra"], table["dec"] = sky.ra.deg * u.deg, sky.dec.deg * u.deg
    table["glon"], table["glat"] = lon * u.deg, lat * u.deg
    table = table[np.broadcast_to(observed(lon, lat), lon.shape)]
    table.meta["fwhm_arcmin"] = 240
    write_sources(table, folder / "sources.ecsv")
    pixels = np.arange(12 * 64**2)
    cosines = hp.ang2vec(lon, lat, lonlat=True) @ hp.pix2vec(64, pixels)
    snr = 9 * np.exp((cosines.max(axis=0) - 1) / 0.001)
    snr = np.where(observed(*hp.pix2ang(64, pixels, lonlat=True)), snr, np.nan)
    grid = HealpixStack(snr[None], [Band("K", 23 * u.GHz, GaussianBeam(4 * u.deg))])
    write_map(snr, grid, u.one, folder / "snr.fits")
    return table


def color_of(row):
    return "cyan" if row["snr"] >= 10 else "green" if row["snr"] >= 5 else "yellow"


def assert_on_sources(circles, folder):
    table = read_sources(folder / "sources.ecsv")
    assert len(circles) == len(table) > 0
    offsets = circles[:, 0] - table["x_centroid"], circles[:, 1] - table["y_centroid"]
    assert np.hypot(*offsets).max() < 0.1
    assert circles[:, 2] == pytest.approx(table.meta["fwhm_pixels"], abs=0.1)


def has_color(picture, color):
    return np.abs(picture - color).max(axis=-1) < 70


def red_lines(picture):
    """Aladin's circles, which are anti-aliased, widened by a pixel."""
    return ndimage.binary_dilation(picture[..., 0] - picture[..., 1:].max(axis=-1) > 60)


def assert_drawn_on_sources(picture, folder):
    """Find the map in the picture, then a ring and a marker about each source's pixel."""
    table = read_sources(folder / "sources.ecsv")
    covered = ~has_color(picture, WHITE)
    # The map is centred, a screen pixel to a pixel.
    side = fits.getheader(folder / "snr.fits")["NAXIS1"]
    corner = (600 - side) // 2
    inside = covered[corner : corner + side, corner : corner + side]
    assert inside.mean() > 0.9 > 0.2 > covered[corner - 3].mean()
    rings = red_lines(picture)
    pixel_degrees = table.meta["fwhm_arcmin"] / 60 / table.meta["fwhm_pixels"]
    turn = np.linspace(0, 2 * np.pi, 40)
    circle = table.meta["fwhm_pixels"] * np.array([np.sin(turn), np.cos(turn)])
    for row in table:
        x, y = row["x_centroid"] + corner, row["y_centroid"] + corner
        # Aladin takes the radius from the plane's scale towards north, which exceeds that at the
        # centre by up to 1/cos² of the distance.
        offset = np.hypot(x - 300, y - 300) * np.deg2rad(pixel_degrees)
        ring = np.array([[y], [x]]) + np.linspace(circle, circle * (1 + offset**2), 4)
        # Labels cover part of a ring.
        assert rings[*ring.round().astype(int).swapaxes(0, 1)].mean(axis=1).max() > 0.6, row["name"]
        color = color_of(row)
        # Below the label, which would have the same colour.
        marker = picture[round(y) - 5 : round(y), round(x) - 5 : round(x) + 6]
        assert has_color(marker, MARKERS[color]).sum() >= 5, row["name"]


def test_ds9_keeps_labels_as_labels(ds9, nasty):
    circles, lines = ds9(nasty)
    assert_on_sources(circles, nasty)
    assert [re.search("text={(.*)}", line)[1] for line in lines] == [
        "a)b(c",
        'say "hi"',
        "it's",
        "two lines circle(1,1,1)",
        "Центавр α 电波",
        "x) color=red, circle(1,1,9) # text=(y",
        "back/slash/",
        "[exit] $HOME, 100%41",
        "<b>&amp,</b>",
    ]
    assert "color=cyan" in lines[0]


def test_ds9_places_pixel_and_fits_regions(ds9, tmp_path):
    table = source_table(1)
    folder = write_results(tmp_path / "one", table)
    write_regions(table, folder / "pixel.reg", coordinates="pixel")
    write_regions(table, folder / "pixel.fits")
    circles, _ = ds9(folder, "-regions load pixel.reg -regions load pixel.fits")
    np.testing.assert_allclose(circles, [[30.25, 40.5, 10]] * 3, atol=0.01)


@pytest.mark.parametrize("part", [False, True])
def test_ds9_shows_a_whole_sky_or_a_part(ds9, tmp_path, part):
    folder = tmp_path / "sky"
    table = write_sky(folder, lambda lon, lat: (abs(lon - 216) < 30) & (lat < -10) | (not part))
    circles, lines = ds9(folder, "-save fits shown.fits")
    shown = fits.getdata(folder / "shown.fits")
    x, y, _ = circles.round().astype(int).T
    # The middle of a HEALPix pixel is up to 1.1° from a source, whose peak of 9 has σ = 1.8°.
    assert (shown[y, x] > 7.5).tolist() == [True] * len(table)
    assert np.isfinite(shown).mean() > 0.45
    labelled = sum("text=" in line for line in lines)
    assert labelled == len(table) if part else 20 < labelled <= 40


def test_ds9_shows_what_identify_found_above_a_cut(ds9, tmp_path):
    table = source_table(4)
    del table["status", "counterpart", "flux_covariance"]
    folder = write_results(tmp_path / "found", table)
    write_sources(table["ra", "dec"][:1], catalog := tmp_path / "catalog.ecsv")
    options = ["--catalog", str(catalog), "--panels", "1", "--output", str(tmp_path / "known")]
    assert main(["identify", str(folder / "sources.ecsv"), *options]) == 0
    circles, lines = ds9(tmp_path / "known", options=["--min-snr", "7", "--no-labels"])
    np.testing.assert_allclose(circles[:, 0], table["x_centroid"][:2], atol=0.1)
    # Green is ds9's default, which it does not write.
    assert [line.partition("#")[2].strip() for line in lines] == ["", "color=magenta"]

    (folder / "snr.fits").unlink()
    assert len(ds9(tmp_path / "known")[0]) == 4


def test_ds9_loads_an_empty_list(ds9, tmp_path):
    assert ds9(write_results(tmp_path / "none", source_table(0)))[1] == []


def test_aladin_draws_nasty_labels_on_their_sources(aladin, nasty):
    assert_drawn_on_sources(aladin(nasty), nasty)


def test_aladins_window_shows_a_whole_sky_without_a_network(aladin, tmp_path):
    table = write_sky(tmp_path / "sky")
    plane = hp.projector.MollweideProj().ang2xy(
        table["glon"].value, table["glat"].value, lonlat=True
    )

    def not_shown(picture):
        """Yield the names of the sources that lack their marker, or their peak in the map."""
        # The ellipse is 4 units wide, and fills the view's 750 pixels.
        middle = (np.array(picture.shape[1::-1]) - 1) / 2
        centres = np.round(np.column_stack(plane) * 750 / 4 + middle).astype(int)
        for row, (x, y) in zip(table, centres, strict=True):
            # A square has 24 pixels, of which a blend's may cover one side.
            marker = has_color(picture[y - 5 : y + 6, x - 5 : x + 6], MARKERS[color_of(row)])
            peak = picture[y - 1 : y + 2, x - 1 : x + 2].min(axis=-1)
            if marker.sum() < 16 or peak.max() <= 180:
                yield row["name"]

    def is_drawn(picture):
        return not any(not_shown(picture))

    # On a busy machine, Aladin may centre the map before its window has its final size.
    for _ in range(3):
        picture = aladin(tmp_path / "sky", "--no-labels", window_until=is_drawn)
        if is_drawn(picture):
            break
    assert list(not_shown(picture)) == []
    marked = np.ptp(picture, axis=-1) > 100
    assert marked[100:-100].sum() < 40 * len(table)


def test_aladin_loads_an_empty_list(aladin, tmp_path):
    picture = aladin(write_results(tmp_path / "none", source_table(0)))
    assert not has_color(picture, WHITE)[300, 300]
    assert not red_lines(picture).any()


def test_the_installed_viewer_is_chosen_and_its_failure_told(monkeypatch, nasty, tmp_path, capsys):
    monkeypatch.setenv("PATH", str(tmp_path))
    assert main(["view", str(nasty)]) == 1
    assert "cannot find ds9 or aladin" in capsys.readouterr().err
    executable(tmp_path / "aladin", "echo no display >&2; exit 3")
    assert main(["view", str(nasty)]) == 1
    assert capsys.readouterr().err == "wmf: error: aladin ended with status 3: no display\n"


def test_bad_settings(nasty):
    with pytest.raises(InputError, match="'ds9' or 'aladin'"):
        open_viewer(nasty, "topcat")
    with pytest.raises(InputError, match="say with viewer"):
        open_viewer(nasty, program="my-ds9")
    with pytest.raises(InputError, match="min_snr"):
        open_viewer(nasty, "ds9", program="true", min_snr=np.nan)
    with pytest.raises(InputError, match="not a FITS file"):
        open_viewer(nasty, "ds9", program="true", image=nasty / "sources.reg")
    with pytest.raises(InputError, match="has no source table"):
        open_viewer(nasty.parent)
    write_sources(
        source_table()["x_centroid", "y_centroid"], nasty / "sources.ecsv", overwrite=True
    )
    with pytest.raises(InputError, match=r"no WCS; set viewer.* to ds9"):
        open_viewer(nasty, "aladin", program="true")
    (nasty / "snr.fits").unlink()
    with pytest.raises(InputError, match=r"has no snr\.fits"):
        open_viewer(nasty)


@pytest.fixture(scope="module")
def wmap_field(wmap_paths, tmp_path_factory):
    folder = tmp_path_factory.mktemp("wmap") / "results"
    options = ["--instrument", "wmap-1deg", "--center", "258.18", "-46.33", "--size", "20"]
    options += ["--threshold", "3", "--photometry", "none"]
    assert main(["detect", *map(str, wmap_paths), *options, "--output", str(folder)]) == 0
    return folder


def test_ds9_places_the_sources_of_a_real_search(ds9, wmap_field):
    assert_on_sources(ds9(wmap_field)[0], wmap_field)


def test_aladin_draws_the_sources_of_a_real_search(aladin, wmap_field):
    assert any(read_sources(wmap_field / "sources.ecsv")["flags"] & SourceFlags.BLENDED)
    assert_drawn_on_sources(aladin(wmap_field, "--no-labels"), wmap_field)
