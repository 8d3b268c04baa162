"""A stand-in spectrometer on a pseudo-terminal, with the faults of a serial line on request."""

import contextlib
import os
import random
import select
import threading
import time
import tty
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from opftird.errors import OpftirdError
from opftird.simulator.serial_instrument import Instrument

LineFault = Literal["silence", "garbage", "late", "unplug", "failure"]
QUIET_S = 0.1
UNREAD_S = 2.0


@dataclass(frozen=True)
class Faults:
    corrupt: float = 0.0
    """The fraction of messages in which a byte is changed, lost or doubled."""
    fault: LineFault | None = None
    every: int = 10
    """The fault strikes at every so many polls."""
    lasting_s: float = 10.0
    seed: int = 0


def serve(instrument: Instrument, link: Path, faults: Faults, stop: threading.Event) -> None:
    chance = random.Random(faults.seed)
    while not stop.is_set():
        with _plugged_in(link) as descriptor:
            _answer_until_unplugged(instrument, descriptor, faults, chance, stop)
        stop.wait(faults.lasting_s)


def _answer_until_unplugged(
    instrument: Instrument, descriptor: int, faults: Faults, chance: random.Random, stop: threading.Event
) -> None:
    faulty_until = 0.0
    while not stop.is_set():
        received = os.read(descriptor, 4096) if select.select([descriptor], [], [], QUIET_S)[0] else b""
        polls = instrument.polls
        instrument.broken = faults.fault == "failure" and time.monotonic() < faulty_until
        messages = instrument.receive(received)
        if faults.fault and instrument.polls > polls and instrument.polls % faults.every == 0:
            if faults.fault == "unplug":
                return
            faulty_until = time.monotonic() + faults.lasting_s
        if time.monotonic() < faulty_until:
            if faults.fault == "late":
                stop.wait(faults.lasting_s)
            elif faults.fault != "failure":
                messages = [chance.randbytes(len(message)) for message in messages if faults.fault == "garbage"]
        spoilt = (_corrupted(message, chance) if chance.random() < faults.corrupt else message for message in messages)
        _send(descriptor, b"".join(spoilt))


def _corrupted(message: bytes, chance: random.Random) -> bytes:
    at = chance.randrange(len(message))
    byte = message[at : at + 1]
    return (
        message[:at] + chance.choice([bytes([byte[0] ^ chance.randrange(1, 256)]), b"", 2 * byte]) + message[at + 1 :]
    )


def _send(descriptor: int, message: bytes) -> None:
    """What nobody reads is lost, as on a wire."""
    rest = memoryview(message)
    while rest and select.select([], [descriptor], [], UNREAD_S)[1]:
        with contextlib.suppress(BlockingIOError):
            rest = rest[os.write(descriptor, rest) :]


@contextlib.contextmanager
def _plugged_in(link: Path) -> Iterator[int]:
    if link.exists() and not link.is_symlink():
        raise OpftirdError(f"{link}: it exists and is no link. Give another path for --link.")
    ours, theirs = os.openpty()
    try:
        tty.setraw(theirs)
        os.set_blocking(ours, False)
        # After kill -9, a link to /dev/pts/N would lead to whichever terminal gets that number next.
        mortal, terminal = Path(f"/proc/{os.getpid()}/fd/{theirs}"), Path(os.ttyname(theirs))
        target = mortal if mortal.resolve() == terminal else terminal
        link.parent.mkdir(parents=True, exist_ok=True)
        link.unlink(missing_ok=True)
        link.symlink_to(target)
        try:
            yield ours
        finally:
            if link.is_symlink() and link.readlink() == target:
                link.unlink()
    finally:
        os.close(ours)
        os.close(theirs)
