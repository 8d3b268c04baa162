"""The names in stored models are those of their tables, whatever Python calls the classes and their fields."""

import tarfile
from dataclasses import dataclass, fields
from pathlib import Path

import pytest

from opftird.calibration.store import (
    load_calibration,
    load_validations,
    read_summaries,
    save_calibration,
    save_validations,
)
from opftird.formats.arrays import StoredNames, read_arrays
from opftird.measurement import Spectrum
from opftird.quantify.calibration import Calibration
from opftird.quantify.storage import CALIBRATION_NAMES
from opftird.vapor.model import VAPOR_NAMES, load_model, save_model


def unpacked(name, folder):
    with tarfile.open(Path(__file__).parent / name) as packed:
        packed.extractall(folder, filter="data")
    return folder


@pytest.mark.parametrize("names", [CALIBRATION_NAMES, VAPOR_NAMES], ids=["calibration", "vapor"])
def test_every_field_of_a_stored_class_has_a_stored_name(names):
    kept_elsewhere = {Calibration: ["name", "made_utc", "correction"], Spectrum: ["stray_light"]}
    for kind, own in names.fields.items():
        assert sorted([*own.values(), *kept_elsewhere.get(kind, [])]) == sorted(field.name for field in fields(kind))


def test_a_renamed_class_and_field_keep_their_stored_names():
    @dataclass
    class New:
        kept: int
        renamed: int

    names, stored = StoredNames({New: "Old: kept old=renamed"}), {"class": "Old", "items": {"kept": 1, "old": 2}}
    assert names.pack(New(1, 2), {}) == stored
    assert names.unpack(stored, {}) == New(1, 2)


def assert_holds(new, old, new_arrays, old_arrays):
    """All that the old tree holds is in the new one, under the same names."""
    if isinstance(old, dict) and "array" in old:
        assert new_arrays[new["array"]].tobytes() == old_arrays[old["array"]].tobytes()
    elif isinstance(old, dict | list):
        for key in old.keys() - {"version"} if isinstance(old, dict) else range(len(old)):
            assert_holds(new[key], old[key], new_arrays, old_arrays)
    else:
        assert new == old


def test_a_calibration_of_version_1_is_written_again_with_every_name_and_number(tmp_path):
    old, new = unpacked("version-1.tar.xz", tmp_path) / "output", tmp_path / "again"
    (summary,) = read_summaries(old)
    save_calibration(new, load_calibration(old, summary), summary)
    save_validations(new, summary["identity"], load_validations(old, summary["identity"]))
    models, validations = sorted((new / "calibration").glob("*.npz"))
    for path in (models, validations):
        kind = "calibration" if path == models else "validation"
        old_arrays, old_meta = read_arrays(old / "calibration" / path.name, kind, 1)
        new_arrays, new_meta = read_arrays(path, kind, 2)
        assert_holds(new_meta, old_meta, new_arrays, old_arrays)
        named = [name for name in old_arrays if not name.startswith("array/")]
        assert [new_arrays[name].tobytes() for name in named] == [old_arrays[name].tobytes() for name in named]


def test_both_kinds_of_vapor_model_of_version_1_are_written_again_byte_for_byte(tmp_path):
    models = {
        path: load_model(path) for path in (unpacked("parts/version-1.tar.xz", tmp_path) / "polled").glob("*.npz")
    }
    assert {model.classifier_name for model in models.values()} == {"network", "plda"}
    for path, model in models.items():
        save_model(model, tmp_path / "again.npz")
        assert (tmp_path / "again.npz").read_bytes() == path.read_bytes()
