"""Sending a stand-in ADC's frames down a FIFO, at the pace of a real one."""

import contextlib
import os
import time
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import BinaryIO

from opftird.errors import OpftirdError

PIECE_BYTES = 3 * 2**15
"""Whole frames of one to four channels."""


def paced(passes: Iterable[bytes], bytes_per_s: float) -> Iterator[bytes]:
    """The same bytes in pieces of whole frames. A rate of 0 is as fast as they are taken."""
    due_s = time.monotonic()
    for frames in passes:
        for start in range(0, len(frames), PIECE_BYTES):
            piece = frames[start : start + PIECE_BYTES]
            if bytes_per_s:
                due_s = max(due_s, time.monotonic() - 1) + len(piece) / bytes_per_s
                time.sleep(max(due_s - time.monotonic(), 0))
            yield piece


def send(pieces: Iterable[bytes], output: BinaryIO) -> None:
    for piece in pieces:
        output.write(piece)
        output.flush()


def make_fifo(path: Path) -> None:
    if not path.is_fifo():
        if os.path.lexists(path):
            raise OpftirdError(f"{path}: it exists and is no FIFO. Give another path for --link.")
        os.mkfifo(path)


def serve_fifo(pieces: Iterator[bytes], path: Path) -> None:
    """Wait for a reader, and for the next one if it leaves, until all is sent."""
    while True:
        with contextlib.suppress(BrokenPipeError), path.open("wb") as fifo:
            return send(pieces, fifo)
