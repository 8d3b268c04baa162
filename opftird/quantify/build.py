"""Building a calibration. Only `calibrate` imports this; the daemon does not."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from opftird.atmosphere.air import USUAL_PPM, survey_grid, usual_depth_per_ppm_m
from opftird.atmosphere.library import Library
from opftird.errors import CalibrationError, UnusableError
from opftird.progress import Progress, silent
from opftird.quantify.calibration import Calibration
from opftird.quantify.fit.build import build_fit, learnt_library
from opftird.quantify.fit.windows import regions_for
from opftird.quantify.linear.examples import WATER, Scene
from opftird.quantify.linear.steps import Steps
from opftird.quantify.linear.validation import Validation
from opftird.quantify.methods import METHODS, Built, Regions, Task
from opftird.quantify.quantifier import Unavailable
from opftird.quantify.sampling import Sampling
from opftird.quantify.settings import FEWEST_PRISTINE_SCANS, FEWEST_SCANS, CalibrationSettings, GasSettings
from opftird.quantify.survey import Scan, Survey, survey_scans
from opftird.spectra.backgrounds import average_background, synthetic_background
from opftird.spectra.shift import resample

REGIONS: Mapping[str, Regions] = {
    "NH3": ((900.0, 1000.0),),
    "CH4": ((2900.0, 3025.0),),
    "N2O": ((2140.0, 2240.0),),
}
"""Where PLS and CLS look by default. Other gases take the fit's windows."""

_HEADROOM = {"CO2": 1.7, "CH4": 4.0, "N2O": 1.4, "CO": 8.0, "O3": 3.0}
"""How far over their usual amounts the gases of ordinary air are varied, where they are not measured."""
_DEFAULT_PEAK_DEPTH = 0.35


@dataclass(frozen=True)
class Result:
    calibration: Calibration
    survey: Survey
    reports: Mapping[str, Mapping[str, Any]]
    validations: Mapping[str, Validation]


def build_calibration(
    library: Library,
    gases: Mapping[str, GasSettings],
    settings: CalibrationSettings,
    path_length_m: float,
    scans: Sequence[Scan],
    steps: Steps,
    progress: Progress = silent,
) -> Result:
    """`scans` are screened, alike in their sampling, and in time order. There may be none."""
    names = _library_names(library, gases)
    pristine_ppm = {_pristine_name(library, name): ppm for name, ppm in settings.pristine_ppm.items()}
    regions = {name: gas.regions for name, gas in gases.items()}
    fit = build_fit(library, regions, path_length_m, [(scan.spectrum, scan.air) for scan in scans], progress)
    survey = survey_scans(fit, scans, list(names.values()), pristine_ppm if settings.pristine else None, progress)
    enough = len(survey.scans) >= (FEWEST_PRISTINE_SCANS if settings.pristine else FEWEST_SCANS)
    tasks = [_task(library, name, names[name], gas, path_length_m, survey) for name, gas in gases.items()]
    regresses = enough and any(gas.method != "fit" for gas in gases.values())
    steps = _on_grid(steps, survey.scans) if regresses else Steps()
    scene = _scene(learnt_library(fit, library), path_length_m, survey, tasks, steps, settings) if enough else None
    built = {}
    for done, task in enumerate(tasks):
        progress("Training and validating", done, len(tasks))
        built[task.name] = _build(gases[task.name], replace(task, scene=scene))
    if all(isinstance(one.quantifier, Unavailable) for one in built.values()):
        raise CalibrationError("\n".join(one.report["fault"] for one in built.values()))
    quantifiers = {name: one.quantifier for name, one in built.items()}
    sampling = Sampling.of(scans[0].spectrum) if scans else None
    return Result(
        Calibration(quantifiers, fit, steps, sampling, provisional=not enough),
        survey,
        {name: one.report for name, one in built.items()},
        {name: one.validation for name, one in built.items() if one.validation},
    )


