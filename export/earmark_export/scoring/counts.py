"""What precision, recall, F1 and error rate are made from (Mesaros et al., 2016)."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from earmark.events import Event

# Times are decimal, so a boundary that lies exactly on a limit must not fall either way by chance.
SLACK = 1e-6


@dataclass(frozen=True, slots=True)
class Counts:
    matched: int = 0
    expected: int = 0
    found: int = 0
    substituted: int = 0  # a miss and a false alarm in one place, which make one error

    def __add__(self, other: "Counts") -> "Counts":
        return Counts(
            self.matched + other.matched,
            self.expected + other.expected,
            self.found + other.found,
            self.substituted + other.substituted,
        )

    @property
    def precision(self) -> float:
        return self.matched / max(1, self.found)

    @property
    def recall(self) -> float:
        return self.matched / max(1, self.expected)

    @property
    def f1(self) -> float:
        return 2 * self.matched / max(1, self.expected + self.found)

    @property
    def error_rate(self) -> float | None:
        errors = self.expected + self.found - 2 * self.matched - self.substituted
        return errors / self.expected if self.expected else None


Counter = Callable[[Sequence[Event], Sequence[Event]], Counts]
Recordings = Sequence[Sequence[Event]]


def pooled(
    count: Counter, reference: Recordings, estimate: Recordings, label: str | None = None
) -> Counts:
    """Over all the recordings, for one class or for all together."""
    total = Counts()
    for pair in zip(reference, estimate, strict=True):
        expected, found = ([e for e in side if label in (None, e.label)] for side in pair)
        if expected or found:
            total += count(expected, found)
    return total


def labels_of(recordings: Recordings) -> list[str]:
    return sorted({event.label for events in recordings for event in events})


def class_f1(count: Counter, reference: Recordings, estimate: Recordings, label: str) -> float:
    return pooled(count, reference, estimate, label).f1


def mean_f1(count: Counter, reference: Recordings, estimate: Recordings) -> float:
    """The average over the classes that the reference holds."""
    scores = [class_f1(count, reference, estimate, label) for label in labels_of(reference)]
    return sum(scores) / max(1, len(scores))
