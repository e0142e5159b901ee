"""A detector whose events carry their embeddings, and are held back if a lesson says so."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Protocol

from earmark.detectors.base import Detector, check_samples, reached_samples
from earmark.detectors.lesson import Lesson, pack
from earmark.detectors.neural import SharesScores
from earmark.events import SPEECH, EventUpdate, LessonMatch
from earmark.inference.store import Model
from earmark.support.arrays import Floats

# As a sound begins, its embedding is mostly of what came before. So where its class has a false
# mark, its start waits this long to be judged. Speech never waits: a clip could be cut meanwhile.
_DECIDING_STEPS = 3
_HYSTERESIS = 0.15  # of `Lesson.falseness`, so that a false sound may vary as it goes on
# Where an event that is let through later is cut in two: about when its sound changed.
_CHANGE_STEPS = 3
# No mark holds back a class that has sounded for this long, once its score is this high.
_LASTING_S, _SURE_SCORE = 5.0, 0.8
_LONGEST_PAUSE_S = 5.0  # as between the beeps of a carbon monoxide alarm


class Embedding(Detector, SharesScores, Protocol):
    """A detector that shows what its network makes of the last seconds."""

    def embedding(self) -> Floats: ...

    def highest_scores(self) -> dict[str, float]:
        """Each label's highest in the last step, of all its lags."""


@dataclass
class _Open:
    start: EventUpdate
    deciding_sample: int
    first: bytes  # the embedding by which it is judged
    last: bytes  # that of its last step that reached the threshold
    is_held_back: bool | None = None  # None while its start waits
    is_cut: bool = False


@dataclass
class _Spell:
    """A stretch in which one class sounds, over any number of events and short pauses."""

    first_sample: int
    last_sample: int
    is_insistent: bool = False  # it has lasted and been sure, so it is reported


