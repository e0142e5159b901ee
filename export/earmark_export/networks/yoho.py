"""YOHO (Venkatesh, Moffat and Miranda, 2022): the paper's network and a causal one.

Both map (batch, frames, bands, 1) to logits of shape (batch, steps, lags * classes * 3), where
the three are presence, start and end. The causal form is trained on whole scenes and exported
with its history as inputs and outputs; the weights are the same.
"""

import keras
from keras import layers

from earmark_export.networks.bodies import PARTS
from earmark_export.networks.history import History
from earmark_export.networks.layer_maker import LayerMaker
from earmark_export.networks.spec import NetworkSpec, head_prefix
from earmark_export.networks.yamnet_shape import STEM_WIDTH, STRIDES


def build_yoho(spec: NetworkSpec, frames: int, carry_state: bool) -> keras.Model:
    history = History(carry_state)
    features = keras.Input((frames, spec.front_end.bands, 1), batch_size=1 if carry_state else None)
    if not spec.causal:
        make = LayerMaker(spec, history)
        x = make.conv(features, "stem", STEM_WIDTH, (3, 3), stride=2)
        x = make.blocks(x, spec.widths, 1, len(STRIDES))
        x = layers.Reshape((x.shape[1], -1))(x)
        return keras.Model(features, layers.Conv1D(3 * len(spec.classes), 1, name="output")(x))

    parts = PARTS[spec.body]
    views = parts.build_body(spec, features, history)
    heads = [
        parts.build_head(LayerMaker(spec, history, head_prefix(number)), spec, len(classes), views)
        for number, classes in enumerate(spec.heads)
    ]
    logits, steps = heads[0], heads[0].shape[1]
    if len(heads) > 1:
        by_lag = (layers.Reshape((steps, len(spec.lags_steps), -1))(head) for head in heads)
        logits = layers.Concatenate()(list(by_lag))
    return history.model(features, layers.Reshape((steps, -1))(logits))
