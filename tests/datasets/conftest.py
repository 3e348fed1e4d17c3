import functools
import hashlib
import http.server
import threading

import pooch
import pytest

from nsf.datasets import _annotations, _tissues, _tumors


class Server(http.server.HTTPServer):
    """Serves a folder on the loopback address, and lists what was asked of it."""

    def __init__(self, folder):
        super().__init__(("127.0.0.1", 0), functools.partial(Handler, directory=folder))
        self.folder, self.url, self.asked = folder, f"http://127.0.0.1:{self.server_port}", []

    def path(self, name):
        (self.folder / name).parent.mkdir(parents=True, exist_ok=True)
        return self.folder / name

    def checksum(self, name):
        return f"sha256:{hashlib.sha256(self.path(name).read_bytes()).hexdigest()}"


class Handler(http.server.SimpleHTTPRequestHandler):
    def log_request(self, *_):
        self.server.asked.append(self.path)

    def log_error(self, *_):
        """A missing file is no news."""


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setattr(pooch, "os_cache", lambda name: tmp_path / "cache" / name)
    return tmp_path / "cache" / "nsf"


@pytest.fixture
def server(tmp_path, monkeypatch, cache):
    """Stands in for every public source."""
    monkeypatch.delenv("NSF_DATA", raising=False)
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with Server(tmp_path / "served") as server:
        monkeypatch.setattr(_annotations, "_GO", f"{server.url}/go")
        monkeypatch.setattr(_annotations, "_PANGLAODB", f"{server.url}/markers")
        monkeypatch.setattr(_tissues, "_DLPFC_COUNTS", f"{server.url}/h5")
        monkeypatch.setattr(_tissues, "_DLPFC_SPOTS", f"{server.url}/10X")
        monkeypatch.setattr(_tissues, "_XENIUM", f"{server.url}/one")
        monkeypatch.setattr(_tumors, "_REPOSITORY", f"{server.url}/her2st")
        thread = threading.Thread(target=server.serve_forever, args=[0.01])
        thread.start()
        yield server
        server.shutdown()
        thread.join()
