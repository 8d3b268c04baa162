"""Ways in which a real daemon could miss an alarm, or look healthy while it is blind."""

import json
import shutil
import socket
import struct
import sys
from dataclasses import replace
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest

from opftird.formats.read import read_file
from opftird.formats.spc import write_spc
from opftird.visits import Visit, write_visits
from tests.running import OPFTIRD, rows
from tests.service.rig import END, QUICK, clock_program, empty, name_of, put_scan, scan_bytes, time_of
from tests.service.small_disk import output_on_small_disk

SECOND, MINUTE = timedelta(seconds=1), timedelta(minutes=1)


def now():
    return datetime.now(UTC).replace(microsecond=0)


def ammonia(site):
    return [(row["event"], row["past"]) for row in site.rows("alarms") if row["alarm"] == "NH3_high"]


def feed(site, time, ppm, **options):
    count = len(site.records())
    put_scan(site, time, ppm, **options)
    site.wait_records(count + 1)


@pytest.mark.parametrize("mishap", ["stray file", "clock ahead"])
def test_a_window_is_judged_whatever_comes_before_the_next(site, mishap):
    empty(site)
    site.start(*QUICK, "--set=gases.NH3.alarm_on=5min", program=set_clock(site, END + 4 * MINUTE))
    start = END + timedelta(days=365 * (mishap == "clock ahead"))
    for minute in range(4):
        feed(site, start + minute * MINUTE, 0.8)
    if mishap == "stray file":
        site.put("notes.txt", b"cleaned the mirror", END - timedelta(days=1))
        site.wait_records(5)
        assert ammonia(site) == []
    feed(site, END + 5 * MINUTE, 0)
    assert site.wait(lambda: ammonia(site)) == [("raised", "0")]


def test_a_current_scan_confirms_a_past_alarm_and_a_future_one_blocks_no_clearing(site):
    empty(site)
    put_scan(site, now() - 60 * MINUTE, 0.8)
    site.start(*QUICK)
    site.wait_records(1)
    times = [now() - 9 * SECOND, now() - 8 * SECOND, now() - 7 * SECOND, now() + timedelta(days=365)]
    for time, ppm in zip([*times, now() - 2 * SECOND, now()], [0.8, 0.8, 0, 0.8, 0, 0.8], strict=True):
        feed(site, time, ppm)
    site.stop()
    told = [line.split()[2] + " past" * ("past=" in line) for line in site.log().splitlines() if "NH3_high" in line]
    assert told == ["raised past", "raised", "cleared", "raised", "cleared", "raised"]


def test_files_written_now_with_times_seven_hours_old_give_live_alarms_and_a_warning(site):
    empty(site)
    site.start(*QUICK)
    feed(site, now() - timedelta(hours=7), 0.8, written=now())
    assert site.wait(lambda: ammonia(site)) == [("raised", "0")]
    site.wait(lambda: "7 hours behind" in str(site.status()["warnings"]))
    feed(site, now(), 0)
    site.wait(lambda: "behind" not in str(site.status()["warnings"]))


def set_clock(rig, time):
    (rig.folder / "next").write_text(str((time - now()).total_seconds()))
    (rig.folder / "next").rename(rig.folder / "offset")
    return clock_program(rig.folder / "offset")


def test_on_a_share_a_clock_that_is_behind_shows_by_the_pace_of_the_scans_and_no_old_visit_mutes_them(rig):
    write_visits(rig.output, [Visit(time_of(-99), time_of(99))])
    rig.drop(*range(-9, 0))
    rig.start(program=set_clock(rig, time_of(419)))
    rig.wait(lambda: rig.status()["counts"]["accepted"] == 9)
    assert rig.status()["warnings"] == []
    for number in (1, 3, 5):  # In pairs, as slow listings find them.
        set_clock(rig, time_of(420 + number))
        rig.drop(number - 1, number)
        rig.wait_records(10 + number)
    rig.wait(lambda: "7 hours behind" in str(rig.status()["warnings"]))
    assert "maintenance" not in rig.records()[-1]["flags"]


def test_a_lost_ledger_loses_no_window_and_revives_no_alarm(site):
    def once_without_ledger():
        for path in site.output.glob("ledger.sqlite*"):
            path.unlink()
        site.once(*QUICK, "--set=gases.NH3.alarm_on=5min")

    empty(site)
    site.start(*QUICK)
    feed(site, now() + timedelta(hours=7), 0.8)
    feed(site, now(), 0)
    site.stop()
    before = ammonia(site)
    once_without_ledger()
    assert ("NH3_high" in site.active(), ammonia(site)) == (False, before)
    site.start(*QUICK, "--set=gases.NH3.alarm_on=5min")
    feed(site, now() + timedelta(hours=9), 0.8)
    site.stop()
    assert ammonia(site) == before
    once_without_ledger()
    assert ammonia(site) == [*before, ("raised", "0")]


def test_a_visit_with_no_scans_holds_back_no_window(site):
    empty(site)
    quick = (
        "from datetime import timedelta; from opftird.service import storage; storage.WINDOW_GRACE = timedelta(0, 2)"
    )
    site.command("maintenance", "on")
    put_scan(site, END, 0.8)
    program = [sys.executable, "-c", f"{quick}; from opftird.cli.main import main; main()"]
    site.start(*QUICK, "--set=gases.NH3.alarm_on=5min", program=program)
    assert site.wait(lambda: ammonia(site)) == [("raised", "1")]


