"""From a folder of stems to a timeline, a stretch at a time, so that memory stays flat."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import soundfile
import soxr

from earmark.events import Event
from earmark.messages.result import Segment, Timeline, Word
from earmark.support.arrays import Floats
from earmark_host.separation.remix import gains_for_snr
from earmark_host.separation.spec import STEMS
from earmark_host.separation.stem_files import read_span, stem_path
from earmark_host.transcription.tags import Tagger
from earmark_host.transcription.words import RATE_HZ, Recogniser

if TYPE_CHECKING:
    from earmark_host.separation.activity_detector import ActivityDetector

SPEECH_SNR_DB = 17.5  # the paper's best for recognition
# Our separator harms speech more than the paper's, so the words are best with more mixed back.
_SNRS_DB = {"music": SPEECH_SNR_DB, "speech": 10.0, "sfx": SPEECH_SNR_DB}
# By stem. A missed sound costs its words or tags, while listening to a pause costs little.
_ODDS_FACTORS = np.array([1, 8, 8], np.float32)
_WINDOW_STEPS, _CONTEXT_STEPS = 400, 32  # the detector compares spans of up to 25
_MARGIN_S = 0.2  # a word's first consonant is often outside the detected activity
_LONGEST_S = {"music": 30.0, "speech": 20.0, "sfx": 6.0}
_SHORTEST_S = 0.2  # a recogniser finds a word in any click
_PAUSE_FRAME_S = 0.1
_SILENT_PEAK = 1e-5


def remixed(stems: Floats, kept: str, snr_db: float) -> Floats:
    """Equation 4, but what is already quieter than asked is not raised."""
    exact = stems.astype(np.float64)
    return np.asarray(
        gains_for_snr(exact @ exact.T, kept, snr_db).clip(0, 1) @ stems, dtype=np.float32
    )


def generous_events(
    detector: "ActivityDetector", probabilities: Floats, sure: list[Event], length_s: float
) -> list[Event]:
    """Takes in doubtful stretches. Speech needs a sure part, or words are invented in noise."""
    if not detector.finds_edges:  # it learned without weight on the gaps, and is generous already
        return sure
    raised = probabilities.copy()
    active = raised[:, : len(STEMS)]
    active *= _ODDS_FACTORS / (1 + active * (_ODDS_FACTORS - 1))
    found = detector.events(raised, length_s)
    return [event for event in found if event.label != "speech" or _meets(event, sure)]


def _meets(event: Event, others: list[Event]) -> bool:
    return any(
        x.label == event.label and x.onset_s < event.offset_s and event.onset_s < x.offset_s
        for x in others
    )


@dataclass(frozen=True)
class Transcriber:
    """Turns a recording into a timeline of words, genres and tags."""

    detector: "ActivityDetector"
    recogniser: Recogniser
    tagger: Tagger
    snr_db: float | None = None  # for every stem

    def timeline(self, folder: Path) -> Timeline:
        length_s = soundfile.info(bytes(stem_path(folder, STEMS[0]))).duration
        probabilities, segments = self._probabilities(folder, length_s), []
        sure = self.detector.events(probabilities, length_s)
        events = generous_events(self.detector, probabilities, sure, length_s)
        long_enough = (x for x in events if x.offset_s - x.onset_s >= _SHORTEST_S)
        for piece in (each for event in long_enough for each in _pieces(folder, event)):
            segment = self._describe(folder, piece, length_s)
            # A doubtful effect that has no name is mostly the room's own noise.
            if piece.label != "sfx" or segment.tags or _meets(piece, sure):
                segments.append(segment)
        return Timeline(
            duration=round(length_s, 3),
            recogniser=self.recogniser.name,
            tagger=self.tagger.name,
            segments=sorted(segments, key=lambda segment: segment.onset),
        )

    def _probabilities(self, folder: Path, length_s: float) -> Floats:
        from earmark_host.separation.loudness import WORKING_LUFS, gain_to

        step_s, parts = self.detector.step_s, []
        for first in range(0, int(length_s / step_s) + 1, _WINDOW_STEPS):
            before = min(first, _CONTEXT_STEPS)
            stop_s = (first + _WINDOW_STEPS + _CONTEXT_STEPS) * step_s
            stems, rate_hz = read_span(folder, (first - before) * step_s, stop_s)
            mixture = stems.sum(axis=0)
            found = self.detector.probabilities(
                stems * gain_to(WORKING_LUFS, mixture, rate_hz), rate_hz
            )
            parts.append(found[before:][:_WINDOW_STEPS] * (np.ptp(mixture) > _SILENT_PEAK))
        return np.concatenate(parts)

    def _describe(self, folder: Path, event: Event, length_s: float) -> Segment:
        start_s = max(0, event.onset_s - _MARGIN_S)
        stems, rate_hz = read_span(folder, start_s, min(length_s, event.offset_s + _MARGIN_S))
        snr_db = _SNRS_DB[event.label] if self.snr_db is None else self.snr_db
        samples = soxr.resample(remixed(stems, event.label, snr_db), rate_hz, RATE_HZ)
        span = (event.label, round(event.onset_s, 3), round(event.offset_s, 3))
        if event.label == "music":
            return Segment(*span, genre=self.tagger.genre(samples))
        if event.label == "sfx":
            return Segment(*span, tags=self.tagger.tags(samples))
        words = [
            Word(w.word, round(start_s + w.onset, 3), round(start_s + w.offset, 3))
            for w in self.recogniser.words(samples)
            # The margin may hold a word of the next piece.
            if event.onset_s - _MARGIN_S / 2
            <= start_s + (w.onset + w.offset) / 2
            <= event.offset_s + _MARGIN_S / 2
        ]
        return Segment(*span, text=" ".join(word.word for word in words), words=words)


def _pieces(folder: Path, event: Event) -> Iterator[Event]:
    """A long stretch is cut where its stem is quietest."""
    onset_s, longest_s = event.onset_s, _LONGEST_S[event.label]
    while event.offset_s - onset_s > 1.2 * longest_s:
        stems, rate_hz = read_span(folder, onset_s + longest_s / 2, onset_s + longest_s)
        power = stems[STEMS.index(event.label)] ** 2
        frame = round(_PAUSE_FRAME_S * rate_hz)
        quietest = power[: len(power) // frame * frame].reshape(-1, frame).sum(axis=1).argmin()
        cut_s = onset_s + longest_s / 2 + (int(quietest) + 0.5) * _PAUSE_FRAME_S
        yield Event(event.label, onset_s, cut_s)
        onset_s = cut_s
    yield Event(event.label, onset_s, event.offset_s)
