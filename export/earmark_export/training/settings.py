"""What `earmark train` can be told."""

import msgspec

from earmark_export.networks.spec import Arch


class Settings(msgspec.Struct, frozen=True):
    arch: Arch = "yoho"
    epochs: int = 10
    head_epochs: int = 0
    scenes_per_epoch: int = 1_200
    validation_scenes: int = 600
    batch_scenes: int = 8
    learning_rate: float = 0.001
    patience_epochs: int = 8
    seed: int = 0
