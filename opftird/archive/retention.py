"""Deleting old days of the archive, in a way that no wrong clock can hasten."""

import shutil
from collections.abc import Sequence
from datetime import date
from pathlib import Path

from opftird.archive.index import day_folders


def apply_retention(output_directory: Path, keep_days: int, today: date, days_written: Sequence[date]) -> list[date]:
    """Delete the days that are old both by the calendar and by the work done since, and return them.

    `days_written` lists the days that have records, in the order in which each got its last. A clock that leaps ahead
    ages every day by the calendar, and one that fell back makes new scans look old. Neither changes that order.
    """
    superseded = set(days_written[: -keep_days - 1])
    expired = {
        day: folder
        for day, folder in day_folders(output_directory).items()
        if day in superseded and (today - day).days > keep_days and not folder.is_symlink()
    }
    for folder in expired.values():
        shutil.rmtree(folder)
    return list(expired)
