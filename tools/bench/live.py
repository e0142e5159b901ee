"""The rows that need a clock: CPU, delay at a subscriber, memory and time until listening."""

import statistics
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from bench.datasets import Labelled
from bench.yamnet_peer import LABELS, RATE_HZ, STEP_S, Yamnet
from earmark.support.arrays import Floats
from earmark.support.process_stats import cpu_s, memory_mb, with_children
from rig.device import Device
from rig.microphone import SETTLE_S, VirtualMicrophone
from rig.mosquitto import Mosquitto, Subscriber
from rig.streams import aac_track, camera, serving

URGENT = ("siren", "horn", "alarm", "glass_break")
LEAD_S, TAIL_S, REST_S = 1.5, 2.0, 2.0
_CUES_PER_CLASS = 7
_CAMERA_SETTLE_S = 5

Delays = list[tuple[str, float]]  # the label and the seconds of each sound that was found


@dataclass(frozen=True)
class Cue:
    """Some audio in which an urgent sound begins after `lead_s`."""

    label: str
    samples: Floats
    lead_s: float = LEAD_S


@dataclass(frozen=True)
class LiveRun:
    delays_s: Delays
    peak_mb: float
    until_listening_s: float
    load: float


@contextmanager
def on_camera(audio: Floats, state_dir: Path, *flags: str) -> Iterator[Device]:
    """A device that has settled. A pipe would wait for it, and so could not lose audio."""
    with serving(camera(aac_track(audio, RATE_HZ), speed=1, repeats=True)) as address:
        source = f"--input=rtsp://{address}/audio"
        with Device(source, "--accelerator=cpu", "--state-dir", state_dir, *flags) as device:
            device.wait_for_log("Listening to")
            time.sleep(_CAMERA_SETTLE_S)
            yield device


def core_percents(devices: Sequence[Device], length_s: float) -> list[float]:
    """The CPU that each takes in the same span of time, with any process that records for it."""
    meters = [_load_meter(device) for device in devices]
    time.sleep(length_s)
    return [100 * load() for load in meters]


def _load_meter(device: Device) -> Callable[[], float]:
    """Gives the cores that it has kept busy from now on."""

    def used_s() -> float:
        return sum(map(cpu_s, with_children(device.process.pid)))

    began_s, before_s = time.monotonic(), used_s()
    return lambda: (used_s() - before_s) / (time.monotonic() - began_s)


def find_cues(scenes: Sequence[Labelled]) -> list[Cue]:
    """The first few of each urgent class that follow a stretch without it."""
    cues: list[Cue] = []
    for scene in scenes:
        for event in scene.events:
            start_s = event.onset_s - LEAD_S
            alike = [other for other in scene.events if other.label == event.label]
            clear = not any(o.onset_s < event.onset_s and o.offset_s > start_s for o in alike)
            wanted = sum(cue.label == event.label for cue in cues) < _CUES_PER_CLASS
            if event.label in URGENT and start_s >= 0 and clear and wanted:
                samples = scene.read(RATE_HZ)[round(start_s * RATE_HZ) :]
                cues.append(Cue(event.label, samples[: round((LEAD_S + TAIL_S) * RATE_HZ)]))
    return cues


def yamnet_delays_s(network: Yamnet, thresholds: Sequence[float], cues: Sequence[Cue]) -> Delays:
    """Until the first window over the threshold has been heard. Nothing else is counted."""
    delays_s = []
    for cue in cues:
        column = LABELS.index(cue.label)
        over = network.scores(cue.samples)[:, column] >= thresholds[column]
        heard_s = (np.flatnonzero(over) + 1) * STEP_S - cue.lead_s
        delays_s += [(cue.label, float(delay_s)) for delay_s in heard_s[heard_s > 0][:1]]
    return delays_s


def run_live(options: Sequence[str], cues: Sequence[Cue]) -> LiveRun:
    """Plays each cue to the virtual microphone. The delays include starting the player."""
    with (
        tempfile.TemporaryDirectory() as folder,
        VirtualMicrophone().plug_in() as microphone,
        Mosquitto(Path(folder)) as broker,
        Subscriber(broker.port) as subscriber,
    ):
        arguments = (*options, "--broker", broker.url, "--state-dir", folder)
        starts_s = []
        for _ in range(3):
            with Device(*arguments, environment=microphone.environment) as device:
                device.wait_for_log("Listening")
                starts_s.append(time.monotonic() - device.launched_s)
        with Device(*arguments, environment=microphone.environment) as device:
            device.wait_for_log("Listening")
            time.sleep(SETTLE_S)
            meter, onsets_unix_s = _load_meter(device), []
            for cue in cues:
                onsets_unix_s.append(microphone.play(cue.samples) + cue.lead_s)
                time.sleep(REST_S)
            load, pids = meter(), with_children(device.process.pid)
            peak_mb = sum(memory_mb(pid, peak=True) for pid in pids)

        arrivals = list(zip(subscriber.under("event"), subscriber.decoded("event"), strict=True))
    delays_s = []
    for cue, onset_unix_s in zip(cues, onsets_unix_s, strict=True):
        late_s = [
            message.unix_s - onset_unix_s
            for message, event in arrivals
            if (event["phase"], event["label"]) == ("start", cue.label)
        ]
        delays_s += [(cue.label, s) for s in late_s if 0 < s < TAIL_S + REST_S][:1]
    return LiveRun(delays_s, peak_mb, statistics.median(starts_s), load)
