"""The alarm machine beside a plain model, through random histories of a site.

The model knows when each scan was really taken, which the machine does not. Where wrong clocks leave that in doubt, it
allows either answer. `ALARM_HISTORIES=10000` runs that many, and not the quick share.
"""

import json
import os
import random
from collections import Counter
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from statistics import fmean

from opftird.alarms.machine import AlarmMachine, Arrival
from opftird.alarms.settings import AlarmRules, AlarmSettings, GasAlarmSettings
from opftird.alarms.state import AlarmState
from opftird.record import GasValue, Reason, Record

HISTORIES = int(os.environ.get("ALARM_HISTORIES", 300))
MINUTE, HOUR, YEAR = 60, 3600, 365 * 86400
PERIODS = {"5min": 5 * MINUTE, "1h": HOUR}
CURRENT, GRACE = 15 * MINUTE, 3 * MINUTE
CLEAN, HIGH = [GasValue(0.1, 0.01), GasValue(0, 0.01, ("below_detection",))], [GasValue(9, 0.01)]
ODD = [GasValue(0.95, 0.01), GasValue(-9, 11), GasValue(0, 0.01, ("poor_fit",)), GasValue(7, 3, ("poor_fit",))]


def utc(seconds):
    return datetime.fromtimestamp(seconds, UTC)


@dataclass
class Scan:
    """Or the mean of a window, whose time is its end."""

    taken: int
    error: int
    """Of the clock that dated it."""
    value: GasValue
    ambient: bool = True
    lag: int = 0
    """What the daemon has found of that error."""

    @property
    def dated(self):
        return self.taken + self.error


