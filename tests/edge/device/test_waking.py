"""A live input wakes its listener only when a model can decide, and never later than that."""

import os
import threading
import time
from contextlib import closing

import numpy as np
import pytest

from earmark.audio.ring import CaptureBuffer
from earmark.demo.sounds import RATE_HZ, to_wav
from earmark.detectors.base import BuildOptions
from earmark.detectors.lesson import Lesson
from earmark.detectors.loading import build_detector
from earmark.inference.store import load_model
from earmark.pipeline import Pipeline
from earmark.recordings import wav_pipe
from earmark.recordings.wav_pipe import WavPipeSource

STEP_SAMPLES = 5_120


def found_at(pipeline, samples, next_count):
    """Each detection, with the number of samples that had come by then, and the pushes it took."""
    found, position, pushes = [], 0, 0
    while position < len(samples):
        piece = samples[position : position + next_count()]
        position, pushes = position + len(piece), pushes + 1
        found += [(each, position) for each in pipeline.push(piece)]
    return found, pushes


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rate_hz", "lesson"), [(16_000, None), (16_000, Lesson()), (48_000, None)]
)
def test_waiting_for_what_is_wanted_delays_no_event_and_takes_few_pushes(scene, rate_hz, lesson):
    def pipeline():
        options = BuildOptions(accelerator="cpu", lesson=lesson)
        return Pipeline([build_detector(load_model("general"), options)], rate_hz)

    samples, piece, lazy = np.repeat(scene, rate_hz // RATE_HZ), rate_hz // 50, pipeline()
    expected, _ = found_at(pipeline(), samples, lambda: piece)
    found, pushes = found_at(
        lazy, samples, lambda: piece * max(1, -(lazy.samples_wanted // -piece))
    )
    assert len(found) >= 6
    assert found == expected
    # The resampler holds back up to two pieces, and cannot say how many it will.
    assert pushes <= (1 if rate_hz == RATE_HZ else 3) * len(scene) / STEP_SAMPLES + 1


def test_a_buffer_waits_for_the_wanted_frames_but_not_for_ever():
    buffer, frames = CaptureBuffer(1_000, 1), np.zeros((10, 1), np.float32)
    writer = threading.Thread(
        target=lambda: [(time.sleep(0.01), buffer.write(frames)) for _ in "abc"]
    )
    writer.start()
    assert len(buffer.read(60, wanted_frames=25).frames) == 30
    writer.join()
    buffer.write(frames)
    assert len(buffer.read(0, wanted_frames=25).frames) == 10


class Recorder:
    """Stands for the clock, and fills a real pipe with a piece every so often as time passes."""

    def __init__(self, monkeypatch, rate_hz, piece_s, speed, lateness_s=lambda number: 0):
        self.now_s, self.wakes, self._lateness_s = 0.0, 0, lateness_s
        self._interval_s, self._sent = piece_s / speed, 0
        self._piece = bytes(2 * round(rate_hz * piece_s))
        reading, self._writing = os.pipe()
        os.set_blocking(self._writing, False)  # so that a full pipe fails the test
        os.write(self._writing, to_wav(np.zeros(0), rate_hz))
        self._is_readable = lambda real=wav_pipe.select.select: bool(real([reading], [], [], 0)[0])
        for name in ("time", "select"):
            monkeypatch.setattr(wav_pipe, name, self)
        monkeypatch.setattr(wav_pipe, "uptime_s", lambda: self.now_s)
        self.source = WavPipeSource(os.fdopen(reading, "rb"), "pipe")

    def arrival_s(self, number):
        return number * self._interval_s + self._lateness_s(number)

    def sleep(self, duration_s):
        self.now_s, self.wakes = self.now_s + duration_s, self.wakes + 1
        while self.arrival_s(self._sent + 1) <= self.now_s + 1e-9:
            assert os.write(self._writing, self._piece) == len(self._piece)
            self._sent += 1

    def select(self, readers, _writers, _errors, timeout_s):
        if not self._is_readable():
            self.sleep(min(timeout_s, self.arrival_s(self._sent + 1) - self.now_s))
        return readers if self._is_readable() else [], [], []

    def hear(self, steps):
        """Return when each step was complete."""
        step, heard, times_s = round(0.32 * self.source.rate_hz), 0, []
        with closing(self.source):
            for block in self.source.blocks():
                heard += len(block.frames)
                self.source.wanted_frames = step - heard % step
                times_s += [self.now_s] * (heard // step - len(times_s))
                if len(times_s) >= steps:
                    os.close(self._writing)
                    return np.array(times_s[:steps])
        return None


@pytest.mark.parametrize(
    ("rate_hz", "piece_s", "speed", "most_wakes"),
    [
        (16_000, 0.02, 1, 1.5),
        (16_000, 0.125, 1, 2.5),
        (16_000, 0.02, 0.999, 2.5),
        (192_000, 0.02, 1, 8),  # a step would not fit in the pipe
        (16_000, 0.02, 30, 16),  # a file that is poured in is not held up
    ],
)
def test_a_pipe_is_read_as_soon_as_each_step_is_there(
    monkeypatch, rate_hz, piece_s, speed, most_wakes
):
    recorder, steps = Recorder(monkeypatch, rate_hz, piece_s, speed), 200
    arrivals_s = np.ceil(0.32 * np.arange(1, steps + 1) / piece_s - 1e-6) * piece_s / speed
    np.testing.assert_allclose(recorder.hear(steps), arrivals_s, atol=1e-6)
    assert recorder.wakes <= most_wakes * steps


def delays_s(recorder, steps=200):
    """How long each step of 16 pieces lay in the pipe."""
    return recorder.hear(steps) - [recorder.arrival_s(16 * step) for step in range(1, steps + 1)]


def test_a_recorder_whose_clock_is_fast_is_read_within_a_millisecond(monkeypatch):
    recorder = Recorder(monkeypatch, 16_000, 0.02, 1.0002)
    assert delays_s(recorder).max() < 0.001
    assert recorder.wakes <= 1.5 * 200


@pytest.mark.parametrize("step", range(40, 49))
def test_a_piece_that_is_held_up_delays_only_the_next_two_steps(monkeypatch, step):
    recorder = Recorder(monkeypatch, 16_000, 0.02, 1, lambda number: 0.015 * (number == 16 * step))
    assert set(np.flatnonzero(delays_s(recorder) > 1e-6)) <= {step, step + 1}


def test_a_recorder_that_begins_to_send_sooner_is_followed(monkeypatch):
    recorder = Recorder(monkeypatch, 16_000, 0.02, 1, lambda number: 0.015 * (number < 16 * 50))
    assert delays_s(recorder)[60:].max() < 1e-6
