"""Invented gases, written as HITRAN and NIST write theirs."""

import numpy as np


def par_record(
    molecule, wavenumber, intensity=1e-20, *, isotopologue="1", air=0.07, own=0.35, energy=200.0, shift=-0.002
):
    head = f"{molecule:2d}{isotopologue}{wavenumber:12.6f}{intensity:10.3E} 1.000E+00"
    widths = f"{air:6.4f}"[1:] + f"{own:5.3f}{energy:10.4f}0.70" + f"{shift:9.6f}".replace("0.", ".", 1)
    return (head + widths).ljust(146) + "    1.0    1.0"


def par_text(molecule, wavenumbers):
    return "".join(par_record(molecule, wavenumber) + "\n" for wavenumber in wavenumbers)


def xsc_text(name, first, last, values, kelvin=296.0, torr=760.0, common="common name"):
    header = f"{name:>20}{first:10.4f}{last:10.4f}{len(values):7d}{kelvin:7.2f}{torr:6.1f}{max(values):10.3E}"
    rows = ("".join(f"{value:10.3E}" for value in values[at : at + 10]) for at in range(0, len(values), 10))
    return "\n".join([f"{header}0.030{common[:15]:>15}    air 12", *rows, ""])


def pnnl_text(absorbance):
    """Descending, with a flat band from 940 to 960 cm-1."""
    wavenumbers = 1100 - 0.06026 * np.arange(4000)
    return "".join(f" {x:.5f}  {absorbance * (940 < x < 960):.6E}\r\n" for x in wavenumbers)


def jcamp_text(first, last, values, **fields):
    header = {"TITLE": "A title", "JCAMP-DX": "4.24", "DATA TYPE": "INFRARED SPECTRUM", "XUNITS": "cm-1"}
    header |= {"YUNITS": "(micromol/mol)-1m-1 (base 10)", "TEMPERATURE": "23 C", "PRESSURE": "101.3 kPa"} | fields
    header |= {"XFACTOR": 1, "YFACTOR": 1e-9, "FIRSTX": first, "LASTX": last, "NPOINTS": len(values)}
    rows = [f"{x:.4f} {round(y * 1e9)}" for x, y in zip(np.linspace(first, last, len(values)), values, strict=True)]
    labelled = [f"##{key}={value}" for key, value in header.items() if value is not None]
    return "\n".join([*labelled, "##XYDATA=(X++(Y..Y))", *rows, "##END=", ""])
