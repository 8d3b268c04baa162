"""Telling systemd that the daemon is ready and alive (sd_notify(3))."""

import os
import socket
import time
from contextlib import suppress


class Notifier:
    """Does nothing where systemd does not listen."""

    def __init__(self) -> None:
        address = os.environ.get("NOTIFY_SOCKET", "")
        self._address = f"\0{address[1:]}" if address.startswith("@") else address
        timeout_us = os.environ.get("WATCHDOG_USEC", "")
        ours = os.environ.get("WATCHDOG_PID", str(os.getpid())) == str(os.getpid())
        self._every_s = min(int(timeout_us) / 4e6, 5) if timeout_us.isdecimal() and ours else None
        self._next = 0.0

    def send(self, message: str) -> None:
        if self._address:
            with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as connection:
                connection.sendto(message.encode(errors="replace"), socket.MSG_DONTWAIT, self._address)

    def ping(self) -> None:
        """Call this only from the loop that makes records, so that systemd notices if it hangs."""
        if self._every_s is not None and time.monotonic() >= self._next:
            self._next = time.monotonic() + self._every_s
            self.send("WATCHDOG=1")
