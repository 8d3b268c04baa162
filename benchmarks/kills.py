"""Kill the daemon at random moments while it works through a folder, and compare with an undisturbed run.

    python -m benchmarks.kills [KILLS] [CONFIG]

A folder is done long before a hundred kills, so it is worked through afresh as often as needed. The exit code is 1 if
any CSV file or any archived scan differs by one byte.
"""

import random
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.daemon_process import OPFTIRD

CONFIG = Path(__file__).resolve().parents[2] / "shared/data/campaign/pls.yaml"
SHARE_DURING_START = 0.2


def command(config, output, *words):
    # The alarm on a low disk bears the time of the run, and is no record.
    settings = ["--set", f"output.directory={output}", "--set", "alarms.low_disk_mb=null"]
    return [*OPFTIRD, *words, "-c", config, *settings]


def results(output):
    paths = [*output.glob("records/**/*.csv"), *(p for p in output.glob("archive/*/*") if p.name != "index.jsonl")]
    return {path.relative_to(output): path.read_bytes() for path in paths}


def run(config, output, kill_after_s=None, from_ready=True):
    """Returns whether it was killed, how long it took to get ready, and how long it then worked."""
    started = time.monotonic()
    with subprocess.Popen(
        command(config, output, "run", "--once"), stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True
    ) as process:
        if from_ready:
            next((line for line in process.stderr if " ready " in line), None)
        ready = time.monotonic()
        try:
            said = process.communicate(timeout=kill_after_s)[1]
        except subprocess.TimeoutExpired:
            process.kill()
            return True, 0, 0
    if process.returncode:
        sys.exit(f"A run ended with code {process.returncode}:\n{said}")
    return False, ready - started, time.monotonic() - ready


def main():
    wanted, config = int(sys.argv[1]) if sys.argv[1:] else 100, sys.argv[2] if sys.argv[2:] else CONFIG
    moments, kills, rounds, differing = random.Random(0), 0, 0, set()
    with tempfile.TemporaryDirectory() as folder:
        calibrated, output = Path(folder, "calibrated"), Path(folder, "output")
        subprocess.run(command(config, calibrated, "calibrate"), check=True, stdout=subprocess.DEVNULL)
        shutil.copytree(calibrated, output)
        _, start_s, work_s = run(config, output)
        expected = results(output)
        while kills < wanted:
            shutil.rmtree(output)
            shutil.copytree(calibrated, output)
            for _ in range(min(5, wanted - kills)):
                working = moments.random() > SHARE_DURING_START
                if not run(config, output, moments.uniform(0, work_s if working else start_s), working)[0]:
                    break
                kills += 1
            run(config, output)
            found, rounds = results(output), rounds + 1
            differing |= {name for name in found | expected if found.get(name) != expected.get(name)}
    print(f"{kills} kills in {rounds} passes; {len(differing)} of {len(expected)} files differ", *differing, sep="\n")
    sys.exit(bool(differing))


if __name__ == "__main__":
    main()
