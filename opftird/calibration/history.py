"""The backgrounds that a site has used, and the corrections of their bias: `backgrounds.json`."""

import fcntl
import os
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from pathlib import Path

from opftird.durable import read_dataclass, write_dataclass
from opftird.errors import Grade
from opftird.quantify.bias import Bias

VERSION = 1
FILE_NAME = "backgrounds.json"


@dataclass(frozen=True)
class BackgroundFinding:
    check: str
    """`noise`, `nonlinearity`, `clipping`, `path`, `gases`, or the name of a gas."""
    value: float | None
    unit: str
    limit: float | None
    status: Grade
    detail: str = ""


@dataclass(frozen=True)
class BackgroundEntry:
    digest: str
    name: str
    kind: str
    taken_utc: datetime | None
    first_used_utc: datetime
    findings: tuple[BackgroundFinding, ...] = ()
    basis: str = ""
    """A digest of the settings behind the findings, which are made again when those change."""

    @property
    def faults(self) -> list[str]:
        return [finding.detail for finding in self.findings if finding.status == "fault"]

    def age_days(self, now_utc: datetime) -> float:
        return (now_utc - (self.taken_utc or self.first_used_utc)).total_seconds() / 86400


@dataclass(frozen=True)
class BiasEntry:
    made_utc: datetime
    background: str
    calibration: str
    scans: int
    gases: dict[str, Bias]
    """Empty in the entry that withdraws all before it."""


@dataclass(frozen=True)
class BackgroundAssessment:
    """What a background and the corrections mean for the records of one calibration."""

    faults: list[str]
    """Those of the background that no correction mends."""
    bias: BiasEntry | None
    lapsed: BiasEntry | None
    """The newest correction, if it no longer holds and nothing has taken its place."""


@dataclass(frozen=True)
class BackgroundHistory:
    """Both lists run from the oldest to the newest."""

    backgrounds: tuple[BackgroundEntry, ...] = ()
    corrections: tuple[BiasEntry, ...] = ()

    @property
    def newest(self) -> BackgroundEntry | None:
        return self.backgrounds[-1] if self.backgrounds else None

    def with_background(self, entry: BackgroundEntry) -> "BackgroundHistory":
        """A background that comes back after another gets a new entry, so that the list tells what served when."""
        same = self.newest and self.newest.digest == entry.digest
        return replace(self, backgrounds=(*(self.backgrounds[:-1] if same else self.backgrounds), entry))

    def correction_for(self, background: str, calibration: str) -> BiasEntry | None:
        """A bias belongs to one background and one model, and lapses with either (Shao et al. 2013)."""
        for entry in reversed(self.corrections):
            if not entry.gases or (entry.background, entry.calibration) == (background, calibration):
                return entry if entry.gases else None
        return None

    def assess(self, entry: BackgroundEntry | None, calibration: str, gases: Iterable[str]) -> BackgroundAssessment:
        """A correction mends a background's faults only if it covers every one of the site's gases."""
        bias = self.correction_for(entry.digest if entry else "", calibration)
        mended = bias is not None and set(gases) <= set(bias.gases)
        lapsed = self.corrections[-1] if self.corrections and self.corrections[-1].gases and not bias else None
        return BackgroundAssessment(entry.faults if entry and not mended else [], bias, lapsed)


def read_history(output_dir: Path) -> BackgroundHistory:
    return read_dataclass(output_dir / FILE_NAME, VERSION, BackgroundHistory)


def change_history(output_dir: Path, change: Callable[[BackgroundHistory], BackgroundHistory]) -> None:
    """The daemon and a command may both write, so each holds a lock from its reading to its writing."""
    output_dir.mkdir(parents=True, exist_ok=True)
    lock = os.open(output_dir / f".{FILE_NAME}.lock", os.O_RDONLY | os.O_CREAT, 0o666)
    try:
        fcntl.flock(lock, fcntl.LOCK_EX)
        before = read_history(output_dir)
        if (after := change(before)) != before:
            write_dataclass(output_dir / FILE_NAME, VERSION, after)
    finally:
        os.close(lock)


def note_correction(output_dir: Path, background: str, calibration: str, scans: int, gases: dict[str, Bias]) -> None:
    """With no gases, it withdraws all corrections before it."""
    entry = BiasEntry(datetime.now(UTC).replace(microsecond=0), background, calibration, scans, gases)
    change_history(output_dir, lambda history: replace(history, corrections=(*history.corrections, entry)))
