"""Accuracy, training time and judging cost of both vapor classifiers.

    python -m benchmarks.vapor [FOLDER]

FOLDER holds TRN0001, TRN0002 and PRD0001 with their labels. The exit code is 1 if a limit is broken.
"""

import sys
import time
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from opftird.cli.printing import print_table
from opftird.vapor.evaluation import try_model
from opftird.vapor.labels import read_labelled
from opftird.vapor.model import judge
from opftird.vapor.training import Recipe, train

DATA = Path(__file__).resolve().parents[2] / "shared/data/vapor"
MAX_TRAINING_S = 120
MAX_TRANSFORMS = 5


def transforms_a_scan(model, scans):
    """The median ratio over short alternating turns, so that other load on the machine hits both alike."""
    ratios = []
    for start in range(0, len(scans), 100):
        batch = scans[start : start + 100]
        arrays = [np.resize(scan.y, 1024).astype(np.float64) for scan in batch]
        began = time.process_time()
        for array in arrays:
            np.fft.rfft(array)
        between = time.process_time()
        for scan in batch:
            judge(model, scan)
        ratios.append((time.process_time() - between) / (between - began))
    return float(np.median(ratios))


def measure(folder, recipe):
    began = time.process_time()
    training = read_labelled([folder / "TRN0001", folder / "TRN0002"], recipe.gas)
    model = train(recipe, training.scans, training.present).model
    training_s = time.process_time() - began
    fresh = read_labelled([folder / "PRD0001"], recipe.gas)
    trial = try_model(model, fresh.scans, fresh.present)
    rates = [f"{rate:.2f}" for rate in (trial.correct_percent, trial.false_alarm_percent, trial.missed_alarm_percent)]
    name = recipe.classifier + ("" if recipe.search else " --no-search")
    return recipe.gas, name, *rates, round(training_s, 1), round(transforms_a_scan(model, fresh.scans), 1)


def main():
    folder = Path(sys.argv[1]) if len(sys.argv) > 1 else DATA
    with threadpool_limits(1):
        rows = [
            measure(folder, Recipe(gas, classifier, search=search))
            for gas in ("acetone", "MEK", "SF6")
            for classifier, search in (("network", True), ("plda", True), ("plda", False))
        ]
    header = ["vapor", "classifier", "correct %", "false alarms %", "missed %", "training s", "transforms a scan"]
    print_table(f"Limits: {MAX_TRAINING_S} s of training, {MAX_TRANSFORMS} transforms of 1024 points", header, rows)
    return int(any(row[-2] > MAX_TRAINING_S or row[-1] > MAX_TRANSFORMS for row in rows))


if __name__ == "__main__":
    sys.exit(main())
