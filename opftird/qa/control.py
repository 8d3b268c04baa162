"""The rows of `records/qa/`, and the control limits on them."""

from collections.abc import Iterable
from dataclasses import dataclass, fields
from datetime import datetime
from typing import Literal

Status = Literal["ok", "breach", "skipped"]


@dataclass(frozen=True)
class QaRow:
    """One point of one control chart."""

    time_utc: datetime
    check: str
    subject: str
    """A wavenumber or a gas, where the check has several."""
    value: float | None = None
    unit: str = ""
    usual: float | None = None
    low_limit: float | None = None
    high_limit: float | None = None
    status: Status = "skipped"
    detail: str = ""


COLUMNS = tuple(field.name for field in fields(QaRow))


def breaches(rows: Iterable[QaRow]) -> dict[str, str | None]:
    """For each check that could be made: what is out of its limits, or `None` if nothing is."""
    found: dict[str, list[str]] = {}
    for row in rows:
        if row.status != "skipped":
            found.setdefault(row.check, []).extend([row.detail] if row.status == "breach" else [])
    return {check: " ".join(details) if details else None for check, details in found.items()}