def _build(settings: GasSettings, task: Task) -> Built:
    try:
        return METHODS[settings.method](task)
    except (CalibrationError, UnusableError, np.linalg.LinAlgError) as error:
        fault = str(error) if isinstance(error, CalibrationError) else f"gases.{task.name}: {error}"
        return Built(Unavailable(fault), {"method": settings.method, "fault": fault})


def _library_names(library: Library, gases: Mapping[str, GasSettings]) -> dict[str, str]:
    names = {name: library.gas(name).name for name in gases}
    for name, gas in names.items():
        if (first := next(other for other in names if names[other] == gas)) != name:
            raise CalibrationError(f"gases.{name}: {first} is the same gas in the library. Remove one of them.")
    return names


def _pristine_name(library: Library, name: str) -> str:
    """A gas of ordinary air may be stated although the library lacks it. Any other unknown name is a slip."""
    if library.find(name) is None and name.upper() in USUAL_PPM:
        return name.upper()
    try:
        return library.gas(name).name
    except CalibrationError as error:
        raise CalibrationError(f"calibration.pristine_ppm.{error}") from error


def _task(library: Library, name: str, gas: str, settings: GasSettings, path_length_m: float, survey: Survey) -> Task:
    regions = tuple(settings.regions or REGIONS.get(gas) or regions_for(library, gas, path_length_m))
    max_ppm = settings.max_ppm or max(_noticeable_ppm(library, gas, regions, path_length_m), _most_seen(survey, gas))
    return Task(name, gas, regions, max_ppm, survey, None)


def _noticeable_ppm(library: Library, gas: str, regions: Regions, path_length_m: float) -> float:
    """The amount at which the gas's strongest wavenumber absorbs about 0.15, within reason for the air's own gases."""
    if gas == WATER:
        return 40_000.0
    peak = 0.0
    for region in regions:
        grid = survey_grid(*region)
        width = min(round(1 / grid.step_wavenumber), grid.points)
        depths = np.convolve(usual_depth_per_ppm_m(library.gas(gas), grid), np.ones(width) / width, "valid")
        peak = max(peak, float(depths.max()) * path_length_m)
    ppm = min(_DEFAULT_PEAK_DEPTH / max(peak, 1e-12), 1e4)
    if gas in _HEADROOM:
        ppm = float(np.clip(ppm / USUAL_PPM[gas], _HEADROOM[gas], 2 * _HEADROOM[gas])) * USUAL_PPM[gas]
    return float(f"{ppm:.2g}")


def _most_seen(survey: Survey, gas: str) -> float:
    """With room above it. One release among the scans does not stretch the range of all the others."""
    return float(f"{1.4 * np.percentile(survey.fitted_ppm(gas), 97):.2g}") if survey.fits else 0.0


def _scene(
    library: Library,
    path_length_m: float,
    survey: Survey,
    tasks: Sequence[Task],
    steps: Steps,
    settings: CalibrationSettings,
) -> Scene:
    usual = [gas for gas in _HEADROOM if gas in library.gases]
    max_ppm = {gas: max(_HEADROOM[gas] * USUAL_PPM[gas], _most_seen(survey, gas)) for gas in usual}
    max_ppm |= {task.gas: task.max_ppm * survey.library_per_true(task.gas) for task in tasks if task.gas != WATER}
    states = survey.states([*max_ppm, *([WATER] if WATER in library.gases else [])])
    spectra = [scan.spectrum for scan in survey.scans]
    return Scene(library, path_length_m, spectra, states, max_ppm, steps, settings.max_absorbance)


def _on_grid(steps: Steps, scans: Sequence[Scan]) -> Steps:
    """Without a background of its own, a site gets a synthetic one from its scans (TO-16 8.4)."""
    like = scans[0].spectrum
    water = steps.water.on_grid(like) if steps.water else None
    if like.kind != "single_beam":
        return replace(steps, background=None, water=water)
    background = steps.background or synthetic_background(average_background([scan.spectrum for scan in scans]))
    return replace(steps, background=resample(background, like), water=water)
