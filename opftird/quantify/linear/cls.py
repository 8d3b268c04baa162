"""Classical least squares, as EPA's method TO-16 sets it out (sections 8.3 to 8.9)."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from opftird.measurement import Floats
from opftird.quantify.linear.examples import WATER, Examples
from opftird.quantify.linear.space import Space

_WATER_REFERENCES = 3


class ClassicalLeastSquares:
    """The references of one gas's regions: the library's gases, a shift, a baseline, and the site's own water."""

    def __init__(self, examples: Examples, space: Space, background: Floats) -> None:
        """`background` is the absorbance of the background against a light of 1, at the examples' points."""
        usual, count = examples.usual, len(examples.residuals)
        others = [name for name in usual.ppm if name not in (examples.gas, WATER)]
        amounts = {name: float(examples.ppm(name).mean()) for name in (examples.gas, *others)}
        shifted = replace(usual, optics=replace(usual.optics, shift_ppm=usual.optics.shift_ppm + 1))
        middle, moved, *with_gas = examples.absorbance(
            [usual, shifted, *(replace(usual, ppm={**usual.ppm, name: ppm}) for name, ppm in amounts.items())]
        )
        without = examples.absorbance([replace(usual, ppm={**usual.ppm, name: 0.0}) for name in amounts])
        gases = (np.array(with_gas) - without) / np.array(list(amounts.values()))[:, None]
        present = [0, *(row for row, name in enumerate(others, 1) if gases[row].max() * amounts[name] > 1e-5)]
        self._fixed = np.vstack([gases[present], moved - middle, space.baselines])
        self._weights = 1 / space.absorbance_sd
        # A water reference is a field spectrum from which the other gases have been subtracted (8.5).
        water_alone = [replace(state, ppm={WATER: state.ppm.get(WATER, 0.0)}) for state in examples.states[:count]]
        self._water = examples.absorbance(water_alone) + examples.residuals - background
        self._by_water = np.argsort(examples.ppm(WATER)[:count], kind="stable")
        self._wants_water = examples.gas != WATER

    def vector(self, training: NDArray[np.bool_]) -> Floats:
        """The row of the weighted least-squares solution that gives the gas, with water from the training scans."""
        groups = np.array_split(self._by_water[training[self._by_water]], min(_WATER_REFERENCES, training.sum()))
        water = [self._water[group].mean(axis=0) for group in groups if self._wants_water]
        design = np.vstack([self._fixed, *water]) * self._weights
        lengths = np.maximum(np.linalg.norm(design, axis=1), 1e-30)
        return np.asarray(np.linalg.pinv(design.T / lengths, rcond=1e-8)[0] / lengths[0] * self._weights)
