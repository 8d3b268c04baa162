"""What folders and the programs that write into them do, met by the real daemon."""

import json
import os
import shutil
import sys
from dataclasses import replace
from datetime import UTC, datetime, timedelta

import numpy as np

from opftird.archive.reading import list_entries, read_measurements
from opftird.formats.midcol import write_midcol
from opftird.formats.spc import write_spc
from opftird.record import format_time
from opftird.simulator.instrument import simulate_scan
from tests.service.rig import START, name_of, scan_bytes, time_of
from tests.simulator.small import SMALL

# No local file system can be made to hang, so the calls on the folder block here for as long as a file exists.
HANGING_FOLDER = """
import os, sys, time
from opftird.cli.main import main
from opftird.sources.directory import source
source.HANG_S = 1.0
folder, switch = sys.argv.pop(1), sys.argv.pop(1)
def hanging(call):
    def wrapped(path=".", *arguments, **options):
        while str(path).startswith(folder) and os.access(switch, os.F_OK):
            time.sleep(0.05)
        return call(path, *arguments, **options)
    return wrapped
os.scandir, os.stat, os.listdir = hanging(os.scandir), hanging(os.stat), hanging(os.listdir)
main()
"""


def assert_status_stays_fresh(rig):
    seen = rig.status()["updated_utc"]
    rig.wait(lambda: rig.status()["updated_utc"] > seen)


def test_a_folder_that_vanishes_and_comes_back_is_one_alarm_also_across_a_restart(rig):
    rig.drop(0)
    rig.start()
    rig.wait_records(1)
    shutil.move(rig.scans, rig.folder / "away")
    assert str(rig.scans) in rig.wait(lambda: rig.active().get("no_data"))
    assert_status_stays_fresh(rig)
    rig.kill()
    assert str(rig.scans) in rig.once(exit_code=1).stderr

    rig.start()
    rig.scans.mkdir()
    rig.wait(lambda: not rig.status()["warnings"])
    assert "no_data" in rig.active()
    shutil.copytree(rig.folder / "away", rig.scans, dirs_exist_ok=True)
    rig.drop(1)
    rig.wait_records(2)
    rig.stop()

    assert rig.sources() == [name_of(0), name_of(1)]
    assert rig.events() == [("no_data", "raised"), ("no_data", "cleared")]


def test_an_empty_mount_point_is_named_as_the_cause_of_silence(rig):
    rig.configure(alarms={"no_data_minutes": 0.02})
    rig.start()
    assert "is empty" in rig.wait(lambda: rig.active().get("no_data"))


def test_a_folder_that_hangs_is_named_and_holds_up_neither_status_nor_stop(rig):
    switch = rig.folder / "hang"
    rig.start(program=[sys.executable, "-c", HANGING_FOLDER, str(rig.scans), str(switch)])
    switch.touch()
    assert "does not answer" in rig.wait(lambda: rig.active().get("no_data"))
    rig.drop(0)
    assert_status_stays_fresh(rig)

    switch.unlink()
    rig.wait(lambda: rig.records() and not rig.active())
    switch.touch()
    rig.wait(rig.active)
    rig.stop()


def test_each_way_of_writing_a_file_gives_one_record(rig):
    rig.start()
    slow, preallocated = rig.scans / name_of(0), rig.scans / name_of(1)
    slow.write_bytes(scan_bytes(0)[:9000])
    preallocated.write_bytes(bytes(len(scan_bytes(1))))
    (rig.scans / f"{name_of(2)}.tmp").write_bytes(scan_bytes(2))
    rig.put(f"2026/06/10/{name_of(3).upper()}", scan_bytes(3))
    rig.wait_records(1)

    with slow.open("ab") as file:
        file.write(scan_bytes(0)[9000:])
    with preallocated.open("r+b") as file:
        file.write(scan_bytes(1))
    (rig.scans / f"{name_of(2)}.tmp").rename(rig.scans / name_of(2))
    rig.put("copy of it.spc", scan_bytes(3))
    rig.wait_records(4)
    for count, number in enumerate((4, 5, 6), 5):
        (rig.scans / "current.spc").write_bytes(scan_bytes(number, header_time=time_of(number)))
        rig.wait_records(count)
    rig.stop()

    expected = [*map(name_of, range(3)), f"2026/06/10/{name_of(3).upper()}", *["current.spc"] * 3]
    assert [row["source"] for row in rig.rows("accepted")] == expected
    assert rig.rows("rejected") == []
    kept = {path.read_bytes() for path in rig.output.glob("archive/*/current*.spc")}
    assert kept == {scan_bytes(number, header_time=time_of(number)) for number in (4, 5, 6)}


