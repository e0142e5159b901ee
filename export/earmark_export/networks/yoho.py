"""YOHO (Venkatesh, Moffat and Miranda, 2022): the paper's network and a causal one.

Both map (batch, frames, bands, 1) to logits of shape (batch, steps, lags * classes * 3), where
the three are presence, start and end. The causal form is trained on whole scenes and exported
with its history as inputs and outputs; the weights are the same.
"""

from dataclasses import dataclass

import keras
from keras import layers

from earmark_export.networks import mobilenet
from earmark_export.networks.history import History, Tensor
from earmark_export.networks.layer_maker import LayerMaker, add
from earmark_export.networks.spec import (
    BODY_BLOCKS,
    STEM_WIDTH,
    STRIDES,
    Body,
    NetworkSpec,
    head_prefix,
)

EMBEDDING_LAYER = "embedding"
TAGS = 128
TAG_STEPS = 6
SKIP_BLOCK = 5
_HIDDEN_WIDTH = 160


@dataclass(frozen=True)
class Parts:
    """Where a causal network divides. All but `outputs` are the beginnings of layers' names."""

    outputs: tuple[str, ...]  # the layers that a head reads
    shared: tuple[str, ...]  # by all heads
    early: tuple[str, ...]  # pretrained, and dear to train
    late: tuple[str, ...]  # pretrained too


PARTS: dict[Body, Parts] = {
    "yamnet": Parts(
        outputs=(f"block{BODY_BLOCKS}_pointwise_out", "timing_narrow_out"),
        shared=("stem", "timing_narrow", *(f"block{n}_" for n in range(1, BODY_BLOCKS + 1))),
        early=("stem", *(f"block{n}_" for n in range(1, SKIP_BLOCK + 1))),
        late=("tags", *(f"block{n}_" for n in range(SKIP_BLOCK + 1, BODY_BLOCKS + 1))),
    ),
    "mobilenet": Parts(mobilenet.OUTPUTS, ("early_", "late_"), ("early_",), ("late_",)),
}


def build_yoho(spec: NetworkSpec, frames: int, carry_state: bool) -> keras.Model:
    history = History(carry_state)
    make = LayerMaker(spec, history)
    features = keras.Input((frames, spec.front_end.bands, 1), batch_size=1 if carry_state else None)
    if not spec.causal:
        x = make.conv(features, "stem", STEM_WIDTH, (3, 3), stride=2)
        x = make.blocks(x, spec.widths, 1, len(STRIDES))
        x = layers.Reshape((x.shape[1], -1))(x)
        return keras.Model(features, layers.Conv1D(3 * len(spec.classes), 1, name="output")(x))

    if spec.body == "mobilenet":
        views, make_head = mobilenet.build_body(features, history), _mobilenet_head
    else:
        views, make_head = _yamnet_body(make, spec, features), _yamnet_head
    heads = [
        make_head(LayerMaker(spec, history, head_prefix(number)), spec, len(classes), views)
        for number, classes in enumerate(spec.heads)
    ]
    logits, steps = heads[0], heads[0].shape[1]
    if len(heads) > 1:
        by_lag = (layers.Reshape((steps, len(spec.lags_steps), -1))(head) for head in heads)
        logits = layers.Concatenate()(list(by_lag))
    return history.model(features, layers.Reshape((steps, -1))(logits))


def _yamnet_body(make: LayerMaker, spec: NetworkSpec, features: Tensor) -> list[Tensor]:
    x = make.conv(features, "stem", STEM_WIDTH, (3, 3), stride=2)
    early = make.blocks(x, spec.widths, 1, SKIP_BLOCK)
    body = make.blocks(early, spec.widths, SKIP_BLOCK + 1, BODY_BLOCKS)
    return [make.conv(early, "timing_narrow", 24), body]


def _yamnet_head(make: LayerMaker, spec: NetworkSpec, classes: int, views: list[Tensor]) -> Tensor:
    """Joins three views of each step, and predicts it once for each lag."""
    early, body = views
    steps, outputs = body.shape[1], len(spec.lags_steps) * classes * 3
    tail = layers.SpatialDropout2D(0.25)(body)
    tail = make.blocks(tail, spec.widths, BODY_BLOCKS + 1, len(STRIDES))

    # What it is: tags start as rows of YAMNet's classifier, which has heard far more than we have.
    embedding = layers.AveragePooling2D((1, body.shape[2]), name=make.prefix + EMBEDDING_LAYER)(
        body
    )
    tags = make.conv(embedding, "tags", TAGS, linear=True)
    tags = make.conv(tags, "tags_smooth", None, (3, 1))

    # When it is: an early block still has four rows a step, and less delay than the body.
    timing = make.conv(layers.Reshape((steps, 1, -1))(early), "timing", 96)

    # Whole paths are dropped so that the head cannot lean on memorised clips alone.
    tail = layers.Dropout(0.2, noise_shape=(None, 1, 1, 1))(layers.Reshape((steps, 1, -1))(tail))
    x = _in_context(make, [tags, timing, tail])

    from_hidden = make.conv(x, "output", outputs, linear=True)
    from_tags = make.conv(tags, "output_tags", outputs, (TAG_STEPS, 1), linear=True)
    return add(from_hidden, from_tags)


def _mobilenet_head(
    make: LayerMaker, spec: NetworkSpec, classes: int, views: list[Tensor]
) -> Tensor:
    """Learns when a sound is, and lets the tags lower its score if they doubt what it is."""
    *maps, tags = views
    steps, outputs = tags.shape[1], len(spec.lags_steps) * classes * 3
    paths = []
    for name, width, view in zip(("timing", "texture", "kind"), (64, 96, 128), maps, strict=True):
        path = layers.Reshape((steps, 1, -1))(layers.SpatialDropout2D(0.1)(view))
        path = make.conv(path, name, width, gain=0.3)
        paths.append(layers.Dropout(0.1, noise_shape=(None, 1, 1, 1))(path))
    # Only teachers change the tags, so that they stay a second opinion.
    tags = layers.Lambda(keras.ops.stop_gradient)(tags)
    x = layers.Concatenate()([_in_context(make, [tags, *paths]), tags])

    logits = make.conv(x, "output", outputs, linear=True)
    # Zero until the scores are calibrated.
    doubt = layers.ReLU()(make.conv(x, "output_doubt", outputs, linear=True))
    return add(logits, layers.Lambda(lambda doubt: doubt * -1.0)(doubt))


def _in_context(make: LayerMaker, views: list[Tensor]) -> Tensor:
    """Joins the views of a step, and those of the 15 steps before."""
    x = layers.SpatialDropout2D(0.1)(layers.Concatenate()(views))
    x = make.conv(x, "join", _HIDDEN_WIDTH)
    x = make.conv(x, "align", _HIDDEN_WIDTH, (4, 1))
    for number in (1, 2):
        context = make.conv(x, f"context{number}_depthwise", None, (7, 1))
        context = make.conv(context, f"context{number}", _HIDDEN_WIDTH, linear=True)
        x = add(x, context)
    return x
