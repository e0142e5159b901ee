"""The rows that need a clock: CPU, delay at a subscriber, memory and time until listening."""

import statistics
import tempfile
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from bench.datasets import Labelled
from bench.systems import YamnetSystem
from bench.yamnet_peer import LABELS, RATE_HZ, STEP_S, STEP_SAMPLES
from earmark.support.arrays import Floats
from earmark.support.process_stats import cpu_s, memory_mb, with_children
from rig.device import Device
from rig.microphone import SETTLE_S, VirtualMicrophone
from rig.mosquitto import Mosquitto, Subscriber

URGENT = ("siren", "horn", "alarm", "glass_break")
_LEAD_S, _TAIL_S, _REST_S = 1.5, 2.0, 2.0
_CUES_PER_CLASS = 7

Step = Callable[[Floats], object]


@dataclass(frozen=True)
class Cue:
    """Part of a scene, in which an urgent sound begins after `_LEAD_S`."""

    label: str
    samples: Floats


@dataclass(frozen=True)
class LiveRun:
    delays_s: list[tuple[str, float]]
    peak_mb: float
    until_listening_s: float
    load: float


def step_costs_ms(steps: Sequence[Step], samples: Floats, paced: bool) -> list[float]:
    """Each one's mean CPU time a step. They take turns, so a change in the machine hits all."""
    blocks = samples[: len(samples) // STEP_SAMPLES * STEP_SAMPLES].reshape(-1, STEP_SAMPLES)
    totals_s = [0.0] * len(steps)
    for turn in np.array_split(blocks, 10):
        for index, step in enumerate(steps):
            for block in turn:
                time.sleep(STEP_S) if paced else None
                began_s = time.thread_time()
                step(block)
                totals_s[index] += time.thread_time() - began_s
    return [1e3 * total_s / len(blocks) for total_s in totals_s]


def find_cues(scenes: Sequence[Labelled]) -> list[Cue]:
    """The first few of each urgent class that follow a stretch without it."""
    cues: list[Cue] = []
    for scene in scenes:
        for event in scene.events:
            start_s = event.onset_s - _LEAD_S
            alike = [other for other in scene.events if other.label == event.label]
            clear = not any(o.onset_s < event.onset_s and o.offset_s > start_s for o in alike)
            wanted = sum(cue.label == event.label for cue in cues) < _CUES_PER_CLASS
            if event.label in URGENT and start_s >= 0 and clear and wanted:
                samples = scene.read(RATE_HZ)[round(start_s * RATE_HZ) :]
                cues.append(Cue(event.label, samples[: round((_LEAD_S + _TAIL_S) * RATE_HZ)]))
    return cues


def yamnet_delays_s(system: YamnetSystem, cues: Sequence[Cue]) -> list[tuple[str, float]]:
    """Until the first window over the threshold has been heard. Nothing else is counted."""
    delays_s = []
    for cue in cues:
        column = LABELS.index(cue.label)
        over = system.network.scores(cue.samples)[:, column] >= system.thresholds[column]
        heard_s = (np.flatnonzero(over) + 1) * STEP_S - _LEAD_S
        delays_s += [(cue.label, float(delay_s)) for delay_s in heard_s[heard_s > 0][:1]]
    return delays_s


def run_live(model: str, cues: Sequence[Cue]) -> LiveRun:
    """Plays each cue to the virtual microphone. The delays include starting the player."""
    with (
        tempfile.TemporaryDirectory() as folder,
        VirtualMicrophone().plug_in() as microphone,
        Mosquitto(Path(folder)) as broker,
        Subscriber(broker.port) as subscriber,
    ):
        arguments = ("--model", model, "--broker", broker.url, "--state-dir", folder)
        starts_s = []
        for _ in range(3):
            with Device(*arguments, environment=microphone.environment) as device:
                device.wait_for_log("Listening")
                starts_s.append(time.monotonic() - device.launched_s)
        with Device(*arguments, environment=microphone.environment) as device:
            device.wait_for_log("Listening")
            time.sleep(SETTLE_S)
            pids, onsets_unix_s = with_children(device.process.pid), []
            began_s, cpu_before_s = time.monotonic(), sum(map(cpu_s, pids))
            for cue in cues:
                onsets_unix_s.append(microphone.play(cue.samples) + _LEAD_S)
                time.sleep(_REST_S)
            load = (sum(map(cpu_s, pids)) - cpu_before_s) / (time.monotonic() - began_s)
            peak_mb = sum(memory_mb(pid, peak=True) for pid in pids)

        arrivals = list(zip(subscriber.under("event"), subscriber.decoded("event"), strict=True))
    delays_s = []
    for cue, onset_unix_s in zip(cues, onsets_unix_s, strict=True):
        late_s = [
            message.unix_s - onset_unix_s
            for message, event in arrivals
            if (event["phase"], event["label"]) == ("start", cue.label)
        ]
        delays_s += [(cue.label, s) for s in late_s if 0 < s < _TAIL_S + _REST_S][:1]
    return LiveRun(delays_s, peak_mb, statistics.median(starts_s), load)
