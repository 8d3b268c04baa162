"""A trained vapor detector: its verdict on one scan, and its file."""

import hashlib
import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from opftird.errors import CalibrationError, NewerFormatError, UnreadableError, UnusableError
from opftird.formats.arrays import Arrays, StoredNames, read_arrays, write_arrays
from opftird.measurement import Measurement
from opftird.record import VaporVerdict
from opftird.vapor.alignment import Instrument, aligned_stretch
from opftird.vapor.network import BankAndNetwork, FilterBank, Network
from opftird.vapor.plda import Plda

KIND = "vapor model"
VERSION = 1
"""Raise it whenever a stored name, or its meaning, changes. The names are part of each model's identity too."""
VAPOR_NAMES = StoredNames(
    {
        Instrument: "points folding_wavenumber long_wing_first centerburst least_likeness",
        BankAndNetwork: "bank network threshold",
        FilterBank: "before window size first_filter end_filter",
        Network: "axes input_offsets hidden_weights hidden_offsets output_weights output_offset",
        Plda: "before coefficients weights offsets",
    }
)
CLASSIFIERS = {"network": BankAndNetwork, "plda": Plda}


@dataclass(frozen=True, eq=False)
class VaporModel:
    gas: str
    instrument: Instrument
    classifier: BankAndNetwork | Plda
    notes: Mapping[str, str]
    """How it was trained, for people to read."""

    @property
    def classifier_name(self) -> str:
        return next(name for name, kind in CLASSIFIERS.items() if isinstance(self.classifier, kind))

    @cached_property
    def identity(self) -> str:
        """A short digest of all that decides its verdicts."""
        digest = hashlib.sha256()
        for name, array in sorted(_arrays_of(self).items()):
            digest.update(name.encode() + array.tobytes())
        return digest.hexdigest()[:12]


def judge(model: VaporModel, measurement: Measurement) -> VaporVerdict:
    """The vapor is present where the score is positive. Raises `UnusableError` for a scan that the model can't read."""
    classifier = model.classifier
    score = classifier.score(aligned_stretch(model.instrument, measurement, classifier.before, classifier.after))
    if not math.isfinite(score):
        raise UnusableError(f"{measurement.source}: the scan holds no noise, as every measured one does. Is it real?")
    return VaporVerdict(score, score > 0)


def save_model(model: VaporModel, path: Path) -> None:
    meta = {"gas": model.gas, "classifier": model.classifier_name, "notes": dict(model.notes)}
    write_arrays(path, KIND, VERSION, _arrays_of(model), meta)


def load_model(path: Path) -> VaporModel:
    """Raises `CalibrationError` for a file that is missing, damaged, or of another kind or version."""
    try:
        arrays, meta = read_arrays(path, KIND, VERSION)
        instrument = VAPOR_NAMES.unflatten(Instrument, "instrument", arrays)
        classifier = VAPOR_NAMES.unflatten(CLASSIFIERS[meta["classifier"]], "classifier", arrays)
        # Arrays that don't fit together should fail here, not on every scan.
        classifier.score(np.random.default_rng(0).normal(size=classifier.before + classifier.after))
        return VaporModel(str(meta["gas"]), instrument, classifier, dict(meta["notes"]))
    except OSError as error:
        raise CalibrationError(f"{path}: {error.strerror}. `opftird vapor train` makes a vapor model.") from error
    except (UnreadableError, NewerFormatError) as error:
        raise CalibrationError(str(error)) from error
    except (KeyError, TypeError, ValueError, IndexError) as error:
        raise CalibrationError(f"{path}: the vapor model is damaged ({error}). Train it anew.") from error


def _arrays_of(model: VaporModel) -> Arrays:
    return VAPOR_NAMES.flatten(model.instrument, "instrument") | VAPOR_NAMES.flatten(model.classifier, "classifier")
