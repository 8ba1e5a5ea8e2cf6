"""Every download here goes to a server of the test's own, on loopback."""

import io
import tarfile
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits

from wmf_photutils import InputError, fetch, read_beam
from wmf_photutils.archives.download import find_fault
from wmf_photutils.cli.main import main

BEAM = b"# l, B, error\n0 1.0 0.0\n1 0.9 0.1\n2 0.8 0.1\n"
SMOOTHED = [f"wmap_band_smth_imap_r9_7yr_{band}_v4.fits" for band in ("K", "Ka", "Q", "V", "W")]


def beam_table(name, column, arcmin):
    b_ell = np.exp(-0.5 * (np.arange(4001) * np.radians(arcmin / 60) / 2.35482) ** 2)
    return fits.BinTableHDU.from_columns([fits.Column(column, "E", array=b_ell)], name=name)


def planck_beams(name):
    """Return files laid out as the archive's, with beams of 3000' / GHz + 2'."""
    buffer = io.BytesIO()
    if name.startswith("LFI"):
        beams = [beam_table(f"BEAMWF_0{f}X0{f}", "BL", 3000 / f + 2) for f in (30, 44, 70)]
        fits.HDUList([fits.PrimaryHDU(), *beams]).writeto(buffer)
        return buffer.getvalue()
    with tarfile.open(fileobj=buffer, mode="w:gz") as archive:
        for ghz in (100, 143, 217, 353, 545):
            content = io.BytesIO()
            beam_table("WINDOW FUNCTION", "TEMPERATURE", 3000 / ghz + 2).writeto(content)
            member = tarfile.TarInfo(f"BeamWf_HFI_R3.01/Bl_T_R3.01_fullsky_{ghz}x{ghz}.fits")
            member.size = content.tell()
            archive.addfile(member, io.BytesIO(content.getvalue()))
    return buffer.getvalue()


def body_of(name):
    if "RIMO" in name:
        return planck_beams(name)
    if name.endswith(".txt"):
        return BEAM
    column = fits.Column("TEMPERATURE", "E", array=np.arange(3072))
    buffer = io.BytesIO()
    fits.BinTableHDU.from_columns([column], fits.Header({"FILENAME": name})).writeto(buffer)
    return buffer.getvalue()


class Archive(BaseHTTPRequestHandler):
    def do_GET(self):
        name = self.path.removeprefix("/mirror/")
        self.server.asked.append(name)
        fault, body = self.server.faults.pop(name, None), body_of(name)
        half = body[: len(body) // 2]
        if fault == "404":
            self.send_error(404)
        elif fault == "silence":
            self.server.released.wait()
        elif fault == "chunks":
            self.reply(b"%x\r\n%s" % (len(body), half), {"Transfer-Encoding": "chunked"})
        elif fault in ("cut", "stall"):
            self.reply(half, {"Content-Length": len(body)})
            if fault == "stall":
                self.server.released.wait()
        elif fault == "cut, no length":
            self.reply(half, {})
        else:
            others = {"html": b"\n<!DOCTYPE html><p>Moved", "text": b"Busy now\n", "empty": b""}
            body = others.get(fault, body)
            self.reply(body, {"Content-Length": len(body)})

    def reply(self, body, headers):
        self.send_response(200)
        for key, value in headers.items():
            self.send_header(key, value)
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *args):
        pass


@pytest.fixture(autouse=True)
def server(monkeypatch, tmp_path):
    with ThreadingHTTPServer(("127.0.0.1", 0), Archive) as server:
        server.asked, server.faults, server.released = [], {}, threading.Event()
        server.url = f"http://127.0.0.1:{server.server_port}/mirror"
        monkeypatch.setenv("WMF_MIRROR", server.url)
        monkeypatch.setenv("WMF_CACHE", str(tmp_path))
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        threading.Thread(target=server.serve_forever, args=[0.01]).start()
        yield server
        server.released.set()
        server.shutdown()


def test_files_arrive_once_under_their_names(server, tmp_path):
    paths = fetch("wmap7-1deg")
    assert paths == [tmp_path / name for name in SMOOTHED]
    assert all(path.read_bytes() == body_of(path.name) for path in paths)
    assert fetch("wmap7-1deg") == paths
    assert server.asked == SMOOTHED


@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        ("cut", r"cut off after 10080 of 20160 bytes"),
        ("cut, no length", "cut off"),
        ("chunks", "cut off"),
        ("html", "a web page"),
        ("text", "not a FITS file"),
        ("empty", "not a FITS file"),
        ("404", "404 Not Found"),
        ("stall", "sent nothing for 1 s"),
        ("silence", "sent nothing for 1 s"),
    ],
)
def test_a_failure_is_clear_and_the_next_try_works(server, tmp_path, fault, cause):
    server.faults[SMOOTHED[1]] = fault
    with pytest.raises(OSError, match=f"{SMOOTHED[1]}: .*{cause}.*mirror="):
        fetch("wmap7-1deg", timeout=1)
    assert [path.name for path in tmp_path.iterdir()] == SMOOTHED[:1]
    assert fetch("wmap7-1deg")[1].read_bytes() == body_of(SMOOTHED[1])
    assert server.asked.count(SMOOTHED[0]) == 1


