"""Only a scan that the daemon would take into an average is learnt from."""

import os
from dataclasses import replace
from datetime import timedelta

import pytest

import opftird
from opftird import pipeline
from opftird.calibration.choice import choose_scans
from opftird.formats.scan import write_scan
from opftird.site.loader import load_site
from opftird.visits import Visit, write_visits
from tests.quantify.small_site import SETTINGS, START, add_scan, scan_at, write_small_site
from tests.running import opftird as run


@pytest.fixture
def config(tmp_path):
    return write_small_site(tmp_path, SETTINGS.replace("calibration: {pristine: pristine}\n", ""))


@pytest.mark.parametrize("origin", ["source", "archive"])
def test_scans_of_a_service_visit_and_of_too_few_sweeps_are_left_out(config, origin):
    folder = config.with_name("scans")
    files = [add_scan(folder, hour) for hour in range(16)]
    visit = Visit(START + timedelta(hours=8), START + timedelta(hours=16), qa_cell=True)
    write_visits(config.with_name("output"), [visit])
    os.utime(files[0], (visit.start_utc.timestamp(),) * 2)  # The instrument's clock was behind.
    thin = replace(scan_at(20), time_utc=START, flags=("too_few_sweeps",), notes={"sweeps": "2 of 16"})
    (folder / "thin.scan").write_bytes(write_scan(thin))
    if origin == "archive":
        run("run", "--once", "-c", config, "--set", "gases={}")
    site = opftird.load_site(config, [f"calibration.commission_from={origin}"])
    choice = choose_scans(site)
    assert [scan.source for scan in choice.scans] == [file.name for file in files[1:8]]
    assert (choice.left_out["thin.scan"], choice.left_out[files[8].name]) == (
        "2 of 16",
        "it was taken during a service visit",
    )
    records = opftird.process(opftird.load_site(config, ["gases={}"]), folder)
    assert [record.source for record in records if record.ambient] == [scan.source for scan in choice.scans]


def test_the_apis_screen_rejects_a_scan_of_too_few_sweeps():
    verdict = opftird.screen(replace(scan_at(1), flags=("too_few_sweeps",)))
    assert [reason.name for reason in verdict.reasons] == ["too_few_sweeps"]


@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_scan_that_ends_the_process_is_left_out_at_the_next_try(tmp_path, monkeypatch):
    site = load_site(write_small_site(tmp_path))
    (site.output.directory / "calibration").mkdir(parents=True)
    fatal = choose_scans(site).scans[1].source

    def prepare(preparation, scan, sound=pipeline.prepare, **options):
        if scan.source == fatal:
            raise MemoryError
        return sound(preparation, scan, **options)

    monkeypatch.setattr(pipeline, "prepare", prepare)
    with pytest.raises(MemoryError):
        choose_scans(site)
    assert "out of memory" in choose_scans(site).left_out[fatal]
