"""The work of `earmark scores` on one recording: a row of scores for each of a model's windows.

An hour of BirdNET's scores is 70 MB of text, too much for an `Outcome`. So each recording's
rows go into a compressed file of their own as they come, and the table is those parts end to end.
"""

import gzip
import hashlib
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from datetime import datetime, timedelta
from functools import cached_property
from pathlib import Path
from typing import Protocol

import numpy as np

from earmark.audio.convert import mono_pieces
from earmark.audio.signal_check import CheckedSource
from earmark.detectors.base import BuildOptions, Detector
from earmark.detectors.class_names import with_expected
from earmark.detectors.loading import load_detectors
from earmark.detectors.yoho import YohoDetector
from earmark.errors import SettingError
from earmark.inference.accelerators import open_network
from earmark.inference.revising import revised
from earmark.inference.store import Model
from earmark.recordings.start_time import NO_HINTS, StartHints
from earmark.support.arrays import Floats, Int8s
from earmark.support.files import replacing
from earmark.survey.sites import hints_at, on_clock
from earmark.survey.work import Advance, Item, Outcome, Watched, loaded_once, read_recording
from earmark.tables.writing import as_text, delimited
from earmark.version import VERSION

CELL_BYTES = len(",0.123456")
_DIGITS = 10 ** np.arange(6, -1, -1)


class _Scoring(Protocol):
    """Gives the scores of each window of a stream, from 0 to 1. A step lies between two onsets."""

    window_samples: int

    def windows(self, blocks: Iterable[Floats]) -> Iterator[Floats]: ...


class _ClassifierWindows:
    """Feeds `detect`'s own detector a window at a time, so that both have the same scores."""

    def __init__(self, model: Model, detector: Detector) -> None:
        self._detector, self._step_samples = detector, model.card.step_samples
        self.window_samples = model.card.layout.window_frames

    def windows(self, blocks: Iterable[Floats]) -> Iterator[Floats]:
        wanted, has_rest = self.window_samples, False
        try:
            for samples in blocks:
                while count := min(len(samples), wanted):
                    self._detector.push(samples[:count])
                    samples, wanted = samples[count:], wanted - count
                    if not (has_rest := wanted > 0):
                        wanted = self._step_samples
                        yield self._latest()
        finally:
            # Also after a damaged file, so that the next one starts afresh.
            self._detector.finish()
        if has_rest:
            yield self._latest()

    def _latest(self) -> Floats:
        return np.fromiter(self._detector.scores().values(), np.float32)


class _YohoSteps:
    """The network describes each step several times, and its last word decides the events."""

    def __init__(self, model: Model, labels: tuple[str, ...]) -> None:
        card = model.card
        network = revised(model, open_network(model, "cpu"), labels)
        self._scorer = YohoDetector.new_scorer(card, network)
        self._levels, self._lag_steps = (
            network.ports.output_quantization,
            card.layout.lags_steps[-1],
        )
        self._columns = [card.labels.index(label) for label in labels]
        self.window_samples = card.step_samples

    def windows(self, blocks: Iterable[Floats]) -> Iterator[Floats]:
        self._scorer.restart()
        step = -self._lag_steps
        for outputs, heard_samples in self._outputs(blocks):
            for scores in self._levels.dequantize(outputs[:, -1, self._columns, 0]):
                if 0 <= step * self.window_samples < heard_samples:
                    yield scores
                step += 1

    def _outputs(self, blocks: Iterable[Floats]) -> Iterator[tuple[Int8s, int]]:
        for samples in blocks:
            yield self._scorer.push(samples), self._scorer.samples_heard
        heard_samples = self._scorer.samples_heard
        yield self._scorer.finish(), heard_samples


def for_scores(model: Model) -> Model:
    """Refuse a model that has no scores. A species of the place keeps its score all year."""
    card = model.card
    if card.detector not in ("windowed", "yoho"):
        cause = f"{card.name} is a {card.detector} model, which gives no score for each window"
        raise SettingError(cause, "Use general, birdnet or another classifier, or run `detect`.")
    weeks = card.classifier.weeks if card.classifier else ()
    expected = [label for label, own in zip(card.labels, weeks, strict=False) if own]
    return model.with_card(with_expected(card, expected))


