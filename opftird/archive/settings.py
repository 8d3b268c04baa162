"""The settings of the archive."""

from pydantic import Field

from opftird.settings import Settings


class ArchiveSettings(Settings):
    """The copy of every measurement, under `archive/` in the output directory."""

    keep_days: int | None = Field(None, ge=1, le=36500)
    """Delete a day of the archive once it is older than this, and as many other days have been stored since.
    `null` keeps everything. Records and source files are never deleted."""
