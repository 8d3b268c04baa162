"""What a file may ask of us: well above what instruments write, and checked before memory is taken."""

from opftird.errors import UnreadableError

MAX_FILE_BYTES = 256 * 2**20
MAX_TEXT_BYTES = 32 * 2**20
"""For text spectra, JCAMP-DX and tables that are read whole."""
MAX_POINTS = 2**23
"""In one measurement."""
MAX_TOTAL_POINTS = 2**26
"""In all the measurements of one file."""
MAX_SUBFILES = 2**16
MAX_LINES = 2**21
MAX_LINE_CHARACTERS = 2**16
MAX_NOTES_BYTES = 2**20
"""Of a log or a block of parameters."""
MAX_NOTES = 1000
MAX_OPUS_BLOCKS = 256


def check_limit(count: int, limit: int, what: str) -> None:
    if count > limit:
        raise UnreadableError(
            f"it has {count:,} {what}, and the limit is {limit:,}. If it is not damaged, save it in smaller parts."
        )


def check_points(points: int, subfiles: int = 1) -> None:
    check_limit(subfiles, MAX_SUBFILES, "subfiles")
    check_limit(points, MAX_POINTS, "points")
    check_limit(points * subfiles, MAX_TOTAL_POINTS, "points in all")
