"""Notices through Apprise. A URL holds secrets, so none of it, and nothing that Apprise says of it, leaves here."""

import functools
import importlib.util
import logging
import os
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any
from urllib.parse import quote

from opftird.alarms.settings import NoticeSettings
from opftird.errors import Check, OpftirdError
from opftird.formats.text_encoding import decode

PLACEHOLDER = re.compile(r"\$\{(\w+)\}", re.ASCII)


def secret_names(settings: NoticeSettings) -> set[str]:
    return {name for url in settings.to.values() for name in PLACEHOLDER.findall(url.get_secret_value())}


def _secret(name: str, target: str) -> str:
    """systemd's credential of that name, or else the environment variable."""
    credential = Path(os.environ.get("CREDENTIALS_DIRECTORY", os.devnull), name)
    value = decode(credential.read_bytes()) if credential.is_file() else os.environ.get(name, "")
    if not value.strip():
        raise OpftirdError(
            f"notices.to.{target}: ${{{name}}} is not set. Give it as an environment variable or a systemd credential."
        )
    return value.strip()


def resolve_url(settings: NoticeSettings, target: str) -> str:
    """Fill in the secrets. A user name or password is escaped, so it may hold `@`, `/` or `#`."""
    url = settings.to[target].get_secret_value()

    def fill(match: re.Match[str]) -> str:
        value = _secret(match[1], target)
        before, after = url[: match.start()], url[match.end() :]
        in_login = re.search(r"://[^/@]*$", before) and re.match("[^/]*@", after)
        if re.search(r"[?&](user|pass|password)=$", before, re.IGNORECASE):
            value = value.replace("%", "%25")  # Apprise unescapes these twice.
        return quote(value, safe="") if in_login or re.search(r"[?&]\w+=$", before) else value

    return PLACEHOLDER.sub(fill, url)


class _Utf8(str):
    def encode(self, *_: Any, **__: Any) -> bytes:
        return super().encode()


@functools.cache
def _allow_any_mail_password() -> None:
    """smtplib encodes a login as ASCII, where RFC 4616 asks for UTF-8, and Apprise offers no way to reach it."""
    import smtplib

    in_ascii = smtplib.SMTP.auth

    def auth(smtp: smtplib.SMTP, mechanism: str, answer: Callable[..., str | None], **options: Any) -> Any:
        def in_utf8(challenge: bytes | None = None) -> Any:
            return (text := answer(challenge)) and _Utf8(text)

        smtp.password = _Utf8(smtp.password)
        return in_ascii(smtp, mechanism, in_utf8, **options)

    smtplib.SMTP.auth = auth  # type: ignore[method-assign,assignment]


def setup_fault(settings: NoticeSettings, target: str) -> str | None:
    """Why nothing can be sent to a target, as far as that shows without loading Apprise."""
    if importlib.util.find_spec("apprise") is None:
        return "notices: apprise is not installed. Install the extra: pip install 'opftird[notices]'."
    try:
        resolve_url(settings, target)
    except (OpftirdError, OSError) as error:
        return str(error)
    return None


def send_notice(settings: NoticeSettings, target: str, title: str, body: str | None, kind: str = "info") -> None:
    """Deliver one notice, or raise `OpftirdError`. With no body, only find out whether the URL is understood."""
    if fault := setup_fault(settings, target):
        raise OpftirdError(fault)
    import apprise

    _allow_any_mail_password()
    logger = logging.getLogger("apprise")
    logger.propagate, logger.handlers = False, [logging.NullHandler()]
    sender = apprise.Apprise()
    try:
        understood = sender.add(resolve_url(settings, target))
        delivered = understood and (body is None or sender.notify(body, title, apprise.NotifyType(kind), "text"))
    except Exception as error:
        raise OpftirdError(f"notices.to.{target}: Apprise failed with {type(error).__name__}. Check the URL.") from None
    if not understood:
        raise OpftirdError(f"notices.to.{target}: Apprise does not understand the URL. See its list of services.")
    if not delivered:
        raise OpftirdError(f"notices.to.{target}: not delivered. Check the network, the address and the password.")


def check_notices(settings: NoticeSettings, site_name: str, *, send: bool = False) -> Iterator[Check]:
    """For `check`: whether each target is usable, and with `send`, whether a test reaches it."""
    if not settings.to and (send or settings.daily_summary):
        yield "fault" if send else "warning", "notices.to: nobody is listed. Add a name and an Apprise URL."
    for target in settings.to:
        try:
            body = "This is a test from `opftird check --notify`. Alarms will arrive this way." if send else None
            send_notice(settings, target, f"{site_name}: test notice", body)
        except OpftirdError as error:
            yield "fault", str(error)
        else:
            yield "ok", f"notices.to.{target}: {'a test was delivered' if send else 'the URL is understood'}."
