"""The scan that later ones are compared with, reduced to what the comparison needs."""

import json
from dataclasses import asdict, dataclass
from datetime import datetime
from typing import Self

from opftird.errors import UnreadableError
from opftird.screening.levels import Levels

VERSION = 1


@dataclass(frozen=True)
class Reference:
    time_utc: datetime | None
    source: str
    points: int
    folding_wavenumber: float
    highpass_wavenumber: float
    volts_per_unit: float
    sweeps: tuple[Levels, ...]
    dark_from_wavenumber: float | None
    """No light arrives from here to the folding limit."""
    burst_leak: float | None = None
    """What the centerburst puts into the dark band beyond its non-linearity. See `spikes.burst_leak`."""

    @property
    def centerburst_v(self) -> float:
        return max(levels.centerburst_v for levels in self.sweeps)

    def to_json(self) -> str:
        time = self.time_utc and self.time_utc.isoformat()
        return json.dumps({"version": VERSION, **asdict(self), "time_utc": time})

    @classmethod
    def from_json(cls, text: str) -> Self:
        try:
            stored = json.loads(text)
            if (version := stored.pop("version")) > VERSION:
                raise UnreadableError(
                    f"The screening reference has format {version}, and this opftird knows {VERSION}. "
                    "Upgrade opftird, or take a new reference with `opftird realign`."
                )
            time = stored["time_utc"] and datetime.fromisoformat(stored["time_utc"])
            sweeps = tuple(Levels(**{**kept, "wing_sd_v": tuple(kept["wing_sd_v"])}) for kept in stored["sweeps"])
            return cls(**{**stored, "time_utc": time, "sweeps": sweeps})
        except (ValueError, TypeError, KeyError, AttributeError) as error:
            raise UnreadableError(
                f"The screening reference is damaged ({error}). Take a new one with `opftird realign`."
            ) from error
