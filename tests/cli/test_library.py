"""`library list`, and `library fetch` against a stand-in for HITRAN on the loopback interface."""

import http.server
import json
from urllib.parse import parse_qs, urlsplit

import pytest
from click.testing import CliRunner

from opftird.cli.main import main
from tests.atmosphere.library_files import jcamp_text, par_text
from tests.cli.library_servers import catalog, serving
from tests.running import opftird

WAVENUMBERS = [900, 910, 920, 2900, 2910]


class StandIn(http.server.BaseHTTPRequestHandler):
    def do_GET(self):
        if self.path == "/chemistry/quant-ir/":
            self.wfile.write(b"HTTP/1.0 200 OK\r\n\r\n" + catalog({"71-43-2": ("Benzene", "")}).encode())
            return
        query = {key: values[0] for key, values in parse_qs(urlsplit(self.path).query).items()}
        self.server.asked.append(query)
        fault = self.server.fault if len(self.server.asked) == 1 else None
        held = [x for x in WAVENUMBERS if float(query["numin"]) <= x <= float(query["numax"])]
        body = par_text(6 if fault == "other gas" else 11, held).encode()
        self.send_response(403 if fault == "quota" else 200 if held else 404)
        if fault in (None, "short"):
            self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        sent = {"short": body[:322], "whole lines": body[:322], "torn": body[:400], "page": b"<html>Log in</html>"}
        self.wfile.write(sent.get(fault, body))

    def log_message(self, *arguments):
        pass


@pytest.fixture
def server(monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with serving(StandIn, fault=None) as server:
        yield server


def fetch(server, folder, *arguments):
    place = ["--folder", str(folder), *server.flags]
    return CliRunner().invoke(main, ["library", "fetch", *place, *arguments])


def test_fetched_lines_are_listed_with_their_source_range_and_gaps(server, tmp_path):
    assert fetch(server, tmp_path / "new", "nh3").exit_code == 0
    assert server.asked[0]["iso_ids_list"] == "45,46"
    assert (tmp_path / "new/NH3.par").read_text() == par_text(11, WAVENUMBERS)
    (gas,) = json.loads(opftird("library", "list", "--folder", tmp_path / "new", "--json").stdout)["gases"]
    assert gas == {"name": "NH3", "source": "NH3.par", "holds": "5 lines", "range": [900, 2910], "gaps": [[920, 2900]]}


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ("short", "cut short"),
        ("torn", "cut short"),
        ("whole lines", "stopped at 910"),
        ("page", "no line list"),
        ("other gas", "another gas"),
        ("quota", "daily quota"),
    ],
)
def test_a_reply_that_is_not_whole_leaves_the_old_file(server, tmp_path, fault, message):
    (tmp_path / "NH3.par").write_text(par_text(11, [950]))
    server.fault = fault
    done = fetch(server, tmp_path, "NH3", "--replace")
    assert (done.exit_code, message in done.output) == (1, True), done.output
    assert (tmp_path / "NH3.par").read_text() == par_text(11, [950])


def test_a_gas_that_is_there_is_not_fetched_again(server, tmp_path):
    (tmp_path / "ammonia.par").write_text(par_text(11, [950]))
    assert "kept ammonia.par" in fetch(server, tmp_path, "NH3", "--replace").output
    assert server.asked == []


def test_a_gas_or_a_range_without_lines_is_named(server, tmp_path):
    assert "no lines for acetone" in fetch(server, tmp_path, "acetone").output
    assert "no lines from 100 to 200" in fetch(server, tmp_path, "NH3", "--from", "100", "--to", "200").output


def test_the_list_shows_the_sound_files_beside_the_faulty(tmp_path):
    (tmp_path / "MEK.jdx").write_text(jcamp_text(900, 1000, [1e-3] * 11))
    (tmp_path / "CO.par").write_text("half a line")
    done = CliRunner().invoke(main, ["library", "list", "--folder", str(tmp_path)])
    assert done.exit_code == 1
    assert all(text in done.output for text in ("MEK.jdx", "900–1000", "CO.par:1"))
