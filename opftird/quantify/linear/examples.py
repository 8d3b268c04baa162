"""The calibration set: the site's own scans, with known changes computed into them.

Shao et al. (2007) add scaled reference spectra to pristine ones. Here each change is computed line by line, and seen
through the line shape together with the air's own absorption. So an example is the model of some other air, plus what
the model leaves of one real scan.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from opftird.atmosphere.absorption import depth_per_ppm_m
from opftird.atmosphere.air import USUAL_PPM
from opftird.atmosphere.gases import merge_ranges, reaches
from opftird.atmosphere.library import Library
from opftird.atmosphere.line_shape import Optics, line_width, observe
from opftird.atmosphere.tables import Band, build_band, margin_for
from opftird.errors import CalibrationError
from opftird.measurement import Floats, Spectrum
from opftird.quantify.assumptions import FEWEST_POINTS, WIDTH_REACH
from opftird.quantify.bias import relative_density
from opftird.quantify.fit.model import FitModel, FitWindow
from opftird.quantify.linear.preprocessing import Preprocessing, absorbance_of, dry_absorbance, light_of
from opftird.record import Air
from opftird.spectra.backgrounds import remove_baseline

WATER = "H2O"
EXAMPLES = 400
"""Ten for each of the most factors."""
TEMPERATURE_REACH_C = 20.0
"""Twice `CLIMATE_SD_K`."""
PRESSURE_REACH_HPA = 30.0
"""Four times `WEATHER_SD_HPA`."""
SHIFT_REACH_PPM = 8.0
"""A larger shift is taken out before the reading."""

_DRIED_REACH_C = 4.0
"""What subtraction leaves of water at another temperature, only real scans can show."""
_OPTICS_VARIANTS = 25
"""Examples with the same optics are computed together."""
_MOST_POINTS = 4000
"""Their covariance then takes 128 MB."""


@dataclass(frozen=True)
class AirState:
    """All that decides a spectrum. Amounts are on the library's scale, under its names."""

    ppm: Mapping[str, float]
    temperature_c: float
    pressure_hpa: float
    optics: Optics
    offset: float = 0.0
    """Light that has not crossed the path, as a part of the continuum."""


@dataclass(frozen=True, eq=False)
class TrainingData:
    """The site's scans, what they held, and how much of each gas the site may see."""

    library: Library
    fit: FitModel
    spectra: Sequence[Spectrum]
    states: Sequence[AirState]
    max_ppm: Mapping[str, float]
    steps: Preprocessing
    max_absorbance: float


@dataclass(frozen=True, eq=False)
class RegionModel:
    """One gas's regions, as the instrument sees them."""

    bands: tuple[Band, ...]
    indices: tuple[NDArray[np.intp], ...]
    """Every point of each region, as places in a spectrum."""
    fit_windows: tuple[FitWindow, ...]
    """For each region, what the fit has learnt of the instrument nearest to it."""
    axis: Floats
    path_length_m: float

    def absorbance(self, states: Sequence[AirState]) -> Floats:
        """Shape (states, points). States with the same optics pass the line shape together, which is quicker."""
        result = np.empty((len(states), sum(map(len, self.indices))))
        for optics in dict.fromkeys(state.optics for state in states):
            rows = [row for row, state in enumerate(states) if state.optics == optics]
            seen = []
            for band, index, fit_window in zip(self.bands, self.indices, self.fit_windows, strict=True):
                fine = np.array([self._transmittance(band, states[row]) for row in rows])
                learnt = replace(optics, blur=fit_window.blur, skew=fit_window.skew)
                offsets = fit_window.offset + np.array([[states[row].offset] for row in rows])
                seen.append((observe(fine, band.grid, learnt, self.axis[index]) + offsets) / (1 + offsets))
            result[rows] = -np.log10(np.maximum(np.hstack(seen), 1e-4))
        return result

    def _transmittance(self, band: Band, state: AirState) -> Floats:
        return band.transmittance(state.ppm, state.temperature_c, state.pressure_hpa, self.path_length_m)


