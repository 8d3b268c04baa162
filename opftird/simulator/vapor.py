"""A stand-in passive spectrometer and its site. Its bands are synthetic: they only resemble the vapors'."""

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from pathlib import Path

import numpy as np

from opftird.formats.midcol import write_midcol
from opftird.measurement import Floats
from opftird.vapor.labels import SUFFIX
from opftird.vapor.patterns import Mask

Bands = tuple[tuple[float, float, float], ...]
"""Position and full width in cm⁻¹, and relative strength."""

VAPORS: Mapping[str, Bands] = {
    "acetone": ((1217, 42, 1.0), (1365, 35, 1.0), (1092, 30, 0.06)),
    "MEK": ((1173, 32, 1.0), (1368, 38, 0.7), (940, 35, 0.2)),
    "SF6": ((946, 11, 1.0),),
}
_INTERFERENT: Bands = ((1245, 34, 1.0), (1055, 30, 0.35))
_SECOND_RADIATION_CONSTANT_CM_K = 1.4388


@dataclass(frozen=True)
class PassiveInstrument:
    points: int = 1024
    centerburst: int = 128
    folding_wavenumber: float = 1974.75
    phase_rad: float = 0.3
    """π turns the centerburst over, and π/2 gives it two equal lobes."""
    noise_counts: float = 2.0


def random_presence(count: int, rng: np.random.Generator) -> dict[str, Mask]:
    """Each vapor alone in a fifth of the scans."""
    drawn = rng.integers(5, size=count)
    return {name: drawn == index for index, name in enumerate(VAPORS)}


def simulate_scans(instrument: PassiveInstrument, presence: Mapping[str, Mask], rng: np.random.Generator) -> Floats:
    """Counts, one scan in each row, of clouds that absorb against a warmer scene and emit against a colder one."""
    count = len(next(iter(presence.values())))
    # Twice the scan's length, so that the transform's wrap-around falls outside it.
    wavenumbers = np.linspace(0, instrument.folding_wavenumber, instrument.points + 1)[1:]
    depth = np.outer(rng.uniform(0, 0.6, count) * (rng.random(count) < 0.15), _contour(_INTERFERENT, wavenumbers))
    for name, present in presence.items():
        depth += np.outer(present * np.exp(rng.uniform(-2.5, 0, count)), _contour(VAPORS[name], wavenumbers))
    air_k = rng.uniform(275, 305, (count, 1))
    scene_k = air_k + rng.choice([-1, 1], (count, 1)) * rng.uniform(3, 15, (count, 1))
    cloud = _planck(wavenumbers, air_k)
    radiance = cloud + (_planck(wavenumbers, scene_k) - cloud) * np.exp(-depth)
    detector = (1 + np.tanh((wavenumbers - 790) / 25)) * (1 + np.tanh((1380 - wavenumbers) / 90))
    delay = instrument.centerburst + rng.uniform(-0.2, 0.2, (count, 1))
    phase = instrument.phase_rad - np.pi * wavenumbers / instrument.folding_wavenumber * delay
    spectra = np.pad(radiance * detector * np.exp(1j * phase), ((0, 0), (1, 0)))
    scans = np.fft.irfft(spectra)[:, : instrument.points]
    scans *= rng.uniform(10000, 25000, (count, 1)) / np.abs(scans).max(axis=1, keepdims=True)
    return np.asarray(scans + rng.normal(0, instrument.noise_counts, scans.shape))


def _contour(bands: Bands, wavenumbers: Floats) -> Floats:
    peaks = [strength * 0.5 ** ((2 * (wavenumbers - position) / width) ** 2) for position, width, strength in bands]
    return np.asarray(np.sum(peaks, axis=0))


def _planck(wavenumbers: Floats, temperature_k: Floats) -> Floats:
    return np.asarray(wavenumbers**3 / np.expm1(_SECOND_RADIATION_CONSTANT_CM_K * wavenumbers / temperature_k))


def write_scans(path: Path, scans: Floats, instrument: PassiveInstrument, start: datetime) -> None:
    """A MIDCOL file of one scan a second."""
    times = [start + timedelta(seconds=second) for second in range(len(scans))]
    folding = instrument.folding_wavenumber
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(write_midcol(scans, times, folding_wavenumber=folding, name=path.name, sensor="SYNTHETIC"))


def write_labels(path: Path, presence: Mapping[str, Mask]) -> None:
    """The labels of the file of scans at `path`, beside it."""
    labels = np.column_stack(list(presence.values()))
    table = np.column_stack([np.arange(1, len(labels) + 1), labels])
    np.savetxt(path.with_name(path.name + SUFFIX), table, "%d", ",", header=",".join(["scan", *presence]), comments="")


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
