"""The daily jobs, and a wall clock that steps."""

import re
import time
from datetime import UTC, datetime

import pytest

from tests.service.rig import clock_program, scan_bytes, time_of

DAY = 1440


@pytest.fixture
def set_clock(rig):
    def set_to(now):
        (rig.folder / "offset.new").write_text(str(now.timestamp() - time.time()))
        (rig.folder / "offset.new").rename(rig.folder / "offset")

    return set_to


def archived_days(rig):
    return sorted(path.name for path in (rig.output / "archive").iterdir())


def test_a_clock_that_leaps_raises_no_alarm_and_deletes_nothing(rig, set_clock):
    rig.configure(archive={"keep_days": 5})
    rig.drop(0, DAY, 2 * DAY)
    rig.put("op20000101_000100.spc", scan_bytes(7))  # From an instrument with a dead clock battery.
    set_clock(time_of(2 * DAY))
    rig.start(program=clock_program(rig.folder / "offset"))
    rig.wait_records(4)
    for now in (datetime(2090, 1, 1, tzinfo=UTC), datetime(1999, 1, 1, tzinfo=UTC)):
        set_clock(now)
        rig.wait(lambda now=now: rig.status()["updated_utc"].startswith(str(now.year)))
    rig.drop(2 * DAY + 1)
    rig.wait(lambda: "lies in the future" in str(rig.status()["warnings"]))
    rig.stop()
    set_clock(datetime(2090, 1, 1, tzinfo=UTC))
    rig.start("--once", program=clock_program(rig.folder / "offset"), until=None)

    assert rig.process.wait(60) == 0
    assert len(rig.records()) == 5
    assert rig.events() == []
    assert archived_days(rig) == ["2000-01-01", "2026-06-10", "2026-06-11", "2026-06-12"]


def test_the_daily_jobs_prune_mend_check_and_summarize(rig, set_clock, receiver):
    receiver.start()
    rig.configure(
        archive={"keep_days": 1},
        qa={"enabled": True},
        notices={"to": {"owner": receiver.url}, "daily_summary": True},
        schedule={"housekeeping_utc": "13:00", "qa_utc": ["13:00"], "summary_utc": "13:00"},
    )
    rig.drop(0, DAY, *range(2 * DAY, 2 * DAY + 5))
    rig.drop(2 * DAY + 5, fault="noise")
    set_clock(time_of(2 * DAY + 6))
    rig.start(program=clock_program(rig.folder / "offset"))
    rig.wait_records(8)
    (rig.output / "records/accepted/2026-06-10.csv").unlink()
    set_clock(datetime(2026, 6, 12, 13, tzinfo=UTC))

    rig.wait(lambda: receiver.notices and rig.rows("qa") and len(archived_days(rig)) == 2)
    rig.wait_records(8)
    assert archived_days(rig) == ["2026-06-11", "2026-06-12"]
    assert "5 records accepted, 1 rejected (noise 1)" in receiver.notices[0]["message"]
    assert len(list(rig.scans.iterdir())) == 8


def test_a_gap_names_the_kill_that_caused_it(rig, set_clock):
    rig.drop(0, 1)
    set_clock(time_of(2))
    rig.start(program=clock_program(rig.folder / "offset"))
    rig.wait_records(2)
    rig.kill()
    set_clock(time_of(30))
    rig.drop(30)
    rig.start(program=clock_program(rig.folder / "offset"))

    assert rig.wait(lambda: re.search(r"gap +from_utc=2026-06-10T12:01:05Z .* cause=.*a kill", rig.log()))
