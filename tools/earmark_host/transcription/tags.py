"""Names for music and for sound effects. Each tagger takes mono samples at 16 kHz."""

import zipfile
from pathlib import Path
from typing import Protocol

import numpy as np

from earmark.api import load_detector
from earmark.errors import ModelError
from earmark.inference.runtime import interpreter_module
from earmark.messages.result import Tag
from earmark.support.arrays import Floats
from earmark.support.native_log import native_output_hidden
from earmark.tables.text import read_table

_MAX_TAGS = 3
_LOWEST_SCORE = 0.1
_YAMNET_TAGS, _YAMNET_WINDOW, _YAMNET_HOP = 521, 15_600, 7_680
# YAMNet's rows for voices, for music, and for silence and the kind of room are no effects.
_EFFECTS = np.setdiff1d(range(_YAMNET_TAGS), np.r_[0:6, 24:32, 132:277, 494, 500:507, 517:521])
# The paper's eleven.
_GENRES = (
    *("Pop music", "Rock music", "Soul music", "Jazz", "Country", "Electronic music", "Blues"),
    *("Hip hop music", "Folk music", "Classical music", "Vocal music"),
)
_YAMNET_FIX = (
    "Give Google's yamnet.tflite that takes a waveform, with yamnet_class_map.csv beside it."
)


class Tagger(Protocol):
    """Names the music or the effects in a stretch of audio."""

    name: str

    def genre(self, samples: Floats) -> Tag | None: ...

    def tags(self, samples: Floats) -> list[Tag]: ...


class GeneralTagger:
    """`general` knows no genres, so it can only confirm that music is music."""

    name = "general"

    def __init__(self) -> None:
        self._detector = load_detector("general", accelerator="cpu")

    def _found(self, samples: Floats) -> list[Tag]:
        updates = self._detector.push(samples) + self._detector.finish()
        best = {u.label: u.score for u in sorted(updates, key=lambda update: update.score)}
        return [Tag(label, round(best[label], 3)) for label in sorted(best, key=lambda x: -best[x])]

    def genre(self, samples: Floats) -> Tag | None:
        return next((tag for tag in self._found(samples) if tag.label == "music"), None)

    def tags(self, samples: Floats) -> list[Tag]:
        return [tag for tag in self._found(samples) if tag.label not in ("music", "speech")][
            :_MAX_TAGS
        ]


class YamnetTagger:
    name = "YAMNet"

    def __init__(self, path: Path) -> None:
        try:
            with native_output_hidden():
                self._interpreter = interpreter_module(for_edgetpu=False).Interpreter(str(path))
                (waveform,) = self._interpreter.get_input_details()
                self._input = waveform["index"]
                self._interpreter.resize_tensor_input(self._input, [_YAMNET_WINDOW])
                self._interpreter.allocate_tensors()
            outputs = self._interpreter.get_output_details()
            (self._output,) = (x["index"] for x in outputs if x["shape"][-1] == _YAMNET_TAGS)
            self._labels = _yamnet_labels(path)
            self._genres = [self._labels.index(genre) for genre in _GENRES]
            self._scores(np.zeros(1, np.float32))
        except (ValueError, RuntimeError, KeyError) as error:
            raise ModelError(f"{path} cannot be loaded as YAMNet", _YAMNET_FIX) from error

    def _scores(self, samples: Floats) -> Floats:
        """Averaged over half-overlapping windows."""
        samples, rows = np.pad(samples, (0, max(0, _YAMNET_WINDOW - len(samples)))), []
        for start in range(0, len(samples) - _YAMNET_WINDOW + 1, _YAMNET_HOP):
            self._interpreter.set_tensor(self._input, samples[start : start + _YAMNET_WINDOW])
            self._interpreter.invoke()
            rows.append(self._interpreter.get_tensor(self._output)[0])
        return np.asarray(np.mean(rows, axis=0))

    def _ranked(self, samples: Floats, rows: list[int]) -> list[Tag]:
        scores = self._scores(samples).tolist()
        return [
            Tag(self._labels[i], round(scores[i], 3))
            for i in sorted(rows, key=lambda i: -scores[i])
        ]

    def genre(self, samples: Floats) -> Tag | None:
        best = self._ranked(samples, self._genres)[0]
        return best if best.score else None

    def tags(self, samples: Floats) -> list[Tag]:
        return [
            t
            for t in self._ranked(samples, _EFFECTS.tolist())[:_MAX_TAGS]
            if t.score >= _LOWEST_SCORE
        ]


def _yamnet_labels(path: Path) -> list[str]:
    if zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            labels = archive.read("yamnet_label_list.txt").decode().splitlines()
    else:
        table = read_table(path.with_name("yamnet_class_map.csv"), ["display_name"])
        labels = [row["display_name"] for _, row in table]
    if len(labels) != _YAMNET_TAGS:
        raise ValueError("another model's labels")
    return labels
