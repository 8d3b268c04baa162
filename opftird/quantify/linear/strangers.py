"""How the library's other gases would look in one gas's regions."""

import math

import numpy as np

from opftird.atmosphere.absorption import depth_per_ppm_m
from opftird.atmosphere.gases import reaches
from opftird.atmosphere.line_shape import observe
from opftird.measurement import Floats
from opftird.quantify.bias import relative_density
from opftird.quantify.linear.examples import WATER, Examples, Scene
from opftird.record import Air


def stranger_shapes(scene: Scene, examples: Examples) -> dict[str, Floats]:
    """The absorbance of a thin 1 ppm of each gas that the examples do not vary, at the reference density."""
    usual, window, shapes = examples.usual, examples.window, {}
    weather = usual.temperature_c, usual.pressure_hpa
    scale = window.path_length_m / math.log(10) / relative_density(Air(*weather))
    for name, gas in scene.library.gases.items():
        if name == WATER or name in scene.max_ppm or not any(reaches(gas, *region) for region in examples.regions):
            continue
        seen = [
            observe(depth_per_ppm_m(gas, band.grid, *weather), band.grid, usual.optics, window.axis[index])
            for band, index in zip(window.bands, window.indices, strict=True)
        ]
        if (shape := scale * np.concatenate(seen)[examples.kept]).max() > 0:
            shapes[name] = shape
    return shapes
