"""Gives a model its second stage, weighed so that its scores stay calibrated."""

import dataclasses
import hashlib
from collections.abc import Iterable, Sequence
from itertools import takewhile
from pathlib import Path

import click
import numpy as np
from msgspec.structs import replace
from scipy import optimize

from bench.wild_clips import WildClip
from earmark.detectors.yoho import YohoDetector
from earmark.inference.batching import batched
from earmark.inference.card import DataCredit, Provenance, SecondStage, SecondStageClass
from earmark.inference.network import InterpretedNetwork
from earmark.inference.revising import revised
from earmark.inference.second_stage import LOG_ODDS
from earmark.inference.store import Model, load_model, write_model
from earmark.support.arrays import Int8s
from earmark_export.checkpoint import load_checkpoint, save_checkpoint
from earmark_export.int8.pads import with_unshared_pads
from earmark_export.networks.second_stage import WINDOW_FRAMES
from recipes.general.calibration import PRIORS
from recipes.general.choosing import choosing_clips, masked_copies
from recipes.general.render import credits_of, split_clips
from recipes.general.spec import SECOND_CLASSES

_Classes = tuple[SecondStageClass, ...]

# Of the first stage and the second. The real clips that choose rank alike from 0.3 to 0.7 for the
# second. It loses a chainsaw or a horn behind other sounds, and so has less say there.
_WEIGHTS, _OWN_WEIGHTS = (0.7, 0.5), dict.fromkeys(("chainsaw", "horn"), (0.85, 0.2))


def _unbiased(labels: Sequence[str]) -> _Classes:
    """A model with only the first twelve classes takes only the second stage's first outputs."""
    return tuple(
        SecondStageClass(labels.index(label), *_OWN_WEIGHTS.get(label, _WEIGHTS), bias=0.0)
        for label in takewhile(labels.__contains__, SECOND_CLASSES)
    )


def _fit_biases(model: Model, clips: Sequence[WildClip]) -> _Classes:
    """By logistic regression on each candidate clip's highest step. The model's own must be 0."""
    assert model.card.second_stage
    stepwise, classes = InterpretedNetwork(model), model.card.second_stage.classes
    batch, first_stage = batched(model, stepwise) or (model, stepwise)
    card = batch.card
    one, both = (
        YohoDetector.new_scorer(card, x) for x in (first_stage, revised(batch, first_stage))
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


def _with_second_stage(model: Model, content: bytes, classes: _Classes) -> Model:
    sha256 = hashlib.sha256(model.content + content).hexdigest()
    stage = SecondStage(len(content), WINDOW_FRAMES, classes)
    card = replace(model.card, sha256=sha256, second_stage=stage)
    return dataclasses.replace(model, card=card, second_stage=content)


def credited(provenance: Provenance, more: Iterable[DataCredit]) -> Provenance:
    """The first stage may have learned from sources that the second did not."""
    by_source = {each.source: each for each in (*provenance.data, *more)}
    return replace(provenance, data=tuple(by_source[source] for source in sorted(by_source)))


_EXISTING = click.Path(exists=True, path_type=Path)


@click.command()
@click.argument("second", type=_EXISTING)
@click.argument("clips", type=_EXISTING)
@click.argument("corpus", type=_EXISTING)
@click.argument("real", type=_EXISTING, nargs=-1, required=True)
@click.option("--model", "paths", type=_EXISTING, multiple=True, required=True)
def main(
    second: Path, clips: Path, corpus: Path, real: tuple[Path, ...], paths: tuple[Path, ...]
) -> None:
    """Rewrite each model, and any checkpoint beside it. SECOND has learned from CLIPS."""
    content, data = with_unshared_pads(second.read_bytes()), credits_of(clips)
    heard = choosing_clips(real, corpus, split_clips(clips)[1])
    heard += list(masked_copies(heard))
    for path in paths:
        first = load_model(path)
        unbiased = _with_second_stage(first, content, _unbiased(first.card.labels))
        model = _with_second_stage(first, content, _fit_biases(unbiased, heard))
        provenance, stage = credited(first.card.provenance, data), model.card.second_stage
        write_model(model.with_card(replace(model.card, provenance=provenance)), path)
        if stage and (beside := path.with_suffix(".npz")).exists():
            checkpoint = dataclasses.replace(
                load_checkpoint(beside), provenance=provenance, second_stage=(stage, content)
            )
            save_checkpoint(checkpoint, beside)


if __name__ == "__main__":
    main()
