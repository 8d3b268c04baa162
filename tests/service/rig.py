"""A small site on disk, and the real daemon on it."""

import functools
import json
import os
import signal
import subprocess
import sys
import threading
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path

from opftird.formats.spc import write_spc
from opftird.simulator.directory import scan_file
from opftird.simulator.instrument import Spectrometer, simulate_scan
from tests.running import OPFTIRD, opftird, rows, wait_for
from tests.simulator.small import SMALL

START = datetime(2026, 6, 10, 12, 0, 5, tzinfo=UTC)


@functools.cache
def _scan(fault):
    return simulate_scan(SMALL, fault=fault)


def scan_bytes(number, fault=None, header_time=None):
    """A scan that differs from those of other numbers."""
    scan = _scan(fault)
    return write_spc(replace(scan, y=scan.y * (1 - 1e-6 * number), header_time=header_time))


def time_of(number):
    return START + timedelta(minutes=number)


def name_of(number):
    return f"op{time_of(number):%Y%m%d_%H%M%S}.spc"


class Rig:
    """A site that only screens, unless the settings say more."""

    def __init__(self, folder):
        self.folder, self.config = folder, folder / "site.yaml"
        self.scans, self.output = folder / "scans", folder / "output"
        self.scans.mkdir(parents=True, exist_ok=True)
        self.process = None
        self.configure()

    def configure(self, **sections):
        source = {"type": "directory", "path": "scans", "settle_s": 0.1, "scan_interval_s": 0.2}
        settings = {"source": source, "alarms": {"low_disk_mb": None, "source_fault_s": 0}, "qa": {"enabled": False}}
        for name, section in sections.items():
            settings[name] = settings[name] | section if name in settings else section
        self.config.write_text(json.dumps(settings, default=str, indent=1))

    def put(self, name, content, modified=None):
        """Rename a file into place."""
        draft, path = self.folder / "draft", self.scans / name
        draft.write_bytes(content)
        if modified:
            os.utime(draft, (modified.timestamp(), modified.timestamp()))
        path.parent.mkdir(parents=True, exist_ok=True)
        draft.rename(path)

    def drop(self, *numbers, fault=None):
        for number in numbers:
            self.put(name_of(number), scan_bytes(number, fault), time_of(number))

    def command(self, *arguments, **options):
        return opftird(*arguments, "-c", self.config, **options)

    def once(self, *arguments, **options):
        return self.command("run", "--once", *arguments, **options)

    def start(self, *arguments, program=OPFTIRD, env=None, until=("running",)):
        # A pipe and not a file, so that a limit on the size of files leaves it alone.
        command = [*program, "run", "-c", str(self.config), *arguments]
        self.process = subprocess.Popen(command, stderr=subprocess.PIPE, text=True, env=os.environ | (env or {}))
        self.said = []
        threading.Thread(target=self.said.extend, args=(self.process.stderr,), daemon=True).start()
        if until:
            self.wait(lambda: self.status().get("pid") == self.process.pid and self.status()["state"] in until)

    def wait(self, condition):
        def met():
            assert self.process.poll() is None, f"the daemon ended:\n{''.join(self.said)}"
            return condition()

        try:
            return wait_for(met)
        except AssertionError as error:
            raise AssertionError(f"{error}\n{''.join(self.said)}\n{self.status()}") from None

    def wait_records(self, count):
        self.wait(lambda: len(self.records()) >= count)

    def stop(self):
        self.process.terminate()
        assert self.process.wait(60) == 0, "".join(self.said)

    def kill(self):
        if self.process:
            self.process.kill()
            self.process.wait()

    def reload(self):
        self.process.send_signal(signal.SIGHUP)

    def status(self):
        try:
            return json.loads((self.output / "status.json").read_text())
        except FileNotFoundError:
            return {}

    def active(self):
        return {alarm["alarm"]: alarm["detail"] for alarm in self.status().get("alarms", [])}

    def rows(self, folder):
        return rows(self.output, folder)

    def records(self):
        return sorted(self.rows("accepted") + self.rows("rejected"), key=lambda row: row["time_utc"])

    def sources(self):
        return [row["source"] for row in self.records()]

    def events(self):
        return [(row["alarm"], row["event"]) for row in self.rows("alarms")]

    def log(self):
        return (self.output / "opftird.log").read_text()

    def files(self):
        return published(self.output)


def published(output):
    return {str(path.relative_to(output)): path.read_bytes() for path in Path(output, "records").rglob("*.csv")}


def clock_program(offset_file):
    """The daemon, with a wall clock that is ahead by the seconds in a file."""
    return [sys.executable, str(Path(__file__).with_name("shifted_clock.py")), str(offset_file)]


class Receiver:
    """A stand-in for a chat service on loopback. It keeps its port while it is down, and refuses connections."""

    def __init__(self):
        self.notices, self.logins, self.up = [], [], False
        receiver = self

        class Handler(BaseHTTPRequestHandler):
            def do_POST(self):
                receiver.logins.append(self.headers["Authorization"])
                receiver.notices.append(json.loads(self.rfile.read(int(self.headers["Content-Length"]))))
                self.send_response(200)
                self.end_headers()

            def log_message(self, *arguments):
                pass

        self._server = HTTPServer(("127.0.0.1", 0), Handler, bind_and_activate=False)
        self._server.server_bind()
        self.address = f"127.0.0.1:{self._server.server_port}"
        self.url = f"json://{self.address}/"

    def start(self):
        self._server.server_activate()
        threading.Thread(target=self._server.serve_forever, args=(0.05,), daemon=True).start()
        self.up = True

    def titles(self):
        return [notice["title"] for notice in self.notices]

    def close(self):
        if self.up:
            self._server.shutdown()
        self._server.server_close()


# For the site with gases: the fixture `site`.
END = datetime(2026, 6, 10, 13, 20, tzinfo=UTC)
SPECTROMETER = Spectrometer(points=8192)
QUICK = ["--set=source.settle_s=0.1", "--set=alarms.low_disk_mb=null", "--set=qa.enabled=false"]


def empty(site):
    """Take the scans out of the folder, and return them."""
    files = {path.name: path.read_bytes() for path in sorted(site.scans.iterdir())}
    for name in files:
        (site.scans / name).unlink()
    return files


def put_scan(site, time, ppm, spectrometer=SPECTROMETER, written=None):
    scan = simulate_scan(spectrometer, {"NH3": ppm}, seed=int(time.timestamp()))
    site.put(*scan_file(scan, time), modified=written or time)


def gas_events(site):
    return [(row["alarm"], row["event"], row["time_utc"]) for row in site.rows("alarms") if "NH3" in row["alarm"]]
