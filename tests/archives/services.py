"""A loopback server that stands in for VizieR and NED, behind astroquery's real clients."""

import threading
import warnings
from contextlib import suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from io import BytesIO
from urllib.parse import unquote_plus

import pytest
from astropy.io.votable.exceptions import W03
from astropy.io.votable.tree import Resource, TableElement, VOTableFile
from astroquery.ipac.ned import NedClass
from astroquery.vizier import VizierClass

from wmf_photutils.archives import service

HTML = b"<html><body><p>No data: down for maintenance<br></body></html>"
STALL = object()


def votable(**tables):
    document, stream = VOTableFile(), BytesIO()
    document.resources.append(Resource())
    for name, table in tables.items():
        with warnings.catch_warnings(action="ignore", category=W03):  # names with spaces
            element = TableElement.from_table(document, table)
        element.name = name
        document.resources[0].tables.append(element)
    document.to_xml(stream)
    return stream.getvalue()


def status(value, text=""):
    note = f'<INFO name="QUERY_STATUS" value="{value}">{text}</INFO>'
    return f'<?xml version="1.0"?><VOTABLE><RESOURCE>{note}</RESOURCE></VOTABLE>'.encode()


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        body = self.rfile.read(int(self.headers.get("Content-Length", 0))).decode()
        query = f"{unquote_plus(self.path)}\n{body}"
        self.server.queries.append(query)
        reply = self.server.answer(query)
        if reply is STALL:
            self.server.closing.wait()
            return
        reply, headers = reply if isinstance(reply, tuple) else (reply, {})
        code, content = (reply, b"") if isinstance(reply, int) else (200, reply)
        with suppress(ConnectionError):
            self.send_response(code)
            for name, value in headers.items():
                self.send_header(name, value)
            self.send_header("Content-Length", str(len(content)))
            self.end_headers()
            self.wfile.write(content)

    do_POST = do_GET

    def log_message(self, *args):
        pass


@pytest.fixture(name="server")
def server_fixture(monkeypatch, tmp_path):
    """Set ``answer`` to a function from the query's text to bytes, an HTTP status or STALL.

    A status may be paired with a dict of headers.
    """
    server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
    server.queries, server.closing = [], threading.Event()
    url = f"http://127.0.0.1:{server.server_port}/"
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setattr(VizierClass, "_server_to_url", lambda *args, **kwargs: url + "vizier")
    for name in ("DBR_BASE_URL", "BASE_URL", "OBJ_SEARCH_URL", "DATA_SEARCH_URL"):
        monkeypatch.setattr(NedClass, name, url, raising=False)
    monkeypatch.setattr(service, "cache_folder", lambda: tmp_path / "cache")
    monkeypatch.setattr(service, "PAUSE_SECONDS", 0)
    thread = threading.Thread(target=server.serve_forever, args=(0.01,))
    thread.start()
    yield server
    server.closing.set()
    server.shutdown()
    server.server_close()
    thread.join()
