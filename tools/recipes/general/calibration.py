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
_SIZES = np.array([0.1, 0.1, 1, 1])  # of like changes in them, so that the search is quick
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
    head, tags = _deciding_steps(head, tags)

    def loss(flat: np.ndarray) -> tuple[float, np.ndarray]:
        own = flat.reshape(-1, 4) * _SIZES
        a, b, c, d = own.T[..., None]
        step = np.minimum(head + d, a * head + b * tags + c).argmax(axis=2)[..., None]
        at_head, at_tag = (np.take_along_axis(x, step, 2) for x in (head, tags))
        lifted, mixed = (at_head + d)[..., 0], (a * at_head + b * at_tag + c)[..., 0]
        logits = np.minimum(lifted, mixed)
        slopes = weights * (special.expit(logits) - present)
        of_mix = slopes * (mixed < lifted)
        terms = (of_mix * at_head[..., 0], of_mix * at_tag[..., 0], of_mix, slopes - of_mix)
        apart = own - own.mean(axis=0)
        fit = (weights * (np.logaddexp(0, logits) - present * logits)).sum()
        gradient = np.column_stack([term.sum(axis=0) for term in terms]) + _RIDGE * apart
        return fit + (_RIDGE * apart**2).sum() / 2, (gradient * _SIZES).ravel()

    limits = np.array(
        [[(0.1, 1.5), (_LEAST_TAG_WEIGHT, 2), (-20, 20), (0, x)] for x in _MOST_LIFTS]
    )
    start = np.array([(0.4, 0.6, 2, most / 2) for most in _MOST_LIFTS])
    found = optimize.minimize(
        loss,
        (start / _SIZES).ravel(),
        jac=True,
        method="L-BFGS-B",
        bounds=(limits / _SIZES[:, None]).reshape(-1, 2),
        options={"maxcor": 40, "ftol": 1e-7},
    )
    return np.asarray(found.x.reshape(-1, 4) * _SIZES, np.float32)


def _deciding_steps(head: Floats, tags: Floats) -> tuple[Floats, Floats]:
    """As (windows, classes, steps). A step that another beats on both counts is never highest."""
    head, tags = np.moveaxis(head, 1, 2), np.moveaxis(tags, 1, 2)
    order = np.argsort(-head, axis=2)
    head, tags = (np.take_along_axis(x, order, 2) for x in (head, tags))
    is_beaten = np.diff(np.maximum.accumulate(tags, axis=2), axis=2, prepend=-np.inf) == 0
    kept = np.argsort(is_beaten, axis=2, kind="stable")[..., : (~is_beaten).sum(axis=2).max()]
    return np.take_along_axis(head, kept, 2), np.take_along_axis(tags, kept, 2)


def set_doubt(network: keras.Model, weights: Floats) -> None:
    """The network subtracts relu(doubt), so doubt = (1 - a) * head - b * tag - c + d.

    A class that has its doubt already was not trained again, and stays as it is.
    """
    kernel, bias = network.get_layer("output").get_weights()
    doubt_kernel, doubt_bias = network.get_layer("output_doubt").get_weights()
    first_class_tag = kernel.shape[2] - len(SPEC.classes)
    for index, (a, b, c, d) in enumerate(weights.reshape(-1, 4)):
        presence, tag = 3 * index, first_class_tag + index % len(SPEC.classes)
        if doubt_kernel[..., presence].any():
            continue
        doubt_kernel[..., presence] = (1 - a) * kernel[..., presence]
        doubt_kernel[0, 0, tag, presence] -= b / TAG_GAIN
        doubt_bias[presence] = (1 - a) * bias[presence] - b * TAG_FLOOR - c + d
        bias[presence] += d
    network.get_layer("output").set_weights([kernel, bias])
    network.get_layer("output_doubt").set_weights([doubt_kernel, doubt_bias])
