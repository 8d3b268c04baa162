"""The method of Shao et al. (2007, 2013), written plainly with numpy and scikit-learn, to be timed.

It gives no uncertainties or flags, keeps no archive, and never syncs its file.
"""

import struct

import numpy as np
from sklearn.cross_decomposition import PLSRegression

FOLDING_WAVENUMBER = 7899.0
HIGHPASS_WAVENUMBER = 500.0
ZERO_FILL = 8
PHASE_POINTS = 512
FACTORS = 12
REGIONS = {"NH3": (900, 1000), "CH4": (2900, 3025), "N2O": (2160, 2260)}


def read_spc(path):
    content = path.read_bytes()
    exponent, points = struct.unpack_from("<bI", content, 3)
    if exponent == -128:
        return np.frombuffer(content, "<f4", points, 544).astype(float)
    return np.frombuffer(content, "<i4", points, 544) * 2.0 ** (exponent - 32)


def wing_noise(volts):
    """The standard deviation of the first and the last quarter, after the high-pass, per volt of centerburst."""
    spectrum = np.fft.rfft(volts)
    spectrum[: int(len(spectrum) * HIGHPASS_WAVENUMBER / FOLDING_WAVENUMBER)] = 0
    passed, quarter = np.fft.irfft(spectrum), len(volts) // 4
    return np.array([passed[:quarter].std(), passed[-quarter:].std()]) / np.abs(volts).max()


def single_beam(volts):
    """Mertz's method, after the detector's non-linearity is taken out."""
    volts = volts - volts.mean()
    peak, half = int(np.abs(volts).argmax()), PHASE_POINTS // 2
    burst, window = volts[peak - half : peak + half], np.bartlett(PHASE_POINTS)
    coarse = np.linspace(0, FOLDING_WAVENUMBER, half + 1)
    plain, square = (np.fft.rfft(part * window)[(coarse > 180) & (coarse < 520)] for part in (burst, burst**2))
    volts = volts - np.vdot(square, plain).real / np.vdot(square, square).real * volts**2

    x = (np.arange(len(volts)) - peak) / max(peak, len(volts) - peak)
    norton_beer = 0.152442 - 0.136176 * (1 - x**2) + 0.983734 * (1 - x**2) ** 2
    filled = np.zeros(ZERO_FILL * len(volts))
    filled[: len(volts)] = volts * norton_beer
    spectrum = np.fft.rfft(np.roll(filled, -peak))

    phase = np.unwrap(np.angle(np.fft.rfft(np.roll(volts[peak - half : peak + half] * window, -half))))
    phase = np.interp(np.linspace(0, FOLDING_WAVENUMBER, len(spectrum)), coarse, phase)
    return spectrum.real * np.cos(phase) + spectrum.imag * np.sin(phase)


def absorbances(volts, background):
    beam = single_beam(volts)
    wavenumbers = np.linspace(0, FOLDING_WAVENUMBER, len(beam))
    inside = {gas: (wavenumbers >= low) & (wavenumbers <= high) for gas, (low, high) in REGIONS.items()}
    return {gas: -np.log10(np.maximum(beam[used] / background[used], 1e-4)) for gas, used in inside.items()}


def train(known_ppm, background):
    """One model for each gas, from {path: {gas: ppm}}."""
    spectra = [absorbances(read_spc(path), background) for path in known_ppm]
    return {
        gas: PLSRegression(FACTORS, scale=False).fit([s[gas] for s in spectra], [k[gas] for k in known_ppm.values()])
        for gas in REGIONS
    }


def run(paths, background, models, output):
    reference = None
    with output.open("w") as file:
        for path in paths:
            volts = read_spc(path)
            sound = 1.0 <= np.abs(volts).max() <= 5.2
            if sound:
                noise = wing_noise(volts)
                reference = noise if reference is None else reference
                sound = (noise / reference).max() <= 1.3
            spectra = absorbances(volts, background) if sound else {}
            values = [f"{models[gas].predict(spectrum[None])[0]:.6g}" for gas, spectrum in spectra.items()]
            print(path.name, *(values or ["rejected"]), sep=",", file=file, flush=True)
