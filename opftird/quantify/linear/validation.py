"""What cross-validation showed about one gas's model."""

from dataclasses import dataclass

from opftird.measurement import Floats


@dataclass(frozen=True, eq=False)
class Validation:
    """Each example as read by the model that had not met its scan. The scans themselves come first."""

    scans: int
    true_ppm: Floats
    read_ppm: Floats
    factors: int | None
    error_by_factors_ppm: Floats
    noise_ppm: float
    """What the noise of a usual scan gives."""
