"""A trained vapor detector, and its verdict on one scan."""

from dataclasses import dataclass
from pathlib import Path

from opftird.errors import CalibrationError, UnusableError
from opftird.measurement import Measurement
from opftird.record import VaporVerdict


@dataclass(frozen=True, eq=False)
class VaporModel:
    gas: str
    identity: str


def load_model(path: Path) -> VaporModel:
    raise CalibrationError(f"{path}: not a vapor model.")


def judge(model: VaporModel, measurement: Measurement) -> VaporVerdict:
    raise UnusableError(f"{measurement.source}: cannot be judged.")
