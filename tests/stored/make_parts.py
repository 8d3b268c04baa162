"""Packs what the site of `make_site` does not store: `python -m tests.stored.make_parts NAME`.

`polled/` has both kinds of vapor model, and `.scan` files in its source folder, archive and spool.
`background/` has `backgrounds.json` with a corrected bias, `qa_usual.json` and `realign.json`.
"""

import shutil
import sys
import tarfile
import tempfile
from datetime import timedelta
from pathlib import Path

from opftird.formats.read import read_file
from opftird.simulator.directory import scan_file
from opftird.simulator.vapor import make_vapor_site
from opftird.sources.spool import Spool, new_ticket
from tests.quantify.small_site import START, scan_at, write_small_site
from tests.running import opftird

POLLED = """\
source: {type: directory, path: scans, settle_s: 0}
screening: {enabled: false}
alarms: {low_disk_mb: null}
vapors: {acetone: {model: acetone.npz}, SF6: {model: SF6.npz}}
"""
BACKGROUND = """\
site: {path_length_m: 200}
source: {type: directory, path: scans, settle_s: 0}
weather: {type: file, path: weather.csv}
spectrum: {background: short.spc}
gases: {NH3: {method: fit}}
"""


def make_polled(folder):
    training = make_vapor_site(folder).training_file
    (folder / "site.yaml").write_text(POLLED)
    for gas, kind in (("acetone", "network"), ("SF6", "plda")):
        model = folder / f"{gas}.npz"
        opftird("vapor", "train", "--gas", gas, "--classifier", kind, "--no-search", "--output", model, training)
    scans = read_file(folder / "incoming/RUN0001").measurements
    for second in (0, 50, 190):
        Spool(folder / "scans").put(scans[second], new_ticket(START.timestamp() + second))
    opftird("run", "--once", "-c", folder / "site.yaml")
    Spool(folder / "output/spool").put(scans[191], new_ticket(START.timestamp() + 191))
    for name in ("training", "incoming"):
        shutil.rmtree(folder / name)
    for name in ("output/*.log", "output/*.html", "output/*.prom"):
        for path in folder.glob(name):
            path.unlink()


def make_background(folder, work):
    config = write_small_site(work, BACKGROUND)
    for minute in range(4):
        name, content = scan_file(scan_at(20 + 6 * minute), START + timedelta(hours=20, minutes=minute))
        (work / "scans" / name).write_bytes(content)
    opftird("qa", "bias", "--save", "-c", config, work / "scans")
    opftird("realign", "-c", config)
    opftird("run", "--once", "-c", config)
    folder.mkdir()
    for name in ("backgrounds.json", "qa_usual.json", "realign.json"):
        shutil.copy(work / "output" / name, folder)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch, tempfile.TemporaryDirectory() as work:
        make_polled(Path(scratch, "polled"))
        make_background(Path(scratch, "background"), Path(work))
        with tarfile.open(Path(__file__).with_name("parts") / f"{sys.argv[1]}.tar.xz", "x:xz") as packed:
            packed.add(scratch, ".")
