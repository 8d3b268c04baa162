"""Notices and the alarm command, from the real daemon to stand-ins on this machine."""

import base64
import sys

from tests.service.rig import Receiver, time_of

HIDING_APPRISE = "import sys; sys.modules['apprise'] = None; from opftird.cli.main import main; main()"


def flap(rig, first, times):
    """Raise and clear the alarm on consecutive rejections."""
    for number in range(first, first + 4 * times, 4):
        rig.drop(number, fault="noise")
        rig.drop(number + 1, number + 2, number + 3)


def test_notices_wait_through_an_outage_and_a_kill_and_arrive_once_in_order(rig, receiver):
    other = Receiver()
    other.start()
    notices = {"to": {"down": receiver.url, "up": other.url}, "retry_s": 0.2}
    rig.configure(alarms={"consecutive_rejections": 1}, notices=notices)
    flap(rig, 0, 2)
    rig.start()
    rig.wait(lambda: len(other.notices) == 4 and rig.status()["notices_waiting"] == 4)
    rig.wait(lambda: "notices.to.down" in str(rig.status()["warnings"]))
    rig.stop()
    flap(rig, 8, 1)
    rig.start()
    rig.wait_records(12)
    rig.kill()

    rig.start()
    receiver.start()
    rig.wait(lambda: len(receiver.notices) >= 6)
    rig.wait(lambda: rig.status()["notices_waiting"] == 0)
    other.close()

    assert receiver.titles() == [f"site: past: consecutive_rejections {event}" for event in ("raised", "cleared")] * 3
    for notice, number in zip(receiver.notices, (0, 3, 4, 7, 8, 11), strict=True):
        assert f"{time_of(number):%H:%M:%S}" in notice["message"]
    assert {row["past"] for row in rig.rows("alarms")} == {"1"}


def test_secrets_come_from_the_environment_and_credentials_and_reach_no_output(rig, receiver):
    receiver.start()
    dead = Receiver()
    (rig.folder / "credentials").mkdir()
    (rig.folder / "credentials/PASSWORD").write_text("s3cr@t/w0rd\n")
    to = {"owner": f"json://ann:${{PASSWORD}}@{receiver.address}/", "dead": "${WHOLE}", "odd": "nosuch://${WHOLE}"}
    alarms = {"consecutive_rejections": 1, "command": ["sh", "-c", "echo $WHOLE; exit 1"]}
    rig.configure(alarms=alarms, notices={"to": to}, log={"level": "debug"})
    rig.drop(0, fault="noise")
    secrets = {"CREDENTIALS_DIRECTORY": str(rig.folder / "credentials"), "WHOLE": f"json://{dead.address}/t0ken"}
    rig.start(env=secrets)
    rig.wait(lambda: receiver.notices and len(rig.status()["warnings"]) == 3)
    rig.stop()
    dead.close()

    assert receiver.logins == ["Basic " + base64.b64encode(b"ann:s3cr@t/w0rd").decode()]
    written = b"".join(path.read_bytes() for path in rig.output.rglob("*") if path.is_file())
    assert not [secret for secret in ("s3cr", "t0ken") if secret.encode() in written or secret in "".join(rig.said)]


def test_check_notify_sends_a_test_and_plain_check_sends_nothing(rig, receiver):
    receiver.start()
    rig.configure(notices={"to": {"owner": receiver.url}})
    rig.drop(0)
    rig.command("check")
    assert receiver.notices == []
    rig.command("check", "--notify")
    assert receiver.titles() == ["site: test notice"]


def test_a_missing_extra_is_named_at_start_and_the_records_go_on(rig, receiver):
    rig.configure(notices={"to": {"owner": receiver.url}})
    rig.drop(0)
    rig.start(program=[sys.executable, "-c", HIDING_APPRISE])
    rig.wait_records(1)
    rig.wait(lambda: "opftird[notices]" in "".join(rig.said))


def test_a_command_that_hangs_or_fails_holds_up_nothing(rig):
    script = 'if [ "$OPFTIRD_EVENT" = raised ]; then sleep 600; else echo no horn >&2; exit 3; fi'
    rig.configure(alarms={"consecutive_rejections": 1, "command": ["sh", "-c", script], "command_timeout_s": 600})
    rig.drop(0, fault="noise")
    rig.start()
    rig.wait(rig.events)
    rig.drop(1, 2, 3)
    rig.wait_records(4)
    rig.stop()

    rig.once("--set", "alarms.command_timeout_s=0.3")
    assert "was killed" in rig.log()
    assert "ended with code 3. no horn" in rig.log()