def test_a_growing_file_gives_each_scan_once_and_is_archived_once(rig):
    rig.configure(screening={"enabled": False})
    scans = np.random.default_rng(3).integers(-900, 900, (30, 1024))
    times = [START + timedelta(seconds=second) for second in range(30)]
    rig.start()
    for count in (10, 20, 30):
        content = write_midcol(scans[:count], times[:count], folding_wavenumber=1974.75)
        rig.put("RUN0001", content)
        rig.wait_records(count)
    rig.stop()

    assert rig.sources() == [f"RUN0001#{number}" for number in range(1, 31)]
    (entry,) = list_entries(rig.output)
    assert [path.read_bytes() for path in rig.output.glob("archive/*/RUN*")] == [content]
    found = [(scan.source, format_time(scan.time_utc)) for scan in read_measurements(entry)]
    assert found == [(row["source"], row["time_utc"]) for row in rig.records()]


def test_truncated_foreign_and_not_finite_files_are_rejected_with_the_cause_and_archived(rig):
    rig.configure(source={"incomplete_wait_s": 0.2})
    scan = simulate_scan(SMALL)
    rig.put(name_of(0), scan_bytes(0)[:5000])
    rig.put(name_of(1), b"%PDF-1.4\n" + bytes(range(256)) * 9)
    rig.put(name_of(2), write_spc(replace(scan, y=np.where(np.arange(len(scan.y)) == 70, np.nan, scan.y))))
    rig.drop(3)
    rig.once()

    assert [row["reasons"] for row in rig.rows("rejected")] == ["unreadable", "unreadable", "not_finite"]
    assert all(row["detail"] for row in rig.rows("rejected"))
    assert [row["source"] for row in rig.rows("accepted")] == [name_of(3)]
    assert len(list(rig.output.glob("archive/*/*.spc"))) == 4


def test_the_double_hour_and_late_files_get_their_right_times_in_order(rig):
    rig.configure(site={"timezone": "Europe/Berlin"})
    first, second = datetime(2026, 10, 25, 0, 30, 10, tzinfo=UTC), datetime(2026, 10, 25, 1, 30, 5, tzinfo=UTC)
    rig.put("op20261025_023005.spc", scan_bytes(1), second)
    rig.once()
    rig.put("op20261025_023010.spc", scan_bytes(0), first)
    rig.once()

    assert [row["time_utc"] for row in rig.rows("accepted")] == ["2026-10-25T00:30:10Z", "2026-10-25T01:30:05Z"]


def test_a_file_name_stays_text_in_the_records_the_log_and_the_command(rig):
    told = rig.folder / "told"
    rig.configure(alarms={"consecutive_rejections": 1, "command": ["tee", "-a", told]})
    names = ["=1+1 $(touch made) `touch made`.spc", 'a\n2026-06-10T12:01:00Z info    forged "x",y;=2.spc']
    for number, name in enumerate([*names, os.fsdecode(b"caf\xe9.spc")]):
        rig.put(name, b"no spectrum\0\1\2" * 99, time_of(number))
    rig.once(cwd=rig.folder)

    rejected = rig.rows("rejected")
    assert len(rejected) == 3
    assert f"./{names[0]}" in rig.sources()
    cells = [cell for row in rejected + rig.rows("alarms") for whole in row.values() for cell in whole.split(";")]
    assert not [cell for cell in cells if cell.lstrip().startswith(("=", "+", "-", "@"))]
    assert all(content.count(b"\n") in (2, 3, 4) for content in rig.files().values())
    assert not [line for line in rig.log().splitlines() if line.startswith("2026-06-10T12:01:00Z")]
    assert names[0] in json.loads(told.read_text())["detail"]
    assert not (rig.folder / "made").exists()


def test_weather_that_is_missing_odd_or_rotated_is_flagged_and_never_silently_wrong(rig):
    defaults = {"temperature_c": 11, "pressure_hpa": 900}
    rig.configure(site=defaults, weather={"type": "file", "path": "air.dat"}, alarms={"no_weather_records": 2})
    head = '"TOA5","mast"\n"TIMESTAMP","AirTC_Avg","BP_Avg"\n"TS","Deg F","kPa"\n"","Avg","Avg"\n'
    cells = {0: "68,88", 120: '"NAN",88', 240: "-9999,-9999"}
    weather = rig.folder / "air.dat"
    weather.write_text(head + "".join(f'"{time_of(n):%Y-%m-%d %H:%M:%S}",{row}\n' for n, row in cells.items()))
    rig.drop(0, 120, 240, 360)
    rig.start()
    rig.wait_records(4)
    weather.rename(rig.folder / "air.dat.backup")
    weather.write_text(f'{head}"{time_of(480):%Y-%m-%d %H:%M:%S}",50,87\n')
    rig.drop(480)
    rig.wait_records(5)

    found = [
        (row["temperature_c"], row["pressure_hpa"], [flag for flag in row["flags"].split() if "default" in flag])
        for row in rig.records()
    ]
    both = ("11", "900", ["default_temperature", "default_pressure"])
    assert found == [("20", "880", []), ("11", "880", ["default_temperature"]), both, both, ("10", "870", [])]
    assert rig.events() == [("no_weather", "raised")]
