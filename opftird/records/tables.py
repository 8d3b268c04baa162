"""The tables under `records/`. One that is declared here gets its daily files, mending, recovery and export."""

from typing import NamedTuple


class Table(NamedTuple):
    name: str
    """As `export --table` takes it."""
    folder: str
    period_ms: int | None = None
    """For averages: the length of each row's window."""
    corrected: bool = False
    """Its rows may be replaced, so a row that the ledger lacks is merely out of date."""


ACCEPTED = Table("accepted", "accepted")
REJECTED = Table("rejected", "rejected")
ALARMS = Table("alarms", "alarms")
QA = Table("qa", "qa", corrected=True)
PERIOD_MS = {"5min": 300_000, "1h": 3_600_000}
AVERAGES = {period: Table(period, f"averages/{period}", length_ms, True) for period, length_ms in PERIOD_MS.items()}
TABLES = {table.name: table for table in (ACCEPTED, *AVERAGES.values(), REJECTED, ALARMS, QA)}
