"""Notices through Apprise. A URL holds secrets, so none of it, and nothing that Apprise says of it, leaves here."""

import functools
import importlib.util
import logging
import os
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.parse import quote

from opftird.alarms.settings import NoticeSettings
from opftird.errors import Check, OpftirdError
from opftird.formats.text_encoding import decode

PLACEHOLDER = re.compile(r"\$\{(\w+)\}", re.ASCII)
_OUTAGE = re.compile(r"^WARNING .*(connection ?error|error=(429|50[234]))|^DEBUG Socket Exception: .*\(4\d\d, b", re.I)
"""How Apprise's log tells of no connection, of a busy web service, and of a mail server's "try again later"."""


class RefusedError(OpftirdError):
    """The service was reached and did not take this notice. It may take another."""


@dataclass(frozen=True)
class Recipient:
    """One of those whom a URL names. It may stand for several, where the service's list cannot be split."""

    service: int
    """Its place among the URLs of the target, which is mostly one."""
    address: Any
    several: bool
    label: str
    """For messages, which must not hold the address."""


class _Listener(logging.Handler):
    """Apprise's log tells why a notice failed, from threads that share the sender's context."""

    outages: ContextVar[list[bool]] = ContextVar("outages")

    def emit(self, record: logging.LogRecord) -> None:
        if _OUTAGE.search(f"{record.levelname} {record.getMessage()}"):
            self.outages.get([]).append(True)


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


def _services(settings: NoticeSettings, target: str) -> list[Any]:
    """Apprise's own objects for a target, made anew."""
    if fault := setup_fault(settings, target):
        raise OpftirdError(fault)
    import apprise

    _allow_any_mail_password()
    logger = logging.getLogger("apprise")
    logger.propagate, logger.handlers = False, [_Listener()]
    logger.setLevel(logging.DEBUG)
    sender = apprise.Apprise()
    with _without_secrets(target):
        understood = sender.add(resolve_url(settings, target))
    if not understood:
        raise OpftirdError(f"notices.to.{target}: Apprise does not understand the URL. See its list of services.")
    services: list[Any] = list(sender)
    for mail in (service for service in services if hasattr(service, "smtp_host")):
        # A refused copy would count against the mail that it is a copy of.
        copies = (mail.cc | mail.bcc) - {address for _, address in mail.targets}
        mail.targets, mail.cc, mail.bcc = [*mail.targets, *((False, one) for one in sorted(copies))], set(), set()
    return services


@contextmanager
def _without_secrets(target: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        raise RefusedError(f"notices.to.{target}: Apprise failed with {type(error).__name__}. Check the URL.") from None


def recipients_of(settings: NoticeSettings, target: str) -> list[Recipient]:
    """Each is served apart, since Apprise reports a failure for all if one fails."""
    found: list[tuple[int, Any, bool]] = []
    for place, service in enumerate(_services(settings, target)):
        addresses = getattr(service, "targets", None)
        whole_list = isinstance(addresses, list) and len(addresses) == len(service)
        found += [(place, one, False) for one in service.targets] if whole_list else [(place, None, len(service) > 1)]
    return [
        Recipient(*one, f"notices.to.{target}" + f" (recipient {number} of {len(found)})" * (len(found) > 1))
        for number, one in enumerate(found, 1)
    ]


def send_notice(
    settings: NoticeSettings, target: str, recipient: Recipient, title: str, body: str, kind: str = "info"
) -> None:
    """Deliver one notice. Raises `RefusedError` if the service would not take it, and `OpftirdError` in an outage."""
    service = _services(settings, target)[recipient.service]
    import apprise

    if recipient.address is not None:
        service.targets = [recipient.address]
    outages: list[bool] = []
    _Listener.outages.set(outages)
    with _without_secrets(target):
        if apprise.Apprise(service).notify(body, title, apprise.NotifyType(kind), "text"):
            return
    fault = OpftirdError if outages else RefusedError
    raise fault(f"{recipient.label}: not delivered. Check the network, the address and the password.")


def check_notices(settings: NoticeSettings, site_name: str, *, send: bool = False) -> Iterator[Check]:
    """For `check`: whether each target is usable, and with `send`, whether a test reaches it."""
    if not settings.to and (send or settings.daily_summary):
        yield "fault" if send else "warning", "notices.to: nobody is listed. Add a name and an Apprise URL."
    for target in settings.to:
        try:
            recipients = recipients_of(settings, target)
        except OpftirdError as error:
            yield "fault", str(error)
            continue
        if send:
            yield from (_test(settings, target, recipient, site_name) for recipient in recipients)
        else:
            yield "ok", f"notices.to.{target}: the URL is understood."


def _test(settings: NoticeSettings, target: str, recipient: Recipient, site_name: str) -> Check:
    body = "This is a test from `opftird check --notify`. Alarms will arrive this way."
    try:
        send_notice(settings, target, recipient, f"{site_name}: test notice", body)
    except OpftirdError as error:
        return "fault", str(error)
    return "ok", f"{recipient.label}: a test was delivered."
