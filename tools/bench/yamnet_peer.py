"""YAMNet as people run it: its TFLite file on a sliding window, with a threshold a class."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from ai_edge_litert.interpreter import Interpreter

from earmark.events import Event
from earmark.support.arrays import Floats
from earmark.support.native_log import native_output_hidden
from earmark_export.data.activity import join_spans
from earmark_export.networks.audioset import CLASS_TAGS

RATE_HZ = 16_000
STEP_SAMPLES = 5_120
STEP_S = STEP_SAMPLES / RATE_HZ
LABELS = tuple(CLASS_TAGS)


class Yamnet:
    def __init__(self, path: Path) -> None:
        with native_output_hidden():
            self._interpreter = Interpreter(str(path), num_threads=1)
            self._interpreter.allocate_tensors()
        (waveform,) = self._interpreter.get_input_details()
        self._input = waveform["index"]
        self._output = self._interpreter.get_output_details()[0]["index"]
        self._window = np.zeros(waveform["shape"], np.float32)
        self._tags = np.concatenate(list(CLASS_TAGS.values()))
        self._starts = np.cumsum([0, *map(len, CLASS_TAGS.values())])[:-1]

    def step(self, samples: Floats) -> Floats:
        """Each class's score, its tags' highest, for the window that these new samples end."""
        self._window = np.concatenate([self._window[len(samples) :], samples])
        self._interpreter.set_tensor(self._input, self._window)
        self._interpreter.invoke()
        tags = self._interpreter.get_tensor(self._output)[0]
        scores: Floats = np.maximum.reduceat(tags[self._tags], self._starts)
        return scores

    def scores(self, samples: Floats) -> Floats:
        """(steps, classes), with a row more than the audio has steps."""
        self._window[:] = 0
        padded = np.pad(samples, (0, -len(samples) % STEP_SAMPLES + STEP_SAMPLES))
        return np.stack([self.step(step) for step in padded.reshape(-1, STEP_SAMPLES)])


class Embedder:
    """The 1,024 values that YAMNet's classifier reads."""

    def __init__(self, path: Path) -> None:
        with native_output_hidden():
            self._interpreter = Interpreter(str(path), experimental_preserve_all_tensors=True)
            self._interpreter.allocate_tensors()
        (self._input,) = self._interpreter.get_input_details()
        tensors = self._interpreter.get_tensor_details()
        self._embedding = next(t for t in tensors if list(t["shape"]) == [1, 1, 1, 1_024])

    def seconds(self, samples: Floats) -> Floats:
        """A row for each second. A last part of one shares its window with the second before."""
        size, rows = int(self._input["shape"][0]), []
        samples = np.pad(samples, (0, max(0, size - len(samples))))
        for start in range(0, len(samples) - RATE_HZ // 50, RATE_HZ):
            start = min(start + (RATE_HZ - size) // 2, len(samples) - size)
            self._interpreter.set_tensor(self._input["index"], samples[start : start + size])
            self._interpreter.invoke()
            rows.append(self._interpreter.get_tensor(self._embedding["index"]).ravel())
        return np.array(rows, np.float32)


def find_events(scores: Floats, thresholds: Sequence[float], length_s: float) -> list[Event]:
    """A window's score goes to its middle step. Gaps are joined as in the reference."""
    events = []
    for label, column, threshold in zip(LABELS, scores[1:].T, thresholds, strict=True):
        steps = np.flatnonzero(column >= threshold).tolist()
        for onset_s, offset_s in join_spans((s * STEP_S, (s + 1) * STEP_S) for s in steps):
            peak = float(column[round(onset_s / STEP_S) : round(offset_s / STEP_S)].max())
            events.append(Event(label, onset_s, min(offset_s, length_s), peak))
    return events
