"""The host's side of opftird's own protocol."""

import time

from opftird.errors import UnreadableError
from opftird.formats import blocks
from opftird.formats.block_scan import decode_description, decode_scan
from opftird.formats.blocks import State, Status
from opftird.sources.live import Stopped
from opftird.sources.serial.driver import Keep, Outcome
from opftird.sources.serial.exchange import Exchange
from opftird.sources.serial.line import Line
from opftird.sources.serial.settings import SerialSettings
from opftird.sources.spool import decode_ticket, new_ticket

STATUS_EVERY_S = 0.2


class BlockDriver:
    """The instrument holds a scan until it is freed, so one that an outage or a restart cut off is fetched later."""

    def __init__(self, settings: SerialSettings, volts_per_unit: float) -> None:
        self._settings = settings
        self._volts_per_unit = volts_per_unit
        self._overdue = blocks.NO_TICKET
        self._kept = blocks.NO_TICKET

    def poll(self, line: Line, keep: Keep) -> Outcome:
        exchange = Exchange(line, self._settings.reply_timeout_s)
        try:
            _identify(line, exchange)
            left = _status(exchange, blocks.QUERY)
            if left.state == State.READY or (left.state == State.MEASURING and left.ticket != self._overdue):
                self._collect(line, exchange, left, keep)
            ticket = new_ticket(time.time()).encode()
            started = _status(exchange, blocks.START, ticket)
            if started.ticket != ticket:
                raise line.outage("the instrument did not take the ticket of the start request")
            return self._collect(line, exchange, started, keep)
        except UnreadableError as error:
            raise line.outage(str(error)) from None

    def probe(self, line: Line) -> tuple[str, float | None]:
        identity = _identify(line, Exchange(line, self._settings.reply_timeout_s))
        name = f"{identity.get('name', 'an instrument')!r} answers in the block protocol"
        try:
            # The frames' headers and the requests add about 2 %.
            sending_s = line.settings.seconds_for(1.02 * float(identity["scan_bytes"]))
            return name, sending_s + float(identity.get("measuring_s", 0))
        except (KeyError, ValueError):
            return name, None

    def _collect(self, line: Line, exchange: Exchange, status: Status, keep: Keep) -> Outcome:
        status = self._await(line, exchange, status)
        if status.state == State.NO_SCAN:
            return "no_scan"
        if status.state != State.READY:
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

    def _await(self, line: Line, exchange: Exchange, status: Status) -> Status:
        limit_s = self._settings.measuring_timeout_s
        deadline = time.monotonic() + limit_s
        while status.state == State.MEASURING:
            if time.monotonic() > deadline:
                self._overdue = status.ticket
                raise line.outage(f"no scan after {limit_s:g} s; if it needs longer, raise source.measuring_timeout_s")
            if line.stop.wait(STATUS_EVERY_S):
                raise Stopped
            status = _status(exchange, blocks.QUERY)
        return status


def _identify(line: Line, exchange: Exchange) -> dict[str, str]:
    identity = blocks.decode_fields(exchange.ask(blocks.IDENTIFY, blocks.IDENTITY))
    if (version := identity.get("protocol")) != str(blocks.VERSION):
        raise line.outage(f"the instrument speaks protocol {version!r}, and this opftird only {blocks.VERSION}")
    return identity


def _status(exchange: Exchange, kind: bytes, ticket: bytes = b"") -> Status:
    return blocks.decode_status(exchange.ask(kind, blocks.STATUS, ticket))
