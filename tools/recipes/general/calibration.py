"""Makes a score the chance that an event is right, by weighing the head against the tags.

The head has heard few real examples of a class, and the tags carry what the teachers learned from
thousands. They err on different sounds, so together they rank better than either:

    score = sigmoid(min(head + d, a * head + b * tag + c))

The minimum keeps the head's sharp edges, which the slow tags would blur. The head learns from
hard negatives, and so doubts real sounds too much. Without `d` that would cap their scores.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import keras
import numpy as np
import tensorflow as tf
from scipy import optimize, special

from bench.wild_clips import WildClip
from earmark.features.log_mel import FrontEnd, log_mel
from earmark.support.arrays import Floats
from earmark_export.networks.mobilenet import SOUND_TAGS, TAG_FLOOR, TAG_GAIN, TAGS_LAYER
from earmark_export.networks.spec import SCENE_STEPS
from recipes.general.spec import SPEC

# Each class is weighed as if this share of recordings held it, however many the data has.
# With a lower one, doubtful sounds fall to int8's last few levels, where they cannot be ranked.
PRIORS = np.where(np.isin(SPEC.classes, ("speech", "music")), 0.3, 0.04)
# How hard a class's a, b, c and d are pulled towards those of all classes, in clips.
_RIDGE = np.array([150.0, 150.0, 3.0, 3.0])
# Many of the recordings share a source with those that the head trained on, which flatters it.
_LEAST_TAG_WEIGHT = 0.5
# The highest d. More would blur the edges, which are most of what counts for speech and music.
_MOST_LIFTS = np.where(np.isin(SPEC.classes, ("speech", "music")), 0.0, 2.0)
_SCORE_BATCH = 16


@dataclass(frozen=True)
class Evidence:
    """What a network made of some windows of audio. The first axis is the window."""

    head: Floats  # presence logits: (steps, lags, classes)
    tags: Floats  # logits: (steps, classes)
    clip_of: np.ndarray  # the number of the clip that it is from


def gather_evidence(
    network: keras.Model, clips: Sequence[WildClip], front_end: FrontEnd
) -> Evidence:
    """A window ends in enough silence for the last lag, as a file does."""
    model = keras.Model(
        network.input, [network.output, network.get_layer(f"{TAGS_LAYER}_out").output]
    )
    forward = tf.function(model, reduce_retracing=True)
    size = (SCENE_STEPS - SPEC.lags_steps[-1]) * SPEC.step_samples
    windows = [
        (number, clip.samples[start : start + size])
        for number, clip in enumerate(clips)
        for start in range(0, len(clip.samples), size)
    ]
    heads, tags = [], []
    for first in range(0, len(windows), _SCORE_BATCH):
        padded = (
            np.pad(samples, (0, SCENE_STEPS * SPEC.step_samples - len(samples)), "edge")
            for _, samples in windows[first : first + _SCORE_BATCH]
        )
        logits, heard = forward(np.stack([log_mel(x, front_end) for x in padded])[..., None])
        by_class = (len(logits), SCENE_STEPS, len(SPEC.lags_steps), len(SPEC.classes), 3)
        heads.append(np.reshape(logits, by_class)[..., 0])
        tags.append(heard.numpy()[:, :, 0, len(SOUND_TAGS) :] / TAG_GAIN + TAG_FLOOR)
    head = np.concatenate(heads)
    for index, (_, samples) in enumerate(windows):
        for column, lag in enumerate(SPEC.lags_steps):
            head[index, lag - len(samples) // -SPEC.step_samples :, column] = -20  # not heard
    return Evidence(head, np.concatenate(tags), np.array([number for number, _ in windows]))


def fit_weights(evidence: Evidence, clips: Sequence[WildClip]) -> Floats:
    """a, b, c and d as (lags, classes, 4), by logistic regression on each clip's highest step."""
    present = np.array([[clip.holds(label) for label in SPEC.classes] for clip in clips])
    absent = np.array([[clip.lacks(label) for label in SPEC.classes] for clip in clips])
    # A long ambience has many chances to be false, and a positive clip counts by its first window.
    first = np.diff(evidence.clip_of, prepend=-1)[:, None] > 0
    present, absent = present[evidence.clip_of] & first, absent[evidence.clip_of]
    weights = absent + present * PRIORS / (1 - PRIORS) * absent.sum(0) / present.sum(0)
    return np.stack(
        [
            _fit(evidence.head[:, :, lag], evidence.tags, present, weights)
            for lag in range(evidence.head.shape[2])
        ]
    )


def _fit(head: Floats, tags: Floats, present: np.ndarray, weights: np.ndarray) -> Floats:
    terms = np.stack([head, tags, np.ones_like(head)], axis=-1)

    def loss(flat: np.ndarray) -> tuple[float, np.ndarray]:
        own = flat.reshape(-1, 4)
        mixed = (terms * own[:, :3].astype(np.float32)).sum(axis=-1)
        lifted = head + own[:, 3].astype(np.float32)
        step = np.minimum(lifted, mixed).argmax(axis=1)[:, None]
        by_head, by_mix = (np.take_along_axis(x, step, 1)[:, 0] for x in (lifted, mixed))
        logits = np.minimum(by_head, by_mix).astype(float)
        slopes, is_mixed = weights * (special.expit(logits) - present), by_mix < by_head
        chosen = np.take_along_axis(terms, step[..., None], 1)[:, 0]
        gradient = np.column_stack(
            [np.einsum("wc,wct->ct", slopes * is_mixed, chosen), (slopes * ~is_mixed).sum(axis=0)]
        )
        apart = own - own.mean(axis=0)
        fit = (weights * (np.logaddexp(0, logits) - present * logits)).sum()
        return fit + (_RIDGE * apart**2).sum() / 2, (gradient + _RIDGE * apart).ravel()

    of_mix = [(0.1, 1.5), (_LEAST_TAG_WEIGHT, 2), (-20, 20)]
    bounds = [bound for most in _MOST_LIFTS for bound in (*of_mix, (0, most))]
    start = np.ravel([(0.4, 0.6, 2, most / 2) for most in _MOST_LIFTS])
    found = optimize.minimize(loss, start, jac=True, method="L-BFGS-B", bounds=bounds)
    return np.asarray(found.x.reshape(-1, 4), np.float32)


def set_doubt(network: keras.Model, weights: Floats) -> None:
    """The network subtracts relu(doubt), so doubt = (1 - a) * head - b * tag - c + d."""
    kernel, bias = network.get_layer("output").get_weights()
    doubt_kernel, doubt_bias = np.zeros_like(kernel), np.zeros_like(bias)
    first_class_tag = kernel.shape[2] - len(SPEC.classes)
    for index, (a, b, c, d) in enumerate(weights.reshape(-1, 4)):
        presence, tag = 3 * index, first_class_tag + index % len(SPEC.classes)
        doubt_kernel[..., presence] = (1 - a) * kernel[..., presence]
        doubt_kernel[0, 0, tag, presence] -= b / TAG_GAIN
        doubt_bias[presence] = (1 - a) * bias[presence] - b * TAG_FLOOR - c + d
        bias[presence] += d
    network.get_layer("output").set_weights([kernel, bias])
    network.get_layer("output_doubt").set_weights([doubt_kernel, doubt_bias])
