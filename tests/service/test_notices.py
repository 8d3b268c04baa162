"""Notices and the alarm command, from the real daemon to stand-ins on this machine."""

import base64
import sys

import pytest

from opftird.alarms.courier import MOST_REFUSALS, Addresses
from opftird.alarms.outbox import Outbox
from opftird.alarms.settings import AlarmSettings, NoticeSettings
from tests.alarms.mail_server import MailServer
from tests.running import wait_for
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


@pytest.fixture
def mail():
    with MailServer() as server:
        yield server


def test_a_refused_recipient_costs_the_other_nothing_even_across_a_restart(rig, mail):
    mail.refusals["bob"] = "550 no such user"
    notices = {"to": {"staff": mail.url("to=bob@example.org,ann@example.org")}}
    rig.configure(alarms={"consecutive_rejections": 1}, notices=notices)
    flap(rig, 0, 1)
    rig.start()
    rig.wait(lambda: len(mail.mails) == 2 and "notices.to.staff (recipient " in str(rig.status()["warnings"]))
    rig.stop()
    mail.refusals.clear()
    rig.once()
    both = [f"site: past: consecutive_rejections {event}" for event in ("raised", "cleared")]
    assert (mail.subjects("ann"), mail.subjects("bob")) == (both, both)
    assert rig.status()["notices_waiting"] == 0


@pytest.fixture
def post(mail):
    outbox = Outbox(Addresses("site", AlarmSettings(), NoticeSettings()))

    def post(query, *titles):
        outbox.addresses = Addresses("site", AlarmSettings(), NoticeSettings(to={"a": mail.url(query)}, retry_s=0.01))
        outbox.send([notice for title in titles for notice in outbox.of_message(title, "text")])
        return outbox

    yield post
    outbox.close(drain=False)


@pytest.mark.parametrize("field", ["to", "cc", "bcc"])
def test_a_recipient_who_is_refused_for_good_is_tried_only_so_often(mail, post, field):
    mail.refusals["bob"] = "550 no such user"
    outbox = post("to=ann@example.org" + ("," if field == "to" else f"&{field}=") + "bob@example.org", "one")
    wait_for(lambda: not outbox.waiting)
    assert mail.mails == [("ann", "site: one")]
    assert mail.asked.count("bob") in (MOST_REFUSALS, MOST_REFUSALS + 1)
    assert "not delivered" in outbox.faults()[0]


def test_a_notice_that_is_refused_holds_back_no_newer_one_even_after_an_outage(mail, post):
    mail.refusals["ann"] = "550 relaying denied"
    outbox = post("to=ann@example.org", "spam", "more spam", "one")
    wait_for(lambda: len(mail.asked) > 5)
    mail.refusals.clear()
    wait_for(lambda: not outbox.waiting)
    assert mail.subjects("ann") == ["site: one"]


def test_a_long_outage_of_one_mailbox_loses_no_notice_and_keeps_the_order(mail, post):
    mail.refusals["bob"] = "451 try again later"
    outbox = post("to=ann@example.org,bob@example.org", *"123")
    wait_for(lambda: mail.asked.count("bob") > 2 * MOST_REFUSALS)
    mail.refusals.clear()
    wait_for(lambda: not outbox.waiting)
    assert mail.subjects("ann") == mail.subjects("bob") == ["site: 1", "site: 2", "site: 3"]
