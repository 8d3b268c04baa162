"""An open serial port whose every failure is an outage with its mend, and the protocol of a driver that talks on it."""

import contextlib
import errno
import os
import termios
import threading
import time
from collections.abc import Callable, Iterator
from typing import Literal, Protocol

import serial

from opftird.measurement import Measurement
from opftird.sources.live import BusyError, OutageError, Stopped
from opftird.sources.serial.settings import LineSettings
from opftird.sources.spool import Ticket

READ_S = 0.05
# pyserial lets termios.error through, which is no OSError, and refuses a baud rate or a URL with ValueError.
_FAILURES = (OSError, termios.error, ValueError)
_MENDS = {
    errno.ENOENT: "there is no such port; plug it in, or look up its name under /dev/serial/by-id",
    errno.EACCES: "permission denied; add the daemon's user to the group dialout",
}


class SerialLine:
    def __init__(self, settings: LineSettings, stop: threading.Event) -> None:
        self.settings = settings
        self.stop = stop
        self.quiet_s = 0.1 + settings.seconds_for(20)
        """A pause this long ends a transmission."""
        try:
            self._port = serial.serial_for_url(
                settings.port,
                baudrate=settings.baud,
                bytesize=int(settings.framing[0]),
                parity=settings.framing[1],
                stopbits=int(settings.framing[2]),
                rtscts=settings.rts_cts,
                timeout=READ_S,
                # pyserial's RFC 2217 client refuses a write timeout, and has one of its own on the socket.
                write_timeout=None if settings.port.lower().startswith("rfc2217:") else 3,
                exclusive=True,
            )
        except _FAILURES as error:
            number = getattr(error, "errno", None) or 0
            if number in (errno.EAGAIN, errno.EBUSY):
                raise BusyError(f"{settings.port}: another program holds the port, such as a running opftird") from None
            cause = _MENDS.get(number) or f"it cannot be opened as a serial port ({_cause(error)})"
            raise self.outage(cause) from None

    def outage(self, cause: str) -> OutageError:
        return OutageError(f"{self.settings.port}: {cause}")

    def read(self, size_bytes: int) -> bytes:
        """That many bytes, or those that came within a moment."""
        if self.stop.is_set():
            raise Stopped
        with self._guarded():
            return self._port.read(size_bytes)

    def write(self, message: bytes) -> None:
        with self._guarded():
            self._port.write(message)

    def drain(self, quiet_s: float, limit_s: float) -> None:
        """Discard until all is quiet. Clearing the input buffer would miss what is in the adapter or on the wire."""
        began = heard = time.monotonic()
        while time.monotonic() - heard < quiet_s:
            if self.read(4096):
                heard = time.monotonic()
            if heard - began > limit_s:
                raise self.outage("bytes keep coming unasked; check the baud rate, and that this is the right port")

    def close(self) -> None:
        # Closing would wait for bytes that flow control holds back.
        with contextlib.suppress(*_FAILURES):
            if self.settings.rts_cts:
                self._port.reset_output_buffer()
        with contextlib.suppress(*_FAILURES):
            self._port.close()

    @contextlib.contextmanager
    def _guarded(self) -> Iterator[None]:
        try:
            yield
        except _FAILURES as error:
            raise self.outage(f"the line was lost ({_cause(error)}); check the cable and the power") from None


def _cause(error: Exception) -> str:
    number = getattr(error, "errno", None)
    return os.strerror(number) if number else str(error)


Keep = Callable[[Measurement, Ticket], None]
PollOutcome = Literal["scan", "scan_and_more", "no_scan"]


class Driver(Protocol):
    """It outlives the line, which is opened anew after every failure. Both calls raise `OutageError`."""

    def poll(self, line: SerialLine, keep: Keep) -> PollOutcome:
        """Get one scan, and hand it to `keep`."""

    def probe(self, line: SerialLine) -> tuple[str, float | None]:
        """What answers on the line, and how many seconds a poll takes, if that is known."""
