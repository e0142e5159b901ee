"""The errors of sound levels against IEC 61672, and what levels and notices cost a live device."""

import tempfile
from pathlib import Path

import click
import numpy as np
from scipy import signal

from bench.datasets import read_scenes
from bench.report import Target, print_table
from bench.whole_process import START_UP_S, from_pipe
from earmark.audio.level_log import LevelLog
from rig.device import EARMARK
from rig.hook import Hook
from rig.mosquitto import Mosquitto

RATES_HZ = (8_000, 11_025, 16_000, 22_050, 32_000, 44_100, 48_000, 96_000, 192_000, 384_000)
# The standard's fast readings of a 4 kHz burst against the steady tone, by its length in ms.
TONEBURSTS_DB = {1_000: 0.0, 200: -1.0, 50: -4.8, 10: -11.1, 2: -18.0, 0.5: -24.0, 0.25: -27.0}
_POLES_HZ = (20.598997, 20.598997, 107.65265, 737.86223, 12_194.217, 12_194.217)
_SETTLED_S = 1.0  # before a steady sound is measured
_LIVE_RATES_HZ = (16_000, 48_000)


def a_weighting(hz: np.ndarray) -> np.ndarray:
    """Return the response of the standard's analogue filter, by SciPy."""
    poles = -2 * np.pi * np.array(_POLES_HZ)
    response = signal.freqs_zpk([0] * 4, poles, 1, 2 * np.pi * np.append(hz, 1_000.0))[1]
    return np.asarray(response[:-1] / abs(response[-1]))


def reference(samples: np.ndarray, rate_hz: int, from_s: float) -> tuple[float, float]:
    """Return the Leq and the fast maximum, against a full-scale sine, by way of the spectrum."""
    size = 2 * len(samples)
    response = a_weighting(np.fft.rfftfreq(size, 1 / rate_hz))
    power = 2 * np.fft.irfft(np.fft.rfft(samples, size) * response)[: len(samples)] ** 2
    decay, first = np.exp(-1 / (0.125 * rate_hz)), round(from_s * rate_hz)
    fast = signal.lfilter([1 - decay], [1, -decay], power)
    return 10 * np.log10(power[first:].mean()), 10 * np.log10(fast[first:].max())


def measured(samples: np.ndarray, rate_hz: int, from_s: float = 0.0) -> tuple[float, float]:
    """Return the same, as Earmark measures them."""
    log = LevelLog(rate_hz, len(samples) / rate_hz, is_weighted=True)
    log.hear(samples.astype(np.float32)[:, None])
    levels = log.measure(round(from_s * rate_hz), len(samples))
    assert levels.leq_db is not None
    assert levels.max_db is not None
    return levels.leq_db, levels.max_db


def tone_errors(rate_hz: int, count: int) -> list[float]:
    """The tones go from 10 Hz to nearly half the rate."""
    times_s, errors = np.arange(2 * rate_hz) / rate_hz, []
    for hz in np.geomspace(10, 0.499 * rate_hz, count).round():
        leq_db = measured(np.sin(2 * np.pi * hz * times_s), rate_hz, _SETTLED_S)[0]
        errors.append(leq_db - 20 * np.log10(abs(a_weighting(hz)[0])))
    return errors


