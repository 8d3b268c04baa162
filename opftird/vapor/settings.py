"""The settings of one entry under `vapors:`."""

from opftird.settings import Settings, SitePath


class VaporSettings(Settings):
    """A vapor that is detected straight from the interferogram."""

    model: SitePath
    """The file that `opftird vapor train` wrote for this vapor and this instrument."""
