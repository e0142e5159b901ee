"""A detector whose events carry their embeddings, and are held back if a lesson says so."""

from dataclasses import dataclass, replace
from typing import Protocol

from earmark.detectors.base import Detector, check_samples
from earmark.detectors.lesson import Lesson, pack
from earmark.events import EventUpdate, Judgement
from earmark.support.arrays import Floats

# A doubted start waits this long. If it is let through by then, it is as if it had been late.
_WAITING_STEPS = 8
_HYSTERESIS = 0.1  # of `Lesson.falseness`, so that a false sound may vary as it goes on
# Where an event that is let through later is cut in two: about when its sound changed.
_CHANGE_STEPS = 3


class Embedding(Detector, Protocol):
    """A detector that shows what its network makes of the last seconds."""

    def embedding(self) -> Floats: ...

    def highest_scores(self) -> dict[str, float]:
        """Each label's highest in the last step, of all its lags."""


@dataclass
class _Open:
    start: EventUpdate
    began_sample: int  # when it was first reported
    first: bytes
    last: bytes  # of the last step that reached the threshold
    is_doubted: bool
    is_announced: bool = False
    is_cut: bool = False


class TaughtDetector:
    """A doubted event is judged again at every step, so a true sound that joins it gets through."""

    def __init__(
        self, inner: Embedding, lesson: Lesson, model_sha256: str, step_samples: int
    ) -> None:
        self._inner, self._lesson = inner, lesson
        self._model_sha256, self._step_samples = model_sha256, step_samples
        self.name, self.labels, self.rules = inner.name, inner.labels, inner.rules
        self.sample_rate_hz, self.accelerator = inner.sample_rate_hz, inner.accelerator
        self.max_delay_s = inner.max_delay_s
        self._thresholds = {rule.label: rule.threshold for rule in inner.rules}
        self._open: dict[str, _Open] = {}
        self._position = 0

    def push(self, samples: Floats) -> list[EventUpdate]:
        samples, updates = check_samples(samples), []
        while len(samples):
            count = min(len(samples), self._step_samples - self._position % self._step_samples)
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
        return updates

    def scores(self) -> dict[str, float]:
        return self._inner.scores()

    def _falseness(self, update: EventUpdate, packed: bytes) -> float:
        return self._lesson.falseness(self._model_sha256, update.label, update.score, packed)

    def _take(self, found: list[EventUpdate], packed: bytes) -> list[EventUpdate]:
        updates = []
        for update in found:
            if (offset := update.offset_sample) is None:
                is_doubted = self._falseness(update, packed) > 0
                event = self._open[update.label] = _Open(
                    update, self._position, packed, packed, is_doubted
                )
                updates += [] if is_doubted else self._announce(event)
                continue
            event = self._open.pop(update.label)
            if event.is_doubted and not event.is_announced:
                event.is_doubted = self._falseness(update, event.last) > -_HYSTERESIS
            if event.is_cut:
                onset = event.start.onset_sample
                update = replace(update, onset_sample=onset, offset_sample=max(onset + 1, offset))
            updates += [*self._announce(event), self._judged(update, event)]
        return updates

    def _follow(self, packed: bytes) -> list[EventUpdate]:
        scores, updates = self._inner.highest_scores(), []
        for label, event in self._open.items():
            if scores[label] >= self._thresholds[label]:
                event.last, now = (
                    packed,
                    replace(event.start, score=max(event.start.score, scores[label])),
                )
                if event.is_doubted and self._falseness(now, packed) <= -_HYSTERESIS:
                    updates += self._let_through(event, now)
                elif event.is_doubted:
                    event.start = now
            if self._position - event.began_sample >= _WAITING_STEPS * self._step_samples:
                updates += self._announce(event)
        return updates

    def _let_through(self, event: _Open, start: EventUpdate) -> list[EventUpdate]:
        updates = []
        if event.is_announced:
            cut = self._position - _CHANGE_STEPS * self._step_samples
            held = replace(event, last=event.first)
            updates.append(self._judged(replace(event.start, offset_sample=cut), held))
            start, event.first, event.is_cut = replace(start, onset_sample=cut), event.last, True
        event.start, event.is_doubted, event.is_announced = start, False, False
        return updates + self._announce(event)

    def _announce(self, event: _Open) -> list[EventUpdate]:
        """Its start, unless that has gone out."""
        was_announced, event.is_announced = event.is_announced, True
        return [] if was_announced else [self._judged(event.start, event)]

    def _judged(self, update: EventUpdate, event: _Open) -> EventUpdate:
        embeddings = tuple(dict.fromkeys((event.first, event.last)))
        return replace(
            update, judgement=Judgement(self._model_sha256, embeddings, event.is_doubted)
        )
