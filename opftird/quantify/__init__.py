"""From a spectrum to concentrations."""
