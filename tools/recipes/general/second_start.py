"""Starts the second stage from YAMNet."""

from pathlib import Path

import keras
import numpy as np

from earmark.features.log_mel import FrontEnd, log_mel
from earmark.support.arrays import Floats
from earmark_export.networks.mobilenet import TAG_FLOOR, TAG_GAIN
from earmark_export.networks.second_stage import (
    BANDS_LAYERS,
    HIDDEN_BANDS,
    OUTPUT_LAYER,
    YAMNET_BANDS,
    build_bands,
    build_second_stage,
)
from earmark_export.networks.transplant import copy_body
from earmark_export.networks.yamnet import PATCH_FRAMES, Yamnet
from earmark_export.networks.yamnet_shape import EMBEDDING_GAIN, STREAMING_WIDTHS
from recipes.general.render import library_of, split_clips
from recipes.general.scenes import GeneralSynthesizer
from recipes.general.spec import SECOND_CLASSES, SPEC
from recipes.general.teachers import TEACHER_TAGS

_SEED, _SCENES, _PATCHES_PER_SCENE, _CLIP_STRIDE = 3_000, 400, 4, 12
_BATCH_PATCHES, _EPOCHS = 4, (20, 6)
_LEVELLING_PATCHES = 400


def start_second_stage(clips: Path, yamnet: Yamnet) -> tuple[keras.Model, keras.Model]:
    """The network, and a copy of its first layers, through which YAMNet can hear stored scenes."""
    synthesizer = GeneralSynthesizer(
        library_of(split_clips(clips)[0][::_CLIP_STRIDE]), SPEC.classes
    )
    length_samples = _PATCHES_PER_SCENE * PATCH_FRAMES * SPEC.front_end.hop_samples
    scenes = [synthesizer.scene((_SEED, index), length_samples) for index in range(_SCENES)]
    ours, theirs = (
        np.concatenate([log_mel(x.samples, end) for x in scenes]).reshape(
            -1, PATCH_FRAMES, end.bands
        )
        for end in (SPEC.front_end, FrontEnd())
    )
    bands = _fit_bands(ours, theirs)
    network = build_second_stage(SPEC.front_end.bands, len(SECOND_CLASSES))
    for name in BANDS_LAYERS:
        network.get_layer(name).set_weights(bands.get_layer(name).get_weights())
        network.get_layer(name).trainable = False
    levelling = theirs[:: len(theirs) // _LEVELLING_PATCHES]
    copy_body(network, STREAMING_WIDTHS, yamnet, levelling, causal=False)
    rows = [TEACHER_TAGS[label][0] for label in SECOND_CLASSES]
    kernel = yamnet.dense_kernel[:, rows] * TAG_GAIN / EMBEDDING_GAIN
    bias = (yamnet.dense_bias[rows] - TAG_FLOOR) * TAG_GAIN
    network.get_layer(OUTPUT_LAYER).set_weights([kernel, bias])
    return network, bands


def _fit_bands(ours: Floats, theirs: Floats) -> keras.Model:
    """A linear map, and units on the differences of neighbouring bands, which sharpen a tone."""
    count, floor = ours.shape[-1], FrontEnd().silence
    terms = np.pad(ours.reshape(-1, count).astype(float), ((0, 0), (0, 1)), constant_values=1)
    wanted = theirs.reshape(-1, YAMNET_BANDS) - floor
    linear = np.linalg.solve(terms.T @ terms + 100 * np.eye(count + 1), terms.T @ wanted)
    further = HIDDEN_BANDS - YAMNET_BANDS
    differences = np.diff(np.eye(count))[:, np.linspace(0, count - 2, further).astype(int)]
    kernel = np.column_stack([linear[:-1], 0.3 * differences * np.resize([1, -1], further)])
    bands = build_bands(count)
    bands.set_weights(
        [
            kernel[None, None],
            np.pad(linear[-1], (0, further)),
            np.eye(HIDDEN_BANDS, YAMNET_BANDS)[None, None],
            np.full(YAMNET_BANDS, floor),
        ]
    )
    # int8's rounding of these weights would leave ripples across the bands, which YAMNet hears as
    # tones. So each kernel is rounded here, and what is left to train makes up for it.
    for name, epochs in zip(BANDS_LAYERS, _EPOCHS, strict=True):
        rate = keras.optimizers.schedules.CosineDecay(5e-4, epochs * len(ours) // _BATCH_PATCHES)
        bands.compile(keras.optimizers.Adam(rate), "mse")
        bands.fit(ours[..., None], theirs[..., None], _BATCH_PATCHES, epochs, verbose=0)
        layer = bands.get_layer(name)
        kernel, bias = layer.get_weights()
        step = np.abs(kernel).max(axis=(0, 1, 2)) / 127
        rounded = np.rint(kernel / step) * step
        mean_input = np.mean(keras.Model(bands.input, layer.input)(ours[::8, ..., None]), (0, 1, 2))
        layer.set_weights([rounded, bias + mean_input @ (kernel - rounded)[0, 0]])
        layer.trainable = False
    return bands
