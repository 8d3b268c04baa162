"""How soon a new file has its record, and what idling costs, with many old files in the folder.

    python -m benchmarks.large_folder [OLD_FILES]

The old files are empty, and their records and stamps are put straight into the ledger. The settings are the defaults.
The exit code is 1 if a record takes over 2 s, or idling over 2 % of a core.
"""

import statistics
import sys
import tempfile
import time
from contextlib import closing
from datetime import UTC, datetime, timedelta
from pathlib import Path

from benchmarks.daemon_process import cpu_s, running_daemon, wait_until
from opftird.record import Air, Record
from opftird.records.columns import Layout
from opftird.records.writer import open_writer
from opftird.simulator.directory import scan_file
from opftird.simulator.instrument import Spectrometer, simulate_scan

NEW_FILES = 20
IDLE_S = 600
"""Long enough to hold more than one of the rare full listings."""


def write_history(folder, count, end):
    (folder / "scans").mkdir()
    with closing(open_writer(folder / "output", Layout(scan_interval_s=60))) as writer:
        for number in range(count):
            taken = end - timedelta(minutes=count - number)
            path = folder / "scans" / f"op{taken:%Y%m%dT%H%M%S}Z.spc"
            path.touch()
            writer.ledger.remember_stamp(path.name, 0, path.stat().st_mtime_ns)
            writer.add(path.name, Record(taken, path.name, "name", centerburst_v=3.8, nli=1.0, air=Air(15, 900)))
            if number % 10_000 == 0:
                writer.commit()
        writer.commit()


def delay_s(folder, daemon, number):
    """From the file's last byte to its row in the CSV file."""
    taken = datetime.now(UTC).replace(microsecond=0)
    name, content = scan_file(simulate_scan(Spectrometer(), seed=number), taken)
    day = folder / f"output/records/accepted/{taken:%Y-%m-%d}.csv"
    (folder / "scans" / name).write_bytes(content)
    written = time.monotonic()
    wait_until(lambda: day.exists() and name.encode() in day.read_bytes(), daemon)
    return time.monotonic() - written


def main():
    count = int(sys.argv[1]) if sys.argv[1:] else 320_000
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        write_history(folder, count, datetime.now(UTC).replace(microsecond=0))
        (folder / "site.yaml").write_text("source: {type: directory, path: scans}\n")
        with running_daemon(folder / "site.yaml") as daemon:
            delay_s(folder, daemon, 0)
            print(f"{count} old files: the start took {cpu_s(daemon):.1f} s of CPU, up to the first record")
            delays = [delay_s(folder, daemon, number + 1) for number in range(NEW_FILES)]
            print(f"from file to record: median {statistics.median(delays):.2f} s, longest {max(delays):.2f} s")
            before_s = cpu_s(daemon)
            time.sleep(IDLE_S)
            share = (cpu_s(daemon) - before_s) / IDLE_S
            print(f"idling for {IDLE_S} s: {share:.2%} of a core, in {daemon.memory_info().rss / 1e6:.0f} MB")
    sys.exit(max(delays) > 2 or share > 0.02)


if __name__ == "__main__":
    main()
