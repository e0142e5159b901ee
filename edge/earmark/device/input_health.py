"""How one input is doing."""

import threading
from collections.abc import Sequence
from typing import TYPE_CHECKING

from earmark.audio.level import LevelMeter
from earmark.audio.source import STALL_S, Block
from earmark.delivery.losses import LostAudio
from earmark.detectors.base import Detector
from earmark.device.audio_tap import AudioTap
from earmark.device.levels import InputLevels
from earmark.inference.card import ModelCard
from earmark.messages.health import InputReport, State
from earmark.support.arrays import Floats
from earmark.support.clock import uptime_s
from earmark.support.names import printable

if TYPE_CHECKING:
    from earmark.audio.microphone_array import MicrophoneArray
    from earmark.detection import Detection

_LOAD_WINDOW_S = 5.0
_TOO_SLOW_FOR_S = 60.0  # how long a model that skipped audio stays a problem
_START_UP_S = 30.0  # after a boot, a microphone or a camera may take this long to appear
_CATCHES_UP_WITHIN_S = 30.0  # a buffer or a playlist may still hold what a shorter stall has missed
_RESTART_S = 300.0  # an outage goes on in a run that begins this soon, as after the watchdog


class InputHealth:
    """The input's thread tells it what happens, and any thread may read it.

    The state is worked out from timestamps when it is read, so a loop that hangs shows as stalled.
    """

    def __init__(
        self, detectors: Sequence[Detector], name: str | None = None, is_live: bool = False
    ) -> None:
        self._source_name = name or ""
        self._rate_hz = 1
        self._meter = LevelMeter(self._rate_hz)
        self._heard_at_s = uptime_s()
        self._next_within_s = STALL_S
        self._overruns = self._clips_withheld = 0
        self._lost_audio_s = self._busy_s = self._audio_s = self._load = 0.0
        self._resting = self._has_ended = self._ignores_hours = False
        self._too_slow: tuple[str, float] = ("", 0.0)  # a model, and until when
        self._captured_until_s = uptime_s()
        self._has_opened = False
        self._forgiven_s = 0.0  # of the present outage
        self._is_away_since_last_run = False
        self._counting = threading.RLock()
        self.is_live = is_live  # a recording or a pipe loses nothing by waiting
        self.note_detectors(detectors)
        self.tap, self.levels = AudioTap(), InputLevels()
        self.is_paused = False  # by the user, for the audio that comes next
        self._resumed_at_s: float | None = None  # while audio from the pause is still coming
        self.fault: str | None = None
        self.array: MicrophoneArray | None = None
        self.array_problem: str | None = None
        self.followed: Sequence[Detection] = ()  # with an array: open events, where they now are
        self.blocks_heard = 0
        self.listened_s = 0.0  # by the models, and to an input that was not dead

    @property
    def is_idle(self) -> bool:
        """Whether the models are known to be waiting. A stall may be a model that hangs."""
        return self._resting or self._has_ended or self.fault is not None

    @property
    def outline(self) -> tuple[State, int]:
        """Give what should be reported at once when it changes. It is cheap to ask."""
        return self._state()[0], self._overruns

    @property
    def is_switched_off(self) -> bool:
        """Whether the user wants a pause now."""
        return self.is_paused and self._resumed_at_s is None

    def set_paused(self, is_paused: bool) -> None:
        """A pause begins with the next block, and ends with the first that was captured later."""
        with self._counting:
            self.is_paused |= is_paused
            self._resumed_at_s = uptime_s() if self.is_paused and not is_paused else None

    def _note_paused_block(self, block: Block) -> None:
        # Even the times at which a camera sends zeros would show when somebody speaks.
        self._meter = LevelMeter(self._rate_hz)
        # An HLS stream comes late, and is dated only to within a segment.
        captured_at_s = (block.captured_at_s or uptime_s()) - (block.next_within_s - STALL_S)
        if self._resumed_at_s is not None and captured_at_s >= self._resumed_at_s:
            self.is_paused, self._resumed_at_s = False, None

    def resume(self, earlier: LostAudio) -> None:
        """Count on from what earlier runs have lost."""
        self._overruns, self._lost_audio_s, away_at_s = earlier
        if self.is_live and away_at_s and 0 <= uptime_s() - away_at_s < _RESTART_S:
            self._overruns -= 1  # it is counted again while it goes on
            self._captured_until_s, self._is_away_since_last_run = away_at_s, True

    def lost_audio(self) -> LostAudio:
        """Return the totals, with an outage that is still going on."""
        with self._counting:
            if not self._is_away():
                return LostAudio(self._overruns, round(self._lost_audio_s, 3))
            # The latest audio may yet come, and a count should not fall.
            until_s = max(self._captured_until_s, uptime_s() - self._next_within_s)
            length_s = self._lost_audio_s + until_s - self._captured_until_s
            return LostAudio(self._overruns + 1, round(length_s, 3), round(until_s, 3))

    def _is_away(self) -> bool:
        if self._is_away_since_last_run:
            return True
        is_surely_lost = self.fault and self._next_within_s <= STALL_S and not self._resting
        patience_s = max(self._forgiven_s, STALL_S) if is_surely_lost else _CATCHES_UP_WITHIN_S
        late_s = uptime_s() - self._captured_until_s - self._next_within_s
        return self.is_live and not self._has_ended and late_s > patience_s

    def note_detectors(
        self, detectors: Sequence[Detector], cards: Sequence[ModelCard] = ()
    ) -> None:
        sha256s = {card.name: card.sha256 for card in cards}
        self._model_sha256 = ",".join(sha256s[x.name] for x in detectors if x.name in sha256s)
        self.detectors = detectors

    def note_open(self, name: str, rate_hz: int) -> None:
        self._source_name, self._rate_hz = name, rate_hz
        self._meter, self._has_opened = LevelMeter(rate_hz), True

    def note_fault(self, fault: str) -> None:
        self.fault, self._forgiven_s = fault, 0.0 if self._has_opened else _START_UP_S

    def note_end(self) -> None:
        self._has_ended = True

    def note_hours_ignored(self, are_ignored: bool) -> None:
        self._ignores_hours = are_ignored

    def note_busy(self, busy_s: float) -> None:
        self._busy_s += busy_s

    def note_unheard(self, length_s: float) -> None:
        """A stretch of audio did not reach a model. The monitor makes a problem of each."""
        with self._counting:
            self._overruns += 1
            self._lost_audio_s += length_s

    def note_skipped(self, model: str, length_s: float) -> None:
        """One model could not keep up, though the others heard that audio."""
        self.note_unheard(length_s)
        self._too_slow = (model, uptime_s() + _TOO_SLOW_FOR_S)

    def note_withheld_clips(self, count: int) -> None:
        self._clips_withheld += count

    def note_block(self, block: Block, samples: Floats, busy_s: float, resting: bool) -> None:
        length_s = len(samples) / self._rate_hz
        self._meter.push(samples)
        with self._counting:
            if self.is_paused:
                self._note_paused_block(block)
            was_away = self._is_away() or (self.fault and not (resting and self._resting))
            if was_away and block.captured_at_s is not None:
                self._note_outage(block, block.captured_at_s - length_s)
            elif self._is_away_since_last_run:
                self.note_unheard(0.0)
            self._heard_at_s, self._next_within_s = uptime_s(), block.next_within_s
            self._captured_until_s = block.captured_at_s or self._heard_at_s
            self._resting, self.fault, self._is_away_since_last_run = resting, None, False
            if block.lost_frames or block.overflowed:
                self.note_unheard(block.lost_frames / self._rate_hz + block.missing_s)
        self.blocks_heard += 1
        if not resting and self._meter.silence_s < STALL_S:
            self.listened_s += length_s
        self._busy_s += busy_s
        self._audio_s += length_s
        if self._audio_s >= _LOAD_WINDOW_S or not self._load:
            self._load = self._busy_s / self._audio_s
        if self._audio_s >= _LOAD_WINDOW_S:
            self._busy_s = self._audio_s = 0.0

    def _note_outage(self, block: Block, began_at_s: float) -> None:
        """An HLS stream catches up on what it missed, and is dated only to within a segment."""
        counted_s = block.lost_frames / self._rate_hz + block.missing_s
        gap_s = began_at_s - counted_s - self._captured_until_s
        # After a stall, the gap also holds the jitter of the blocks' times.
        forgiven_s = self._forgiven_s if self.fault else STALL_S
        if self._is_away_since_last_run or gap_s > max(forgiven_s, block.next_within_s - STALL_S):
            self.note_unheard(max(0.0, gap_s))

    def _state(self) -> tuple[State, str | None]:
        if fault := self.fault:
            return "no_input", fault
        if self._has_ended:
            return "stopped", None
        if uptime_s() - self._heard_at_s > self._next_within_s:
            return "stalled", "No audio is arriving. Check the input."
        if self._meter.silence_s >= STALL_S:
            return "silent", "The input sends only zeros. Check that it is connected and not muted."
        if not self.blocks_heard:
            return "starting", None
        return "resting" if self._resting else "listening", None

    def report(self, has_stopped: bool = False) -> InputReport:
        state, problem = ("stopped", None) if has_stopped else self._state()
        hearing = state in ("listening", "resting")
        model, until_s = self._too_slow
        if hearing and uptime_s() < until_s:
            problem = f"{model} cannot keep up, and skips audio. Lower its overlap, or its inputs."
        elif hearing and self._ignores_hours:
            problem = "The clock is not set, so it listens at all hours. Set the clock."
        elif hearing and self.array_problem:
            problem = self.array_problem
        # A source that comes in bursts is not silent between them.
        late_s = uptime_s() - self._heard_at_s - 1 - (self._next_within_s - STALL_S)
        lost = self.lost_audio()
        return InputReport(
            input=printable(self._source_name),
            state=state,
            healthy=hearing and not problem,
            problems=[printable(problem)] if problem else [],
            input_level_dbfs=self._meter.level_dbfs if hearing else None,
            silence_s=round(self._meter.silence_s + max(0, late_s), 1),
            overruns=lost.overruns,
            lost_audio_s=lost.length_s,
            load=round(self._load, 4),
            clips_withheld=self._clips_withheld,
            model=",".join(detector.name for detector in self.detectors),
            model_sha256=self._model_sha256,
            accelerator=",".join(dict.fromkeys(each.accelerator for each in self.detectors)),
        )