@pytest.mark.parametrize("stood", [True, False])
def test_what_was_told_on_a_full_disk_holds_after_a_restart_though_its_scans_are_gone(site, stood):
    empty(site)
    stored, start = site.output.rename(site.folder / "stored"), now() - 9 * SECOND
    with output_on_small_disk(site, 64) as disk:
        shutil.copytree(stored, site.output, dirs_exist_ok=True)
        site.start(*QUICK, program=[*disk.enter, *OPFTIRD])
        feed(site, start, 0.8 * stood)
        disk.fill()
        put_scan(site, start + SECOND, 0.8 * (not stood))
        site.wait(lambda: "disk_unwritable" in site.active() and ("NH3_high" in site.active()) != stood)
        site.stop()
        empty(site)
        (site.output / "filler").unlink()
        site.start(*QUICK, program=[*disk.enter, *OPFTIRD])
        feed(site, start + 2 * SECOND, 0.8 * stood)
        site.stop()
        assert ammonia(site) == [("raised", "0"), ("raised" if stood else "cleared", "0")]
        assert [event for alarm, event in site.events() if alarm == "disk_unwritable"] == ["raised", "cleared"]


def alarm_register(port):
    """That of the first gas, by a raw Modbus frame."""
    with socket.create_connection(("127.0.0.1", port), 10) as connection:
        connection.sendall(struct.pack(">HHHBBHH", 1, 0, 6, 1, 3, 107, 1))
        return int.from_bytes(connection.recv(64)[9:11])


@pytest.mark.parametrize("restart", [None, "stop", "kill"])
def test_on_a_full_disk_alarms_are_told_at_once_and_their_rows_follow(site, receiver, restart):
    empty(site)
    receiver.start()
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    told, stored = site.folder / "told", site.output.rename(site.folder / "stored")
    sections = {"alarms.command": ["tee", "-a", str(told)], "notices.to": {"owner": receiver.url}}
    sections["modbus"] = {"enabled": True, "port": port}
    settings = [*QUICK, *(f"--set={name}={json.dumps(value)}" for name, value in sections.items())]

    def commands():
        events = map(json.loads, told.read_text().splitlines() if told.exists() else ())
        return [(one["event"], one["past"]) for one in events if one["alarm"] == "NH3_high"]

    with output_on_small_disk(site, 64) as disk:
        shutil.copytree(stored, site.output, dirs_exist_ok=True)
        site.start(*settings, program=[*disk.enter, *OPFTIRD])
        feed(site, start := now() - 9 * SECOND, 0)
        if restart:
            getattr(site, restart)()
        disk.fill()
        if restart:
            site.start(*settings, program=[*disk.enter, *OPFTIRD], until=None)
        expected = [("raised", "0"), ("cleared", "0"), ("raised", "0")]
        for count, ppm in enumerate([0.8, 0, 0.8], 1):
            put_scan(site, start + count * SECOND, ppm)
            site.wait(lambda count=count: commands() == expected[:count])
            site.wait(lambda ppm=ppm: alarm_register(port) == (2 if ppm else 0))
        assert len(site.records()) == 1
        (site.output / "filler").unlink()
        site.wait_records(4)
        site.wait(lambda: "disk_unwritable cleared" in str(receiver.titles()))
        site.stop()
        assert ammonia(site) == commands() == expected
        assert [title.split()[-1] for title in receiver.titles() if "NH3" in title] == [event for event, _ in expected]
        assert len(list(site.output.glob("archive/*/*.spc"))) == 4


def test_one_interferogram_under_new_names_is_rejected_and_alarms_also_after_a_restart(rig):
    for numbers in (range(6), range(6, 12)):
        for number in numbers:
            rig.put(name_of(number), scan_bytes(0, header_time=time_of(number).replace(tzinfo=None)), time_of(number))
        rig.once()
    assert [row.get("reasons") for row in rig.records()] == [None, *["repeated"] * 11]
    assert "consecutive_rejections" in rig.active()
    rig.command("reprocess", "--jobs", "2", "--output", rig.folder / "again")
    assert rows(rig.folder / "again", "rejected") == rig.rows("rejected")


@pytest.mark.parametrize(("noisier", "warned"), [(1, False), (2, True)])
def test_scans_that_are_steadily_quieter_than_the_reference_give_a_warning(data, rig, noisier, warned):
    files = sorted((data / "campaign/back_to_back").iterdir())
    first, second = (read_file(file).measurements[0] for file in files[:2])
    usual_sd = np.std((first.y - second.y)[-2000:]) / 2**0.5
    more = np.random.default_rng(0).normal(0, usual_sd * (noisier**2 - 1) ** 0.5, len(first.y))
    rig.put(files[0].name, write_spc(replace(first, y=first.y + more)))
    for file in files[1:]:
        shutil.copy2(file, rig.scans)
    rig.once()
    assert ("quieter than the screening reference" in str(rig.status()["warnings"])) == warned
    rig.command("realign")
    rig.once()
    assert rig.status()["warnings"] == []
