"""From ppm to the other units in which a site may report."""

from collections.abc import Iterable

from opftird.errors import SettingsError
from opftird.records.settings import OutputSettings

GAS_CONSTANT_J_MOL_K = 8.314462618
STANDARD_PRESSURE_HPA = 1013.25

# A table and no parser of formulas, which would read CFC11 as twelve carbon atoms and one of fluorine.
MOLAR_MASS_G_MOL = {
    "acetone": 58.080, "benzene": 78.114, "c2h2": 26.038, "c2h4": 28.054, "c2h5oh": 46.069, "c2h6": 30.070,
    "c3h6": 42.081, "c3h8": 44.097, "c6h6": 78.114, "cf4": 88.004, "ch3oh": 32.042, "ch4": 16.043, "co": 28.010,
    "co2": 44.009, "cs2": 76.131, "ethanol": 46.069, "ethylbenzene": 106.168, "h2co": 30.026, "h2o": 18.015,
    "h2s": 34.076, "hbr": 80.912, "hcho": 30.026, "hcl": 36.458, "hcn": 27.026, "hcooh": 46.025, "hf": 20.006,
    "hno3": 63.012, "mek": 72.107, "methanol": 32.042, "mtbe": 88.150, "n2o": 44.013, "nh3": 17.031, "no": 30.006,
    "no2": 46.005, "o3": 47.997, "ocs": 60.070, "ph3": 33.998, "sf6": 146.050, "sif4": 104.079, "so2": 64.058,
    "toluene": 92.141,
}  # fmt: skip


def air_mol_m3(temperature_c: float, pressure_hpa: float) -> float:
    return 100 * pressure_hpa / (GAS_CONSTANT_J_MOL_K * (temperature_c + 273.15))


def molar_masses(gases: Iterable[str], output: OutputSettings) -> dict[str, float]:
    """The molar mass of each gas, if the site reports mg/m³."""
    if "mg_m3" not in output.extra_units:
        return {}
    known = MOLAR_MASS_G_MOL | {gas.lower(): mass for gas, mass in output.molar_mass_g_mol.items()}
    if unknown := [gas for gas in gases if gas.lower() not in known]:
        example = ", ".join(f"{gas}: MASS" for gas in unknown)
        raise SettingsError(
            f"output.molar_mass_g_mol: mg_m3 needs the mass of {', '.join(unknown)}. Add {{{example}}}."
        )
    return {gas: known[gas.lower()] for gas in gases}
