"""What has a say on a YOHO's scores after its network, and before the rules."""

from collections.abc import Collection, Sequence
from typing import Protocol

from earmark.inference.card import ModelCard
from earmark.inference.network import Network
from earmark.inference.second_stage import SecondOpinion, shared_network
from earmark.inference.store import Model
from earmark.inference.temporal_three import TemporalThree
from earmark.support.arrays import Int8s


class Reviser(Protocol):
    def reset(self) -> None: ...

    def revise(self, features: Int8s, scores: Int8s) -> None:
        """Change the (steps, lags, classes, 3) that the network gave for these features."""


class RevisedNetwork:
    def __init__(self, card: ModelCard, first: Network, revisers: Sequence[Reviser]) -> None:
        self.first, self._revisers = first, revisers
        self.accelerator, self.ports = first.accelerator, first.ports
        self._shape = (-1, len(card.layout.lags_steps), len(card.classes), 3)
        self.reset()

    def reset(self) -> None:
        self.first.reset()
        for each in self._revisers:
            each.reset()

    def state(self, number: int) -> Int8s:
        return self.first.state(number)

    def run(self, features: Int8s) -> Int8s:
        return self.revise(features, self.first.run(features))

    def revise(self, features: Int8s, scores: Int8s) -> Int8s:
        """Change the scores that `first` gave for these features, and return them."""
        by_step = scores.reshape(self._shape)
        for each in self._revisers:
            each.revise(features, by_step)
        return scores


def revised(model: Model, first: Network, classes: Collection[str] = ()) -> Network:
    """`first` itself if nothing has a say on these classes."""
    card, stage, levels = model.card, model.card.second_stage, first.ports.input_quantization
    wanted = [x for x, label in enumerate(card.labels) if not classes or label in classes]
    revisers: list[Reviser] = []
    if stage and any(each.say and each.column in wanted for each in stage.classes):
        revisers.append(SecondOpinion(card, stage, levels, shared_network(model, stage)))
    alarms = [column for column in wanted if card.classes[column].temporal_three]
    if alarms and card.layout.states:
        revisers.append(TemporalThree(card, alarms, levels))
    return RevisedNetwork(card, first, revisers) if revisers else first
