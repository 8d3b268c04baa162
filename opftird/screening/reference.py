"""The scan that later ones are compared with, reduced to what the comparison needs."""

from dataclasses import asdict, dataclass
from datetime import datetime
from typing import Any, Self

from opftird.durable import document_text, parse_document
from opftird.screening.levels import Levels
from opftird.screening.spectrum_levels import SpectrumLevels

VERSION = 2
"""Version 2 added `spectrum`. An interferogram's reference is still written as version 1."""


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
    spectrum: SpectrumLevels | None = None
    """Where the scan was a spectrum. It then has no sweeps."""

    @property
    def centerburst_v(self) -> float:
        return max(levels.centerburst_v for levels in self.sweeps)

    def to_json(self) -> str:
        time = self.time_utc and self.time_utc.isoformat()
        stored = asdict(self) | {"time_utc": time}
        if self.spectrum is None:
            del stored["spectrum"]
        return document_text(VERSION if self.spectrum else 1, stored)

    @classmethod
    def from_json(cls, text: str) -> Self:
        mend = "Take a new one with `opftird realign`."
        return parse_document(text, VERSION, cls._of_document, "The screening reference", mend)

    @classmethod
    def _of_document(cls, stored: dict[str, Any]) -> Self:
        del stored["version"]
        time = stored["time_utc"] and datetime.fromisoformat(stored["time_utc"])
        sweeps = tuple(Levels(**{**kept, "wing_sd_v": tuple(kept["wing_sd_v"])}) for kept in stored["sweeps"])
        if kept := stored.get("spectrum"):
            stored["spectrum"] = SpectrumLevels(
                **{**kept, "light": tuple(kept["light"]), "noise": tuple(kept["noise"])}
            )
        return cls(**{**stored, "time_utc": time, "sweeps": sweeps})
