"""Noticing gaps in the records, and naming their causes."""

import statistics
from collections import deque
from collections.abc import Sequence

from opftird.ledger.codec import from_ms
from opftird.record import format_time
from opftird.service.books import Books

GAP_INTERVALS = 1.7
SHORTEST_GAP_MS = 2500
UNKNOWN_INTERVAL_MS = 180_000

Outage = tuple[int, int, str]
"""From when to when, in milliseconds, scans could be missed, and why."""


class Gaps:
    def __init__(self) -> None:
        self._spacings_ms: deque[int] = deque(maxlen=9)

    def check(self, books: Books, time_ms: int, outages: Sequence[Outage]) -> None:
        """Log it if the record that is about to be added ends a gap."""
        last_ms = books.tally.last_ms
        if last_ms is None or time_ms <= last_ms:
            return
        usual_ms = statistics.median_low(self._spacings_ms or [UNKNOWN_INTERVAL_MS])
        expected_ms = max(1000 * (books.plan.layout.scan_interval_s or 0), usual_ms if self._spacings_ms else 0)
        self._spacings_ms.append(time_ms - last_ms)
        if time_ms - last_ms <= max(GAP_INTERVALS * (expected_ms or usual_ms), SHORTEST_GAP_MS):
            return
        if books.ledger.has_records(last_ms + 1, time_ms):
            return  # The record before was a late one.
        causes = dict.fromkeys(cause for start, end, cause in outages if start < time_ms and end > last_ms)
        books.note(
            "warning",
            "gap",
            from_utc=format_time(from_ms(last_ms)),
            to_utc=format_time(from_ms(time_ms)),
            cause="; ".join(causes) or "the source has delivered no scan from that time, and showed no fault",
        )
