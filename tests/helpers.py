"""What several test files share."""

import json
import os
import re
import shutil
import subprocess
import tempfile
import time
from contextlib import closing, suppress
from datetime import datetime
from functools import cache
from pathlib import Path

import numpy as np
from click.testing import CliRunner

from earmark import detect_file
from earmark.demo import sounds
from earmark.demo.sounds import RATE_HZ, SCRIPT, make_scene, to_wav
from earmark.detection import Detection
from earmark.events import Event
from earmark.inference.quantization import Quantization
from earmark.inference.store import SHIPPED
from earmark.mqtt.connection import Incoming
from earmark.outbox.outbox import Outbox
from earmark.support.clock import ClockReading
from earmark_host.fleet.database import Database
from earmark_host.fleet.ingest import Batch
from rig.device import EARMARK, Program

ROOT = Path(__file__).parents[1]
CLOCK = ClockReading("boot-1", 1_800_000_000.0, synced=True)
SIGMOID = Quantization(1 / 256, -128)  # what LiteRT gives every int8 sigmoid
# The network decides once in 0.32 s. A wrong step or two move one edge by under twice that.
HALF_STEP_S, ODD_EDGE_S = 0.16, 0.6


class Running:
    """The test that is running. conftest.py keeps it up to date."""

    since_unix_s = 0.0


def earmark(*arguments, environment=None, **options):
    """With an `environment` or `options`, it starts a new interpreter. Else it may be forked."""
    command = [*EARMARK, *map(str, arguments)]
    if environment is None and not options:
        with Program(*arguments) as program:
            status = program.finish(600)
        # As `text=True` does.
        texts = (re.sub("\r\n?", "\n", each) for each in (program.output, program.log))
        return subprocess.CompletedProcess(command, status, *texts)
    return subprocess.run(
        command,
        env={**os.environ, **(environment or {})},
        capture_output=True,
        text=True,
        timeout=600,
        **options,
    )


