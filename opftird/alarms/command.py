"""The site's own program, run on each event. The event is data to it, and never a part of its command line."""

import json
import os
import signal
import subprocess
import tempfile
import threading
import time
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from typing import IO

from opftird.errors import OpftirdError

POLL_S = 0.1
LAST_WORDS_BYTES = 300


def run_command(
    command: Sequence[str], timeout_s: float, event: Mapping[str, str], hidden: Collection[str], stop: threading.Event
) -> None:
    """Run it to its end, or raise `OpftirdError`. The variables in `hidden` are kept from it."""
    private = {*hidden, "NOTIFY_SOCKET", "WATCHDOG_USEC", "WATCHDOG_PID"}
    environment = {name: value for name, value in os.environ.items() if name not in private}
    environment |= {f"OPFTIRD_{name.upper()}": value for name, value in event.items()}
    try:
        with _memory_file() as given, _memory_file() as said:
            given.write(json.dumps(event).encode() + b"\n")
            given.seek(0)
            process = subprocess.Popen(
                command, stdin=given, stdout=said, stderr=said, env=environment, start_new_session=True
            )
            if not _ended(process, timeout_s, stop):
                raise OpftirdError(f"alarms.command: {command[0]} was killed, as it did not end in {timeout_s:g} s.")
            said.seek(max(said.seek(0, os.SEEK_END) - LAST_WORDS_BYTES, 0))
            last_words = said.read().decode(errors="replace").strip()
    except (OSError, ValueError) as error:
        raise OpftirdError(f"alarms.command: {command[0]} cannot be run: {error}. Check its path and mode.") from None
    if process.returncode:
        raise OpftirdError(f"alarms.command: {command[0]} ended with code {process.returncode}. {last_words}".strip())


def _memory_file() -> IO[bytes]:
    """No pipe, which a child left in the background would hold open; no disk, which may be full."""
    if not hasattr(os, "memfd_create"):
        return tempfile.TemporaryFile()
    return os.fdopen(os.memfd_create("alarm"), "w+b", buffering=0)


def _ended(process: subprocess.Popen[bytes], timeout_s: float, stop: threading.Event) -> bool:
    deadline = time.monotonic() + timeout_s
    while time.monotonic() < deadline and not stop.is_set():
        with suppress(subprocess.TimeoutExpired):
            process.wait(POLL_S)
            return True
    with suppress(ProcessLookupError):
        os.killpg(process.pid, signal.SIGKILL)
    with suppress(subprocess.TimeoutExpired):
        process.wait(1)
    return False
