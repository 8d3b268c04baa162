"""`opftird simulate adc`."""

import itertools
import json
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any, get_args

import click
import numpy as np

from opftird.cli.options import NEW_FILE
from opftird.cli.simulate_scans import chosen_scans, exit_on_sigterm, scan_options
from opftird.errors import OpftirdError
from opftird.measurement import Floats, Measurement
from opftird.simulator.adc import AdcFault, Rig, Signal, sweep_frames
from opftird.simulator.adc_output import make_fifo, paced, send, serve_fifo
from opftird.spectra.sampling import Sampling, sampling_of
from opftird.spectra.settings import InstrumentSettings


def _signals(context: click.Context, option: click.Parameter, text: str) -> tuple[str, ...]:
    signals = tuple(text.lower().replace(",", " ").split())
    if "detector" not in signals or len(set(signals) & set(get_args(Signal))) < len(signals):
        raise click.BadParameter("name detector, and any of laser, direction and counter, each once.")
    return signals


@click.command("adc", context_settings={"show_default": True})
@click.option("--link", type=NEW_FILE, help="The FIFO to make and write into. Without it, the standard output.")
@scan_options
@click.option("--channels", default="detector,laser", callback=_signals, help="Without laser, the laser is the clock.")
@click.option("--sweeps", type=click.IntRange(1, 256), default=16, help="Forward sweeps through each scan.")
@click.option("--speed", type=click.FloatRange(0), default=1.0, help="Times real time; 0 is as fast as it is read.")
@click.option("--wander", type=click.FloatRange(0, 0.5), default=0.0, help="Of the mirror's speed, as a fraction.")
@click.option("--volts-per-unit", type=click.FloatRange(0, min_open=True), default=1.0, help="For files in counts.")
@click.option("--fault", type=click.Choice(get_args(AdcFault)), help="What strikes a sweep.")
@click.option("--fault-every", type=click.IntRange(1), default=16, help="It strikes one in so many forward sweeps.")
def command(
    link: Path | None,
    channels: tuple[Signal, ...],
    sweeps: int,
    speed: float,
    wander: float,
    volts_per_unit: float,
    fault: AdcFault | None,
    fault_every: int,
    **choice: Any,
) -> None:
    """Write an ADC's samples, as a mirror that sweeps to and fro makes them, and print the settings that read them."""
    scans = (scan for scan in chosen_scans(**choice) if scan.kind == "interferogram" and np.isfinite(scan.y).all())
    if (first := next(scans, None)) is None:
        raise OpftirdError(f"{choice['replay']}: it holds no interferograms, and an ADC gives nothing else.")
    if link is None and sys.stdout.isatty():
        raise click.UsageError("Samples are not for a terminal. Give --link PATH, or pipe them into a program.")
    sampling = sampling_of(first.acquisition, InstrumentSettings())
    per_fringe = 2.0 ** round(np.log2(2 * sampling.folding_wavenumber / sampling.laser_wavenumber))
    rig = Rig(channels, sweeps, points_per_fringe=per_fringe, wander=wander, fault=fault, fault_every=fault_every)
    click.echo(_settings(rig, first, sampling, link), err=True)
    interferograms_v = (_one_sweep(scan) * volts_per_unit for scan in itertools.chain([first], scans))
    pieces = paced(sweep_frames(rig, interferograms_v, choice["seed"]), speed * rig.frames_per_s * 4 * len(channels))
    exit_on_sigterm()
    with suppress(KeyboardInterrupt):
        if link:
            make_fifo(link)
            serve_fifo(pieces, link)
        else:
            send(pieces, sys.stdout.buffer)


def _one_sweep(scan: Measurement) -> Floats:
    return scan.y[: len(scan.y) // 2] if scan.acquisition.two_sweeps else scan.y


def _settings(rig: Rig, scan: Measurement, sampling: Sampling, link: Path | None) -> str:
    y = _one_sweep(scan)
    burst = int(np.abs(y - np.median(y)).argmax())
    source: dict[str, object] = {"type": "adc", **({"fifo": str(link.absolute())} if link else {})}
    source |= {"laser_channel": None} | {f"{signal}_channel": number for number, signal in enumerate(rig.signals)}
    source |= {"points": len(y), "sweeps": rig.sweeps}
    if burst < len(y) // 2 - 32:
        source["points_before_centerburst"] = burst
    instrument = {"laser_wavenumber": sampling.laser_wavenumber, "samples_per_fringe": rig.points_per_fringe}
    return f"source: {json.dumps(source)}\ninstrument: {json.dumps(instrument | {'scan_rate_hz': rig.scan_rate_hz})}"
