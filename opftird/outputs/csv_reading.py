"""Records back from their CSV rows, for the day that the ledger is lost."""

from collections.abc import Mapping
from datetime import datetime

from opftird.record import Air, AlarmEvent, GasValue, Reason, Record, VaporVerdict

Row = Mapping[str, str]


def record_of_row(row: Row) -> Record:
    """Raises `ValueError` or `KeyError` for a row that opftird did not write. Only the diagnostics are lost."""
    flags = tuple(row["flags"].split())
    names = row.get("reasons", "").split()
    gases = [column.removesuffix("_method") for column in row if column.endswith("_method")]
    vapors = [column.removesuffix("_present") for column, cell in row.items() if column.endswith("_present") and cell]
    unexpected = (word.rpartition("=") for word in row.get("unexpected", "").split())
    return Record(
        time_utc=time_of_cell(row["time_utc"]),
        source=row["source"],
        time_from=row["time_from"],
        reasons=tuple(Reason(name, "" if number else row["detail"]) for number, name in enumerate(names)),
        centerburst_v=_number(row["centerburst_v"]),
        nli=_number(row["nli"]),
        scans=int(row["scans"]) if row["scans"] else None,
        air=_air(row, flags),
        flags=flags,
        calibration=row.get("calibration", ""),
        gases={gas: _gas_value(row, gas) for gas in gases},
        vapors={name: VaporVerdict(float(row[f"{name}_score"]), row[f"{name}_present"] == "1") for name in vapors},
        unexpected_ppm={gas: float(ppm) for gas, _, ppm in unexpected},
    )


def event_of_row(row: Row) -> AlarmEvent:
    time, past = time_of_cell(row["time_utc"]), row["past"] == "1"
    return AlarmEvent(time, row["alarm"], "raised" if row["event"] == "raised" else "cleared", row["detail"], past)


def time_of_cell(cell: str) -> datetime:
    if not cell.endswith("Z"):
        raise ValueError(f"{cell!r} is no time in UTC")
    return datetime.fromisoformat(cell)


def _gas_value(row: Row, gas: str) -> GasValue:
    flags = tuple(row[f"{gas}_flags"].split())
    return GasValue(_number(row[f"{gas}_ppm"]), _number(row[f"{gas}_sd_ppm"]), flags, row[f"{gas}_method"])


def _air(row: Row, flags: tuple[str, ...]) -> Air | None:
    if not row.get("temperature_c"):
        return None
    return Air(
        float(row["temperature_c"]),
        float(row["pressure_hpa"]),
        "default_temperature" not in flags,
        "default_pressure" not in flags,
        _number(row["humidity_percent"]),
        _number(row["wind_speed_m_s"]),
        _number(row["wind_from_deg"]),
    )


def _number(cell: str) -> float | None:
    return float(cell) if cell else None