class Site:
    def __init__(self, seed):
        self.choice, self.seen = random.Random(seed), Counter()
        self.now, self.error, self.air = 1_800_000_000 + self.choice.randrange(HOUR), 0, CLEAN
        self.delayed, self.delivered, self.unjudged, self.judged = [], [], {}, []
        self.standing, self.causes, self.late_by_clock = None, [], 0
        self.machine = AlarmMachine(AlarmState(), self.new_rules(), self.averages)

    def new_rules(self):
        self.level, self.watched = self.choice.choice([1, 1, 1, 2, None]), self.choice.choice(["record", *PERIODS])
        return AlarmRules(AlarmSettings(), {"NH3": GasAlarmSettings(alarm_ppm=self.level, alarm_on=self.watched)}, {})

    # What can happen.

    def scan(self):
        self.now += MINUTE
        value = self.choice.choice(self.air if self.choice.random() < 0.85 else ODD)
        scan = Scan(self.now, self.error, value, ambient=self.choice.random() < 0.9)
        if self.choice.random() < 0.15:
            self.delayed.append(scan)
        else:
            scan.lag = max(-self.error, 0)
            self.deliver(scan)

    def late_file(self):
        if self.delayed:
            self.deliver(self.delayed.pop(self.choice.randrange(len(self.delayed))))

    def stray_file(self):
        dated = utc(self.now + self.choice.choice([-86400, 0, 6 * MINUTE, 61 * MINUTE, YEAR]))
        record = Record(dated, "notes.txt", reasons=(Reason("unreadable", ""),))
        due = {key for key, last in self.unjudged.items() if sum(key) <= self.now - last.lag}
        self.check(self.machine.on_record(record, Arrival(utc(self.now)), {}), due, None)

    def stray_scan(self):
        self.deliver(Scan(self.now, self.choice.choice([-86400, YEAR]), CLEAN[0], ambient=False))

    def outage(self):
        """The daemon is down, and then works off what has come."""
        first, self.now = self.now + MINUTE, self.now + self.choice.randrange(40) * MINUTE
        for taken in range(first, self.now + 1, 4 * MINUTE):
            self.deliver(Scan(taken, self.error, self.choice.choice(self.air)))

    def silence(self):
        self.now += self.choice.choice([4, 20, 90]) * MINUTE
        due = {key for key in self.unjudged if not self.now - GRACE < sum(key) <= self.now + key[1] + 2 * MINUTE}
        self.check(self.machine.on_silence(utc(self.now), timedelta(seconds=GRACE)), due, None)

    def release_or_end(self):
        self.air = HIGH if self.air is CLEAN else CLEAN

    def set_clock(self):
        self.error = self.choice.choice([0, 0, 0, -7 * HOUR, 7 * HOUR, YEAR])

    def restart(self):
        stored = json.loads(json.dumps(self.machine.state.to_json()))
        self.machine = AlarmMachine(AlarmState.resumed(stored, list), self.machine.rules, self.averages)

    def reload(self):
        told = self.machine.on_rules(self.new_rules(), utc(self.now))
        assert [event.event for event in told] == ["cleared"] * bool(self.standing and not self.level)
        if not self.level:
            self.standing = None

    # The model.

    def deliver(self, scan):
        kind = (
            {} if scan.ambient else self.choice.choice([{"flags": ("maintenance",)}, {"reasons": (Reason("x", ""),)}])
        )
        record = Record(utc(scan.dated), "scan", gases={"NH3": scan.value}, **kind)
        told = self.machine.on_record(record, Arrival(utc(self.now), timedelta(seconds=scan.lag)), {})
        left = {(start, length) for start, length in self.unjudged if not start <= scan.dated < start + length}
        # A window that is under way ends by a scan of the next one, or a later one that is not in the future.
        # Any other ends when a scan falls elsewhere.
        under_way = {key for key in left if key[0] - 2 * MINUTE <= self.now - self.unjudged[key].lag < sum(key)}
        passed = {key for key in left if sum(key) <= scan.dated < max(sum(key) + key[1], self.now + 2 * MINUTE)}
        due = (left - under_way) | passed
        self.check(told, due, scan if scan.ambient and self.watched == "record" else None)
        if scan.ambient:
            self.delivered.append(scan)
            self.unjudged |= {(scan.dated - scan.dated % length, length): scan for length in PERIODS.values()}

    def averages(self, period, start_ms):
        start, length = start_ms // 1000, PERIODS[period]
        values = [scan.value for scan in self.delivered if start <= scan.dated < start + length]
        doubts = ("poor_fit",) * any(value.doubted for value in values)
        mean = GasValue(fmean(value.ppm for value in values), fmean(value.sd_ppm for value in values), doubts)
        last = self.unjudged[start, length]
        self.judged.append(((start, length), Scan(start + length - last.error, last.error, mean, lag=last.lag)))
        return {"NH3": mean}

    def check(self, told, due, scan):
        judged, self.judged = self.judged, []
        assert {key for key, _ in judged} == {key for key in due if key[1] == PERIODS.get(self.watched)}
        self.unjudged = {key: last for key, last in self.unjudged.items() if key not in due}
        told = [event for event in told if event.alarm == "NH3_high"]
        for one in [mean for _, mean in judged] + ([scan] if scan else []):
            event = told.pop(0) if told and told[0].time_utc == utc(one.dated) else None
            if self.level:
                self.expect(one, event)
        assert told == []
        assert ("NH3_high" in self.machine.state.active) == bool(self.standing)

    def expect(self, scan, event):
        value, current = scan.value, self.now - scan.dated - scan.lag <= CURRENT
        said = event and (event.event, event.past)
        if value.ppm > self.level:
            news = self.standing is None or (self.standing == "past" and current)
            assert said == (("raised", not current) if news else None)
            self.seen["confirmed"] += self.standing == "past" and current
            self.causes = [*self.causes, scan] if self.standing else [scan]
            self.standing = "live" if current or self.standing == "live" else "past"
            self.late_by_clock = 0
            return
        clearly_under = not value.doubted and value.ppm <= min(0.9 * self.level, self.level - 2 * value.sd_ppm)
        allowed = self.may_clear(scan) if self.standing and clearly_under else {False}
        assert said in [("cleared", not current) if clears else None for clears in allowed]
        self.standing = None if said else self.standing
        if said or not scan.error:
            self.late_by_clock = 0

    def may_clear(self, scan):
        newer = all(scan.taken >= cause.taken for cause in self.causes)
        if not any(one.error for one in [scan, *self.causes]) and not self.clock_was_wrong():
            self.seen["cleared" if newer else "late"] += 1
            return {newer}
        if not newer or self.now - scan.taken > CURRENT or (scan.error < 0 and not scan.lag):
            self.late_by_clock = 0
            return {True, False}
        # A current scan whose own time is wrong may pass for a copy of an old file, but not three times in a row.
        self.seen["cleared after a wrong time"] += not scan.error
        self.late_by_clock += 1
        return {True} if not scan.error or self.late_by_clock > 2 else {True, False}

    def clock_was_wrong(self):
        since = min(cause.taken for cause in self.causes) - 2 * HOUR
        return any(scan.error and scan.taken >= since for scan in self.delivered)


STEPS = {
    Site.scan: 30,
    Site.late_file: 4,
    Site.stray_file: 2,
    Site.stray_scan: 1,
    Site.outage: 1,
    Site.silence: 1,
    Site.release_or_end: 4,
    Site.set_clock: 1,
    Site.restart: 3,
    Site.reload: 1,
}


def test_in_any_history_each_excess_is_told_and_only_news_of_clean_air_clears():
    seen = Counter()
    for seed in range(HISTORIES):
        site = Site(seed)
        for step in site.choice.choices(list(STEPS), list(STEPS.values()), k=80):
            try:
                step(site)
            except AssertionError as error:
                raise AssertionError(f"seed {seed}, at {step.__name__}: {error}") from error
        seen += site.seen
    assert min(seen[kind] for kind in ("confirmed", "cleared", "late", "cleared after a wrong time")) > HISTORIES / 20
