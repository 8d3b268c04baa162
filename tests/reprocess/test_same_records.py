"""A site with a past: whoever does the work again writes what the daemon wrote."""

import csv
import shutil
from datetime import timedelta

import pytest
from click.testing import CliRunner
from distributed import LocalCluster

from opftird.cli.main import main
from opftird.service.requests import request_realignment
from opftird.simulator.directory import scan_file
from opftird.visits import Visit, write_visits
from tests.quantify.small_site import SETTINGS, START, add_scan, scan_at, write_small_site
from tests.running import opftird, rows
from tests.service.rig import published

MORE = "qa: {enabled: false}\nalarms: {low_disk_mb: null}\n"


def hours(count):
    return START + timedelta(hours=count)


def measurements(output):
    return {name: text for name, text in published(output).items() if "alarms" not in name}


def events(output):
    return [(row["time_utc"], row["alarm"], row["event"], row["detail"]) for row in rows(output, "alarms")]


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    """Hours 20 to 63, of which the weather covers 60. In a visit from 30 to 32 the optics are realigned."""
    folder = tmp_path_factory.mktemp("site")
    config = write_small_site(folder, SETTINGS.replace("alarm_ppm: 0.5", "alarm_ppm: 0.5, alarm_on: 1h") + MORE)
    scans, output = folder / "scans", folder / "output"
    for hour in (20, 21, 22, 23, 24, 25, 27, 28, 29):
        add_scan(scans, hour, {20: "spike", 23: "noise"}.get(hour), NH3=0.8 if hour == 24 else 0.05)
    shutil.copy(scans / "op20260601T220000Z.spc", scans / "op20260601T220000Z copy.spc")
    (scans / "op20260601T223000Z.spc").write_bytes(b"\x00\xcf" + bytes(range(256)) * 4)
    opftird("run", "--once", "-c", config)
    write_visits(output, [Visit(hours(30), hours(32))])
    request_realignment(output, hours(30))
    for hour in range(30, 64):
        add_scan(scans, hour, {32: "low_centerburst", 33: "dim", 40: "spike"}.get(hour), NH3=0.01 * (hour - 30))
    opftird("run", "--once", "-c", config)
    return folder


def reprocess(site, output, *options, **more):
    return opftird("reprocess", "-c", site / "site.yaml", "--output", output, *options, **more)


def test_the_site_has_the_past_that_these_tests_need(site):
    accepted, rejected = rows(site / "output", "accepted"), rows(site / "output", "rejected")
    assert [row["time_utc"][8:13] for row in accepted if row["nli"] == "1"] == ["01T21", "02T06", "02T07", "02T09"]
    assert [row["reasons"] for row in rejected] == ["spike", "unreadable", "noise", "low_centerburst", "spike"]
    assert sum("maintenance" in row["flags"] for row in accepted) == 2
    assert sum("default_temperature" in row["flags"] for row in accepted) == 4
    assert [event[1:3] for event in events(site / "output")] == [("NH3_high", "raised"), ("NH3_high", "cleared")]


@pytest.mark.parametrize("options", [(), ("--from", "source", "--jobs", "2")])
def test_one_job_and_two_write_the_daemons_files(site, tmp_path, options):
    before = published(site / "output")
    done = reprocess(site, tmp_path, *options)
    assert measurements(tmp_path) == measurements(site / "output")
    assert events(tmp_path) == events(site / "output")
    assert "lack weather" in done.stderr
    assert published(site / "output") == before


@pytest.mark.usefixtures("loopback_dask")
def test_a_dask_cluster_writes_the_daemons_files(site, tmp_path):
    local = {"host": "127.0.0.1", "protocol": "tcp", "processes": False, "local_directory": tmp_path / "dask"}
    no_pages = {"dashboard_address": None, "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    with LocalCluster(n_workers=2, threads_per_worker=2, **local, **no_pages) as cluster:
        words = [
            "reprocess",
            "-c",
            site / "site.yaml",
            "-o",
            tmp_path / "new",
            "--scheduler",
            cluster.scheduler_address,
        ]
        result = CliRunner().invoke(main, list(map(str, words)), catch_exceptions=False)
        assert result.exit_code == 0, result.output
        assert sum(worker.state.executed_count for worker in cluster.workers.values()) > 2
    assert measurements(tmp_path / "new") == measurements(site / "output")


def test_a_period_keeps_the_reference_that_was_taken_before_it(site, tmp_path):
    reprocess(site, tmp_path, "--start", "2026-06-02T01:00", "--end", "2026-06-02T12:00", "--from", "source")
    wanted = [row for row in rows(site / "output", "accepted") if "02T01" <= row["time_utc"][8:] < "02T12"]
    assert rows(tmp_path, "accepted") == wanted
    assert len(wanted) == 9


def test_the_comparison_shows_what_other_weather_changes(site, tmp_path):
    """In thinner air, the same absorption takes a larger mole fraction."""
    table = (site / "weather.csv").read_text().splitlines(keepends=True)
    (tmp_path / "weather.csv").write_text(
        "".join([*table[:20], *(row.replace("1013.25", "980") for row in table[20:])])
    )
    changes = ["--set", f"weather.path={tmp_path / 'weather.csv'}"]
    done = reprocess(site, tmp_path / "new", "--compare", *changes)
    with (tmp_path / "new/comparison.csv").open(newline="") as file:
        pairs = {row["source"]: row for row in csv.DictReader(file)}
    new = {row["source"]: row["NH3_ppm"] for row in rows(tmp_path / "new", "accepted")}
    old = {row["source"]: row["NH3_ppm"] for row in rows(site / "output", "accepted")}
    assert all((pairs[name]["NH3_ppm"], pairs[name]["NH3_earlier_ppm"]) == (new[name], old[name]) for name in old)
    plume = scan_file(scan_at(24), hours(24))[0]
    assert float(pairs[plume]["NH3_difference_ppm"]) == pytest.approx(0.8 * (1013.25 / 980 - 1), rel=0.5)
    assert plume in done.stdout
    assert f"same verdict {len(pairs)}" in " ".join(done.stdout.split())


def test_a_run_is_not_resumed_with_another_calibration(site, tmp_path):
    reprocess(site, tmp_path, "--end", "2026-06-01")
    identity = rows(tmp_path, "accepted")[0]["calibration"]
    run = tmp_path / "reprocess.json"
    run.write_text(run.read_text().replace(identity, "0123456789ab"))
    refusal = reprocess(site, tmp_path, "--end", "2026-06-01", exit_code=2).stderr
    assert "the calibration (it was 0123456789ab)" in refusal
