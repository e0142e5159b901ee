"""The causal YOHO's head. Only the way that it reads its body differs between the bodies."""

import keras
from keras import layers

from earmark_export.networks.history import Tensor
from earmark_export.networks.layer_maker import LayerMaker, add
from earmark_export.networks.mobilenet_shape import HeadShape
from earmark_export.networks.spec import NetworkSpec
from earmark_export.networks.yamnet_shape import (
    BODY_BLOCKS,
    EMBEDDING_LAYER,
    STRIDES,
    TAG_STEPS,
    TAGS,
)

_YAMNET_WIDTH, _YAMNET_CONTEXTS = 160, 2


def head_on_yamnet(
    make: LayerMaker, spec: NetworkSpec, classes: int, views: list[Tensor]
) -> Tensor:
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
    x = _in_context(make, [tags, timing, tail], _YAMNET_WIDTH, _YAMNET_CONTEXTS)

    from_hidden = make.conv(x, "output", outputs, linear=True)
    from_tags = make.conv(tags, "output_tags", outputs, (TAG_STEPS, 1), linear=True)
    return add(from_hidden, from_tags)


def head_on_mobilenet(
    shape: HeadShape, make: LayerMaker, spec: NetworkSpec, classes: int, views: list[Tensor]
) -> Tensor:
    """Learns when a sound is, and lets the tags lower its score if they doubt what it is."""
    *maps, tags = views
    steps, outputs = tags.shape[1], len(spec.lags_steps) * classes * 3
    paths = []
    names = ("timing", "texture", "kind")
    for name, width, view in zip(names, shape.path_widths, maps, strict=True):
        path = layers.Reshape((steps, 1, -1))(layers.SpatialDropout2D(0.1)(view))
        path = make.conv(path, name, width, gain=0.3)
        paths.append(layers.Dropout(0.1, noise_shape=(None, 1, 1, 1))(path))
    # Only teachers change the tags, so that they stay a second opinion.
    tags = layers.Lambda(keras.ops.stop_gradient)(tags)
    x = _in_context(make, [tags, *paths], shape.width, shape.contexts)
    x = layers.Concatenate()([x, tags])

    logits = make.conv(x, "output", outputs, linear=True)
    # Zero until the scores are calibrated.
    doubt = layers.ReLU()(make.conv(x, "output_doubt", outputs, linear=True))
    return add(logits, layers.Lambda(lambda doubt: doubt * -1.0)(doubt))


def _in_context(make: LayerMaker, views: list[Tensor], width: int, contexts: int) -> Tensor:
    """Joins the views of a step, and those of the 3 + 6 * `contexts` steps before."""
    x = layers.SpatialDropout2D(0.1)(layers.Concatenate()(views))
    x = make.conv(x, "join", width)
    x = make.conv(x, "align", width, (4, 1))
    for number in range(1, contexts + 1):
        context = make.conv(x, f"context{number}_depthwise", None, (7, 1))
        context = make.conv(context, f"context{number}", width, linear=True)
        x = add(x, context)
    return x
