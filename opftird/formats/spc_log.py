"""The text log of an SPC file, in the dialects of Galactic, Bio-Rad and Essential FTIR."""

import re
from collections.abc import Mapping
from dataclasses import replace

from opftird.formats.contents import count_of, number_within
from opftird.formats.limits import MAX_NOTES
from opftird.measurement import Acquisition, Apodization

# Essential FTIR writes its collection keys without an equals sign.
_BARE_ENTRY = re.compile(r"([A-Z]+(?: [A-Z]+)?) +(\S.*)")
_NOT_IN_KEYS = str.maketrans("", "", " \t_-/")
_WINDOWS: dict[str, Apodization] = {
    "box|^none|rect": "boxcar",
    "^(triang[a-z]*|bartlett)$": "triangular",
    "happ|hamming|^hg$": "happ_genzel",
    "harris.*4|4.*harris": "blackman_harris_4",
    "harris": "blackman_harris_3",
    "weak|^nbw$": "norton_beer_weak",
    "med|^nbm$": "norton_beer_medium",
    "strong|^nbs$": "norton_beer_strong",
}


def plain_key(key: str) -> str:
    """`Laser_Wavenumber` and `Laser Wavenumber` are one key."""
    return key.translate(_NOT_IN_KEYS).lower()


def log_entries(text: str) -> dict[str, str]:
    """Of a key that repeats, the last value: later steps of processing append to the log."""
    entries = {}
    for line in text.splitlines()[:MAX_NOTES]:
        key, equals, value = line.partition("=")
        if equals and key.strip():
            entries[plain_key(key)] = value.strip()
        elif bare := _BARE_ENTRY.fullmatch(line.strip()):
            entries[plain_key(bare[1])] = bare[2]
    return entries


def window_named(words: str | None) -> Apodization | None:
    if not words:
        return None
    key = plain_key(words[:200]).removesuffix("apodization")
    return next((window for pattern, window in _WINDOWS.items() if re.search(pattern, key)), None)


def acquisition_in(log: Mapping[str, str]) -> Acquisition:
    def first(*keys: str) -> str | None:
        return next((log[key] for key in keys if log.get(key)), None)

    laser_wavenumber = number_within(first("laserwavenumber", "lwn"), 1000, 50000)
    acquisition = Acquisition(
        laser_wavenumber=laser_wavenumber,
        folding_wavenumber=_folding_wavenumber(log, laser_wavenumber),
        resolution_wavenumber=number_within(first("res", "resolution"), 1e-4, 1000),
        apodization=window_named(first("apod", "apodization")),
        zero_fill=_zero_fill(log),
        scan_rate_hz=_frequency_hz(first("velocity", "speed") or ""),
        scans=count_of(first("scans", "scansperscanset")),
    )
    points, centerburst = count_of(log.get("points")), count_of(log.get("zpd"))
    if points and centerburst and acquisition.folding_wavenumber:
        before = centerburst - (count_of(log.get("skippoints")) or 0)
        if 0 < before < points:
            return replace(acquisition, max_opd_cm=max(before, points - before) / (2 * acquisition.folding_wavenumber))
    return acquisition


def _folding_wavenumber(log: Mapping[str, str], laser_wavenumber: float | None) -> float | None:
    if laser_wavenumber is None:
        return None
    if fringes_per_point := number_within(log.get("lasersamplinginterval"), 0.1, 64):
        return laser_wavenumber / (2 * fringes_per_point)
    crossings_per_point = number_within(log.get("sampling", "").upper().removeprefix("UDR").lstrip("- "), 0.1, 64)
    return laser_wavenumber / crossings_per_point if crossings_per_point else None


def _zero_fill(log: Mapping[str, str]) -> int | None:
    if (doublings := number_within(log.get("zff"), 0, 6)) is not None:
        return 1 << int(doublings)
    return count_of(number_within(log.get("zerofill") or log.get("zerofillingfactor"), 1, 64))


def _frequency_hz(words: str) -> float | None:
    words = words.lower()
    if words.endswith("khz"):
        kilohertz = number_within(words, 0.1, 1000)
        return kilohertz and 1000 * kilohertz
    return number_within(words, 100, 1e6) if words.endswith("hz") else None
