"""Models and calibrations on disk: plain arrays in an npz file, with a kind and a version. Nothing is unpickled."""

import io
import json
import zipfile
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from opftird.durable import replace_file
from opftird.errors import UnreadableError

_HEADER = "opftird.json"
_MAX_UNPACKED_BYTES = 2**30


def write_arrays(path: Path, kind: str, version: int, arrays: Mapping[str, ArrayLike], meta: Mapping[str, Any]) -> None:
    """Replace the file atomically. `meta` is anything that JSON holds. Equal input gives equal bytes."""
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        archive.writestr(zipfile.ZipInfo(_HEADER), json.dumps({"kind": kind, "version": version, "meta": dict(meta)}))
        for name, array in arrays.items():
            with archive.open(zipfile.ZipInfo(f"{name}.npy"), "w") as member:
                np.save(member, np.asarray(array), allow_pickle=False)
    replace_file(path, buffer.getvalue())


def read_arrays(path: Path, kind: str, version: int) -> tuple[dict[str, NDArray[Any]], dict[str, Any]]:
    """The arrays and `meta` of a file of this kind and version.

    Raises `UnreadableError` for any other file, and `OSError` where there is none.
    """
    with path.open("rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                if sum(member.file_size for member in archive.infolist()) > _MAX_UNPACKED_BYTES:
                    raise UnreadableError(f"{path}: it unpacks to over 1 GB, which no {kind} file does. Make it anew.")
                header = json.loads(archive.read(_HEADER))
                _check_header(path, header, kind, version)
                names = [name for name in archive.namelist() if name.endswith(".npy")]
                arrays = {name[:-4]: np.lib.format.read_array(archive.open(name), allow_pickle=False) for name in names}
                return arrays, dict(header["meta"])
        except (
            *(zipfile.BadZipFile, zlib.error, EOFError, OSError),
            *(KeyError, TypeError, ValueError, RuntimeError, MemoryError),
        ) as error:
            raise UnreadableError(f"{path}: it is damaged, or is no {kind} file ({error}). Make it anew.") from error


def _check_header(path: Path, header: Mapping[str, Any], kind: str, version: int) -> None:
    if header["kind"] != kind:
        raise UnreadableError(f"{path}: it is a {header['kind']} file, where a {kind} file is needed.")
    if header["version"] != version:
        mend = "Upgrade opftird, or make" if header["version"] > version else "Make"
        raise UnreadableError(
            f"{path}: its format has version {header['version']}, and this opftird reads {version}. {mend} it anew."
        )