class TaughtDetector:
    """What is held back is judged at every step, so a true sound that joins it is reported."""

    def __init__(
        self,
        inner: Embedding,
        lesson: Lesson,
        model_sha256: str,
        step_samples: int,
        typical: Mapping[str, Sequence[bytes]],
        turns_per_step: int = 1,
        model: Model | None = None,
    ) -> None:
        self.model = model  # for working out marks that another model heard
        self._inner, self._lesson, self._typical = inner, lesson, typical
        self._model_sha256, self._step_samples = model_sha256, step_samples
        self._turn_samples = step_samples // turns_per_step  # between two chances of a start
        self.name, self.labels, self.rules = inner.name, inner.labels, inner.rules
        self.sample_rate_hz, self.accelerator = inner.sample_rate_hz, inner.accelerator
        self.max_delay_s = inner.max_delay_s
        self._thresholds = {rule.label: rule.threshold for rule in inner.rules}
        self._always_reported = {rule.label for rule in inner.rules if rule.always_reported}
        self._open: dict[str, _Open] = {}
        self._spells: dict[str, _Spell] = {}
        self._position = 0

    @property
    def samples_wanted(self) -> int:
        return self._turn_samples - self._position % self._turn_samples

    @property
    def reached_samples(self) -> dict[str, int]:
        return reached_samples(self._inner)

    def push(self, samples: Floats) -> list[EventUpdate]:
        samples, updates = check_samples(samples), []
        while len(samples):
            count = min(len(samples), self._turn_samples - self._position % self._turn_samples)
            found = self._inner.push(samples[:count])
            samples, self._position = samples[count:], self._position + count
            if found or (self._open and not self._position % self._step_samples):
                packed = pack(self._inner.embedding())
                updates += self._take(found, packed) + self._follow(packed)
        return updates

    def finish(self) -> list[EventUpdate]:
        packed = pack(self._inner.embedding())  # before the network forgets
        updates = self._take(self._inner.finish(), packed)
        self._position = 0
        self._spells.clear()
        return updates

    def scores(self) -> dict[str, float]:
        return self._inner.scores()

    def share_scores(self, like: Detector) -> Detector | None:
        return self._inner.share_scores(like)

    def _is_doubted(self, label: str) -> bool:
        """Whether marks may hold back this class at the moment."""
        if label in self._always_reported or ((x := self._spell(label)) and x.is_insistent):
            return False
        return self._lesson.has_false_marks(self._model_sha256, label)

    def _spell(self, label: str) -> _Spell | None:
        spell, pause_samples = self._spells.get(label), _LONGEST_PAUSE_S * self.sample_rate_hz
        return spell if spell and self._position - spell.last_sample <= pause_samples else None

    def _note_sounding(self, label: str, score: float) -> None:
        spell = self._spells[label] = self._spell(label) or _Spell(self._position, self._position)
        spell.last_sample = self._position
        has_lasted = spell.last_sample - spell.first_sample >= _LASTING_S * self.sample_rate_hz
        spell.is_insistent |= has_lasted and score >= _SURE_SCORE

    def _falseness(self, update: EventUpdate, packed: bytes) -> float:
        if not self._is_doubted(update.label):
            return -1.0
        typical = self._typical.get(update.label, ())
        return self._lesson.falseness(
            self._model_sha256, update.label, update.score, packed, typical
        )

    def _take(self, found: list[EventUpdate], packed: bytes) -> list[EventUpdate]:
        updates = []
        for update in found:
            if (offset := update.offset_sample) is None:
                deciding_sample = self._position + _DECIDING_STEPS * self._step_samples
                self._open[update.label] = _Open(update, deciding_sample, packed, packed)
                continue
            event = self._open.pop(update.label)
            if event.is_held_back is None:
                updates.append(self._begin(event, self._falseness(update, event.first) > 0))
            if event.is_cut:
                onset = event.start.onset_sample
                update = replace(update, onset_sample=onset, offset_sample=max(onset + 1, offset))
            updates.append(self._judged(update, event))
        return updates

    def _follow(self, packed: bytes) -> list[EventUpdate]:
        scores, updates = self._inner.highest_scores(), []
        for label, event in self._open.items():
            is_sounding = scores[label] >= self._thresholds[label]
            if is_sounding:
                self._note_sounding(label, scores[label])
            now = replace(event.start, score=max(event.start.score, scores[label]))
            if self._position <= event.deciding_sample:
                event.first = event.last = packed
            if event.is_held_back is None:
                is_doubted = self._is_doubted(label)
                if label == SPEECH or not is_doubted or self._position >= event.deciding_sample:
                    updates.append(self._begin(event, self._falseness(now, packed) > 0))
            elif (
                event.is_held_back and is_sounding and self._falseness(now, packed) <= -_HYSTERESIS
            ):
                updates += self._let_through(event, now, packed)
            if is_sounding:
                event.start, event.last = replace(event.start, score=now.score), packed
        return updates

    def _let_through(self, event: _Open, now: EventUpdate, packed: bytes) -> list[EventUpdate]:
        cut = self._position - _CHANGE_STEPS * self._step_samples
        cut = max(cut, event.start.onset_sample + 1)
        end = self._judged(
            replace(event.start, offset_sample=cut), replace(event, last=event.first)
        )
        event.start = replace(now, onset_sample=cut, reached_sample=self._position)
        event.is_cut = True
        event.first = event.last = packed
        return [end, self._begin(event, is_held_back=False)]

    def _begin(self, event: _Open, is_held_back: bool) -> EventUpdate:
        event.is_held_back = is_held_back
        return self._judged(event.start, event)

    def _judged(self, update: EventUpdate, event: _Open) -> EventUpdate:
        embeddings = tuple(dict.fromkeys((event.first, event.last)))
        lesson_match = LessonMatch(self._model_sha256, embeddings, bool(event.is_held_back))
        return replace(update, lesson_match=lesson_match)
