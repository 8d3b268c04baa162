"""The real daemon, for the benchmarks that watch it from outside."""

import json
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path

import psutil

OPFTIRD = [sys.executable, "-m", "opftird"]


def read_status(output: Path) -> dict:
    try:
        return json.loads((output / "status.json").read_text())
    except FileNotFoundError:
        return {}


def wait_until(condition, process, pause_s=0.01):
    while not condition():
        if process.poll() is not None:
            sys.exit(f"The daemon ended with code {process.returncode}.")
        time.sleep(pause_s)


@contextmanager
def running_daemon(config: Path):
    """Yields once the daemon has nothing left to do. Its output directory must be `output` beside the config."""
    process = psutil.Popen([*OPFTIRD, "run", "-c", config], stderr=subprocess.DEVNULL)
    try:
        output = config.parent / "output"
        wait_until(lambda: read_status(output).get("state") in ("running", "uncalibrated"), process, 0.1)
        if read_status(output)["state"] != "running":
            sys.exit(read_status(output)["alarms"][0]["detail"])
        yield process
    finally:
        process.terminate()
        process.wait()


def cpu_s(process) -> float:
    times = process.cpu_times()
    return times.user + times.system
