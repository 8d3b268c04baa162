"""Memory and open files of the daemon over many simulated scans, with PLS for three gases.

    python -m benchmarks.endurance [SCANS]

The scans arrive ten at a time and stay in the folder. 12,000 need 3.2 GB of temporary disk. The exit code is 1 if the
last tenth of the run differs from the second by more than 5 %.
"""

import statistics
import sys
import tempfile
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from pathlib import Path

from benchmarks.daemon_process import cpu_s, running_daemon, wait_until
from opftird.records.reading import time_span
from opftird.simulator.directory import scan_file
from opftird.simulator.instrument import Spectrometer, simulate_scan
from opftird.simulator.site import write_site

START = datetime(2026, 6, 10, tzinfo=UTC)
BURST = 10


def main():
    count = int(sys.argv[1]) if sys.argv[1:] else 12_000
    scans = [
        simulate_scan(Spectrometer(), {"NH3": n / 40}, fault="noise" if n % 9 == 8 else None, seed=n) for n in range(27)
    ]
    samples = []
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        write_site(folder, START)
        settings = (folder / "site.yaml").read_text().replace("  path: scans\n", "  path: scans\n  settle_s: 0\n")
        (folder / "site.yaml").write_text(settings)
        with running_daemon(folder / "site.yaml") as daemon:
            cpu_before_s = cpu_s(daemon)
            for number in range(1, count + 1):
                scan, time = scans[number % len(scans)], START + timedelta(minutes=number)
                file, content = scan_file(replace(scan, y=scan.y * (1 - 1e-6 * number)), time)
                (folder / "draft").write_bytes(content)
                (folder / "draft").rename(folder / "scans" / file)
                if number % BURST == 0:
                    wait_until(lambda time=time: time_span(folder / "output")[1] >= time, daemon, 0.03)
                    samples.append((daemon.memory_info().rss / 1e6, daemon.num_fds(), daemon.num_threads()))
            print(f"{count} scans, {(cpu_s(daemon) - cpu_before_s) / count * 1e3:.1f} ms of CPU each")
    tenth, flat = len(samples) // 10, True
    for column, quantity in enumerate(("memory in MB", "open files", "threads")):
        values = [sample[column] for sample in samples]
        early, late = statistics.median(values[tenth : 2 * tenth]), statistics.median(values[-tenth:])
        print(f"{quantity}: {early:.1f} early, {late:.1f} late ({late / early - 1:+.1%}), {max(values):.1f} at most")
        flat &= abs(late / early - 1) <= 0.05
    sys.exit(not flat)


if __name__ == "__main__":
    main()
