"""Getting the status out: to its file, to systemd, and to the outputs."""

import re
import time
from collections.abc import Iterable

from opftird.measurement import Spectrum
from opftird.outputs.publishing import OUTPUTS, OutputContext, Publisher, Snapshot
from opftird.outputs.status import write_status
from opftird.service.log import write_line
from opftird.service.plan import Plan
from opftird.service.status import Status
from opftird.service.systemd import Notifier

HEARTBEAT_S = 3.0
CATCHING_UP_S = 2.0
CLOSING_S = 10.0
QUIET_KEYS = ("updated_utc", "disk_free_mb", "reference", "background", "calibration")
"""These drift with time, which is no reason to write before the heartbeat is due."""


class Reporter:
    def __init__(self, plan: Plan, notifier: Notifier) -> None:
        self.status: Status = {}
        self._notifier = notifier
        self._written_at = float("-inf")
        self._context = OutputContext(plan.directory, plan.site.modbus)
        self._publishers = [Publisher(name, self._context) for name in OUTPUTS]

    @property
    def faults(self) -> list[str]:
        return [f"{one.name}: {one.fault}" for one in self._publishers if one.fault]

    def use(self, plan: Plan) -> None:
        context = OutputContext(plan.directory, plan.site.modbus)
        if context != self._context:
            self.close()
            self._context, self._publishers = context, [Publisher(name, context) for name in OUTPUTS]

    def report(self, status: Status, spectrum: Spectrum | None) -> None:
        """Pass on a status that is news, or due. If the file cannot be written, the rest is done first."""
        news = any(value != self.status.get(key) for key, value in status.items() if key not in QUIET_KEYS)
        hurried = status["state"] == self.status.get("state") == "catching_up"
        if time.monotonic() - self._written_at < (HEARTBEAT_S if not news else CATCHING_UP_S if hurried else 0):
            return
        _log_changes(self.status.get("warnings", ()), status["warnings"])
        self.status, self._written_at = status, float("-inf")  # A write that fails is due again at once.
        alarms = " ".join(alarm["alarm"] for alarm in status["alarms"]) or "none"
        self._notifier.send(f"STATUS={status['state']}; alarms: {' '.join(alarms.split())}")
        for publisher in self._publishers:
            publisher.offer(Snapshot(status, spectrum))
        write_status(self._context.directory, status)
        self._written_at = time.monotonic()

    def close(self) -> None:
        deadline = time.monotonic() + CLOSING_S
        for publisher in self._publishers:
            publisher.close(deadline)


def _log_changes(before: Iterable[str], after: Iterable[str]) -> None:
    """A warning that changes only in a time or a count is the same warning."""
    old, new = ({re.sub(r"[\d.]+", "", warning): warning for warning in warnings} for warnings in (before, after))
    for gist in new.keys() - old.keys():
        write_line(("warning", "attention", {"detail": new[gist]}))
    for gist in old.keys() - new.keys():
        write_line(("info", "resolved", {"detail": old[gist]}))
