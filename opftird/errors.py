"""The errors that users see. Each message names the place, the cause and the mend."""

from typing import Literal

Grade = Literal["ok", "warning", "fault"]
Check = tuple[Grade, str]
"""One line of `opftird check`."""


class OpftirdError(Exception):
    """A fault that the user can act on. The command line prints it without a traceback."""


class SettingsError(OpftirdError):
    """The settings are wrong. The message holds one line for each fault."""


class UnreadableError(OpftirdError):
    """The bytes are no measurement or table that opftird can read."""


class TruncatedError(UnreadableError):
    """The bytes stop early, as they do while a file is still being written."""


class NewerFormatError(OpftirdError):
    """A later release stored it. It is not damaged, so it must be neither replaced nor passed over."""


class UnusableError(OpftirdError):
    """A measurement was read, but cannot give what was asked of it."""


class CalibrationError(OpftirdError):
    """A model, or the gas library behind it, cannot be built or loaded."""


class CalibrationKilledError(CalibrationError):
    """Its process was killed or ran out of memory, so the settings may well be right."""
