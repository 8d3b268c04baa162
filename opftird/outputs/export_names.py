"""What each column is, in the terms of the CF conventions."""

import re

Attributes = dict[str, str]

GAS_COLUMN = re.compile(r"(?P<gas>.+?)(?P<sd>_sd)?_(?P<unit>ppm|mg_m3|ppm_m)")
GAS_UNITS = {
    "ppm": ("ppm", "path-average mole fraction of {} in moist air", "mole_fraction_of_{}_in_air"),
    "mg_m3": ("mg m-3", "path-average mass concentration of {}", "mass_concentration_of_{}_in_air"),
    "ppm_m": ("ppm m", "path-integrated mole fraction of {}", ""),
}

# Only species that CF's table (version 93) has, since a standard name may not be made up.
SPECIES = {
    "acetone": "acetone", "benzene": "benzene", "c2h2": "ethyne", "c2h4": "ethene", "c2h5oh": "ethanol",
    "c2h6": "ethane", "c3h6": "propene", "c3h8": "propane", "c6h6": "benzene", "cf4": "carbon_tetrafluoride",
    "cfc-11": "cfc11", "cfc-12": "cfc12", "ch3oh": "methanol", "ch4": "methane", "co": "carbon_monoxide",
    "co2": "carbon_dioxide", "h2co": "formaldehyde", "h2o": "water_vapor", "h2s": "hydrogen_sulfide",
    "hbr": "hydrogen_bromide", "hcho": "formaldehyde", "hcl": "hydrogen_chloride", "hcn": "hydrogen_cyanide",
    "hcooh": "formic_acid", "hno3": "nitric_acid", "n2o": "nitrous_oxide", "nh3": "ammonia",
    "no": "nitrogen_monoxide", "no2": "nitrogen_dioxide", "o3": "ozone", "ocs": "carbonyl_sulfide",
    "sf6": "sulfur_hexafluoride", "so2": "sulfur_dioxide", "toluene": "toluene",
}  # fmt: skip
NO_MASS_NAME = ("acetone", "carbon_tetrafluoride", "carbonyl_sulfide", "hydrogen_sulfide", "sulfur_hexafluoride")

WEATHER = {
    "temperature_c": ("degC", "air_temperature"),
    "pressure_hpa": ("hPa", "air_pressure"),
    "humidity_percent": ("percent", "relative_humidity"),
    "wind_speed_m_s": ("m s-1", "wind_speed"),
    "wind_from_deg": ("degree", "wind_from_direction"),
}
NUMBERS = {
    "centerburst_v": ("V", "height of the centerburst"),
    "nli": ("1", "noise level index"),
    "scans": ("1", "sweeps co-added"),
    "count": ("1", "records in the window"),
    "completeness": ("1", "share of the window that has records"),
    "past": ("1", "1 if the event was found in a backlog"),
}
ENDINGS = {
    "_count": "records with a value of {}",
    "_score": "score of the detector of {}",
    "_present": "1 if {} is present",
    "_present_fraction": "share of the scans that showed {}",
}
IN_UNIT_OF_ROW = ("value", "usual", "low_limit", "high_limit")


def variable_name(column: str) -> str:
    """CF allows letters, digits and underscores, and wants a letter first."""
    name = re.sub(r"\W", "_", column, flags=re.ASCII)
    return name if name[0].isalpha() else f"gas_{name}"


def number_attributes(column: str) -> Attributes | None:
    """`None` for a column of text."""
    if column in WEATHER:
        units, name = WEATHER[column]
        scale = {"units_metadata": "temperature: on_scale"} if units == "degC" else {}
        return {"units": units, "standard_name": name, "long_name": name.replace("_", " "), **scale}
    if column in NUMBERS:
        return dict(zip(("units", "long_name"), NUMBERS[column], strict=True))
    if column in IN_UNIT_OF_ROW:
        return {"long_name": f"{column.replace('_', ' ')} of the check, in the unit of its row"}
    if match := GAS_COLUMN.fullmatch(column):
        return _gas_attributes(match["gas"], match["unit"], bool(match["sd"]))
    ending = next((ending for ending in ENDINGS if column.endswith(ending)), None)
    return {"units": "1", "long_name": ENDINGS[ending].format(column.removesuffix(ending))} if ending else None


def _gas_attributes(gas: str, unit: str, is_sd: bool) -> Attributes:
    units, long_name, standard_name = GAS_UNITS[unit]
    attributes = {
        "units": units,
        "long_name": f"{'standard deviation of the ' if is_sd else ''}{long_name.format(gas)}",
    }
    species = SPECIES.get(gas.lower(), gas.lower())
    if standard_name and species in SPECIES.values() and not (unit == "mg_m3" and species in NO_MASS_NAME):
        attributes["standard_name"] = standard_name.format(species) + (" standard_error" if is_sd else "")
    if not is_sd:
        attributes["ancillary_variables"] = " ".join(map(variable_name, (f"{gas}_sd_{unit}", f"{gas}_flags", "flags")))
    return attributes
