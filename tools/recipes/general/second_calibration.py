"""Weighs the second stage against the first, so that a score is still the chance of being right."""

from collections.abc import Sequence

import numpy as np
from msgspec.structs import replace
from scipy import optimize

from bench.wild_clips import WildClip
from earmark.detectors.yoho import YohoDetector
from earmark.inference.batching import batched
from earmark.inference.card import SecondStageClass
from earmark.inference.network import InterpretedNetwork
from earmark.inference.second_stage import LOG_ODDS, with_second_stage
from earmark.inference.store import Model
from earmark.support.arrays import Int8s
from recipes.general.calibration import PRIORS
from recipes.general.spec import SECOND_CLASSES, SPEC

# Of the first stage and the second. The real clips that choose rank alike from 0.3 to 0.7 for the
# second. It loses a chainsaw behind other sounds, and so has less say there.
_WEIGHTS, _OWN_WEIGHTS = (0.7, 0.5), {"chainsaw": (0.85, 0.2)}


def unbiased() -> tuple[SecondStageClass, ...]:
    return tuple(
        SecondStageClass(SPEC.classes.index(label), *_OWN_WEIGHTS.get(label, _WEIGHTS), bias=0.0)
        for label in SECOND_CLASSES
    )


def fit_biases(model: Model, clips: Sequence[WildClip]) -> tuple[SecondStageClass, ...]:
    """By logistic regression on each candidate clip's highest step. The model's own must be 0."""
    assert model.card.second_stage
    stepwise, classes = InterpretedNetwork(model), model.card.second_stage.classes
    batch, first_stage = batched(model, stepwise) or (model, stepwise)
    card = batch.card
    one, both = (
        YohoDetector.new_scorer(card, x)
        for x in (first_stage, with_second_stage(batch, first_stage))
    )

    def highest(clip: WildClip) -> Int8s:
        heard = (np.concatenate([x.push(clip.samples), x.finish()]) for x in (one, both))
        return np.stack([scores[:, -1, :, 0].max(axis=0) for scores in heard])

    levels = np.stack([highest(clip) for clip in clips]).astype(int)
    log_odds = LOG_ODDS[levels[:, 1] + 128]
    fitted = []
    for each in classes:
        column, label = each.column, card.labels[each.column]
        present = np.array([clip.holds(label) for clip in clips])
        absent = np.array([clip.lacks(label) for clip in clips])
        odds = PRIORS[column] / (1 - PRIORS[column])
        weights = absent + present * odds * absent.sum() / present.sum()
        was_revised = levels[:, 0, column] != levels[:, 1, column]
        bias = best_bias(log_odds[:, column], present, weights * was_revised)
        fitted.append(replace(each, bias=round(bias, 2)))
    return tuple(fitted)


def best_bias(log_odds: np.ndarray, present: np.ndarray, weights: np.ndarray) -> float:
    def loss(bias: float) -> float:
        return float(weights @ (np.logaddexp(0, log_odds + bias) - present * (log_odds + bias)))

    return float(optimize.minimize_scalar(loss, bounds=(-5, 5), method="bounded").x)
