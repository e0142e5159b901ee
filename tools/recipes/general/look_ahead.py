"""`general`'s weights, for a body that waits less for what follows a sound."""

import dataclasses

import numpy as np
from msgspec.structs import replace

from earmark_export.checkpoint import Checkpoint
from earmark_export.networks.mobilenet import block_name
from earmark_export.networks.spec import MOBILENETS
from recipes.general.spec import QUICK_SPEC


def with_less_look_ahead(checkpoint: Checkpoint) -> Checkpoint:
    """A kernel's lost rows are added to its last, so a steady sound is heard as before."""
    weights = dict(checkpoint.weights)
    for number, block in MOBILENETS[QUICK_SPEC.body].blocks.items():
        name = f"{block_name(number)}_depthwise/kernel"
        rows = block.kernel // 2 + 1 + block.look_ahead
        weights[name] = np.add.reduceat(weights[name].astype(np.float32), range(rows))
    spec = replace(checkpoint.spec, body=QUICK_SPEC.body)
    return dataclasses.replace(checkpoint, spec=spec, weights=weights)
