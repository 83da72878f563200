"""Files by URL, from a server on the loopback interface."""

import hashlib
import os
import threading
from http.server import HTTPServer, SimpleHTTPRequestHandler

import pooch
import pyogrio
import pytest
import shapely
from pyogrio.raw import write as write_polygons

from bedres.sources.manifest.locations import find
from bedres.sources.manifest.schema import Manifest, load


@pytest.fixture
def served(site, monkeypatch):
    """Yield a [prior] section by URL, and the list of requests."""
    requests = []

    class Handler(SimpleHTTPRequestHandler):
        def __init__(self, *arguments):
            super().__init__(*arguments, directory=site.folder)

        def do_GET(self):
            if self.path.startswith("/private"):
                self.send_error(401)
            elif self.path.startswith("/drops") and len(requests) < int(self.path[6]):
                self.send_response(200)
                self.send_header("Content-Length", "9999")
                self.end_headers()
            else:
                self.path = "/" + self.path.partition("?")[0].rpartition("/")[2]
                super().do_GET()

        def log_request(self, *_):
            requests.append(self.path)

    monkeypatch.setattr(pooch.core.time, "sleep", lambda _: None)
    monkeypatch.delenv("BEDRES_DATA", raising=False)
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setattr(pooch, "os_cache", lambda name: site / "cache" / name)
    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        thread = threading.Thread(target=server.serve_forever, args=[0.01])
        thread.start()
        digest = hashlib.sha256((site / "bed.nc").read_bytes()).hexdigest()
        yield {"url": f"http://127.0.0.1:{server.server_port}/bed.nc", "sha256": digest}, requests
        server.shutdown()
        thread.join()


def test_a_file_is_downloaded_once(site, served):
    prior, requests = served
    expected = site.prepare().fingerprint
    assert [site.prepare(prior=prior).fingerprint for _ in range(2)] == [expected] * 2
    assert requests == ["/bed.nc"]


def test_bedres_data_comes_first_if_its_checksum_fits(site, served, monkeypatch):
    prior, requests = served
    copy = site / "data/deep/bed.nc"
    copy.parent.mkdir(parents=True)
    monkeypatch.setenv("BEDRES_DATA", str(site / "data"))
    copy.write_bytes((site / "bed.nc").read_bytes())
    site.prepare(prior=prior)
    assert not requests
    copy.write_bytes(b"another file")
    site.prepare(prior=prior)
    assert requests == ["/bed.nc"]


def test_a_wrong_checksum_or_address_is_refused_and_nothing_is_cached(site, served):
    prior, _ = served
    assert "sha256 is not the manifest's" in site.refusal(prior=prior | {"sha256": "0" * 64})
    assert "404" in site.refusal(prior=prior | {"url": prior["url"] + "4"})
    assert not [path for path in (site / "cache").rglob("*") if path.is_file()]
    assert "its sha256 is" in site.refusal(prior={"path": "bed.nc", "sha256": "0" * 64})


def under(prior, folder):
    return prior | {"url": prior["url"].replace("/bed.nc", f"/{folder}/bed.nc")}


def test_a_dropped_download_is_tried_again_but_not_for_ever(site, served):
    prior, requests = served
    assert "tried 4 times" in site.refusal(prior=under(prior, "drops9"))
    requests.clear()
    assert site.prepare(prior=under(prior, "drops2")).fingerprint == site.prepare().fingerprint
    assert len(requests) == 3


def test_a_401_speaks_of_logging_in(site, served):
    prior, requests = served
    assert "log in" in site.refusal(prior=under(prior, "private"))
    assert len(requests) == 1


@pytest.mark.parametrize("folder", ["private", "drops9", "fine"])
@pytest.mark.parametrize("key", ["url", "path", "band"])
def test_no_message_or_output_holds_a_login_or_a_token(site, served, caplog, folder, key):
    caplog.set_level("INFO", "bedres")
    prior = under(served[0], folder)
    secret = prior["url"].replace("//", "//ann:" + "hunter2" * 12 + "@") + "?token=hunter2"
    if (folder, key) == ("fine", "url"):
        told = str(site.prepare(prior=prior | {"url": secret}).attributes)
    else:
        told = site.refusal(prior=(prior if key != "path" else {}) | {key: secret})
    assert "hunter" not in told + caplog.text


def test_a_download_is_as_open_as_the_cache(site, served):
    before = os.umask(0o022)
    try:
        site.prepare(prior=served[0])
    finally:
        os.umask(before)
    (cached,) = (site / "cache").rglob("bed.nc")
    assert cached.stat().st_mode & 0o777 == 0o644


def test_a_shapefile_is_downloaded_with_its_parts(site, served):
    prior, requests = served
    grid = site.prepare().grid
    outline = shapely.to_wkb([shapely.box(*grid.bounds)])
    write_polygons(site / "ice.shp", outline, [], [], crs=grid.crs, geometry_type="Polygon")
    ends = "shp", "shx", "dbf", "prj"
    sums = {end: hashlib.sha256((site / f"ice.{end}").read_bytes()).hexdigest() for end in ends}
    lines = [f'{"sha256" if end == "shp" else f"parts.{end}"} = "{sums[end]}"' for end in ends]
    url = prior["url"].replace("bed.nc", "ice.shp?token=1")
    manifest = site / "parts.toml"
    manifest.write_text("\n".join(['[surface]\npath = "s"\n[mask]', f'url = "{url}"', *lines]))
    (found,) = find(load(manifest, Manifest).mask, manifest, "[mask]")
    assert sorted(requests) == sorted(f"/ice.{end}" for end in ends)
    assert pyogrio.read_info(found)["crs"] == "EPSG:3413"