def toneburst_errors(rate_hz: int, count: int) -> list[float]:
    """Each burst is tried at so many moments, and reaches the input through an ideal low-pass."""
    high_hz, errors = rate_hz * -(-192_000 // rate_hz), []
    steady_db = 20 * np.log10(abs(a_weighting(np.array(4_000))[0]))
    for length_ms, standard_db in TONEBURSTS_DB.items():
        burst = np.sin(2 * np.pi * 4_000 * np.arange(round(length_ms * high_hz / 1e3)) / high_hz)
        padded = np.pad(burst, high_hz // 8)
        samples = signal.resample(padded, len(padded) * rate_hz // high_hz)
        # Where a part of the burst lies above the input's band, only the rest can be expected.
        is_cut = rate_hz < 22_050 and length_ms < 2
        wanted_db = reference(samples, rate_hz, 0)[1] if is_cut else steady_db + standard_db
        for delay_s in np.linspace(0, 0.008, count, endpoint=False):
            delayed = np.pad(samples, (round(delay_s * rate_hz), 0))
            errors.append(measured(delayed, rate_hz)[1] - wanted_db)
    return errors


def noise_errors(rate_hz: int) -> list[float]:
    """The noises are white, pink and brown, and each swells and fades."""
    times_s, errors = np.arange(2 * rate_hz) / rate_hz, []
    white = np.fft.rfft(np.random.default_rng(0).normal(size=len(times_s)))
    for slope in (0, 0.5, 1):
        noise = np.fft.irfft(white / np.maximum(20, np.arange(len(white))) ** slope)
        noise *= 0.1 / noise.std() * np.sin(np.pi * times_s) ** 4
        own, wanted = (each(noise, rate_hz, _SETTLED_S) for each in (measured, reference))
        errors += list(np.subtract(own, wanted))
    return errors


def print_errors(tones: int) -> None:
    rows = []
    for rate_hz in RATES_HZ:
        # An input at 8 kHz has no room for a tone of 4 kHz.
        bursts = toneburst_errors(rate_hz, 5) if rate_hz > 8_000 else []
        errors = (tone_errors(rate_hz, tones), bursts, noise_errors(rate_hz))
        worst = [f"{max(each, key=abs):+.2f}" if each else "" for each in errors]
        verdict = Target(high=0.5).verdict(max(abs(x) for each in errors for x in each))
        rows.append([f"{rate_hz:,}", *worst, verdict])
    print_table(["rate, Hz", "tones, worst dB", "tonebursts", "noise", "target"], rows)


def print_costs(scenes: Path, baseline: Path | None, length_s: int) -> None:
    """Two processes that run the same code differ by a few percent, so repeat a near miss."""
    rows = []
    for rate_hz in _LIVE_RATES_HZ:
        heard = [scene.read(rate_hz) for scene in read_scenes(scenes / "events")[:10]]
        audio = np.resize(np.concatenate(heard), round((START_UP_S + length_s + 1) * rate_hz))
        with tempfile.TemporaryDirectory() as name, Mosquitto(Path(name)) as broker, Hook() as hook:
            calibration = "input.calibration_db = 120\n"
            notices = f"alerts.url = '{hook.url}'\nalerts.classes = ['siren', 'alarm']\n"
            older = ("env", f"PYTHONPATH={baseline.absolute() / 'edge'}") if baseline else ()
            devices: list[tuple[str, tuple[str, ...], str, Target | None]]
            devices = [("the baseline", older, "", None)] if baseline else []
            devices += [
                ("plain", (), "", Target(high=1.0) if baseline else None),
                ("calibrated", (), calibration, Target(high=1.1)),
                ("calibrated, with notices", (), calibration + notices, Target(high=1.1)),
            ]
            commands = []
            for number, (_, prefix, settings, _) in enumerate(devices):
                (config := Path(name, f"{number}.toml")).write_text(settings)
                own = (f"--config={config}", f"--device-id=d{number}", f"--state-dir={config}.d")
                commands.append(
                    (*prefix, *EARMARK, "run", "--input=-", f"--broker={broker.url}", *own)
                )
            percents = from_pipe(commands, audio, length_s, rate_hz)
        for (title, _, _, target), percent in zip(devices, percents, strict=True):
            share = round(percent / percents[0], 2)
            verdict = target.verdict(share) if target else ""
            rows.append([f"{rate_hz:,}", title, f"{percent:.3f}", f"{share:.2f}", verdict])
    print_table(["rate, Hz", "device", "% of a core", "share of the first", "target"], rows)


@click.command()
@click.argument("scenes", required=False, type=click.Path(exists=True, path_type=Path))
@click.option(
    "--baseline",
    type=click.Path(exists=True, file_okay=False, path_type=Path),
    help="An older checkout, whose plain device runs beside the others.",
)
@click.option("--seconds", default=120, type=click.IntRange(1, 500), show_default=True)
@click.option("--tones", default=60, type=click.IntRange(0), help="By rate. 0 skips the errors.")
def main(scenes: Path | None, baseline: Path | None, seconds: int, tones: int) -> None:
    """The cost is measured only if SCENES is given. Leave the machine idle for that."""
    if baseline and not (baseline / "edge/earmark").is_dir():
        raise click.BadParameter("it has no edge/earmark", param_hint="--baseline")
    if tones:
        print_errors(tones)
    if scenes:
        print_costs(scenes, baseline, seconds)


if __name__ == "__main__":
    main()
