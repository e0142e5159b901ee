"""The shipped models on LiteRT's GPU accelerator, beside the CPU. Leave the machine idle."""

import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # before NumPy loads

import logging
import time
from collections.abc import Sequence
from pathlib import Path

import click
import numpy as np
import soxr

from bench.report import print_table
from bench.wild_clips import RATE_HZ, Found, WildClip, read_wild, tally
from earmark import load_detector
from earmark.detectors.base import Detector
from earmark.events import Event
from earmark.inference.accelerators import open_network
from earmark.inference.store import load_model
from earmark.support.arrays import Floats

_MODELS = ("general", "general-lite", "general-quick", "music-loudness")
_ACCELERATORS = ("cpu", "gpu")
_SAME_EDGE_S = 0.1
_WARM_UP_CALLS, _CALLS, _PACED_CALLS, _PACE_S = 10, 200, 15, 0.32


def _events(detector: Detector, samples: Floats) -> list[Event]:
    rate_hz = detector.sample_rate_hz
    updates = [*detector.push(soxr.resample(samples, RATE_HZ, rate_hz)), *detector.finish()]
    return [event for update in updates if (event := update.to_event(rate_hz))]


def pair_events(on_cpu: Sequence[Event], on_gpu: Sequence[Event]) -> list[tuple[Event, Event]]:
    """Pair those of one class that overlap. No event is in two pairs."""
    pairs, left = [], list(on_gpu)
    for event in on_cpu:
        for other in left:
            overlaps = other.onset_s < event.offset_s and event.onset_s < other.offset_s
            if overlaps and other.label == event.label:
                pairs.append((event, other))
                left.remove(other)
                break
    return pairs


def _agreement(on_cpu: Found, on_gpu: Found) -> list[str]:
    pairs = [pair for both in zip(on_cpu, on_gpu, strict=True) for pair in pair_events(*both)]
    cells = [str(len(pairs)), *(str(sum(map(len, x)) - len(pairs)) for x in (on_cpu, on_gpu))]
    if not pairs:
        return [*cells, "", ""]
    edges_s = [max(abs(a.onset_s - b.onset_s), abs(a.offset_s - b.offset_s)) for a, b in pairs]
    scores = [abs(a.score - b.score) for a, b in pairs]
    return [
        *cells,
        f"{np.mean(np.array(edges_s) <= _SAME_EDGE_S):.0%}",
        f"{np.mean(scores):.3f}; {max(scores):.2f}",
    ]


def _accuracy(clips: Sequence[WildClip], found: Found) -> str:
    counted = tally(clips, found)
    return f"{counted.mean_recall:.3f}; {counted.false_clips.total()}"


def _call_ms(name: str, accelerator: str) -> list[str]:
    """Time the network alone: flat out, and at a live device's pace, at which a GPU slows down."""
    network, rng = open_network(load_model(name), accelerator), np.random.default_rng(0)
    shape, medians_ms = network.ports.features["shape"][1:3], []
    for count, pause_s in ((_WARM_UP_CALLS, 0), (_CALLS, 0), (_PACED_CALLS, _PACE_S)):
        spent_s = []
        for _ in range(count):
            features = rng.integers(-30, 30, shape, dtype=np.int8)
            time.sleep(pause_s)
            began_s = time.perf_counter(), time.process_time()
            network.run(features)  # it reads the scores back, and so waits for the GPU
            spent_s.append(np.subtract((time.perf_counter(), time.process_time()), began_s))
        medians_ms.append(1e3 * np.median(spent_s, axis=0))
    _, (flat_out_ms, _), (live_ms, live_cpu_ms) = medians_ms
    return [f"{value:.2f}" for value in (flat_out_ms, live_ms, live_cpu_ms)]


@click.command()
@click.argument("wild", type=click.Path(exists=True, file_okay=False, path_type=Path))
@click.option("--every", default=1, help="Take only every Nth clip.")
@click.option("--model", "names", multiple=True, default=_MODELS)
def main(wild: Path, every: int, names: tuple[str, ...]) -> None:
    logging.basicConfig(level=logging.INFO, format="%(message)s")  # which names the adapter
    print_table(
        ["a call, ms", "on", "flat out", "live", "CPU time, live"],
        [[name, each, *_call_ms(name, each)] for name in names for each in _ACCELERATORS],
    )
    clips = read_wild(wild, "test")[::every]
    print(f"{len(clips)} clips, {sum(len(c.samples) for c in clips) / RATE_HZ / 60:.0f} minutes\n")

    def row(name: str) -> list[str]:
        detectors = [load_detector(name, accelerator=each) for each in _ACCELERATORS]
        found = [[_events(each, clip.samples) for clip in clips] for each in detectors]
        is_scored = "siren" in detectors[0].labels
        return [name, *_agreement(*found), *(_accuracy(clips, x) * is_scored for x in found)]

    header = ["model", "events on both", "CPU only", "GPU only", f"edges within {_SAME_EDGE_S} s"]
    header += ["score differs by: mean; most", "recall; false clips, CPU", "GPU"]
    print_table(header, map(row, names))


if __name__ == "__main__":
    main()