@dataclass(frozen=True, eq=False)
class Examples:
    """Example k is `modelled[k] + residuals[scan[k]]`. The first are the scans, rid of any unlisted gas."""

    gas: str
    regions: tuple[tuple[float, float], ...]
    region_model: RegionModel
    kept: NDArray[np.intp]
    """The points in use, among those of the regions."""
    states: Sequence[AirState]
    scan: NDArray[np.intp]
    modelled: Floats
    residuals: Floats
    light: Floats
    """Each scan's single beam at the points."""

    @property
    def index(self) -> NDArray[np.intp]:
        return np.concatenate(self.region_model.indices)[self.kept]

    @property
    def wavenumbers(self) -> Floats:
        return self.region_model.axis[self.index]

    def column(self, value: Callable[[AirState], float]) -> Floats:
        return np.array([value(state) for state in self.states])

    def ppm(self, gas: str) -> Floats:
        return self.column(lambda state: state.ppm.get(gas, 0.0))

    def absorbance(self, states: Sequence[AirState]) -> Floats:
        return self.region_model.absorbance(states)[:, self.kept]

    @property
    def usual(self) -> AirState:
        """The middle of what the scans held."""
        own = self.states[: len(self.residuals)]
        return AirState(
            {gas: float(np.median([state.ppm.get(gas, 0.0) for state in own])) for gas in self.states[-1].ppm},
            float(np.median([state.temperature_c for state in own])),
            float(np.median([state.pressure_hpa for state in own])),
            sorted((state.optics for state in own), key=lambda optics: optics.shift_ppm)[len(own) // 2],
            float(np.median([state.offset for state in own])),
        )


def make_examples(data: TrainingData, gas: str, regions: Sequence[tuple[float, float]]) -> Examples:
    """The same data give the same examples."""
    # A point that counted twice would seem less noisy than it is.
    regions = merge_ranges(list(regions))
    region_model = _region_model(data, gas, regions)
    index = np.concatenate(region_model.indices)
    count = len(data.spectra)
    scan = np.arange(max(EXAMPLES, 3 * count) + count) % count
    # A gas that was passing must not become part of the usual air, or it would never be noticed again.
    cleaned = [
        replace(own, ppm={name: own.ppm.get(name, 0.0) for name in (*data.max_ppm, WATER)}) for own in data.states
    ]
    states = [*cleaned, *_other_states(data, gas, scan[count:])]
    modelled, as_measured = region_model.absorbance(states), region_model.absorbance(data.states)
    light = np.array([light_of(spectrum, spectrum.values[index]) for spectrum in data.spectra])
    kept = _usable_points(data, gas, index, modelled, light)
    measured = np.array([absorbance_of(row) for row in light])
    residuals = measured - as_measured
    if data.steps.active:
        changes = modelled - as_measured[scan]
        dry = [dry_absorbance(data.steps, spectrum)[0] for spectrum in data.spectra]
        stepped = np.array([_stepped(data, dry[scan[k]], index, changes[k], regions) for k in range(len(scan))])
        residuals = stepped[:count] - modelled[:count]
        modelled = stepped - residuals[scan]
        kept = kept[np.isfinite(stepped[:, kept]).all(axis=0)]
    if len(kept) < FEWEST_POINTS:
        raise CalibrationError(
            f"gases.{gas}.regions: only {len(kept)} points are left where light arrives and the air absorbs less than "
            f"{data.max_absorbance}. Give wider or other regions, or a lower max_ppm."
        )
    return Examples(
        gas, regions, region_model, kept, states, scan, modelled[:, kept], residuals[:, kept], light[:, kept]
    )


def _region_model(data: TrainingData, gas: str, regions: Sequence[tuple[float, float]]) -> RegionModel:
    spectrum = data.spectra[0]
    axis = spectrum.wavenumbers
    names = sorted({*data.max_ppm, *(name for state in data.states for name, ppm in state.ppm.items() if ppm)})
    slices = [band for band in (spectrum.band(*region) for region in regions) if band.stop - band.start > 1]
    if not slices:
        raise CalibrationError(
            f"gases.{gas}.regions: they lie outside the spectrum, which reaches from {axis[0]:.0f} to {axis[-1]:.0f} "
            "cm⁻¹. Give regions within it."
        )
    margin = margin_for(data.states[0].optics.max_opd_cm)
    bands = tuple(build_band(data.library, axis[band.start], axis[band.stop - 1], names, margin) for band in slices)
    middles = np.array([window.band.grid.centre_wavenumber for window in data.fit.windows])
    fit_windows = tuple(data.fit.windows[np.argmin(np.abs(middles - band.grid.centre_wavenumber))] for band in bands)
    indices = tuple(np.arange(band.start, band.stop) for band in slices)
    return RegionModel(bands, indices, fit_windows, axis, data.fit.path_length_m)


def _usable_points(
    data: TrainingData, gas: str, index: NDArray[np.intp], modelled: Floats, light: Floats
) -> NDArray[np.intp]:
    """One point for each element of resolution, where light arrives and the air is seldom near opaque."""
    spectrum = data.spectra[0]
    stride = max(1, int(1.02 / (2 * data.states[0].optics.max_opd_cm * spectrum.step_wavenumber)))
    brightest = np.nanpercentile(light_of(spectrum, spectrum.values), 99.5)
    with np.errstate(invalid="ignore"):
        lit = (light > 0).all(axis=0) & (light[0] > 0.005 * brightest)
    clear = np.percentile(modelled, 97, axis=0) < data.max_absorbance
    kept = np.flatnonzero((index % stride == 0) & lit & clear)
    if len(kept) > _MOST_POINTS:
        raise CalibrationError(
            f"gases.{gas}.regions: they hold {len(kept)} points, and the limit is {_MOST_POINTS}. Narrow them."
        )
    return kept


def _stepped(
    data: TrainingData, dry: Spectrum, index: NDArray[np.intp], change: Floats, regions: Sequence[tuple[float, float]]
) -> Floats:
    """An example loses its baseline as a field scan will, so whatever that takes from a gas is learnt."""
    values = np.array(dry.values, float)
    values[index] += change
    return remove_baseline(replace(dry, values=values), data.steps.baseline, regions).values[index]


def _other_states(data: TrainingData, gas: str, scans: NDArray[np.intp]) -> list[AirState]:
    """Air that the site may yet see, each drawn around one scan."""
    random = np.random.default_rng(0)
    middle = sorted((state.optics for state in data.states), key=lambda optics: optics.shift_ppm)[len(data.states) // 2]
    variants = [_other_optics(middle, shift, random) for shift in np.linspace(-1, 1, _OPTICS_VARIANTS)]
    states = []
    for scan in scans:
        own = data.states[scan]
        warming = (TEMPERATURE_REACH_C if data.steps.water is None else _DRIED_REACH_C) * random.uniform(-1, 1)
        ppm = {name: _other_amount(name, top, random, name == gas) for name, top in sorted(data.max_ppm.items())}
        # Warm air holds 6 % more water for each kelvin. Subtraction leaves only a little of any change.
        wetting = 0.03 * warming + random.uniform(-0.7, 0.5) if data.steps.water is None else random.uniform(-0.1, 0.1)
        ppm[WATER] = own.ppm.get(WATER, 0.0) * float(np.exp(wetting))
        pressure_hpa = own.pressure_hpa + PRESSURE_REACH_HPA * random.uniform(-1, 1)
        states.append(
            AirState(
                ppm, own.temperature_c + warming, pressure_hpa, variants[random.integers(len(variants))], own.offset
            )
        )
    return states


def _other_amount(name: str, top_ppm: float, random: np.random.Generator, is_target: bool) -> float:
    """Most air is near its background, and so are most examples."""
    lowest = min(0.8 * USUAL_PPM.get(name, 0.0), 0.5 * top_ppm)
    return float(lowest + (1.1 * top_ppm - lowest) * random.uniform() ** (2 if is_target else 3))


def _other_optics(optics: Optics, shift: float, random: np.random.Generator) -> Optics:
    """The laser drifts, and a change of alignment widens the lines."""
    per_loss = (line_width(replace(optics, loss=optics.loss + 0.01), 0) / line_width(optics, 0) - 1) / 0.01
    return replace(
        optics,
        shift_ppm=optics.shift_ppm + SHIFT_REACH_PPM * shift,
        # The centerburst may wander, as far as `Sampling.matches` allows.
        max_opd_cm=optics.max_opd_cm * (1 + 0.003 * random.uniform(-1, 1)),
        loss=optics.loss + WIDTH_REACH / per_loss * random.uniform(-1, 1),
    )


def interferent_shapes(data: TrainingData, examples: Examples) -> dict[str, Floats]:
    """The absorbance of a thin 1 ppm of each gas that the examples do not vary, at the reference density."""
    usual, region_model, shapes = examples.usual, examples.region_model, {}
    weather = usual.temperature_c, usual.pressure_hpa
    scale = region_model.path_length_m / math.log(10) / relative_density(Air(*weather))
    for name, gas in data.library.gases.items():
        if name == WATER or name in data.max_ppm or not any(reaches(gas, *region) for region in examples.regions):
            continue
        seen = [
            observe(depth_per_ppm_m(gas, band.grid, *weather), band.grid, usual.optics, region_model.axis[index])
            for band, index in zip(region_model.bands, region_model.indices, strict=True)
        ]
        if (shape := scale * np.concatenate(seen)[examples.kept]).max() > 0:
            shapes[name] = shape
    return shapes
