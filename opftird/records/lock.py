"""One writer for each output directory."""

import fcntl
import os
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from opftird.errors import OpftirdError

ATTEMPTS = 20


@contextmanager
def exclusive(directory: Path, setting: str = "output.directory") -> Iterator[None]:
    """Lock the directory itself: that needs no room on the disk, and leaves no file to go stale or to be deleted."""
    try:
        directory.mkdir(parents=True, exist_ok=True)
        descriptor = os.open(directory, os.O_RDONLY)
    except OSError as error:
        mend = f"Set {setting} to a folder on a local disk that this user may write"
        raise OpftirdError(f"{directory}: {error.strerror}. {mend}.") from None
    try:
        # `status` holds a shared lock for an instant, so one refusal proves nothing.
        if not any(_locked(descriptor) for _ in range(ATTEMPTS)):
            mend = f"Stop it first, or give this one its own {setting}"
            raise OpftirdError(f"{directory}: another opftird is already running on this directory. {mend}.")
        yield
    finally:
        os.close(descriptor)


def _locked(descriptor: int) -> bool:
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        time.sleep(0.025)
        return False
    return True