@pytest.mark.parametrize("fault", ["cut", "cut, no length", "html", "text", "empty"])
def test_a_bad_beam_is_not_kept(server, tmp_path, fault):
    server.faults["wmap_ampl_bl_K1_7yr_v4.txt"] = fault
    with pytest.raises(OSError, match="K1_7yr"):
        fetch("wmap7-beams")
    assert not any(tmp_path.iterdir())
    assert len(fetch("wmap7-beams")) == 10


@pytest.mark.parametrize("kept", [0, 100, 2880, 4000, 5760, 18047])
def test_a_damaged_kept_file_is_fetched_again(tmp_path, kept):
    whole = body_of(SMOOTHED[0])
    (tmp_path / SMOOTHED[0]).write_bytes(whole[:kept])
    assert fetch("wmap7-1deg", bands="K")[0].read_bytes() == whole


def test_planck_beams_come_as_one_file_for_each_band(server):
    bands = [30, 70, 100, 353]
    paths = fetch("planck-beams", bands=bands)
    widths = [read_beam(path).fwhm.value for path in paths]
    assert widths == pytest.approx([3000 / ghz + 2 for ghz in bands], rel=0.01)
    assert len(fetch("planck-beams", bands=[*bands, 44, 143])) == 6
    assert server.asked == ["LFI_RIMO_R3.31.fits", "HFI_RIMO_BEAMS_R3.01.tar.gz"]
    with pytest.raises(OSError, match=r"does not hold .*857x857; delete"):
        fetch("planck-beams", bands=[857])


@pytest.mark.parametrize("fault", ["cut, no length", "text", "empty"])
@pytest.mark.parametrize(
    ("band", "name"), [(30, "LFI_RIMO_R3.31.fits"), (100, "HFI_RIMO_BEAMS_R3.01.tar.gz")]
)
def test_a_bad_file_of_planck_beams_is_not_kept(server, tmp_path, band, name, fault):
    server.faults[name] = fault
    with pytest.raises(OSError, match=name):
        fetch("planck-beams", bands=[band])
    assert not any(tmp_path.iterdir())


def test_real_files_count_as_whole(shared_data):
    paths = [*shared_data.glob("*nside128/*.fits"), *shared_data.glob("beams/*.txt")]
    assert [find_fault(path) for path in paths] == [None] * 16


def test_bands_are_chosen_in_any_spelling():
    assert [path.name[:14] for path in fetch("planck", bands=[857, "030"])] == [
        "LFI_SkyMap_030",
        "HFI_SkyMap_857",
    ]
    assert [path.name.split("_")[3] for path in fetch("wmap7-beams", bands="q, KA")] == [
        "Ka1",
        "Q1",
        "Q2",
    ]


def test_the_default_cache_and_a_folder_as_mirror(monkeypatch, server, tmp_path):
    fetch("wmap7", bands="W")
    monkeypatch.delenv("WMF_CACHE")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "xdg"))
    (path,) = fetch("wmap7", bands="W", mirror=tmp_path.as_uri())
    assert path == tmp_path / "xdg/wmf_photutils/wmap_band_imap_r9_7yr_W_v4.fits"
    assert len(server.asked) == 1


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"dataset": "wmap"}, "choose from wmap7"),
        ({"bands": "K,30"}, "among K, Ka"),
        ({"bands": []}, "among K, Ka"),
        ({"mirror": "some/folder"}, "URL"),
        ({"mirror": "http://127.0.0.1:port"}, "URL"),
        ({"timeout": 0}, "timeout"),
    ],
)
def test_bad_settings(server, options, cause):
    with pytest.raises(InputError, match=cause):
        fetch(**{"dataset": "wmap7", **options})
    assert server.asked == []


@pytest.mark.parametrize("terminal", [True, False])
def test_the_bar_shows_on_a_terminal_only(monkeypatch, terminal):
    stream = io.StringIO()
    stream.isatty = lambda: terminal
    monkeypatch.setattr("sys.stderr", stream)
    fetch("wmap7", bands="K")
    assert ("100%" in stream.getvalue()) == terminal


def test_command(server, tmp_path, capsys):
    command = ["fetch", "wmap7-1deg", "wmap7-beams", "--bands", "K", "--cache", f"{tmp_path}/new"]
    server.faults[SMOOTHED[0]] = "html"
    assert main(command) == 1
    output = capsys.readouterr()
    assert (output.out, output.err.count("\n")) == ("", 1)
    assert main([*command, "--mirror", f"{server.url}/"]) == 0
    paths = [Path(line) for line in capsys.readouterr().out.splitlines()]
    assert paths == [tmp_path / "new" / SMOOTHED[0], tmp_path / "new/wmap_ampl_bl_K1_7yr_v4.txt"]
    assert paths[1].read_bytes() == BEAM


def test_command_lists_addresses(server, capsys):
    assert main(["fetch", "wmap7-1deg", "--urls"]) == 0
    assert capsys.readouterr().out.split() == [f"{server.url}/{name}" for name in SMOOTHED]
    assert main(["fetch", "wmap7", "plank"]) == 1
    assert server.asked == []
