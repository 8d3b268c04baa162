"""Speed and accuracy of the ADC source, on a simulated stream of two channels at 200,000 samples a second.

    python -m benchmarks.adc [FILE]

FILE is the double-sided interferogram that the mirror sweeps through. The exit code is 1 if a limit is broken.
"""

import contextlib
import sys
import tempfile
import time
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np
from threadpoolctl import threadpool_limits

from opftird.cli.printing import print_table
from opftird.formats.read import read_file
from opftird.screening.settings import ScreeningSettings
from opftird.simulator.adc import AdcRig, sweep_frames
from opftird.sources.adc.settings import AdcSettings
from opftird.sources.adc.source import open_source
from opftird.sources.delivery import SourceContext
from opftird.spectra.prepare import make_preparation, prepare
from opftird.spectra.settings import InstrumentSettings, SpectrumSettings

DATA = Path(__file__).resolve().parents[2] / "shared/data/campaign/pristine"
MIN_TIMES_REAL_TIME = 10
MAX_PERCENT_OF_PEAK = 0.1


def acquire(rig, y):
    """One scan through the whole source, from a pipe to the spool, and its CPU time against the stream's length."""
    with tempfile.TemporaryDirectory() as name:
        recording = Path(name, "samples")
        with recording.open("wb") as file:
            file.writelines(sweep_frames(rig, [y]))
        settings = AdcSettings(type="adc", command=("cat", str(recording)), points=len(y))
        context = SourceContext(ZoneInfo("UTC"), InstrumentSettings(), ScreeningSettings(), Path(name), list, once=True)
        began = time.process_time()
        with contextlib.closing(open_source(settings, context)) as source:
            scan = source.take(600).items[0].value
        return scan, recording.stat().st_size / 8 / rig.sample_rate_hz / (time.process_time() - began)


def percent_apart(scan, reference):
    preparation = make_preparation(InstrumentSettings(), SpectrumSettings())
    values, usual = (prepare(preparation, one).values for one in (scan, reference))
    return float(100 * np.sqrt(np.mean((values - usual) ** 2)) / usual.max())


def main(path):
    original = read_file(path).measurements[0]
    rigs = {"steady": AdcRig(), "2 % wander": AdcRig(wander=0.02), "and a spike": AdcRig(wander=0.02, fault="spike")}
    runs = {name: acquire(rig, original.y) for name, rig in rigs.items()}
    rows = [
        (name, scan.acquisition.scans, speed, percent_apart(scan, runs["steady"][0]), percent_apart(scan, original))
        for name, (scan, speed) in runs.items()
    ]
    print_table("ADC", ("stream", "sweeps", "times real time", "% off steady", "% off the file"), rows)
    within = all(row[2] >= MIN_TIMES_REAL_TIME and max(row[3:]) <= MAX_PERCENT_OF_PEAK for row in rows)
    return 0 if within and [row[1] for row in rows] == [16, 16, 15] else 1


if __name__ == "__main__":
    with threadpool_limits(1):
        sys.exit(main(Path(sys.argv[1]) if len(sys.argv) > 1 else min(DATA.iterdir())))
