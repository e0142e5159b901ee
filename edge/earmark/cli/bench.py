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

from earmark.config.schema import MAX_INPUTS
from earmark.demo import player, sounds
from earmark.detectors.base import BuildOptions, Detector
from earmark.detectors.loading import load_detectors, load_models
from earmark.errors import EarmarkError
from earmark.inference.store import GENERAL, GENERAL_LITE, load_model
from earmark.options import config_from, model_options
from earmark.pipeline import Pipeline
from earmark.support.arrays import Floats
from earmark.support.process_stats import cpu_s, memory_mb

STEP_S = 0.32
_USUAL_RATE_HZ = 48_000  # of microphones and cameras
# The inputs take turns in Python, so they share about one core. The rest is for bursts.
_USABLE_CORES = 0.7


@click.command()
@model_options
def bench(**flags: Any) -> None:
    """Measure speed, delay and memory on this device, and how many inputs it can take.

    It takes half a minute.
    """
    config, scene = config_from(**flags), sounds.make_scene()
    models = load_models(config.models, config)
    options = BuildOptions(config.classes, config.accelerator)
    running, compared = load_detectors(models, options), []
    if not flags["models"]:
        classes = [name for name in config.classes if name != GENERAL]
        compared = load_detectors([load_model(GENERAL_LITE)], BuildOptions(classes, "cpu"))
    loads = {}  # in cores
    for detector in running + compared:
        step_s = _step_cost_s(detector, scene, detector.sample_rate_hz)
        loads[detector.name] = _step_cost_s(detector, scene, _USUAL_RATE_HZ) / STEP_S
        _row(
            f"{detector.name} on {detector.accelerator}, flat out",
            f"{1e3 * step_s:.2f} ms for each {STEP_S} s, {STEP_S / step_s:.0f} times real time",
        )
    if not sys.platform.startswith("linux"):
        raise EarmarkError("The other rows are read from /proc", "Measure them on Linux.")
    arguments = [f"--model={name}" for name in config.models]
    arguments += [f"--classes={','.join(config.classes)}"] if config.classes else []
    run_load = _measure_run([*arguments, f"--accelerator={config.accelerator}"], scene)
    # Waking for each piece of audio costs about the same with any model.
    waking_load = max(0, run_load - sum(loads[detector.name] for detector in running))
    for name, load in loads.items():
        _row(f"inputs with {name}", inputs_text(waking_load + load))


def inputs_text(load: float) -> str:
    """How many inputs one process can take, if each needs this share of a core."""
    count, each = int(_USABLE_CORES / load), f"{100 * load:.1f}% of a core each"
    if count >= MAX_INPUTS:
        return f"{MAX_INPUTS}, the most that one process takes, at {each}"
    return f"about {count}, at {each}" if count else f"none with time to spare, at {each}"


def _row(measure: str, value: str) -> None:
    click.echo(f"{measure:<35} {value}")


def _step_cost_s(detector: Detector, scene: Floats, rate_hz: int) -> float:
    samples = soxr.resample(scene, sounds.RATE_HZ, rate_hz)
    pipeline, step = Pipeline([detector], rate_hz), round(STEP_S * rate_hz)
    passes_s = []
    for _ in range(3):
        began_s = time.perf_counter()
        for start in range(0, len(samples), step):
            pipeline.push(samples[start : start + step])
        passes_s.append(time.perf_counter() - began_s)
    return statistics.median(passes_s) * step / len(samples)


def _measure_run(arguments: Sequence[str], scene: Floats) -> float:
    """A real `earmark run`, fed in real time through a pipe. Returns its share of a core."""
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
    return load


def _collect_starts(lines: IO[bytes], starts: list[tuple[str, float]]) -> None:
    for message in map(json.loads, lines):
        if message["phase"] == "start":
            starts.append((message["label"].lower(), time.monotonic()))
