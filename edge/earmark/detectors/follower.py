"""A second set of rules for the scores that another detector computes."""

from collections.abc import Callable, Collection
from typing import Protocol, runtime_checkable

from earmark.detectors.base import CardDetector, Detector
from earmark.detectors.decoder import Decoder
from earmark.events import EventUpdate
from earmark.inference.card import ClassRule, ModelCard
from earmark.support.arrays import Floats, Int8s


@runtime_checkable
class Leading(Protocol):
    """A detector that can share its scores."""

    def follower(self, like: Detector) -> Detector | None:
        """One with the name and rules of `like`, in place of any earlier one.

        None unless both have the same network. Give it the same calls, each just after this one's.
        """


class Follower(CardDetector):
    """It ignores its samples, and reports what its leader's latest scores gave."""

    def __init__(
        self,
        card: ModelCard,
        classes: Collection[str],
        accelerator: str,
        new_decoder: Callable[[dict[int, ClassRule]], Decoder],
    ) -> None:
        super().__init__(card, classes, accelerator)
        self._new_decoder, self._decoder = new_decoder, new_decoder(self._rules)
        self._updates: list[EventUpdate] = []

    def take(self, scores: Int8s) -> None:
        self._updates += self._decoder.push(scores)

    def take_last(self, end_sample: int, scores: Int8s) -> None:
        self._updates += self._decoder.finish(end_sample, scores)
        self._decoder = self._new_decoder(self._rules)

    def push(self, samples: Floats) -> list[EventUpdate]:
        return self.finish()

    def finish(self) -> list[EventUpdate]:
        updates, self._updates = self._updates, []
        return updates

    def scores(self) -> dict[str, float]:
        return self._by_label(self._decoder.latest_scores())
