"""Reading an ADC's bytes, and the two devices that are pipes: a FIFO, and a command's output.

The reading has a thread of its own, so that no slow step elsewhere makes the ADC's buffer overflow.
"""

import contextlib
import fcntl
import os
import queue
import re
import select
import signal
import stat
import subprocess
import threading
import time
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple, Protocol

from opftird.sources.adc.samples import Channel, FrameLayout, spanning
from opftird.sources.adc.settings import AdcSettings, parse_sample_type
from opftird.sources.live import OutageError

GATHER_S = 0.2
GATHER_BYTES = 2**18
READ_BYTES = 2**21
QUEUED_CHUNKS = 16


class Device(Protocol):
    """An open source of samples."""

    name: str
    descriptor: int
    layout: FrameLayout
    renewable: bool
    """Opening it again may cure it. Closing a FIFO would only kill its writer."""

    def read(self) -> tuple[bytes, bool]:
        """What has come, and whether samples may be missing in or before it. No bytes mean the end."""

    def ending(self) -> tuple[str, bool]:
        """Why the stream has ended, and whether that was a failure."""

    def close(self) -> None: ...


class Chunk(NamedTuple):
    received: bytes
    """Whole frames."""
    time_s: float
    overrun: bool


class EndedError(OutageError):
    """The stream has come to an orderly end."""


class Stream:
    def __init__(self, device: Device) -> None:
        self.device = device
        self._chunks: queue.Queue[Chunk | OutageError] = queue.Queue(QUEUED_CHUNKS)
        self._closing = threading.Event()
        self._part_frame = b""
        self._thread = threading.Thread(target=self._run, name="adc", daemon=True)
        self._thread.start()

    def next_chunk(self) -> Chunk | None:
        try:
            chunk = self._chunks.get(timeout=GATHER_S)
        except queue.Empty:
            return None
        if isinstance(chunk, OutageError):
            raise chunk
        return chunk

    def close(self) -> None:
        self._closing.set()
        self._thread.join(timeout=2)
        self.device.close()

    def _run(self) -> None:
        try:
            while not self._closing.is_set():
                self._gather()
        except EOFError:
            cause, failed = self.device.ending()
            self._offer((OutageError if failed else EndedError)(f"{self.device.name}: {cause}"))
        except OSError as error:
            self._offer(OutageError(f"{self.device.name}: reading failed ({error.strerror}); check the ADC"))
        except Exception as error:
            self._offer(OutageError(f"{self.device.name}: reading failed with {error!r}, which is a fault in opftird"))

    def _gather(self) -> None:
        gathered, overrun, time_s = bytearray(self._part_frame), False, time.time()
        deadline, poller = time.monotonic() + GATHER_S, select.poll()
        poller.register(self.device.descriptor, select.POLLIN)
        try:
            while len(gathered) < GATHER_BYTES and (left_s := deadline - time.monotonic()) > 0:
                if poller.poll(1000 * left_s):
                    try:
                        received, lost = self.device.read()
                    except BlockingIOError:
                        continue
                    if not received:
                        raise EOFError
                    gathered += received
                    overrun |= lost
        finally:
            whole = len(gathered) - len(gathered) % self.device.layout.frame_bytes
            self._part_frame = bytes(gathered[whole:])
            if whole:
                self._offer(Chunk(bytes(gathered[:whole]), time_s, overrun))

    def _offer(self, chunk: Chunk | OutageError) -> None:
        while not self._closing.is_set():
            with contextlib.suppress(queue.Full):
                self._chunks.put(chunk, timeout=GATHER_S)
                return


PIPE_BYTES = 2**20
_OVERRUN = re.compile(r"over-?(run|flow)|xrun", re.IGNORECASE)


def interleaved_layout(settings: AdcSettings) -> FrameLayout:
    sample_type = parse_sample_type(settings.sample_type)
    size_bytes = sample_type.storage_bytes * sample_type.repeat
    numbers = {role: int(channel) for role, channel in settings.roles.items()}
    scale = spanning(sample_type, settings.full_scale_v)
    channels = {role: Channel(number * size_bytes, sample_type, *scale) for role, number in numbers.items()}
    return FrameLayout(size_bytes * (settings.channels or max(numbers.values()) + 1), channels)


