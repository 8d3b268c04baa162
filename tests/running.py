"""Running opftird as a real process."""

import csv
import subprocess
import sys
import time
from pathlib import Path

OPFTIRD = [sys.executable, "-m", "opftird"]


def opftird(*arguments, exit_code=0, **options):
    """Run one command to its end, and insist on its exit code."""
    options.setdefault("timeout", 300)
    done = subprocess.run([*OPFTIRD, *map(str, arguments)], capture_output=True, text=True, check=False, **options)
    assert done.returncode == exit_code, f"exit code {done.returncode}\n{done.stdout[-3000:]}\n{done.stderr[-3000:]}"
    return done


def rows(output, folder):
    """Every row of every day under `records/FOLDER`."""
    found = []
    for path in sorted(Path(output, "records", folder).glob("*.csv")):
        with path.open(newline="", encoding="utf-8") as file:
            found += csv.DictReader(file)
    return found


def wait_for(condition, timeout_s=60):
    """Poll until the condition gives something true, and return that."""
    deadline = time.monotonic() + timeout_s
    while not (result := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.05)
    return result


def assert_scores(data, output, truth, folder, *limits):
    """The independent scorer finds no fault in verdicts, errors or uncertainties."""
    command = [sys.executable, data.parent / "tools/score.py", output, data / truth, folder, "--max", *limits]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stdout + done.stderr
