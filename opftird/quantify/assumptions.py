"""What more than one part of `quantify` assumes, each with its source. docs/assumptions.md lists these for users."""

SENSOR_SD_K, SENSOR_SD_HPA = 0.4, 0.4
"""How well one weather station stands for the whole path: the accuracy of a common probe and a common barometer."""
CLIMATE_SD_K = 10.0
"""How far the air is from a site's default temperature: the swing of days and seasons in the middle latitudes."""
WEATHER_SD_HPA = 7.0
"""How far weather moves the pressure from a site's mean, in the middle latitudes."""
ELEVATION_SD_HPA = 60.0
"""Where neither the pressure nor the elevation is given: 500 m of height."""

LINE_ERROR = 0.025
"""How far the depth of one line is from the truth, until a site's scans show better. It follows from 2 % in its
intensity and 3 % in its width, which HITRAN's codes give its better lines."""
WIDTH_ERROR = 0.03
"""The same for all of a gas's widths together. It makes the lines a poor barometer until a calibration has met them."""
RELEASE_FACTOR = 4.0
"""From this many times its usual amount, a gas's black lines are twice as wide as those that were learnt."""
LEAST_SHARE = 0.003
"""No amount is surer than this share of itself, since a residual cannot show the errors that lines have in
common. A judgement: it is what `LINE_ERROR` would average to over 70 independent lines."""

POOR_MISFIT = 3.0
"""A residual this many times the usual one is mostly something that the model lacks. Its values are in doubt, and
nothing is learnt from its scan."""
FEWEST_POINTS = 12
"""A region needs more than the terms of its baseline, the weather and a few gases."""
MAX_ABSORBANCE = 0.7
"""Where the air absorbs more, under a fifth of the light is left, and any stray light outweighs the gas."""
SAMPLE_SCANS = 5
"""For a look at a whole series: enough for a median, and for one that is likely to be clean."""

CONTRADICTED_SDS = 3.5
"""A departure that noise makes once in 2000 scans. Beyond it, what was expected no longer holds."""
CLEAR_SDS = 5.0
"""The same for the largest of many points or scans: noise makes it once in two million."""
FRINGE_POWER = 16.0
"""Noise gives one path difference this many times its mean power once in ten million."""

WIDTH_REACH = 0.005
"""The change of line width that PLS and CLS are trained for. A wider range would cost them noise."""
UNCORRELATED_SHARE = 0.04
"""Of the noise's variance. Undoing the apodization wholly would trust the end of the scan, where the line shape is
least sure."""
MAX_SHIFT_PPM = 400.0
"""300 ppm for a laser whose wavenumber is wrongly stated, and the field of view's own shift."""