@dataclass(frozen=True)
class ScoreWork:
    """Writes each recording's rows to its `part_of` in the folder `parts`."""

    model: Model
    parts: Path
    classes: tuple[str, ...] = ()
    delimiter: str = "\t"
    has_times: bool = False
    channel: int | None = None
    hints: StartHints = NO_HINTS
    cores: int = 1  # for each recording

    @cached_property
    def fingerprint(self) -> str:
        settings = (self.parts, self.classes, self.delimiter, self.has_times, self.channel)
        text = repr((VERSION, self.model.card.to_json(), *settings, self.hints))
        return hashlib.sha256(text.encode(errors="replace")).hexdigest()

    def part_of(self, item: Item) -> Path:
        key = repr((self.fingerprint, item.name, str(item.path.absolute())))
        return self.parts / f"{hashlib.sha256(key.encode()).hexdigest()[:32]}.gz"

    def labels(self) -> tuple[str, ...]:
        return self._loaded()[0]

    def header(self) -> str:
        """The first three columns are the index of OpenSoundscape's tables."""
        times = ["start_time", "end_time", *["start_timestamp"] * self.has_times]
        return delimited([["file", *times, *map(as_text, self.labels())]], self.delimiter)

    def _loaded(self) -> tuple[tuple[str, ...], _Scoring]:
        def load() -> tuple[tuple[str, ...], _Scoring]:
            is_windowed = self.model.card.detector == "windowed"
            options = BuildOptions(self.classes, "cpu", is_windowed, cores=self.cores)
            (detector,) = load_detectors([self.model], options)
            if is_windowed:
                return detector.labels, _ClassifierWindows(self.model, detector)
            return detector.labels, _YohoSteps(self.model, detector.labels)

        return loaded_once((self.fingerprint, self.cores), load)

    def __call__(self, item: Item, advance: Advance | None = None) -> Outcome:
        def write(source: Watched, start: datetime | None) -> Outcome:
            with (
                replacing(self.part_of(item)) as path,
                path.open("wb") as raw,
                # With no name and no time in it, the same scores give the same file.
                gzip.GzipFile("", "wb", 1, raw, mtime=0) as file,
            ):
                file.writelines(self._rows(item.name, source, start))
            return Outcome()

        return read_recording(item, hints_at(item.site, self.hints), advance, write)

    def _rows(self, name: str, source: Watched, start: datetime | None) -> Iterator[bytes]:
        card, (_, scoring) = self.model.card, self._loaded()
        rate_hz, start = card.front_end.sample_rate_hz, start and on_clock(start, start.tzinfo)
        heard = mono_pieces(CheckedSource(source, self.channel), rate_hz, self.channel)
        for number, scores in enumerate(scoring.windows(heard)):
            onset_s = number * card.step_samples / rate_hz
            # Only a last window can reach beyond what has been read.
            end_s = min(onset_s + scoring.window_samples / rate_hz, source.frames / source.rate_hz)
            cells = [as_text(name), f"{onset_s:.3f}", f"{end_s:.3f}"]
            if self.has_times:
                moment = start and start + timedelta(seconds=round(onset_s, 3))
                cells.append(moment.isoformat(timespec="milliseconds") if moment else "")
            front = delimited([cells], self.delimiter)[:-1].encode(errors="surrogateescape")
            yield front + _cells(scores, self.delimiter) + b"\n"


def _cells(scores: Floats, delimiter: str) -> bytes:
    """Each score has six decimals, after a delimiter. Python would format thousands too slowly."""
    millionths = np.rint(scores.astype(np.float64) * _DIGITS[0]).astype(np.int32)
    text = np.empty((len(scores), CELL_BYTES), np.uint8)
    text[:, [0, 2]] = ord(delimiter), ord(".")
    text[:, [1, *range(3, CELL_BYTES)]] = millionths[:, None] // _DIGITS % 10 + ord("0")
    return text.tobytes()
