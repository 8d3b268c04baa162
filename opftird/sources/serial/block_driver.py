"""The host's side of opftird's own protocol."""

import random
import time
from collections.abc import Iterator

from opftird.errors import UnreadableError
from opftird.formats import blocks
from opftird.formats.blocks import (
    Description,
    Frame,
    FrameFinder,
    InstrumentState,
    InstrumentStatus,
    decode_description,
    decode_scan,
)
from opftird.sources.live import OutageError, Stopped
from opftird.sources.serial.line import Keep, PollOutcome, SerialLine
from opftird.sources.serial.settings import SerialSettings
from opftird.sources.spool import decode_ticket, new_ticket

STATUS_EVERY_S = 0.2
TRIES = 3
BLOCKS_AT_ONCE = 32
TEXT_BYTES = 512


class Exchange:
    """Every request may be repeated without harm, so any damage has one mend: ask again."""

    def __init__(self, line: SerialLine, reply_timeout_s: float) -> None:
        self._line = line
        self._reply_timeout_s = reply_timeout_s
        self._finder = FrameFinder()
        # Answers that were meant for an earlier connection must not fit.
        self._tag = random.randrange(65536)
        self._heard_bytes = 0
        self._quiet_s = line.quiet_s

    def ask(self, kind: bytes, answer_kind: bytes, payload: bytes = b"") -> bytes:
        request = Frame(kind, self._new_tag(), payload)
        timeout_s = self._timeout_s(TEXT_BYTES)
        give_up = time.monotonic() + TRIES * timeout_s
        while time.monotonic() < give_up:
            for answer in self._answers(request, answer_kind, timeout_s):
                return answer
        raise self._no_answer()

    def read_samples(self, description: Description) -> bytes:
        # One tag serves all, as a block is as good late as in time.
        tag = self._new_tag()
        timeout_s = self._timeout_s(2 * (description.block_bytes + blocks.OVERHEAD_BYTES))
        # After a needless request, a whole run of blocks that are known already may come first.
        patience_s = TRIES * timeout_s + self._line.settings.seconds_for(BLOCKS_AT_ONCE * description.block_bytes)
        found: dict[int, bytes] = {}
        first, progressed = 0, time.monotonic()
        while first < description.block_count:
            if time.monotonic() - progressed > patience_s:
                raise self._no_answer()
            limit = min(first + BLOCKS_AT_ONCE, description.block_count)
            end = next((number for number in range(first, limit) if number in found), limit)
            request = Frame(blocks.READ, tag, blocks.BLOCK_RUN.pack(first, end - first))
            for answer in self._answers(request, blocks.BLOCK, timeout_s):
                number, samples = self._checked_block(answer, description)
                if number not in found:
                    found[number], progressed, self._heard_bytes = samples, time.monotonic(), 0
                if number == end - 1 or time.monotonic() - progressed > patience_s:
                    break
            while first in found:
                first += 1
        return b"".join(found[number] for number in range(description.block_count))

    def _checked_block(self, answer: bytes, description: Description) -> tuple[int, bytes]:
        number = int.from_bytes(answer[: blocks.BLOCK_NUMBER.size], "little")
        samples = answer[blocks.BLOCK_NUMBER.size :]
        due_bytes = min(description.block_bytes, description.size_bytes - number * description.block_bytes)
        if not samples or len(samples) != due_bytes:
            raise self._line.outage(f"block {number} holds {len(samples)} bytes, which its scan's description denies")
        return number, samples

    def _answers(self, request: Frame, answer_kind: bytes, timeout_s: float) -> Iterator[bytes]:
        """Send a request, and give its answers until the next is overdue, or the line falls quiet after some bytes."""
        self._line.write(request.encode())
        deadline, heard = time.monotonic() + timeout_s, None
        while time.monotonic() < deadline:
            received = self._line.read(self._finder.wanted_bytes)
            self._heard_bytes += len(received)
            heard = time.monotonic() if received else heard
            quiet = not received and heard is not None and time.monotonic() - heard > self._quiet_s
            for frame in self._finder.feed(received, quiet=quiet):
                if frame.kind.isupper():
                    heard = None  # Our own echo, as on a two-wire RS-485 line: the answer is still to come.
                elif frame.tag == request.tag and frame.kind == blocks.ERROR:
                    raise self._line.outage(f"the instrument refused: {frame.payload.decode(errors='replace')}")
                elif frame.tag == request.tag and frame.kind == answer_kind:
                    deadline = time.monotonic() + timeout_s
                    yield frame.payload
            if quiet:
                # It may have been no damage but a pause, as on a radio link, so allow longer ones from now on.
                self._quiet_s = max(min(2 * self._quiet_s, self._reply_timeout_s / 2), self._quiet_s)
                return

    def _new_tag(self) -> int:
        self._tag = (self._tag + 1) % 65536
        self._heard_bytes = 0
        return self._tag

    def _timeout_s(self, size_bytes: int) -> float:
        return self._reply_timeout_s + self._line.settings.seconds_for(size_bytes)

    def _no_answer(self) -> OutageError:
        if self._heard_bytes:
            return self._line.outage("bytes come, but no sound answer; check the baud rate, the framing and the cable")
        return self._line.outage("the instrument does not answer in time; check its power and the cable")