def invoke(command, *arguments):
    """In this process, which saves loading TensorFlow again."""
    result = CliRunner().invoke(command, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.stdout


def assert_refused(result, status, *words):
    assert result.returncode == status, result.stderr
    assert "Traceback" not in result.stderr
    assert result.stderr.count("Error:") == 1
    for word in words:
        assert word in result.stderr


def table_events(text):
    rows = [line.split("\t")[:5] for line in text.splitlines()[1:]]
    return [Event(label, float(on), float(off), float(score)) for _, on, off, label, score in rows]


@cache
def scene_events():
    """What `general` finds in the demo's scene, as a 16-bit WAV."""
    with tempfile.NamedTemporaryFile(suffix=".wav") as file:
        Path(file.name).write_bytes(to_wav(make_scene()))
        return detect_file(file.name, accelerator="cpu")


def assert_scene_events(found):
    """For the demo's scene, carried without loss. Only the rounding to milliseconds may differ."""
    assert_same_events(found, scene_events(), within_s=0.002)


def assert_same_events(found, expected=SCRIPT, within_s=None):
    """Every edge is `within_s`. Without that, `expected` is what was played, and the model may err.

    It errs at an edge or two, whereas lost audio or a wrong rate moves most of them. So the median
    error must be under half a step, and only the odd edge may be further out.
    """
    assert expected, "There are no events to compare"
    assert [event.label for event in found] == [event.label for event in expected]
    edges_s = [[(e.onset_s, e.offset_s) for e in events] for events in (found, expected)]
    errors_s = np.subtract(*edges_s)
    assert np.abs(errors_s).max() <= (within_s or ODD_EDGE_S), errors_s
    assert within_s or abs(np.median(errors_s)) < HALF_STEP_S, errors_s


def unix_s(text):
    return datetime.fromisoformat(text).timestamp()


def message_events(messages, origin_unix_s=None, began_between=None):
    """The ends, timed from the moment at which the audio began.

    Where that is not known exactly, it is worked out from the end of the demo's siren, and
    must lie `began_between` two Unix times: by default, the start of this test and now. The siren's
    onset would not do, as it depends on where in a step the slow wail begins.
    """
    ends = [message for message in messages if message["phase"] == "end"]
    origin = origin_unix_s
    if origin is None:
        origin = unix_s(ends[0]["offset"]) - scene_events()[0].offset_s
        earliest, latest = began_between or (Running.since_unix_s, time.time())
        assert earliest - HALF_STEP_S < origin < latest + HALF_STEP_S, "The clock is wrong"
    return [
        Event(m["label"], unix_s(m["onset"]) - origin, unix_s(m["offset"]) - origin) for m in ends
    ]


def phases(messages):
    return [(message["label"], message["phase"]) for message in messages]


SCRIPT_PHASES = [(event.label, phase) for event in SCRIPT for phase in ("start", "end")]


def store(url, *messages):
    """Into a fleet database. Each message is its topic below `earmark/`, and its payload."""
    with closing(Database(url, writer=True)) as database:
        Batch(
            Incoming(f"earmark/{name}", payload, 0, 1, False) for name, payload in messages
        ).store(database)


def queued_event(name, onset_s=1.0, offset_s=2.0, label="siren", clock=CLOCK):
    return Detection("general", label, 0.9, onset_s, offset_s, id=str(name), clock=clock)


def owed_clips(state_dir, *stages):
    """It reads a copy, as a device locks its outbox."""
    with tempfile.TemporaryDirectory() as copy:
        for path in state_dir.glob("outbox.sqlite*"):
            with suppress(FileNotFoundError):  # a new outbox has a journal for a moment
                shutil.copy(path, copy)
        with closing(Outbox(Path(copy), 10)) as outbox:
            return outbox.clips.count(*stages)


def copy_model(folder, name="general", change=None):
    path = Path(shutil.copy(SHIPPED / f"{name}.tflite", folder))
    card = json.loads((SHIPPED / f"{name}.json").read_text())
    if change:
        change(card)
    path.with_suffix(".json").write_text(json.dumps(card))
    return path


def chirps(seed, rate_hz, pitch_hz, label, length_s=8):
    """Two warbles in noise, and their events."""
    rng, times_s = np.random.default_rng(seed), np.arange(length_s * rate_hz) / rate_hz
    samples, events = rng.normal(0, 0.01, len(times_s)), []
    for onset_s in (rng.uniform(0.5, 1.5), rng.uniform(4.5, 6)):
        events.append(Event(label, onset_s, onset_s + rng.uniform(0.8, 1.4)))
        during = (times_s > onset_s) & (times_s < events[-1].offset_s)
        phases = 2 * np.pi * pitch_hz * (times_s + 0.001 * np.sin(40 * times_s))
        samples += 0.1 * during * np.sin(phases)
    return samples.astype(np.float32), events


def smoke_alarm(times_s):
    beeping = np.convolve(times_s % 0.48 < 0.3, np.ones(48) / 48, "same")
    return sounds._tone(np.full(len(times_s), 3_150.0), (1, 0.1)) * beeping


def song_then_talk(speech):
    """40 s of music, a pause, and 30 s of speech."""
    parts = [tune(40), np.zeros(4 * RATE_HZ), np.resize(speech, 30 * RATE_HZ)]
    samples = np.concatenate(parts)
    return (samples + np.random.default_rng(0).normal(0, 5e-4, len(samples))).astype(np.float32)


def tune(length_s):
    """Plucked chords over a bass and a drum."""
    rng, beat = np.random.default_rng(1), np.arange(RATE_HZ // 4) / RATE_HZ
    bars = []
    for number in range(round(length_s * 4)):
        root = (0, 5, 7, 9)[number // 8 % 4]
        notes = (root - 12, root + (0, 4, 7, 12)[number % 4], 12 + rng.choice([0, 2, 4, 7, 9]))
        pitches_hz = [220 * 2 ** (note / 12) for note in notes]
        sound = sum(
            np.sin(2 * np.pi * k * hz * beat) * np.exp(-beat * (3 + 2 * k)) / k
            for hz in pitches_hz
            for k in range(1, 7)
        )
        drum = rng.normal(0, 0.6, len(beat)) * np.exp(-beat * 50) * (number % 2)
        bars.append((sound + drum) * np.minimum(1, beat[::-1] / 0.01))
    return (0.08 * np.concatenate(bars)).astype(np.float32)


def cut_to(found, old):
    """`found` without the keys that `old` lacks, at any depth: a format may gain fields."""
    if isinstance(found, dict) and isinstance(old, dict):
        return {key: cut_to(found[key], old[key]) for key in old if key in found}
    if isinstance(found, list) and isinstance(old, list) and len(found) == len(old):
        return list(map(cut_to, found, old))
    return found
