"""The serial source: polling on time, and coming back after an outage."""

import contextlib
import functools
import threading
import time
from collections.abc import Iterator

from opftird.errors import Check
from opftird.sources.delivery import Source, SourceContext
from opftird.sources.live import LiveSource, OutageError, OutageLog
from opftird.sources.serial.block_driver import BlockDriver
from opftird.sources.serial.described_driver import DescribedDriver
from opftird.sources.serial.line import Driver, SerialLine
from opftird.sources.serial.settings import SerialSettings

FIRST_BACK_OFF_S = 0.25
LAST_BACK_OFF_S = 4.0


def open_source(settings: SerialSettings, context: SourceContext) -> Source:
    return LiveSource(context, "poll_failed", functools.partial(_poll_on_time, settings, context))


def check_source(settings: SerialSettings, context: SourceContext) -> Iterator[Check]:
    try:
        with contextlib.closing(SerialLine(settings, threading.Event())) as line:
            answer, poll_s = _driver(settings, context).probe(line)
    except OutageError as error:
        yield error.grade, f"{error}."
        return
    yield "ok", f"{settings.port}: {answer}."
    if poll_s is None:
        yield "warning", "The instrument does not state its scan_bytes, so the time that a poll takes is not known."
    elif poll_s > settings.interval_s:
        late = f"A scan takes {poll_s:.3g} s at {settings.baud} baud, so it cannot arrive within the interval"
        yield "warning", f"{late}, and polls will follow without a pause. Raise source.interval_s or source.baud."
    else:
        yield "ok", f"A scan takes {poll_s:.3g} s of the interval of {settings.interval_s:g} s."
    if settings.port.startswith(("/dev/ttyUSB", "/dev/ttyACM")):
        yield "warning", f"{settings.port} may get another number when replugged. Use its name in /dev/serial/by-id."


def next_poll_s(due_s: float, now_s: float, interval_s: float) -> float:
    """The next tick of a fixed grid. If it has passed, the last that has: one poll at once, and no burst."""
    return due_s + interval_s * max(1, (now_s - due_s) // interval_s)


def _driver(settings: SerialSettings, context: SourceContext) -> Driver:
    if settings.protocol:
        return DescribedDriver(settings, settings.protocol, context.instrument.volts_per_unit)
    return BlockDriver(settings, context.instrument.volts_per_unit)


def _poll_on_time(settings: SerialSettings, context: SourceContext, source: LiveSource) -> None:
    driver, without_scan = _driver(settings, context), OutageLog("poll_empty")
    due_s, back_off_s = time.monotonic(), FIRST_BACK_OFF_S
    while True:
        try:
            # A dead port that stays open makes the device come back under another number.
            with contextlib.closing(SerialLine(settings, source.stop)) as line:
                while True:
                    while source.spool.full:
                        source.pause_until(time.monotonic() + FIRST_BACK_OFF_S)
                    outcome = driver.poll(line, source.spool.put)
                    source.outage.end()
                    back_off_s = FIRST_BACK_OFF_S
                    if outcome == "no_scan":
                        without_scan.report(f"{settings.port}: the instrument has no scan")
                    else:
                        without_scan.end()
                    source.suspicion = without_scan.cause
                    if not context.once:
                        due_s = next_poll_s(due_s, time.monotonic(), settings.interval_s)
                        source.pause_until(due_s)
                    elif outcome != "scan_and_more":
                        return
        except OutageError as error:
            source.outage.report(str(error))
        if context.once:
            return
        due_s = next_poll_s(due_s, time.monotonic(), settings.interval_s)
        source.pause_until(max(due_s, time.monotonic() + back_off_s))
        back_off_s = min(2 * back_off_s, LAST_BACK_OFF_S)