class BlockDriver:
    """The instrument holds a scan until it is freed, so one that an outage or a restart cut off is fetched later."""

    def __init__(self, settings: SerialSettings, volts_per_unit: float) -> None:
        self._settings = settings
        self._volts_per_unit = volts_per_unit
        self._overdue = blocks.NO_TICKET
        self._kept = blocks.NO_TICKET

    def poll(self, line: SerialLine, keep: Keep) -> PollOutcome:
        exchange = Exchange(line, self._settings.reply_timeout_s)
        try:
            _identify(line, exchange)
            left = _status(exchange, blocks.QUERY)
            if left.state == InstrumentState.READY or (
                left.state == InstrumentState.MEASURING and left.ticket != self._overdue
            ):
                self._collect(line, exchange, left, keep)
            ticket = new_ticket(time.time()).encode()
            started = _status(exchange, blocks.START, ticket)
            if started.ticket != ticket:
                raise line.outage("the instrument did not take the ticket of the start request")
            return self._collect(line, exchange, started, keep)
        except UnreadableError as error:
            raise line.outage(str(error)) from None

    def probe(self, line: SerialLine) -> tuple[str, float | None]:
        identity = _identify(line, Exchange(line, self._settings.reply_timeout_s))
        name = f"{identity.get('name', 'an instrument')!r} answers in the block protocol"
        try:
            # The frames' headers and the requests add about 2 %.
            sending_s = line.settings.seconds_for(1.02 * float(identity["scan_bytes"]))
            return name, sending_s + float(identity.get("measuring_s", 0))
        except (KeyError, ValueError):
            return name, None

    def _collect(self, line: SerialLine, exchange: Exchange, status: InstrumentStatus, keep: Keep) -> PollOutcome:
        status = self._await(line, exchange, status)
        if status.state == InstrumentState.NO_SCAN:
            return "no_scan"
        if status.state != InstrumentState.READY:
            raise line.outage(f"the instrument gave up its scan: {status.message or 'it names no cause'}")
        ticket = decode_ticket(status.ticket)
        if ticket and status.ticket != self._kept:
            try:
                description = decode_description(exchange.ask(blocks.DESCRIBE, blocks.DESCRIPTION))
            except UnreadableError:
                # It will never read better, and would stand in the way of every later scan.
                _status(exchange, blocks.FREE, status.ticket)
                raise
            keep(decode_scan(description, exchange.read_samples(description), self._volts_per_unit), ticket)
            self._kept = status.ticket
        _status(exchange, blocks.FREE, status.ticket)
        return "scan_and_more" if status.more else "scan"

    def _await(self, line: SerialLine, exchange: Exchange, status: InstrumentStatus) -> InstrumentStatus:
        limit_s = self._settings.measuring_timeout_s
        deadline = time.monotonic() + limit_s
        while status.state == InstrumentState.MEASURING:
            if time.monotonic() > deadline:
                self._overdue = status.ticket
                raise line.outage(f"no scan after {limit_s:g} s; if it needs longer, raise source.measuring_timeout_s")
            if line.stop.wait(STATUS_EVERY_S):
                raise Stopped
            status = _status(exchange, blocks.QUERY)
        return status


def _identify(line: SerialLine, exchange: Exchange) -> dict[str, str]:
    identity = blocks.decode_fields(exchange.ask(blocks.IDENTIFY, blocks.IDENTITY))
    if (version := identity.get("protocol")) != str(blocks.VERSION):
        raise line.outage(f"the instrument speaks protocol {version!r}, and this opftird only {blocks.VERSION}")
    return identity


def _status(exchange: Exchange, kind: bytes, ticket: bytes = b"") -> InstrumentStatus:
    return blocks.decode_status(exchange.ask(kind, blocks.STATUS, ticket))