def require_fifo(path: Path) -> None:
    try:
        mode = path.stat().st_mode
    except OSError as error:
        raise OutageError(f"{path}: {error.strerror}; make the FIFO with mkfifo, and start its writer") from None
    if not stat.S_ISFIFO(mode):
        raise OutageError(f"{path}: this is no FIFO; to read a recording, use `command: [cat, FILE]` and `run --once`")
    if not os.access(path, os.R_OK):
        raise OutageError(f"{path}: permission denied; let the daemon's user read it")


class Fifo:
    renewable = False

    def __init__(self, path: Path, settings: AdcSettings) -> None:
        require_fifo(path)
        self.name, self.layout = str(path), interleaved_layout(settings)
        self.descriptor = os.open(path, os.O_RDONLY | os.O_NONBLOCK)
        try:
            fcntl.flock(self.descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            self.close()
            raise OutageError(f"{path}: another opftird reads this FIFO, and each would get half; stop it") from None
        _enlarge(self.descriptor)

    def read(self) -> tuple[bytes, bool]:
        return os.read(self.descriptor, READ_BYTES), False

    def ending(self) -> tuple[str, bool]:
        return "the writer has closed the FIFO; start it again", False

    def close(self) -> None:
        os.close(self.descriptor)


class CommandPipe:
    """Its complaints of an overrun, such as arecord's, mark the samples around them."""

    renewable = True

    def __init__(self, words: Sequence[str], settings: AdcSettings) -> None:
        self.name, self.layout = words[0], interleaved_layout(settings)
        # Under systemd's NOTIFY_SOCKET a child could speak for the daemon.
        environment = {key: value for key, value in os.environ.items() if key != "NOTIFY_SOCKET"}
        pipe = subprocess.PIPE
        try:
            self._process = subprocess.Popen(
                words, stdin=subprocess.DEVNULL, stdout=pipe, stderr=pipe, env=environment, start_new_session=True
            )
        except (OSError, ValueError) as error:
            raise OutageError(f"{self.name}: it cannot be run ({error}); check source.command") from None
        assert self._process.stdout
        self.descriptor = self._process.stdout.fileno()
        _enlarge(self.descriptor)
        self._last_words = ""
        self._overrun = threading.Event()
        self._suspect_reads = 0
        self._listener = threading.Thread(target=self._listen, name="adc-stderr", daemon=True)
        self._listener.start()

    def _listen(self) -> None:
        assert self._process.stderr
        with self._process.stderr as complaints:
            while line := complaints.readline(1000):
                self._last_words = line.decode(errors="replace").strip() or self._last_words
                if _OVERRUN.search(self._last_words):
                    self._overrun.set()

    def read(self) -> tuple[bytes, bool]:
        received = os.read(self.descriptor, READ_BYTES)
        if self._overrun.is_set():
            self._overrun.clear()
            # A read empties the pipe, so the gap is in this one or just before the next.
            self._suspect_reads = 2
        self._suspect_reads -= 1
        return received, self._suspect_reads >= 0

    def ending(self) -> tuple[str, bool]:
        try:
            code = self._process.wait(timeout=1)
        except subprocess.TimeoutExpired:
            return "it has closed its output", True
        self._listener.join(timeout=0.5)
        return f"it ended with exit code {code}" + (f": {self._last_words}" if self._last_words else ""), code != 0

    def close(self) -> None:
        assert self._process.stdout
        self._process.stdout.close()
        for ending in (signal.SIGTERM, signal.SIGKILL):
            if self._process.poll() is None:
                with contextlib.suppress(OSError, subprocess.TimeoutExpired):
                    os.killpg(self._process.pid, ending)
                    self._process.wait(timeout=1)


def _enlarge(descriptor: int) -> None:
    """The usual 64 kB hold only 40 ms of two channels."""
    with contextlib.suppress(OSError):
        fcntl.fcntl(descriptor, fcntl.F_SETPIPE_SZ, PIPE_BYTES)
