import pytest

from opftird.alarms.notices import check_notices, resolve_url
from opftird.alarms.settings import NoticeSettings
from tests.alarms.mail_server import MailServer


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_a_credential_reads_the_same_however_it_was_saved(tmp_path, monkeypatch, encoding):
    (tmp_path / "WORD").write_bytes("gä@1\r\n".encode(encoding))
    monkeypatch.setenv("CREDENTIALS_DIRECTORY", str(tmp_path))
    settings = NoticeSettings(to={"owner": "json://ann:${WORD}@127.0.0.1/"})
    assert resolve_url(settings, "owner") == "json://ann:g%C3%A4%401@127.0.0.1/"


def test_a_secret_that_is_not_set_is_named_and_the_url_is_not(monkeypatch):
    monkeypatch.delenv("WORD", raising=False)
    settings = NoticeSettings(to={"owner": "json://ann:${WORD}@127.0.0.1/hush"})
    ((level, text),) = check_notices(settings, "dairy")
    assert level == "fault"
    assert "${WORD} is not set" in text
    assert "hush" not in text + repr(settings)


@pytest.mark.parametrize("mechanism", ["PLAIN", "LOGIN", "CRAM-MD5"])
@pytest.mark.parametrize("word", ["gä€1", "a%41b", "%2541 +&:@/#?=;,\\'\"$x"])
@pytest.mark.parametrize("login", ["ftir:${WORD}@HOST?", "HOST?user=ftir&pass=${WORD}&", "${WORD}@HOST?user=ftir&"])
def test_a_mail_password_arrives_whole(monkeypatch, mechanism, word, login):
    monkeypatch.setenv("WORD", word)
    with MailServer() as server:
        server.mechanism, server.password = mechanism, word
        url = f"mailto://{login.replace('HOST', server.address)}from=ftir@example.org&to=ann@example.org"
        checks = list(check_notices(NoticeSettings(to={"owner": url}), "dairy", send=True))
    assert (server.subjects("ann"), checks[0][0]) == (["dairy: test notice"], "ok")
