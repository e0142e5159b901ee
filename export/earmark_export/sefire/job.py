"""From clips to the int8 classifier and its card."""

import hashlib
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import tensorflow as tf
from msgspec.structs import replace

from earmark.inference.card import ClassRule, Layout, ModelCard, Provenance, card_path
from earmark.inference.network import InterpretedNetwork
from earmark.inference.store import Model, write_model
from earmark.support.arrays import Floats
from earmark_export.data.entries import ClipEntry, class_names
from earmark_export.data.examples import credit_clips
from earmark_export.data.library import Clip, load_clips
from earmark_export.data.split import hold_out
from earmark_export.int8.quantize import converter_for, quietly_saved, to_int8
from earmark_export.sefire.blocks import BLOCK_FRAMES, FRONT_END, STEP_FRAMES, plain_blocks
from earmark_export.sefire.network import build_sefire
from earmark_export.sefire.training import clip_accuracy, fit_sefire, float_classifier
from earmark_export.training.settings import Schedule

_VALIDATION_SHARE = 0.1
_CALIBRATION_CLIPS = 200


def make_sefire(
    entries: list[ClipEntry], output: Path, description: str, schedule: Schedule
) -> str:
    """Writes the model, and returns what to tell the user."""
    classes, rate_hz = class_names(entries), FRONT_END.sample_rate_hz
    training, validation = (
        load_clips([entry for entry in side if entry.classes], rate_hz)
        for side in hold_out(entries, _VALIDATION_SHARE)
    )
    trained = fit_sefire(training, validation, classes, schedule, output.with_suffix(".resume"))
    network = build_sefire(BLOCK_FRAMES, FRONT_END.bands, len(classes), batch=1)
    network.set_weights(trained.get_weights())

    @tf.function(autograph=False)  # type: ignore[untyped-decorator]
    def call(features: tf.Tensor) -> tf.Tensor:
        return tf.nn.softmax(network(features))[:, None]

    with quietly_saved(
        network, call.get_concrete_function(tf.TensorSpec(network.input_shape))
    ) as folder:
        content = to_int8(converter_for(folder), lambda: _calibration(training))
    card = ModelCard(
        name=output.stem,
        description=description,
        detector="sefire",
        sha256=hashlib.sha256(content).hexdigest(),
        front_end=FRONT_END,
        layout=Layout(BLOCK_FRAMES, STEP_FRAMES, 1, (0,)),
        classes=tuple(map(ClassRule, classes)),
        provenance=Provenance(
            labels="A clip's class is the one that its source gives.",
            data=credit_clips(training, rate_hz),
        ),
    )
    int8 = InterpretedNetwork(Model(card, content))

    def classify(blocks: Floats) -> np.ndarray:
        return np.vstack([int8.run(int8.ports.input_quantization.quantize(x)) for x in blocks])

    scores = {
        f"held_out_accuracy_{name}": round(clip_accuracy(each, validation, classes), 4)
        for name, each in (("int8", classify), ("float", float_classifier(trained)))
    }
    write_model(Model(replace(card, scores=scores), content), output)
    lines = [f"{name.replace('_', ' '):<28}{value:.3f}" for name, value in scores.items()]
    return "\n".join([*lines, f"Wrote {output} and {card_path(output)}"])


def _calibration(clips: list[Clip]) -> Iterator[list[Floats]]:
    """The network ignores gain, but its input's range must still span every gain."""
    for index, clip in enumerate(clips[:: 1 + len(clips) // _CALIBRATION_CLIPS]):
        block = plain_blocks(clip)[:1, :, :, None]
        yield [np.maximum(block - 4 * (index % 8 == 1), FRONT_END.silence)]
