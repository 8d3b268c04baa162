"""A simulated site for vapor alarms: scans to train on, a run with three releases, and its settings."""

from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from pathlib import Path

import numpy as np

from opftird.simulator.vapor import (
    VAPORS,
    PassiveInstrument,
    random_presence,
    simulate_scans,
    write_labels,
    write_scans,
)
from opftird.vapor.patterns import Mask

TRAINING_SCANS = 2400
RUN_SCANS = 240

_SETTINGS = """\
# A simulated passive spectrometer. Its scans and the vapors' bands are synthetic.
site:
  name: vapor demo
  timezone: UTC
source:
  type: directory
  path: incoming
screening:
  enabled: false  # a passive scene's brightness changes from scan to scan
vapors:
  acetone: {model: acetone.npz, alarm_scans: 3, of_last_scans: 5}
  MEK: {model: MEK.npz}
  SF6: {model: SF6.npz}
output:
  directory: output
"""


@dataclass(frozen=True, eq=False)
class VaporSite:
    config: Path
    training_file: Path
    run_presence: dict[str, Mask]
    """Which scans of the run hold each vapor."""


def make_vapor_site(folder: Path) -> VaporSite:
    """The site expects its models as `VAPOR.npz` in the folder, and writes to `output`."""
    rng, instrument = np.random.default_rng(5), PassiveInstrument()
    run_start = datetime.now(UTC).replace(microsecond=0) - timedelta(seconds=RUN_SCANS)
    training_file, presence = folder / "training" / "TRN0001", random_presence(TRAINING_SCANS, rng)
    write_scans(training_file, simulate_scans(instrument, presence, rng), instrument, run_start - timedelta(days=1))
    write_labels(training_file, presence)
    periods = np.arange(RUN_SCANS) * (2 * len(VAPORS) + 1) // RUN_SCANS
    releases = {name: periods == 2 * index + 1 for index, name in enumerate(VAPORS)}
    write_scans(folder / "incoming" / "RUN0001", simulate_scans(instrument, releases, rng), instrument, run_start)
    config = folder / "site.yaml"
    config.write_text(_SETTINGS, encoding="utf-8")
    return VaporSite(config, training_file, releases)
