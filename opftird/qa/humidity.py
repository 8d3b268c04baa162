"""Water vapor from a humidity sensor (TO-16 9.11)."""

import math

from opftird.record import Air

TORR_PER_HPA = 760 / 1013.25


def vapor_pressure_hpa(air: Air) -> float | None:
    """By the Magnus formula over liquid water, to which sensors refer even in frost. `None` without a sensor."""
    if air.humidity_percent is None or not air.temperature_measured:
        return None
    return air.humidity_percent / 100 * 6.112 * math.exp(17.62 * air.temperature_c / (243.12 + air.temperature_c))


def sensor_water_torr(air: Air) -> float | None:
    pressure_hpa = vapor_pressure_hpa(air)
    return None if pressure_hpa is None else pressure_hpa * TORR_PER_HPA


def sensor_water_ppm(air: Air) -> float | None:
    pressure_hpa = vapor_pressure_hpa(air)
    return None if pressure_hpa is None else 1e6 * pressure_hpa / air.pressure_hpa
