"""Models and calibrations on disk: plain arrays in an npz file, with a kind and a version. Nothing is unpickled."""

import io
import json
import zipfile
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeVar, get_type_hints

import numpy as np
from numpy.typing import ArrayLike, NDArray

from opftird.durable import refuse_newer, replace_file
from opftird.errors import UnreadableError

_HEADER = "opftird.json"
_MAX_UNPACKED_BYTES = 2**30

Arrays = dict[str, NDArray[Any]]
Value = TypeVar("Value")


class StoredNames:
    """What a file calls each class and its fields, so that a rename in Python changes no file.

    An entry of the table reads `"Name: field field"`, in the order of the file. Only a class that `pack` meets needs
    the `Name:`. A field that Python calls otherwise is written `stored=python`.
    """

    def __init__(self, table: Mapping[type, str]) -> None:
        self.fields: dict[type, dict[str, str]] = {}
        """For each class, the Python name of each field by its stored name."""
        self._names: dict[type, str] = {}
        for kind, entry in table.items():
            self._names[kind], _, fields = entry.rpartition(": ")
            self.fields[kind] = {field.split("=")[0]: field.split("=")[-1] for field in fields.split()}
        self._kinds = {name: kind for kind, name in self._names.items() if name}

    def stored(self, value: object) -> dict[str, Any]:
        """Its fields, by their stored names."""
        return {name: getattr(value, field) for name, field in self.fields[type(value)].items()}

    def build(self, kind: type[Value], stored: Mapping[str, Any]) -> Value:
        return kind(**{self.fields[kind][name]: value for name, value in stored.items()})

    def pack(self, value: Any, arrays: Arrays) -> Any:
        """A tree of any shape as JSON. Its arrays are numbered, and added to `arrays`."""
        if isinstance(value, np.ndarray):
            name = f"array/{len(arrays)}"
            arrays[name] = value
            return {"array": name}
        if type(value) in self.fields:
            return {"class": self._names[type(value)], **self.pack(self.stored(value), arrays)}
        if isinstance(value, Mapping):
            return {"items": {key: self.pack(item, arrays) for key, item in value.items()}}
        if isinstance(value, tuple):
            return [self.pack(item, arrays) for item in value]
        return value.item() if isinstance(value, np.generic) else value

    def unpack(self, value: Any, arrays: Arrays) -> Any:
        if isinstance(value, list):
            return tuple(self.unpack(item, arrays) for item in value)
        if not isinstance(value, dict):
            return value
        if "array" in value:
            return arrays[value["array"]]
        items = {key: self.unpack(item, arrays) for key, item in value["items"].items()}
        return self.build(self._kinds[value["class"]], items) if "class" in value else items

    def flatten(self, value: Any, path: str) -> Arrays:
        """A tree that holds only numbers, as one array for each leaf, named `path.field.field`."""
        if type(value) not in self.fields:
            return {path: np.asarray(value, order="C")}
        parts = (self.flatten(part, f"{path}.{name}") for name, part in self.stored(value).items())
        return {name: array for part in parts for name, array in part.items()}

    def unflatten(self, kind: Any, path: str, arrays: Arrays) -> Any:
        if kind in self.fields:
            hints, fields = get_type_hints(kind), self.fields[kind].items()
            return kind(**{field: self.unflatten(hints[field], f"{path}.{name}", arrays) for name, field in fields})
        if not np.isfinite(arrays[path]).all():
            raise ValueError(f"{path} is not finite")
        return kind(arrays[path].item()) if kind in (int, float, bool) else arrays[path]


def write_arrays(path: Path, kind: str, version: int, arrays: Mapping[str, ArrayLike], meta: Mapping[str, Any]) -> None:
    """Replace the file atomically. `meta` is anything that JSON holds. Equal input gives equal bytes."""
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        archive.writestr(zipfile.ZipInfo(_HEADER), json.dumps({"kind": kind, "version": version, "meta": dict(meta)}))
        for name, array in arrays.items():
            with archive.open(zipfile.ZipInfo(f"{name}.npy"), "w") as member:
                np.save(member, np.asarray(array), allow_pickle=False)
    replace_file(path, buffer.getvalue())


def read_arrays(path: Path, kind: str, version: int, oldest: int | None = None) -> tuple[Arrays, dict[str, Any]]:
    """The arrays and `meta` of a file of this kind, and of this version or any since `oldest`.

    Raises `NewerFormatError` for a later version, `UnreadableError` for any other file, and `OSError` for no file.
    """
    with path.open("rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                if sum(member.file_size for member in archive.infolist()) > _MAX_UNPACKED_BYTES:
                    raise UnreadableError(f"{path}: it unpacks to over 1 GB, which no {kind} file does. Make it anew.")
                header = json.loads(archive.read(_HEADER))
                _check_header(path, header, kind, version, oldest or version)
                names = [name for name in archive.namelist() if name.endswith(".npy")]
                arrays = {name[:-4]: np.lib.format.read_array(archive.open(name), allow_pickle=False) for name in names}
                return arrays, dict(header["meta"])
        except (
            *(zipfile.BadZipFile, zlib.error, EOFError, OSError),
            *(KeyError, TypeError, ValueError, RuntimeError, MemoryError),
        ) as error:
            raise UnreadableError(f"{path}: it is damaged, or is no {kind} file ({error}). Make it anew.") from error


def _check_header(path: Path, header: Mapping[str, Any], kind: str, version: int, oldest: int) -> None:
    if header["kind"] != kind:
        raise UnreadableError(f"{path}: it is a {header['kind']} file, where a {kind} file is needed.")
    refuse_newer(path, header["version"], version)
    if header["version"] < oldest:
        raise UnreadableError(f"{path}: its format has version {header['version']}, not {version}. Make it anew.")
