"""Cuts the audio around each event out of the recent past, and keeps speech out of it."""

import logging
import math
from collections import deque
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from earmark.audio.ring import Ring
from earmark.audio.source import BLOCK_VALUES
from earmark.config.schema import ClipsConfig
from earmark.detection import Detection
from earmark.detectors.base import Detector
from earmark.detectors.privacy import SPEECH_LABELS, SPEECH_MARGIN_S, UNREPORTED_PREFIX
from earmark.events import SPEECH
from earmark.recordings.flac import ClipAudio
from earmark.support.arrays import Floats

_log = logging.getLogger(__name__)

MAX_HISTORY_SAMPLES = 50_000_000  # 200 MB, which holds the longest clip at the highest rate
_RESAMPLER_DELAY_S = 0.05


def report_delays_s(detectors: Sequence[Detector], config: ClipsConfig) -> tuple[float, float]:
    """How late the start of a class that gets clips can come, and how late speech can be found."""
    chosen = set(config.classes)
    # An event starts once it has lasted long enough, which it may first do after a gap.
    starts_s = [
        detector.max_delay_s + rule.min_duration_s + rule.min_gap_s
        for detector in detectors
        for rule in detector.rules
        if not chosen or rule.label in chosen
    ]
    speech_s = [detector.max_delay_s for detector in detectors if SPEECH in detector.labels]
    return max(starts_s, default=0), _RESAMPLER_DELAY_S + max(speech_s, default=0)


@dataclass
class _Pending:
    start_s: float
    samples: Floats | None = None  # set once the event has outlasted the longest clip
    first_speech_s: float = math.inf  # kept, since the end may come after speech is forgotten


class ClipCutter:
    """Follows one source. Times are in seconds from its first sample."""

    def __init__(
        self, config: ClipsConfig, rate_hz: int, delay_s: float, speech_delay_s: float
    ) -> None:
        self.config = config  # its classes may change while no event is open
        self._rate_hz = rate_hz
        self._history = Ring(1, 1)
        self._history_s = self._speech_delay_s = 0.0
        self.allow_for(delay_s, speech_delay_s)
        self._unbroken_since_s = 0.0
        self._pending: dict[tuple[str, str], _Pending] = {}
        self._speaking_since_s: dict[tuple[str, str], float] = {}
        self._spoken: deque[tuple[float, float]] = deque()
        self.withheld = 0

    def allow_for(self, delay_s: float, speech_delay_s: float) -> None:
        """The delays are the longest that any event, and speech, can take to be reported."""
        self._speech_delay_s = speech_delay_s if self.config.privacy else 0.0
        needed_s = self.config.max_length_s + delay_s + BLOCK_VALUES / self._rate_hz
        if needed_s > (most_s := MAX_HISTORY_SAMPLES / self._rate_hz):
            message = (
                "Only %.0f s of audio are kept for clips, so some may lack their beginning. %s"
            )
            _log.warning(message, most_s, "Lower min_duration_s, min_gap_s or input.rate_hz.")
        self._history_s = max(self._history_s, min(needed_s, most_s))
        self._history.grow_to(round(self._history_s * self._rate_hz))

    @property
    def _now_s(self) -> float:
        return self._history.written / self._rate_hz

    def hear(self, samples: Floats) -> None:
        self._history.write(samples[:, None])

    def skip(self, count: int) -> None:
        self._history.skip(count)
        self._unbroken_since_s = self._now_s

    def note_speech(self, detections: Iterable[Detection]) -> None:
        """Take all of a block's detections, before any of its clips is cut."""
        for detection in detections:
            if detection.label not in SPEECH_LABELS:
                continue
            if detection.offset_s is None:
                self._speaking_since_s[detection.model, detection.label] = detection.onset_s
            else:
                self._speaking_since_s.pop((detection.model, detection.label), None)
                self._spoken.append((detection.onset_s, detection.offset_s))
        for pending in self._pending.values():
            self._keep_if_full(pending)
        while self._spoken and self._spoken[0][1] < self._now_s - 2 * self._history_s:
            self._spoken.popleft()

    def end_unreported_speech(self) -> None:
        """The models have failed, so nothing else will end it."""
        self.note_speech([
            Detection(model, label, 1.0, since_s, self._now_s)
            for (model, label), since_s in self._speaking_since_s.items()
            if model.startswith(UNREPORTED_PREFIX)
        ])  # fmt: skip

    def _keep_if_full(self, pending: _Pending) -> None:
        """Copy out a clip that has reached its full length, before the history moves on."""
        stop_s = pending.start_s + self.config.max_length_s
        if self._now_s >= stop_s:
            self._note_first_speech(pending)
            if pending.samples is None:
                pending.samples = self._copy(pending.start_s, stop_s)

    def cut(self, detection: Detection, is_last: bool) -> ClipAudio | None:
        """The clip for an end. With `is_last`, the detectors have judged all the audio."""
        config, key = self.config, (detection.model, detection.label)
        if config.classes and detection.label not in config.classes:
            return None
        if detection.offset_s is None:
            oldest_s = max(self._unbroken_since_s, self._history.oldest / self._rate_hz)
            self._pending[key] = _Pending(max(oldest_s, detection.onset_s - config.pre_roll_s))
            self._keep_if_full(self._pending[key])
            return None
        pending = self._pending.pop(key)
        # Audio that has not yet been judged for speech stays out.
        judged_s = self._now_s - (0 if is_last else self._speech_delay_s)
        stop_s = min(
            detection.offset_s + config.post_roll_s, pending.start_s + config.max_length_s, judged_s
        )
        self._note_first_speech(pending)
        if config.privacy and pending.first_speech_s < stop_s:
            self.withheld += 1
            return None
        samples = (
            self._copy(pending.start_s, stop_s) if pending.samples is None else pending.samples
        )
        samples = samples[: max(0, round((stop_s - pending.start_s) * self._rate_hz))]
        onset_s = detection.onset_s - pending.start_s
        return ClipAudio(samples, self._rate_hz, onset_s) if len(samples) else None

    def _note_first_speech(self, pending: _Pending) -> None:
        spans = [
            *self._spoken,
            *((since_s, math.inf) for since_s in self._speaking_since_s.values()),
        ]
        for onset_s, offset_s in spans:
            if offset_s + SPEECH_MARGIN_S > pending.start_s:
                pending.first_speech_s = min(pending.first_speech_s, onset_s)

    def _copy(self, start_s: float, stop_s: float) -> Floats:
        start, stop = round(start_s * self._rate_hz), round(stop_s * self._rate_hz)
        return self._history.copy(start, stop)[:, 0]
