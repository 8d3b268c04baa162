"""Notices on their way out. Each channel has its queue and thread, so a dead one holds up nothing else."""

import threading
import time
import uuid
from collections import deque
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import structlog

from opftird.alarms.command import run_command
from opftird.alarms.notices import secret_names, send_notice, setup_fault
from opftird.alarms.settings import AlarmSettings, NoticeSettings
from opftird.alarms.state import severity
from opftird.errors import OpftirdError
from opftird.record import AlarmEvent, format_time
from opftird.records.ledger import Ledger

COMMAND = ""
"""The channel of `alarms.command`. The others bear their names in `notices.to`."""
FIRST_RETRY_S = 1.0
STOP_S = 2.0
DRAIN_S = 15.0

log = structlog.get_logger()


class Notice(NamedTuple):
    name: str
    channel: str
    fields: Mapping[str, str]


@dataclass(frozen=True)
class Addresses:
    site_name: str
    alarms: AlarmSettings
    notices: NoticeSettings

    @property
    def channels(self) -> list[str]:
        return [*([COMMAND] if self.alarms.command else []), *(f"to {name}" for name in self.notices.to)]


class Courier:
    """Delivers one channel's notices in order. A message is tried until it arrives; the command gets one try."""

    def __init__(self, channel: str, outbox: "Outbox") -> None:
        self.queue: deque[Notice] = deque()
        self.fault: str | None = None
        self.delivered = 0
        self.wake = threading.Event()
        self.stop = threading.Event()
        self.thread = threading.Thread(target=self._run, args=(channel, outbox), name="courier", daemon=True)
        self.thread.start()

    def _run(self, channel: str, outbox: "Outbox") -> None:
        pause_s = FIRST_RETRY_S
        while not self.stop.is_set():
            if not self.queue:
                self.wake.wait()
                self.wake.clear()
            elif self._attempt(self.queue[0], outbox.addresses):
                outbox.settled.append(self.queue[0].name)
                self.queue.popleft()
                pause_s = FIRST_RETRY_S
            else:
                self.stop.wait(min(pause_s, outbox.addresses.notices.retry_s))
                pause_s = min(1.5 * pause_s, 1e6)

    def _attempt(self, notice: Notice, addresses: Addresses) -> bool:
        """Whether the notice is done with."""
        try:
            if notice.channel not in addresses.channels:
                log.warning("notice_dropped", cause="its address is gone from the settings", **notice.fields)
            elif notice.channel == COMMAND:
                alarms = addresses.alarms
                hidden = secret_names(addresses.notices)
                run_command(alarms.command, alarms.command_timeout_s, notice.fields, hidden, self.stop)
            else:
                send_notice(addresses.notices, notice.channel.removeprefix("to "), **notice.fields)
        except (OpftirdError, OSError) as error:
            if self.stop.is_set():
                return False
            if notice.channel == COMMAND:
                log.error("command_failed", alarm=notice.fields["alarm"], cause=str(error))
            elif str(error) != self.fault:
                log.warning("notice_waits", cause=str(error))
            self.fault = str(error)
            return notice.channel == COMMAND
        self.fault, self.delivered = None, self.delivered + 1
        return True


class Outbox:
    """The queues live in memory, so that they work when the disk does not. `save` mirrors them in the ledger."""

    def __init__(self, addresses: Addresses) -> None:
        self.addresses = addresses
        self.settled: deque[str] = deque()
        self._couriers: dict[str, Courier] = {}
        self._open: dict[str, Notice] = {}
        self._unsaved: list[Notice] = []

    def of_event(self, event: AlarmEvent) -> list[Notice]:
        fields = {
            "site": self.addresses.site_name,
            "time_utc": format_time(event.time_utc),
            "alarm": event.alarm,
            "event": event.event,
            "severity": severity(event.alarm),
            "detail": "".join(c if c.isprintable() else " " for c in event.detail),
            "past": str(int(event.past)),
        }
        title = f"{'past: ' if event.past else ''}{event.alarm} {event.event}"
        body = f"{event.alarm} {event.event} at {fields['time_utc']}: {fields['detail']}"
        if event.past:
            body += "\nThis is past: it was found in older scans, and may not be how things stand now."
        kind = {"warning": "warning", "critical": "failure"}[fields["severity"]]
        messages = self.of_message(title, body, kind if event.event == "raised" else "success")
        return messages + ([Notice(uuid.uuid4().hex, COMMAND, fields)] if self.addresses.alarms.command else [])

    def of_message(self, title: str, body: str, kind: str = "info") -> list[Notice]:
        fields = {"title": f"{self.addresses.site_name}: {title}", "body": body, "kind": kind}
        return [Notice(uuid.uuid4().hex, channel, fields) for channel in self.addresses.channels if channel != COMMAND]

    def send(self, notices: Iterable[Notice], *, saved: bool = False) -> None:
        for notice in notices:
            if notice.name in self._open:
                continue
            self._open[notice.name] = notice
            if not saved:
                self._unsaved.append(notice)
            if notice.channel not in self._couriers:
                self._couriers[notice.channel] = Courier(notice.channel, self)
            self._couriers[notice.channel].queue.append(notice)
            self._couriers[notice.channel].wake.set()

    def resume(self, ledger: Ledger) -> None:
        """Take on what waits in a ledger that has just been opened, which may also lack what waits here."""
        self._unsaved = list(self._open.values())
        self.send((Notice(*stored) for stored in ledger.outbox()), saved=True)

    def save(self, ledger: Ledger, unsent: Iterable[Notice]) -> int:
        """Write the changes into the open transaction. Pass the result to `saved` after the commit."""
        for notice in (*self._unsaved, *unsent):
            ledger.post(notice.name, notice)
        count = len(self.settled)
        for index in range(count):
            ledger.withdraw(self.settled[index])
        return count

    def saved(self, count: int) -> None:
        self._unsaved = []
        for _ in range(count):
            del self._open[self.settled.popleft()]

    @property
    def waiting(self) -> int:
        return sum(len(courier.queue) for courier in self._couriers.values())

    def faults(self) -> list[str]:
        notices, channels = self.addresses.notices, self.addresses.channels
        faults = [setup_fault(notices, target) for target in notices.to]
        faults += [courier.fault for channel, courier in self._couriers.items() if channel in channels]
        return list(dict.fromkeys(filter(None, faults)))

    def _progress(self) -> tuple[bool, int]:
        """Whether a notice is under way that may yet arrive, and how many have."""
        couriers = self._couriers.items()
        hopeful = any(courier.queue and (channel == COMMAND or not courier.fault) for channel, courier in couriers)
        return hopeful, sum(courier.delivered for _, courier in couriers)

    def close(self, *, drain: bool) -> None:
        """Wait a moment, or with `drain` for as long as notices keep arriving. The rest wait for the next start."""
        deadline, (hopeful, delivered) = time.monotonic() + (DRAIN_S if drain else STOP_S), self._progress()
        while hopeful and time.monotonic() < deadline:
            time.sleep(0.02)
            before, (hopeful, delivered) = delivered, self._progress()
            if drain and delivered > before:
                deadline = time.monotonic() + DRAIN_S
        deadline = time.monotonic() + STOP_S
        for courier in self._couriers.values():
            courier.stop.set()
            courier.wake.set()
        for courier in self._couriers.values():
            courier.thread.join(max(deadline - time.monotonic(), 0))
