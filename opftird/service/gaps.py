"""Noticing gaps in the records, and naming their causes."""

import statistics
from collections import deque
from collections.abc import Sequence

from opftird.record import format_time
from opftird.records.codec import from_ms
from opftird.service.log import Line

GAP_INTERVALS = 1.7
SHORTEST_GAP_MS = 2500
UNKNOWN_INTERVAL_MS = 70_000

Outage = tuple[int, int, str]
"""From when to when, in milliseconds, scans could be missed, and why."""


class Gaps:
    def __init__(self) -> None:
        self._spacings_ms: deque[int] = deque(maxlen=9)

    def before(self, time_ms: int, last_ms: int | None, interval_s: float | None) -> tuple[int, int] | None:
        """The gap, if there is one, between the last record and this."""
        if last_ms is None or time_ms <= last_ms:
            return None
        # A source that cannot keep its interval polls as fast as it can, and that is no gap.
        usual_ms = max(1000 * (interval_s or 0), statistics.median_low(self._spacings_ms or [0]))
        self._spacings_ms.append(time_ms - last_ms)
        longest_ms = max(GAP_INTERVALS * (usual_ms or UNKNOWN_INTERVAL_MS), SHORTEST_GAP_MS)
        return (last_ms, time_ms) if time_ms - last_ms > longest_ms else None


def gap_line(start_ms: int, end_ms: int, outages: Sequence[Outage]) -> Line:
    causes = dict.fromkeys(cause for start, end, cause in outages if start < end_ms and end > start_ms)
    cause = "; ".join(causes) or "the source has delivered no scan from that time, and showed no fault"
    times = {"from_utc": format_time(from_ms(start_ms)), "to_utc": format_time(from_ms(end_ms))}
    return "warning", "gap", times | {"cause": cause}
