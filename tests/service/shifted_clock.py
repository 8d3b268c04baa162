"""Runs opftird with a wall clock that a test can step: `shifted_clock.py OFFSET_FILE ARGUMENTS...`."""

import sys
import time
from datetime import datetime
from pathlib import Path

import apscheduler.schedulers.base

from opftird.cli.main import main
from opftird.service import daemon, health, intake, storage

OFFSET, true_time = Path(sys.argv.pop(1)), time.time


def shifted_time():
    return true_time() + float(OFFSET.read_text())


class ShiftedDatetime(datetime):
    @classmethod
    def now(cls, tz=None):
        return datetime.fromtimestamp(shifted_time(), tz)


time.time = shifted_time
apscheduler.schedulers.base.datetime = ShiftedDatetime
for module in (daemon, health, intake, storage):
    module.datetime = ShiftedDatetime
main()
