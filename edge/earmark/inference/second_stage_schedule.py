"""When a stream's candidates get a look from the second stage, and what was seen of each.

This depends on the first stage's scores alone, and never on a rule or on which classes are
reported. So a class gives the same events whatever else is listened for.
"""

from collections import deque
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

from earmark.support.arrays import Floats

# A candidate is looked at when it begins, and after each of these pauses, the last one repeating.
# They start again when the first stage's log odds have risen by this much.
_PAUSES_STEPS, _RISE = (2, 3, 8), 2.0
_MEMORY_STEPS = 9
# This bounds the cost in a chorus of frogs: so many looks in a row, then one every few steps.
MOST_LOOKS_IN_A_ROW, STEPS_PER_LOOK = 8, 20
# The last few are kept for new candidates that are this likely, since those raise the alerts.
_RESERVED_LOOKS, _LIKELY_LOG_ODDS = 2, -1.0


@dataclass(slots=True)
class _Candidate:
    """Of one class. `firsts` and `seconds` are each stage's log odds of late, after their steps."""

    firsts: deque[tuple[int, float]] = field(default_factory=deque)
    seconds: deque[tuple[int, float]] = field(default_factory=deque)
    looks: int = 0  # since it began or rose
    risen_to: float = float("-inf")
    highest: float = float("-inf")  # of `firsts`

    def note(self, step: int, log_odds: float) -> None:
        self.firsts.append((step, log_odds))
        for recent in (self.firsts, self.seconds):
            while len(recent) > 1 and recent[0][0] < step - _MEMORY_STEPS:
                recent.popleft()
        self.highest = max(x for _, x in self.firsts)
        self.risen_to = min(self.risen_to, self.highest)  # one that has faded can rise again
        if log_odds >= self.risen_to + _RISE:
            self.looks, self.risen_to = 0, log_odds

    def is_due(self, step: int) -> bool:
        pause = _PAUSES_STEPS[min(self.looks, len(_PAUSES_STEPS)) - 1]
        return not self.looks or step - self.seconds[-1][0] >= pause

    def is_urgent(self, step: int) -> bool:
        return self.looks < 2 and self.firsts[-1][1] >= _LIKELY_LOG_ODDS and self.is_due(step)


class Schedule:
    """Decides when the second stage runs on one stream, and remembers its answers."""

    def __init__(self) -> None:
        self._credit, self._credited_step = float(MOST_LOOKS_IN_A_ROW), 0
        self._candidates: dict[int, _Candidate] = {}

    def opinions(
        self, step: int, firsts: Mapping[int, float], look: Callable[[], Floats]
    ) -> dict[int, tuple[float, float]]:
        """Each stage's highest log odds of late, for those candidates that have had their looks.

        `firsts` are the first stage's at this step, by class. `look` gives the second's.
        """
        present = {index: self._candidate(index, step) for index in firsts}
        for index, candidate in present.items():
            candidate.note(step, firsts[index])
        earned = (step - self._credited_step) / STEPS_PER_LOOK
        self._credit, self._credited_step = min(MOST_LOOKS_IN_A_ROW, self._credit + earned), step
        wants = _Candidate.is_due if self._credit >= 1 + _RESERVED_LOOKS else _Candidate.is_urgent
        if self._credit >= 1 and any(wants(each, step) for each in present.values()):
            self._credit, seconds = self._credit - 1, look().tolist()
            for index, candidate in present.items():
                candidate.seconds.append((step, seconds[index]))
                candidate.looks += 1
        # A likely one that cannot have its look must not be held down by an older, fainter view.
        return {
            index: (each.highest, max(x for _, x in each.seconds))
            for index, each in present.items()
            if each.seconds and not each.is_urgent(step)
        }

    def _candidate(self, index: int, step: int) -> _Candidate:
        known = self._candidates.get(index)
        if not known or step - known.firsts[-1][0] > _MEMORY_STEPS:
            known = self._candidates[index] = _Candidate()
        return known
