"""The protocol that a driver meets."""

from collections.abc import Callable
from typing import Literal, Protocol

from opftird.measurement import Measurement
from opftird.sources.serial.line import Line
from opftird.sources.spool import Ticket

Keep = Callable[[Measurement, Ticket], None]
Outcome = Literal["scan", "scan_and_more", "no_scan"]


class Driver(Protocol):
    """It outlives the line, which is opened anew after every failure. Both calls raise `OutageError`."""

    def poll(self, line: Line, keep: Keep) -> Outcome:
        """Get one scan, and hand it to `keep`."""

    def probe(self, line: Line) -> tuple[str, float | None]:
        """What answers on the line, and how many seconds a poll takes, if that is known."""
