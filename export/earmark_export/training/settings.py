"""What `earmark train` can be told."""

from typing import Literal

import msgspec

from earmark_export.networks.spec import Arch

Optimizer = Literal["muon", "adam"]
ADAM_RATE = 0.001


class Settings(msgspec.Struct, frozen=True):
    arch: Arch = "yoho"
    epochs: int = 6
    head_epochs: int = 0
    scenes_per_epoch: int = 400
    validation_scenes: int = 60
    batch_scenes: int = 8
    optimizer: Optimizer = "muon"
    learning_rate: float = 0.004
    patience_epochs: int = 8
    seed: int = 0
    spec_augment: bool = True
    resume: bool = False


class Epoch(msgspec.Struct, frozen=True):
    loss: float
    score: float  # on held-out recordings


class Schedule(msgspec.Struct, frozen=True):
    """A run counted in steps: a brief rise of the learning rate, a plateau, and a fall."""

    steps: int
    batch: int
    learning_rate: float
    fall_share: float = 0.4
    weight_decay: float = 0.02
    seed: int = 0
    resume: bool = False

    def rate_at(self, step: int) -> float:
        rise = (step + 1) / min(40, 1 + self.steps // 10)
        fall = (self.steps - step) / max(1, self.fall_share * self.steps)
        return self.learning_rate * min(rise, 1, fall)
