"""`earmark bench`."""

import json
import statistics
import sys
import threading
import time
from collections.abc import Sequence
from typing import IO, Any

import click
import soxr

from earmark.cli.options import config_from, model_options
from earmark.demo import player, sounds
from earmark.detectors.base import BuildOptions, Detector
from earmark.detectors.loading import load_detectors, load_models
from earmark.errors import EarmarkError
from earmark.support.arrays import Floats
from earmark.support.process_stats import cpu_s, memory_mb

STEP_S = 0.32


@click.command()
@model_options
def bench(**flags: Any) -> None:
    """Measure speed, delay and memory on this device. It takes half a minute."""
    config, scene = config_from(**flags), sounds.make_scene()
    models = load_models(config.models, config)
    for detector in load_detectors(models, BuildOptions(config.classes, config.accelerator)):
        step_s = _step_cost_s(detector, scene)
        _row(
            f"{detector.name} on {detector.accelerator}, flat out",
            f"{1e3 * step_s:.2f} ms for each {STEP_S} s, {STEP_S / step_s:.0f} times real time",
        )
    if not sys.platform.startswith("linux"):
        raise EarmarkError("The other rows are read from /proc", "Measure them on Linux.")
    arguments = [f"--model={name}" for name in config.models]
    arguments += [f"--classes={','.join(config.classes)}"] if config.classes else []
    _measure_run([*arguments, f"--accelerator={config.accelerator}"], scene)


def _row(measure: str, value: str) -> None:
    click.echo(f"{measure:<36}{value}")


def _step_cost_s(detector: Detector, scene: Floats) -> float:
    samples = soxr.resample(scene, sounds.RATE_HZ, detector.sample_rate_hz)
    step = round(STEP_S * detector.sample_rate_hz)
    passes_s = []
    for _ in range(5):
        began_s = time.perf_counter()
        for start in range(0, len(samples), step):
            detector.push(samples[start : start + step])
        passes_s.append(time.perf_counter() - began_s)
    return statistics.median(passes_s) * step / len(samples)


def _measure_run(arguments: Sequence[str], scene: Floats) -> None:
    """A real `earmark run`, fed in real time through a pipe."""
    click.echo(f"Playing {sounds.LENGTH_S:g} s of generated audio to `earmark run`...", err=True)
    starts: list[tuple[str, float]] = []
    launched_s = time.monotonic()
    with player.start_run(arguments, quiet=True) as run:
        assert run.stdout
        assert run.stderr
        player.open_stream(run, sounds.RATE_HZ)
        player.play(run, [scene[:160]], sounds.RATE_HZ, paced=False)
        said = b""
        while b"Listening" not in said:
            if not (line := run.stderr.readline()):
                raise EarmarkError(
                    f"`earmark run` failed: {said.decode().strip()}", "Fix that first."
                )
            said += line
        began_s, cpu_before_s = time.monotonic(), cpu_s(run.pid)
        reader = threading.Thread(target=_collect_starts, args=[run.stdout, starts])
        reader.start()
        player.play(run, [scene], sounds.RATE_HZ, paced=True)
        load = (cpu_s(run.pid) - cpu_before_s) / sounds.LENGTH_S
        peak_mb = memory_mb(run.pid, peak=True)
        run.terminate()
        reader.join()

    delays_s = {
        event.label: min(found)
        for event in sounds.SCRIPT
        if (
            found := [
                at_s - began_s - event.onset_s for label, at_s in starts if label == event.label
            ]
        )
    }
    each = ", ".join(f"{label} {delay_s:.2f}" for label, delay_s in delays_s.items())
    _row("CPU in real time", f"{100 * load:.2f}% of one core")
    _row(
        "delay from onset to start",
        f"median {statistics.median(delays_s.values()):.2f} s ({each})"
        if delays_s
        else "not measured: none of the generated sounds was reported",
    )
    _row("peak resident memory", f"{peak_mb:.0f} MB")
    _row("time until listening", f"{began_s - launched_s:.2f} s")


def _collect_starts(lines: IO[bytes], starts: list[tuple[str, float]]) -> None:
    for message in map(json.loads, lines):
        if message["phase"] == "start":
            starts.append((message["label"].lower(), time.monotonic()))
