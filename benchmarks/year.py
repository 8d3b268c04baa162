"""The memory of `reprocess` over a year of files, against a tenth and a hundredth of one.

    python -m benchmarks.year [FILES]

The files are empty, so this measures what could grow: the listing, the weather table, the ledger and the CSV files.
"""

import os
import sys
import tempfile
from pathlib import Path

from benchmarks.long_folder import INTERVAL, START
from benchmarks.measuring import opftird


def write_site(folder, count):
    (folder / "scans").mkdir()
    with (folder / "weather.csv").open("w") as weather:
        weather.write("time_utc,temperature_c,pressure_hpa\n")
        for number in range(count):
            time = START + number * INTERVAL
            weather.write(f"{time:%FT%TZ},15,900\n")
            (path := folder / "scans" / f"op{time:%Y%m%dT%H%M%S}Z.spc").touch()
            os.utime(path, (0, 0))
    (folder / "site.yaml").write_text(
        "source: {type: directory, path: scans}\nweather: {type: file, path: weather.csv}"
    )


def main():
    most = int(sys.argv[1]) if sys.argv[1:] else 450_000
    for count in (most // 100, most // 10, most):
        with tempfile.TemporaryDirectory() as name:
            folder = Path(name)
            write_site(folder, count)
            cost = opftird("reprocess", "-c", folder / "site.yaml", "--output", folder / "new")
            print(f"{count} files: {cost.peak_mb:.0f} MB, {cost.cpu_s:.1f} s of CPU", flush=True)


if __name__ == "__main__":
    main()
