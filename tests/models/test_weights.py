"""Downloading pretrained weights from a hub on loopback, and doing without them."""

import hashlib
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest

from pv_pipeline.core.errors import ServiceError
from pv_pipeline.models import registry
from pv_pipeline.models.pretrained import weights
from pv_pipeline.models.pretrained.weights import DEFAULT_NAME, download, locate
from tests.support.folders import command, table, train, write_site
from tests.support.histories import island, island_frame

FILES = {"config.json": b"{}", "model.safetensors": bytes(range(256)) * 8000}
COMMIT = "ab" * 20


class Hub(BaseHTTPRequestHandler):
    def do_HEAD(self, with_body=False):
        self.server.asked.append((self.command, self.path, self.headers["Range"]))
        if "unknown" in self.path:
            self.send_error(404)
            return
        whole = FILES[self.path.rpartition("/")[2]]
        start = int((self.headers["Range"] or "bytes=0-")[6:-1]) * self.server.resumes
        self.send_response(206 if start else 200)
        self.send_header("Content-Length", str(len(whole) - start))
        self.send_header("ETag", f'"{hashlib.sha256(whole).hexdigest()}"')
        self.send_header("X-Repo-Commit", COMMIT)
        self.end_headers()
        self.wfile.write(self.server.link(whole[start:]) if with_body else b"")

    def do_GET(self):
        self.do_HEAD(with_body=True)

    def log_message(self, *arguments):
        pass


@pytest.fixture
def hub(tmp_path, monkeypatch):
    with ThreadingHTTPServer(("127.0.0.1", 0), Hub) as server:
        server.asked, server.link, server.resumes = [], bytes, True
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        monkeypatch.setenv("HF_ENDPOINT", f"http://127.0.0.1:{server.server_port}")
        monkeypatch.setenv(weights.FOLDER_VARIABLE, str(tmp_path / "weights"))
        yield server
        server.shutdown()


@pytest.mark.parametrize("resumes", [True, False])
def test_a_download_that_was_cut_goes_on_where_it_stopped(hub, resumes):
    hub.link, hub.resumes, lines = (lambda body: body[:1_500_000]), resumes, []
    with pytest.raises(ServiceError, match=r"the link failed.*copy the folder"):
        download(DEFAULT_NAME, None, lines.append)
    assert locate(DEFAULT_NAME) is None
    hub.link = bytes
    download(DEFAULT_NAME, None, lines.append)
    folder, revision = locate(DEFAULT_NAME)
    assert {path.name: path.read_bytes() for path in folder.iterdir()} == FILES
    assert revision == weights.PINNED_REVISIONS[DEFAULT_NAME]
    assert all(revision in path for _, path, _ in hub.asked)
    assert int(hub.asked[-1][2][6:-1]) > 1_400_000
    assert "of 2 MB" in lines[0]
    hub.asked.clear()
    download(DEFAULT_NAME, None, lines.append)
    assert not hub.asked


def test_weights_that_arrive_damaged_are_not_used(hub):
    hub.link = lambda body: body.replace(b"\x07", b"\x08")
    with pytest.raises(ServiceError, match="arrived damaged"):
        download(DEFAULT_NAME, None, print)
    assert locate(DEFAULT_NAME) is None


def test_another_model_keeps_the_revision_that_it_came_with(hub):
    download("amazon/other", None, print)
    assert locate("amazon/other")[1] == COMMIT
    assert locate("amazon/other", "cd" * 20) is None
    with pytest.raises(ServiceError, match=r"404\. Check models\.chronos\.name"):
        download("amazon/unknown", None, print)


def test_a_folder_must_hold_the_same_safetensors(tmp_path):
    (tmp_path / "pytorch_model.bin").write_bytes(b"a pickle")
    assert locate(str(tmp_path)) is None
    (tmp_path / weights.WEIGHTS).write_bytes(b"first")
    _, revision = locate(str(tmp_path))
    (tmp_path / weights.WEIGHTS).write_bytes(b"second")
    assert locate(str(tmp_path), revision) is None


def test_it_is_a_default_only_with_the_extra_and_unless_switched_off(monkeypatch):
    for installed, switch, wanted in [(True, "", True), (True, "0", False), (False, "", False)]:
        monkeypatch.setattr(registry, "has_extra", lambda installed=installed: installed)
        monkeypatch.setenv(registry.PRETRAINED_VARIABLE, switch)
        assert ("chronos" in registry.wanted_models(island())) == wanted


def test_training_never_downloads_and_goes_on_without_the_model(hub, tmp_path):
    models = ["gaussian_process", "chronos"]
    project = write_site(tmp_path, island_frame(5)[["load"]], targets=["load"], models=models)
    result = train(project, evaluate=False)["train_chronos"]
    assert ("weights of" if registry.has_extra() else "pv-pipeline[pretrained]") in result.notes[0]
    assert not result.problems
    assert not hub.asked
    assert set(table(project, "champion_weights", "rung = 'readings_only'")["member"]) == {
        "gaussian_process"
    }


@pytest.mark.slow
def test_run_downloads_and_goes_on_if_that_fails(hub, tmp_path, monkeypatch):
    monkeypatch.setattr(weights, "has_extra", lambda: True)
    models = {"chronos": {"name": "amazon/unknown"}}
    write_site(tmp_path, island_frame(1)[["load"]], targets=["load"], models=models)
    result = command(tmp_path, "run")
    assert result.exit_code == 0, result.output
    assert "Warning: amazon/unknown could not be downloaded" in result.output
    hub.asked.clear()
    assert command(tmp_path, "forecast").exit_code == 0
    assert not hub.asked
