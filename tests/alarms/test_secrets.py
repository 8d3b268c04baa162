import pytest

from opftird.alarms.notices import check_notices, resolve_url
from opftird.alarms.settings import NoticeSettings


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
