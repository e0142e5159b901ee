"""Starts `general-lite`'s body from the channels of `general`'s that matter most."""

import keras
import numpy as np

from earmark.support.arrays import Floats
from earmark_export.networks.mobilenet import TAGS_LAYER, block_name
from earmark_export.networks.mobilenet_shape import FULL, LITE, Block
from recipes.general.transplant import fold_future, start_absent

_WHOLE = ("early_levels", "early_gate", "early_stem", "early_1_depthwise", "late_last")


def start_from_general(lite: keras.Model, general: keras.Model, features: Floats) -> None:
    """`features`, (scenes, frames, bands), show how much each channel is used."""
    names = [block_name(number) for number in LITE.blocks]
    watched = {
        x: general.get_layer(x).input for x in (*(f"{x}_project" for x in names), TAGS_LAYER)
    }
    for number in LITE.blocks:
        if FULL.blocks[number].squeezed:
            name = f"{block_name(number)}_excite"
            watched[name] = general.get_layer(name).output
    heard = keras.Model(general.input, watched)(features[..., None].astype(np.float32))
    values = {name: np.reshape(x, (-1, x.shape[-1])) for name, x in heard.items()}

    for name in (*_WHOLE, "late_lately"):
        lite.get_layer(name).set_weights(general.get_layer(name).get_weights())
    for name, block in zip(names, LITE.blocks.values(), strict=True):
        _copy_block(lite, general, name, block, values)
    kept, weights = narrowed(general.get_layer(TAGS_LAYER), values[TAGS_LAYER], LITE.hidden_width)
    lite.get_layer(TAGS_LAYER).set_weights(weights)
    hidden = general.get_layer("late_hidden").get_weights()
    lite.get_layer("late_hidden").set_weights([each[..., kept] for each in hidden])
    start_absent(lite)


def narrowed(reader: keras.Layer, inputs: Floats, count: int) -> tuple[np.ndarray, list[Floats]]:
    """The inputs to keep, and the weights that make the most of them, by least squares."""
    kernel, bias = reader.get_weights()
    importance = inputs.std(axis=0) * np.linalg.norm(kernel[0, 0], axis=1)
    kept = np.sort(np.argsort(-importance)[:count])
    mean = inputs.mean(axis=0)
    centred = (inputs - mean).astype(float)
    products = centred[:, kept].T @ centred
    # Where the scenes show nothing of a channel, its weights stay as they were.
    ridge = 0.01 * np.median(np.diag(products[:, kept])) * np.eye(count)
    old = kernel[0, 0]
    new = np.linalg.solve(products[:, kept] + ridge, products @ old + ridge @ old[kept])
    return kept, [new[None, None], bias + mean @ old - mean[kept] @ new]


def _copy_block(
    lite: keras.Model, general: keras.Model, name: str, block: Block, values: dict[str, Floats]
) -> None:
    def old(part: str) -> list[Floats]:
        return list(general.get_layer(f"{name}_{part}").get_weights())

    def new(part: str) -> keras.Layer:
        return lite.get_layer(f"{name}_{part}")

    project = f"{name}_project"
    kept, (kernel, bias) = narrowed(general.get_layer(project), values[project], block.expanded)
    if not block.squeezed and (gates := values.get(f"{name}_excite")) is not None:
        kernel = kernel * gates.mean(axis=0)[kept, None]
    new("project").set_weights([kernel, bias])
    new("expand").set_weights([each[..., kept] for each in old("expand")])
    kernel, bias = old("depthwise")
    kernel = fold_future(kernel[:, :, kept], new("depthwise").kernel.shape[0])
    new("depthwise").set_weights([kernel, bias[kept]])
    if block.squeezed:
        new("lately").set_weights([old("lately")[0][:, :, kept]])
        kernel, bias = old("squeeze")
        new("squeeze").set_weights([kernel[:, :, kept], bias])
        new("excite").set_weights([each[..., kept] for each in old("excite")])
