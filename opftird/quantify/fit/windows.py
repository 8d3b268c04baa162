"""Where each gas is fitted, and which other gases of the library absorb there."""

import itertools
import math
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from opftird.atmosphere.air import USUAL_PPM, absorbers, survey_grid, usual_depth_per_ppm_m
from opftird.atmosphere.gases import Gas, Range, ReferenceSpectra, merge_ranges, reaches
from opftird.atmosphere.library import Library
from opftird.errors import CalibrationError
from opftird.measurement import Floats

DEFAULT_REGIONS: Mapping[str, tuple[Range, ...]] = {
    "NH3": ((900, 1000),),
    "C2H4": ((900, 1000),),
    "CH4": ((2900, 3025),),
    "N2O": ((2140, 2240),),
    "CO": ((2140, 2240),),
    "CO2": ((900, 1000), (2140, 2240)),
    "H2O": ((2140, 2240), (2900, 3025)),
    "SO2": ((1085, 1190),),
}
WIDER_REGIONS: Mapping[str, tuple[Range, ...]] = {"NH3": ((900, 1130),), "CO": ((2100, 2240),)}
"""The fit's own. It copes with the other gases there, and more lines average out more of their errors."""
MID_INFRARED = (720.0, 4300.0)
"""Where windows are looked for, until a scan shows where the instrument has light."""

_FOUND_WIDTH_WAVENUMBER = 100
"""It holds a whole band of a heavy molecule."""
_WIDEST_WAVENUMBER = 260
"""The field of view is taken at a window's middle, and differs by a tenth at its ends."""
_SEEN_DEPTH_PER_PPM_M = 1e-5
"""1 ppm over 100 m then absorbs about as much as noise does."""
_RELEASE_SHARE = 2e-5
"""Of a gas's strongest peak in any window."""
_REFERENCE_BASELINE = 0.003
"""A measured spectrum's noise and baseline reach about this part of its strongest band."""


def regions_for(library: Library, name: str, path_m: float, light: Range = MID_INFRARED) -> tuple[Range, ...]:
    """The default windows of a gas, or else the one where its bands show best through ordinary air."""
    gas = library.gas(name)
    return _tabled(DEFAULT_REGIONS, library, gas, light) or (_clearest_region(library, gas, path_m, light),)


def fit_regions(library: Library, name: str, path_m: float, light: Range = MID_INFRARED) -> tuple[Range, ...]:
    return _tabled(WIDER_REGIONS, library, library.gas(name), light) or regions_for(library, name, path_m, light)


def _tabled(table: Mapping[str, tuple[Range, ...]], library: Library, gas: Gas, light: Range) -> tuple[Range, ...]:
    own = next((regions for known, regions in table.items() if library.find(known) is gas), ())
    return tuple(region for region in own if reaches(gas, *region) and light[0] <= region[0] and region[1] <= light[1])


def _clearest_region(library: Library, gas: Gas, path_m: float, light: Range) -> Range:
    grid = survey_grid(*light)
    others = [(library.find(name), ppm) for name, ppm in USUAL_PPM.items()]
    air = sum(usual_depth_per_ppm_m(one, grid) * ppm * path_m for one, ppm in others if one and one is not gas)
    per_wavenumber = round(1 / grid.step_wavenumber)
    clear = _binned(np.exp(-air) * np.ones(grid.points), per_wavenumber)
    signal = _binned(usual_depth_per_ppm_m(gas, grid) * np.exp(-air), per_wavenumber)
    # The errors of the air's own lines grow with their depth, and soon outweigh the noise.
    weights = 1 / (1 + (10 * (1 - clear)) ** 2)
    width = min(_FOUND_WIDTH_WAVENUMBER, len(signal))
    starts = range(0, len(signal) - width + 1, 5)
    scores = [_distinctness(signal[at : at + width], weights[at : at + width]) for at in starts]
    if not max(scores) > 0:
        held = ", ".join(f"{low:.0f}–{high:.0f}" for low, high in gas.ranges)
        raise CalibrationError(
            f"{gas.name}: {gas.source} covers {held} cm-1, and shows nothing from {light[0]:.0f} to {light[1]:.0f}. "
            f"Set gases.{gas.name}.regions, or get data for a band in that range."
        )
    low = math.ceil(light[0]) + starts[int(np.argmax(scores))]
    return low, low + width


def _binned(values: Floats, size: int) -> Floats:
    means: Floats = values[: len(values) // size * size].reshape(-1, size).mean(axis=1)
    return means


def _distinctness(signal: Floats, weights: Floats) -> float:
    """What is left of a band once a continuum has taken all that it can."""
    smooth = np.vander(np.linspace(-1, 1, len(signal)), 4) * np.sqrt(weights)[:, None]
    wanted = signal * np.sqrt(weights)
    return float(np.sum((wanted - smooth @ np.linalg.lstsq(smooth, wanted)[0]) ** 2))


def join_regions(regions: Iterable[Range]) -> list[Range]:
    """Windows that use no point twice, each narrow enough for one continuum and one line shape."""
    windows: list[Range] = []
    for low, high in merge_ranges(list(regions)):
        edges = np.linspace(low, high, 1 + math.ceil((high - low) / _WIDEST_WAVENUMBER)).tolist()
        windows += itertools.pairwise(edges)
    return windows


def gases_by_window(
    library: Library, windows: Sequence[Range], path_m: float, listed: Iterable[str]
) -> list[list[str]]:
    """Every gas that could be seen in some window, in each window where a large release of it would show."""
    wanted = {*listed, *(name for window in windows for name in absorbers(library, *window, path_m))}
    found: list[list[str]] = [[] for _ in windows]
    for name, gas in library.gases.items():
        peaks = [_peak(gas, window) if reaches(gas, *window) else 0 for window in windows]
        if name in wanted or max(peaks) > _least_seen(gas):
            for names, peak in zip(found, peaks, strict=True):
                names += [name] if peak > _RELEASE_SHARE * max(peaks) else []
    return found


def _peak(gas: Gas, span: Range) -> float:
    return float(np.max(usual_depth_per_ppm_m(gas, survey_grid(*span))))


def _least_seen(gas: Gas) -> float:
    if isinstance(gas, ReferenceSpectra):
        return max(_SEEN_DEPTH_PER_PPM_M, _REFERENCE_BASELINE * _peak(gas, (gas.ranges[0][0], gas.ranges[-1][1])))
    return _SEEN_DEPTH_PER_PPM_M
