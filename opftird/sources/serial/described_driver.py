"""A maker's protocol, as the settings describe it: a request, then delimited text or an IEEE 488.2 block."""

import time
from collections.abc import Callable

import numpy as np

from opftird.measurement import Floats, Measurement
from opftird.sources.serial.line import Keep, PollOutcome, SerialLine
from opftird.sources.serial.settings import ProtocolSettings, SerialSettings
from opftird.sources.spool import new_ticket

MAX_NUMBER_BYTES = 32
MAX_PREAMBLE_BYTES = 4096
SEE_SETTINGS = "check source.protocol and the baud rate"


class DescribedDriver:
    """Such replies bear no checksum and no tag. Their length, and quiet before and after them, must vouch for them."""

    def __init__(self, settings: SerialSettings, protocol: ProtocolSettings, volts_per_unit: float) -> None:
        self._settings = settings
        self._protocol = protocol
        self._scale = protocol.volts_per_count / volts_per_unit if protocol.volts_per_count else 1.0
        self._dtype = np.dtype(protocol.sample_type).newbyteorder("<" if protocol.byte_order == "little" else ">")
        point_bytes = MAX_NUMBER_BYTES if protocol.reply == "text" else self._dtype.itemsize
        self._most_bytes = protocol.points * point_bytes + MAX_PREAMBLE_BYTES
        self._reply_owed = False

    def poll(self, line: SerialLine, keep: Keep) -> PollOutcome:
        settings = self._settings
        # A reply that is still owed would pass for the next one, and bear a wrong time.
        quiet_s = settings.measuring_timeout_s if self._reply_owed else line.quiet_s
        self._reply_owed = False
        line.drain(quiet_s, limit_s=quiet_s + settings.reply_timeout_s + 2 * settings.seconds_for(self._most_bytes))
        ticket = new_ticket(time.time())
        line.write(self._protocol.as_bytes("request"))
        y = (self._read_text(line) if self._protocol.reply == "text" else self._read_block(line)) * self._scale
        keep(Measurement("", "interferogram", y, 0, len(y) - 1), ticket)
        return "scan"

    def probe(self, line: SerialLine) -> tuple[str, float | None]:
        began = time.monotonic()
        self.poll(line, lambda scan, ticket: None)
        least_bytes = self._protocol.points * (2 if self._protocol.reply == "text" else self._dtype.itemsize)
        poll_s = max(time.monotonic() - began, self._settings.seconds_for(least_bytes))
        return f"a trial poll brought {self._protocol.points} points", poll_s

    def _read_text(self, line: SerialLine) -> Floats:
        terminator, points = self._protocol.as_bytes("terminator"), self._protocol.points

        def whole(reply: bytes) -> bool:
            # The terminator may be the line end that also stands between the numbers.
            return terminator in reply and len(self._numbers(reply.rpartition(terminator)[0])) >= points

        reply, ended = self._receive(line, whole)
        numbers = self._numbers(reply.rpartition(terminator)[0] if terminator in reply else reply)
        try:
            y = np.array([float(number.replace(b",", b".")) for number in numbers])
        except ValueError:
            raise line.outage(f"the reply {_start(reply)} holds more than numbers; {SEE_SETTINGS}") from None
        if len(y) != points:
            raise line.outage(f"the reply holds {len(y)} points, not {points}; {SEE_SETTINGS}")
        if not ended:
            raise line.outage(f"the reply does not end in {terminator!r}; {SEE_SETTINGS}")
        return y

    def _numbers(self, text: bytes) -> list[bytes]:
        return text.replace(self._protocol.as_bytes("separator"), b" ").split()

    def _read_block(self, line: SerialLine) -> Floats:
        due_bytes, terminator = self._protocol.points * self._dtype.itemsize, self._protocol.as_bytes("terminator")

        def whole(reply: bytes) -> bool:
            header = _block_header(reply)
            return header is not None and len(reply) >= header[0] + due_bytes + len(terminator)

        reply, _ = self._receive(line, whole)
        if (header := _block_header(reply)) is None:
            raise line.outage(f"the reply {_start(reply)} is no IEEE 488.2 block; {SEE_SETTINGS}")
        start, stated_bytes = header
        if stated_bytes not in (None, due_bytes):
            raise line.outage(f"the block states {stated_bytes} bytes, where {due_bytes} are due; {SEE_SETTINGS}")
        samples, rest = reply[start : start + due_bytes], reply[start + due_bytes :]
        # A lost byte shifts every sample after it, and pulls the terminator into the block.
        if len(samples) < due_bytes or rest != terminator:
            came = f"{len(reply) - start} bytes came, ending in {reply[-2:]!r}, for a block of {due_bytes}"
            raise line.outage(f"{came} and the terminator {terminator!r}; check the cable and source.protocol")
        return np.frombuffer(samples, self._dtype).astype(np.float64)

    def _receive(self, line: SerialLine, whole: Callable[[bytes], bool]) -> tuple[bytes, bool]:
        """All that comes until the line falls quiet, less the lines to skip, and whether it is `whole`."""
        settings, received = self._settings, bytearray()
        asked = heard = time.monotonic()
        deadline = asked + settings.measuring_timeout_s + settings.reply_timeout_s
        deadline += 2 * settings.seconds_for(self._most_bytes)
        reply = b""
        while time.monotonic() < deadline and len(received) <= self._most_bytes:
            if chunk := line.read(4096):
                received += chunk
                heard = time.monotonic()
            elif time.monotonic() - heard > line.quiet_s:
                parts = bytes(received).split(b"\n", self._protocol.skip_lines)
                reply = parts[-1].lstrip() if len(parts) > self._protocol.skip_lines else b""
                if whole(reply):
                    return reply, True
                if reply and time.monotonic() - heard > settings.reply_timeout_s:
                    return reply, False
                if not reply and time.monotonic() - asked > settings.measuring_timeout_s:
                    self._reply_owed = True
                    raise line.outage("no reply in time; check the cable, the request and source.measuring_timeout_s")
        raise line.outage(f"the reply {_start(bytes(received))} does not end; {SEE_SETTINGS}")


def _block_header(reply: bytes) -> tuple[int, int | None] | None:
    """Where the samples start, and their stated size, which the indefinite form `#0` leaves open."""
    mark = reply.find(b"#", 0, 64)
    if mark < 0 or not reply[mark + 1 : mark + 2].isdigit():
        return None
    start = mark + 2 + int(reply[mark + 1 : mark + 2])
    if start == mark + 2:
        return start, None
    return (start, int(reply[mark + 2 : start])) if reply[mark + 2 : start].isdigit() else None


def _start(reply: bytes) -> str:
    return f"that begins {reply[:24]!r}"
