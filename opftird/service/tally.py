"""The counts and the latest records, for the status."""

from dataclasses import dataclass, field
from typing import Any

from opftird.record import Record, format_time
from opftird.records.codec import to_ms


@dataclass
class Tally:
    accepted: int = 0
    rejected: int = 0
    reasons: dict[str, int] = field(default_factory=dict)
    last_ms: int | None = None
    last_record: dict[str, Any] | None = None
    last_accepted: dict[str, Any] | None = None

    @property
    def records(self) -> int:
        return self.accepted + self.rejected

    def count(self, record: Record) -> None:
        self.last_ms = to_ms(record.time_utc)
        self.last_record = describe(record)
        if record.accepted:
            self.accepted += 1
            self.last_accepted = self.last_record
        else:
            self.rejected += 1
            for name in dict.fromkeys(reason.name for reason in record.reasons):
                self.reasons[name] = self.reasons.get(name, 0) + 1


def describe(record: Record) -> dict[str, Any]:
    return {
        "time_utc": format_time(record.time_utc),
        "source": record.source,
        "accepted": record.accepted,
        "reasons": [reason.name for reason in record.reasons],
        "detail": "; ".join(reason.detail for reason in record.reasons),
        "centerburst_v": record.centerburst_v,
        "nli": record.nli,
        "temperature_c": record.air and record.air.temperature_c,
        "pressure_hpa": record.air and record.air.pressure_hpa,
        "flags": record.flags,
        "gases": {gas: {"ppm": v.ppm, "sd_ppm": v.sd_ppm, "flags": v.flags} for gas, v in record.gases.items()},
        "vapors": {vapor: {"score": v.score, "present": v.present} for vapor, v in record.vapors.items()},
        "unexpected_ppm": dict(record.unexpected_ppm),
    }
