"""Reading an ADC's bytes on a thread of their own, so that no slow step elsewhere makes its buffer overflow."""

import contextlib
import os
import queue
import select
import threading
import time
from typing import NamedTuple, Protocol

from opftird.sources.adc.samples import Layout
from opftird.sources.live import OutageError

GATHER_S = 0.2
GATHER_BYTES = 2**18
READ_BYTES = 2**21
QUEUED_CHUNKS = 16


class Device(Protocol):
    """An open source of samples."""

    name: str
    descriptor: int
    layout: Layout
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


def read_available(descriptor: int) -> bytes:
    return os.read(descriptor, READ_BYTES)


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
