"""Which key an S3 source uses. The server is on loopback, and no other host can be reached."""

import os
import re
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest

from tests.support.folders import night
from tests.support.services.base import refuse_other_hosts

PROFILE = "[default]\naws_access_key_id = {}\naws_secret_access_key = tell-nobody\n"
LISTING = (
    "<ListBucketResult><IsTruncated>false</IsTruncated><Contents><Key>export.csv</Key>"
    "<LastModified>2024-03-05T00:00:00Z</LastModified><ETag>a</ETag><Size>{}</Size></Contents>"
    "</ListBucketResult>"
)


class Bucket(BaseHTTPRequestHandler):
    def log_message(self, *_):
        pass

    def do_GET(self):
        key = re.search(r"Credential=(\w+)/", self.headers.get("Authorization", ""))
        self.server.keys.append(key and key[1])
        status, body = 200, self.server.content
        if self.server.keys[-1] != self.server.wanted:
            status, body = 403, b"<Error><Code>AccessDenied</Code><Message/></Error>"
        elif "list-type" in self.path:
            body = LISTING.format(len(body)).encode()
        self.send_response(status)
        self.send_header("Content-Length", str(len(body)))
        self.send_header("ETag", "a")
        self.end_headers()
        if self.command == "GET":
            self.wfile.write(body)

    do_HEAD = do_GET


@pytest.fixture
def bucket(station, tmp_path, monkeypatch):
    stopped = refuse_other_hosts(monkeypatch)
    for name in [name for name in os.environ if name.startswith("AWS_")]:
        monkeypatch.delenv(name)
    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    for name in ("AWS_SHARED_CREDENTIALS_FILE", "AWS_CONFIG_FILE", "BOTO_CONFIG"):
        monkeypatch.setenv(name, str(tmp_path / name))
    with ThreadingHTTPServer(("127.0.0.1", 0), Bucket) as server:
        server.keys, server.content = [], station.until(4).to_csv().encode()
        server.url = f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=[0.02], daemon=True).start()
        yield server
        server.shutdown()
    assert not stopped


@pytest.mark.parametrize(
    ("profile", "wanted", "path"),
    [
        (PROFILE.format("MINE"), "MINE", "export.csv"),
        (PROFILE.format("MINE"), "MINE", "*.csv"),
        (PROFILE.format("FORANOTHER"), None, "export.csv"),
        ("[default]\nregion = us-east-1\n", None, "*.csv"),
    ],
)
def test_the_default_profile_is_used_and_a_public_bucket_needs_none(
    station, bucket, tmp_path, profile, wanted, path
):
    (tmp_path / "AWS_SHARED_CREDENTIALS_FILE").write_text(profile)
    bucket.wanted = wanted
    station.use(path=f"s3://plant/{path}", endpoint=bucket.url)
    assert not station.night(4) and station.holds(4)
    assert bucket.keys[-1] == wanted and not station.leaks("tell-nobody")


def test_a_private_bucket_without_a_key_gives_the_cause(station, bucket):
    bucket.wanted = "MINE"
    station.use(path="s3://plant/export.csv", endpoint=bucket.url)
    cycle = night(station.project, station.frame.index[95])
    assert "may not read it" in str(cycle.problems) + str(cycle.failures)
    assert set(bucket.keys) == {None}
