"""`status.json`, and what a monitor should make of it. `status` comes through here, so nothing heavy is imported."""

import fcntl
import json
import math
import os
from collections.abc import Mapping
from contextlib import suppress
from datetime import datetime
from pathlib import Path
from typing import Any

from opftird.durable import read_document, replace_file

STATUS = "status.json"
VERSION = 1
STALE_AFTER_S = 60
LEVELS = ("ok", "warning", "critical", "unknown")
"""In the order of their exit codes."""


def write_status(output_directory: Path, status: Mapping[str, Any]) -> None:
    """Replace the file atomically. If that fails, try to say so in the room that the old file has, and raise."""
    path = output_directory / STATUS
    try:
        replace_file(path, json.dumps(status, indent=2, allow_nan=False).encode() + b"\n")
    except OSError:
        with suppress(OSError), path.open("r+b", buffering=0) as file:
            size = os.fstat(file.fileno()).st_size
            content = json.dumps(status, separators=(",", ":")).encode()
            if len(content) <= -(-size // 1024) * 1024:
                file.write(content.ljust(size))
        raise


def plain(value: Any) -> Any:
    """As JSON can hold it: numpy's numbers become Python's, and what is not finite becomes null."""
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    value = value.item() if hasattr(value, "item") else value
    return None if isinstance(value, float) and not math.isfinite(value) else value


def read_status(output_directory: Path) -> dict[str, Any] | None:
    """`None` if there is no such file."""
    return read_document(output_directory / STATUS, VERSION, _checked, "A running daemon writes it anew in seconds.")


def _checked(status: dict[str, Any]) -> dict[str, Any]:
    datetime.fromisoformat(status["updated_utc"])
    LEVELS.index(status["level"])
    return status


def is_running(output_directory: Path) -> bool:
    """The daemon holds a lock on the directory itself, which the kernel drops however the process ends."""
    try:
        descriptor = os.open(output_directory, os.O_RDONLY)
    except FileNotFoundError:
        return False
    try:
        fcntl.flock(descriptor, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except BlockingIOError:
        return True
    finally:
        os.close(descriptor)
    return False


def verdict(status: Mapping[str, Any] | None, running: bool, now: datetime) -> tuple[str, str]:
    """The level, and one line that says why."""
    if status is None:
        return ("unknown", "starting, with no status yet") if running else ("critical", "not running, and never has")
    if not running:
        how = "stopped" if status["state"] == "stopped" else "last seen"
        return "critical", f"not running; {how} at {status['updated_utc']}"
    age_s = (now - datetime.fromisoformat(status["updated_utc"])).total_seconds()
    if abs(age_s) > STALE_AFTER_S:
        return "critical", f"no news since {status['updated_utc']}: the daemon hangs, or cannot write to its disk"
    troubles = [alarm["alarm"] for alarm in status["alarms"]] or status["warnings"][:1]
    return status["level"], "; ".join([status["state"].replace("_", " "), *troubles])
