"""Building a calibration. Only `calibrate` imports this; the daemon does not."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from opftird.atmosphere.air import USUAL_PPM
from opftird.atmosphere.library import Library
from opftird.errors import CalibrationError, UnusableError
from opftird.progress import Progress, silent
from opftird.quantify.calibration import Calibration
from opftird.quantify.fit.build import build_fit, learnt_library
from opftird.quantify.linear.examples import WATER, Scene
from opftird.quantify.linear.steps import Steps
from opftird.quantify.linear.validation import Validation
from opftird.quantify.methods import METHODS, Built, Task
from opftird.quantify.quantifier import Unavailable
from opftird.quantify.ranges import HEADROOM, Regions, candidate_regions, noticeable_ppm, regions_to_fit
from opftird.quantify.sampling import Sampling
from opftird.quantify.settings import FEWEST_PRISTINE_SCANS, FEWEST_SCANS, CalibrationSettings, GasSettings
from opftird.quantify.survey import Scan, Survey, survey_scans
from opftird.spectra.backgrounds import average_background, synthetic_background
from opftird.spectra.shift import resample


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
    _insist_on_names(library, gases)
    pristine_ppm = {_pristine_name(library, name): ppm for name, ppm in settings.pristine_ppm.items()}
    candidates, built = {}, {}
    for name, gas in gases.items():
        try:
            candidates[name] = candidate_regions(library, name, gas, path_length_m)
        except CalibrationError as error:
            built[name] = _unavailable(gas, str(error))
    _insist_on_one(gases, built)
    regions = {name: regions_to_fit(gases[name], own) for name, own in candidates.items()}
    fit = build_fit(library, regions, path_length_m, [(scan.spectrum, scan.air) for scan in scans], progress)
    survey = survey_scans(fit, scans, pristine_ppm if settings.pristine else None, progress)
    enough = len(survey.scans) >= (FEWEST_PRISTINE_SCANS if settings.pristine else FEWEST_SCANS)
    tasks = [_task(library, name, gases[name], own, survey) for name, own in candidates.items()]
    steps = _on_grid(steps, survey.scans) if enough and any(gas.method != "fit" for gas in gases.values()) else Steps()
    scene = _scene(learnt_library(fit, library), survey, tasks, steps, settings) if enough else None
    for done, task in enumerate(tasks):
        progress("Training and validating", done, len(tasks))
        built[task.name] = _build(gases[task.name], replace(task, scene=scene))
    _insist_on_one(gases, built)
    built = {name: built[name] for name in gases}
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
        return _unavailable(settings, fault)


def _unavailable(settings: GasSettings, fault: str) -> Built:
    return Built(Unavailable(fault), {"method": settings.method, "fault": fault})


def _insist_on_one(gases: Mapping[str, GasSettings], built: Mapping[str, Built]) -> None:
    faults = [one.report["fault"] for one in built.values() if isinstance(one.quantifier, Unavailable)]
    if len(faults) == len(gases):
        raise CalibrationError("\n".join(faults))


def _task(library: Library, name: str, settings: GasSettings, candidates: tuple[Regions, ...], survey: Survey) -> Task:
    gas, max_ppm = library.gas(name).name, settings.max_ppm
    if max_ppm is None:
        max_ppm = max(noticeable_ppm(library, gas, candidates[0], survey.model.path_length_m), _most_seen(survey, gas))
    return Task(name, gas, candidates, max_ppm, survey, None)


def _insist_on_names(library: Library, gases: Mapping[str, GasSettings]) -> None:
    names = {name: library.gas(name).name for name in gases}
    for name, gas in names.items():
        if (first := next(other for other in names if names[other] == gas)) != name:
            raise CalibrationError(f"gases.{name}: {first} is the same gas in the library. Remove one of them.")


def _pristine_name(library: Library, name: str) -> str:
    """A gas of ordinary air may be stated although the library lacks it. Any other unknown name is a slip."""
    if library.find(name) is None and name.upper() in USUAL_PPM:
        return name.upper()
    try:
        return library.gas(name).name
    except CalibrationError as error:
        raise CalibrationError(f"calibration.pristine_ppm.{error}") from error


def _most_seen(survey: Survey, gas: str) -> float:
    """With room above it. One release among the scans does not stretch the range of all the others."""
    return float(f"{1.4 * np.percentile(survey.fitted_ppm(gas), 97):.2g}") if survey.fits else 0.0


def _scene(
    library: Library, survey: Survey, tasks: Sequence[Task], steps: Steps, settings: CalibrationSettings
) -> Scene:
    usual = [gas for gas in HEADROOM if gas in library.gases]
    max_ppm = {gas: max(HEADROOM[gas] * USUAL_PPM[gas], _most_seen(survey, gas)) for gas in usual}
    max_ppm |= {task.gas: task.max_ppm * survey.library_per_true(task.gas) for task in tasks if task.gas != WATER}
    states = survey.states([*max_ppm, *([WATER] if WATER in library.gases else [])])
    spectra = [scan.spectrum for scan in survey.scans]
    return Scene(library, survey.model, spectra, states, max_ppm, steps, settings.max_absorbance)


def _on_grid(steps: Steps, scans: Sequence[Scan]) -> Steps:
    """Without a background of its own, a site gets a synthetic one from its scans (TO-16 8.4)."""
    like = scans[0].spectrum
    water = steps.water.on_grid(like) if steps.water else None
    if like.kind != "single_beam":
        return replace(steps, background=None, water=water)
    background = steps.background or synthetic_background(average_background([scan.spectrum for scan in scans]))
    return replace(steps, background=resample(background, like), water=water)
