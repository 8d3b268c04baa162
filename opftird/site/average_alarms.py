"""When the averages of a ledger are held against the gases' alarm levels."""

from datetime import datetime

from opftird.alarms.panel import Panel
from opftird.alarms.rules import Rules, judge_average
from opftird.record import GasValue
from opftird.records.averages import PERIOD_MS
from opftird.records.codec import from_ms, to_ms
from opftird.records.writer import RecordWriter


def judge_left_windows(panel: Panel, rules: Rules, writer: RecordWriter, time_ms: int, now: datetime) -> None:
    """A window is judged when the records leave it. A late file leads back into it, so it is judged again."""
    for period in sorted({gas.alarm_on for gas in rules.gases.values()} - {"record"}):
        filling = panel.memory.setdefault("filling", {})
        left_ms, filling[period] = filling.get(period), time_ms - time_ms % PERIOD_MS[period]
        if left_ms in (None, filling[period]):
            continue
        if left_ms < filling[period] or left_ms + PERIOD_MS[period] <= to_ms(now):
            _judge_window(panel, rules, writer, period, left_ms)


def judge_ended_windows(panel: Panel, rules: Rules, writer: RecordWriter, until: datetime) -> bool:
    """Judge the windows that have ended, though no later record has come to show it. True if there was one."""
    filling = panel.memory.get("filling", {})
    ended = [period for period, start_ms in filling.items() if start_ms + PERIOD_MS[period] <= to_ms(until)]
    for period in ended:
        _judge_window(panel, rules, writer, period, filling.pop(period))
    return bool(ended)


def _judge_window(panel: Panel, rules: Rules, writer: RecordWriter, period: str, start_ms: int) -> None:
    window = writer.window(period, start_ms)
    start, end = from_ms(start_ms), from_ms(start_ms + PERIOD_MS[period])
    for gas, settings in rules.gases.items():
        if settings.alarm_on == period and gas in window.gas_flags:
            value = GasValue(window.mean(f"{gas} ppm"), window.mean(f"{gas} sd ppm"), tuple(window.flags_of(gas)))
            judge_average(panel, rules, gas, value, start, end)
