"""Quantizes a second stage."""

import keras
import tensorflow as tf

from earmark.support.arrays import Floats
from earmark_export.int8.quantize import converter_for, quietly_saved, to_int8
from earmark_export.int8.ranges import with_fitted_ranges


def quantize_second_stage(network: keras.Model, windows: Floats) -> bytes:
    """`windows`, (windows, frames, bands), give the ranges."""
    shape = (1, *network.input.shape[1:])
    windows = windows.reshape(-1, *shape)
    call = tf.function(lambda window: network(window)).get_concrete_function(tf.TensorSpec(shape))
    with quietly_saved(network, call) as folder:
        content = to_int8(converter_for(folder), lambda: ([window] for window in windows))
        feeds = ({"window": window} for window in windows)
        return with_fitted_ranges(content, converter_for(folder).convert(), feeds)
