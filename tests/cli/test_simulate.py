import signal
import subprocess
from datetime import UTC, datetime

from opftird.formats.dates import time_in_name
from opftird.formats.read import read_file
from tests.running import OPFTIRD, opftird, wait_for


def contents(folder):
    return {path.relative_to(folder): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_the_group_offers_all_three_stand_ins():
    assert {"directory", "serial", "adc"} <= set(opftird("simulate", "--help").stdout.split())


def test_simulated_scans_are_readable_and_named_for_their_time(tmp_path):
    start = datetime.now(UTC).replace(microsecond=0)
    opftird("simulate", "directory", tmp_path / "new", "--count", 3, "--interval-s", 0)
    paths = list((tmp_path / "new").iterdir())
    assert [read_file(path).measurements[0].kind for path in paths] == ["interferogram"] * 3
    assert all(start <= time_in_name(path.name) <= datetime.now(UTC) for path in paths)


def test_a_replay_copies_files_resumes_and_never_replaces_another_file(tmp_path):
    source, target = tmp_path / "source", tmp_path / "target"
    (source / "day").mkdir(parents=True)
    for name in ("b.spc", "a.spc", "day/c.spc"):
        (source / name).write_text(name)
    replay = ("simulate", "directory", target, "--replay", source, "--interval-s", 0)
    assert opftird(*replay, "--count", 1).stdout.split() == [str(target / "a.spc")]
    assert len(opftird(*replay).stdout.split()) == 2
    assert contents(target) == contents(source)
    (target / "b.spc").write_text("a real scan")
    assert "another file has this name" in opftird(*replay, exit_code=1).stderr
    assert (target / "b.spc").read_text() == "a real scan"


def test_an_empty_folder_cannot_be_replayed(tmp_path):
    refusal = opftird("simulate", "directory", tmp_path / "out", "--replay", tmp_path, exit_code=1)
    assert "no files to replay" in refusal.stderr


def test_ctrl_c_ends_it_quietly(tmp_path):
    with subprocess.Popen(
        [*OPFTIRD, "simulate", "directory", tmp_path],
        stderr=subprocess.PIPE,
        # A test runner in the background hands down an ignored SIGINT.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        try:
            wait_for(lambda: list(tmp_path.glob("*.spc")))
            process.send_signal(signal.SIGINT)
            assert (process.wait(30), process.stderr.read()) == (0, b"")
        finally:
            process.kill()
