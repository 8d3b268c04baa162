"""Delivering the notices of one channel, on a thread of its own."""

import hashlib
import threading
from collections import Counter, deque
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import structlog

from opftird.alarms.command import run_command
from opftird.alarms.notices import Recipient, RefusedError, recipients_of, secret_names, send_notice
from opftird.alarms.settings import AlarmSettings, NoticeSettings
from opftird.errors import OpftirdError

COMMAND = ""
"""The channel of `alarms.command`. The others bear their names in `notices.to`."""
FIRST_RETRY_S = 1.0
MOST_REFUSALS = 10
"""Only those count that come while the channel is known to work, so neither an outage nor a wrong password does."""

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


@dataclass(eq=False)
class Parcel:
    """A notice, and how far it has come with each recipient, who is known by `key`."""

    notice: Notice
    served: set[str] = field(default_factory=set)
    settled: bool = False
    refusals: Counter[str] = field(default_factory=Counter)
    strikes: Counter[str] = field(default_factory=Counter)
    """The refusals that count toward giving up."""
    overtaken: set[str] = field(default_factory=set)

    def key(self, recipient: Recipient) -> str:
        """It is stored, so it must not give the address away."""
        return hashlib.sha256(repr((self.notice.name, recipient.service, recipient.address)).encode()).hexdigest()[:16]


class Courier:
    """Each recipient gets the messages in order, but for one that is refused. The command gets one try."""

    def __init__(self, channel: str, addresses: Callable[[], Addresses]) -> None:
        self.queue: deque[Parcel] = deque()
        self.faults: dict[str, str] = {}
        """By the recipient's label, or by the channel's name for what concerns them all."""
        self.delivered = 0
        self.wake = threading.Event()
        self.stop = threading.Event()
        self._channel, self._addresses = channel, addresses
        self._resting = False
        self.thread = threading.Thread(target=self._run, name="courier", daemon=True)
        self.thread.start()

    @property
    def hopeful(self) -> bool:
        """Whether a notice is under way that may arrive without another wait."""
        return bool(self.queue) and (self.wake.is_set() or not self._resting)

    def _run(self) -> None:
        pause_s = FIRST_RETRY_S
        while not self.stop.is_set():
            self._resting = True
            news = self.wake.wait(min(pause_s, self._addresses().notices.retry_s) if self.queue else None)
            self._resting = False
            self.wake.clear()
            pause_s = FIRST_RETRY_S if news else min(2 * pause_s, 1e6)
            try:
                self._round(self._addresses())
            except Exception as error:
                self._note(self._channel, error)

    def _round(self, addresses: Addresses) -> None:
        if self._channel not in addresses.channels:
            for parcel in self.queue.copy():
                log.warning("notice_dropped", cause="its address is gone from the settings", **parcel.notice.fields)
                self._settle(parcel)
        elif self._channel == COMMAND:
            while self.queue and not self.stop.is_set():
                self._run_command(self.queue[0], self._addresses())
        elif self.queue:
            recipients = recipients_of(addresses.notices, self._channel.removeprefix("to "))
            labels = {recipient.label for recipient in recipients}
            self.faults = {label: fault for label, fault in self.faults.items() if label in labels}
            for recipient in recipients:
                self._serve(recipient, recipients, addresses.notices)
            for parcel in self.queue.copy():  # The URL may have lost the recipient whom it waited for.
                self._settle_if_served(parcel, recipients)

    def _run_command(self, parcel: Parcel, addresses: Addresses) -> None:
        alarms, fields = addresses.alarms, parcel.notice.fields
        try:
            run_command(alarms.command, alarms.command_timeout_s, fields, secret_names(addresses.notices), self.stop)
        except Exception as error:
            if self.stop.is_set():
                return
            self.faults = {COMMAND: _cause(error)}
            log.error("command_failed", alarm=fields["alarm"], cause=_cause(error))
        else:
            self.faults, self.delivered = {}, self.delivered + 1
        self._settle(parcel)

    def _serve(self, recipient: Recipient, everyone: list[Recipient], settings: NoticeSettings) -> None:
        """An outage ends the round, which keeps the order. After a refusal, the new ones are tried, and one other."""
        waiting = {key: one for one in self.queue.copy() if (key := one.key(recipient)) not in one.served}
        in_turn = min(list(waiting)[1:], key=lambda key: waiting[key].refusals[key], default=None)
        passed: dict[str, Parcel] = {}
        for key, parcel in waiting.items():
            if self.stop.is_set():
                return
            if passed and parcel.refusals[key] and key != in_turn:
                passed[key] = parcel
                continue
            try:
                send_notice(settings, self._channel.removeprefix("to "), recipient, **parcel.notice.fields)
            except RefusedError as error:
                self._note(recipient.label, error)
                self._refused(parcel, recipient)
                passed[key] = parcel
            except OpftirdError as error:
                self._note(recipient.label, error)
                return
            else:
                parcel.served.add(key)
                self.delivered += 1
                self.faults.pop(recipient.label, None)
                while passed:
                    its_key, older = passed.popitem()
                    older.overtaken.add(its_key)
            self._settle_if_served(parcel, everyone)

    def _refused(self, parcel: Parcel, recipient: Recipient) -> None:
        key = parcel.key(recipient)
        parcel.refusals[key] += 1
        # Of several whom we cannot serve apart, some may get it at each try.
        parcel.strikes[key] += bool(parcel.served or key in parcel.overtaken or recipient.several)
        if parcel.strikes[key] >= MOST_REFUSALS:
            log.error("notice_given_up", to=recipient.label, title=parcel.notice.fields["title"])
            parcel.served.add(key)

    def _settle_if_served(self, parcel: Parcel, recipients: list[Recipient]) -> None:
        if all(parcel.key(recipient) in parcel.served for recipient in recipients):
            self._settle(parcel)

    def _settle(self, parcel: Parcel) -> None:
        parcel.settled = True
        self.queue.remove(parcel)

    def _note(self, label: str, error: Exception) -> None:
        if _cause(error) != self.faults.get(label):
            log.warning("notice_waits", cause=_cause(error))
        self.faults[label] = _cause(error)


def _cause(error: Exception) -> str:
    known = isinstance(error, OpftirdError | OSError)
    return str(error) if known else f"a notice failed with {type(error).__name__}, which is a fault in opftird"
