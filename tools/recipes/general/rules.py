"""Chooses a model's thresholds on real recordings, and says in its card what they give."""

import dataclasses
import logging
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import click
import numpy as np
from msgspec.structs import replace
from scipy import ndimage, special

from bench import wild_clips
from bench.ambience import false_rate, hours_of, with_streams
from bench.hearing import Hearing
from bench.wild_clips import ADDED, ADDED_ALERTS, ALERTS, SCORED, Found, WildClip, read_wild, tally
from earmark.config.rules import EVERY_CLASS
from earmark.config.schema import RuleConfig
from earmark.inference.card import ClassRule, OperatingPoint
from earmark.inference.store import Model, load_model, write_model
from earmark_export.checkpoint import load_checkpoint, save_checkpoint
from earmark_export.data.entries import BACKGROUND, MUSIC, SPEECH
from recipes.general.choosing import choosing_clips, masked_copies, voices_and_instruments
from recipes.general.render import split_clips

_log = logging.getLogger(__name__)

# About evenly spaced in log odds. Above the last, a level or two of int8 would decide.
_THRESHOLDS = (0.3, 0.4, 0.5, 0.6, 0.7, 0.75, 0.8, 0.85, 0.9, 0.92, 0.94, 0.96, 0.97)
_SHOWN_THRESHOLDS = (0.5, 0.8, 0.9, 0.97)
# One false alert an hour costs as much as missing this share of a class's sounds. The price rises
# until each group of alerts keeps to its budget of false ones an hour. A group that never does pays
# a fair one, since a few of the alerts in the ambience are true, and no threshold is rid of those.
_PRICES, _FAIR_PRICE = (0.6, 0.7, 0.8, 1.0, 1.2, 1.5, 2.0, 3.0), 1.5
_BUDGETS = {ALERTS: 1.0, ADDED_ALERTS: 0.7}
_WORTHS = {"siren": 2.0}  # where another class's sounds have 1
_CEILINGS = {"smoke_alarm": 0.8, "alarm": 0.8}  # no saving is worth missing most fires
_FLOORS = {"smoke_alarm": 0.8}  # an alarm clock can score 0.7, and no mark would hold it back
_LEAST_KEPT = 0.4  # of the sounds that the lowest threshold finds, or the class would seem deaf
# The clips of other sounds are mostly near misses, which are far rarer in life.
_CLIP_WEIGHT = 0.25
_SMOOTHING = np.array([1, 2, 1]) / 4  # over thresholds, since each gives only a few errors
# A class that is no alert gets the lowest threshold from here on that is wrong in so few clips.
_LOWEST_THRESHOLD, _FALSE_CLIPS_SHARE = 0.6, 0.0035
_EARLY_MARGIN = 1.0  # in log odds: how much surer an early start must be, if it is no warning
_WARNINGS = ("siren", "horn", "alarm", "glass_break", "smoke_alarm", "scream", "gunshot")


class Curve(NamedTuple):
    """One class's results at each threshold."""

    recall: np.ndarray
    false_per_hour: np.ndarray


def at_threshold(rule: ClassRule, threshold: float) -> ClassRule:
    margin = 0 if rule.label in _WARNINGS else _EARLY_MARGIN
    early = min(0.99, round(float(special.expit(special.logit(threshold) + margin)), 2))
    hold = min(rule.hold_threshold, threshold)
    return replace(rule, threshold=threshold, hold_threshold=hold, early_threshold=early)


def curve_of(clips: Sequence[WildClip], found: Sequence[Found], label: str) -> Curve:
    """`found` has each threshold's events.

    A place counts by the root of its false alerts. One blender raises nine in a row, and says no
    more about other kitchens than three in as many places would.
    """
    counts = np.array([[sum(x.label == label for x in own) for own in each] for each in found])
    ambience = [n for n, x in enumerate(clips) if x.label == BACKGROUND and x.lacks(label)]
    others = [n for n, x in enumerate(clips) if x.label != BACKGROUND and x.lacks(label)]
    _, places = np.unique([clips[n].group for n in ambience], return_inverse=True)
    false = [
        np.sqrt(np.bincount(places, own[ambience])).sum() + _CLIP_WEIGHT * own[others].sum()
        for own in counts
    ]
    recall = (counts[:, [clip.holds(label) for clip in clips]] > 0).mean(axis=1)
    return Curve(recall, np.divide(false, hours_of(clips[n] for n in ambience)))


def alert_threshold(label: str, curve: Curve, price: float = _PRICES[0]) -> float:
    """Of thresholds that are equally good, it takes the highest."""
    merits = _WORTHS.get(label, 1) * curve.recall - price * curve.false_per_hour
    merits = ndimage.convolve1d(merits, _SMOOTHING, mode="nearest")
    merits[curve.recall < _LEAST_KEPT * curve.recall[0]] = -np.inf
    by_merit = zip(merits, _THRESHOLDS, strict=True)
    lowest, highest = _FLOORS.get(label, 0), _CEILINGS.get(label, 1)
    return max(each for each in by_merit if lowest <= each[1] <= highest)[1]


def thresholds_within(budget: float, curves: Mapping[str, Curve]) -> dict[str, float]:
    """All of a group pay one price, so that the budget goes where it finds the most."""
    for price in (*_PRICES, _FAIR_PRICE):
        chosen = {label: alert_threshold(label, curve, price) for label, curve in curves.items()}
        if sum(curves[x].false_per_hour[_THRESHOLDS.index(t)] for x, t in chosen.items()) <= budget:
            break
    return chosen


def _other_threshold(clips: Sequence[WildClip], found: Sequence[Found], label: str) -> float:
    """The ambience may hold any class that is no alert, so only the short clips count."""
    short = [number for number, clip in enumerate(clips) if clip.label != BACKGROUND]
    lacking = [n for n in short if clips[n].lacks(label) and label not in (SPEECH, MUSIC)]
    for threshold, each in zip(_THRESHOLDS, found, strict=True):
        wrong = sum(any(event.label == label for event in each[n]) for n in lacking)
        if threshold >= _LOWEST_THRESHOLD and wrong <= _FALSE_CLIPS_SHARE * len(short):
            break
    return threshold


def choose_rules(model: Model, clips: Sequence[WildClip]) -> tuple[ClassRule, ...]:
    hearing, card = Hearing(model, (clip.samples for clip in clips)), model.card
    found = [hearing.events_by([at_threshold(x, t) for x in card.classes]) for t in _THRESHOLDS]
    rules, thresholds = [], dict[str, float]()
    for group, budget in _BUDGETS.items():
        curves = {label: curve_of(clips, found, label) for label in group if label in card.labels}
        for label, curve in curves.items():
            _log.info("%s: recall %s, false an hour %s", label, *np.round(curve, 2).tolist())
        thresholds |= thresholds_within(budget, curves)
    for rule in card.classes:
        threshold = thresholds.get(rule.label) or _other_threshold(clips, found, rule.label)
        _log.info("%s gets %s", rule.label, threshold)
        rules.append(at_threshold(rule, threshold))
    return tuple(rules)


def with_measures(model: Model, clips: Sequence[WildClip]) -> Model:
    """Its card gets the scores and the operating points of these recordings."""
    hearing, card = Hearing(model, (clip.samples for clip in clips)), model.card
    ambience = [number for number, clip in enumerate(clips) if clip.label == BACKGROUND]

    def rate(found: Found, labels: Sequence[str]) -> float:
        streams, events = [clips[n] for n in ambience], [found[n] for n in ambience]
        return round(false_rate(streams, events, labels).per_hour, 2)

    points = {}
    for rule in (rule for rule in card.classes if rule.label in (*SCORED, *ADDED)):
        label, own = rule.label, []
        for threshold in sorted({*_SHOWN_THRESHOLDS, rule.threshold}):
            # As a user would set it, which leaves the early threshold alone.
            changed = replace(at_threshold(rule, threshold), early_threshold=rule.early_threshold)
            found = hearing.events_by([changed])
            false = rate(found, [label]) if label in (*ALERTS, *ADDED_ALERTS) else None
            recall = round(tally(clips, found, [label]).recall[label], 2)
            own.append(OperatingPoint(threshold, recall, false))
        points[label] = tuple(own)
    everything = hearing.events({EVERY_CLASS: RuleConfig(wild_clips.LOWEST_THRESHOLD)})
    precisions = wild_clips.average_precisions(clips, [*map(wild_clips.highest_scores, everything)])
    shipped = hearing.events()
    scores = {
        "real_test_mean_average_precision_int8": round(float(np.mean([*precisions.values()])), 4),
        "real_test_mean_recall_int8": round(tally(clips, shipped).mean_recall, 4),
        "real_test_false_alerts_per_hour_int8": rate(shipped, ALERTS),
    }
    return model.with_card(replace(card, scores=scores, operating_points=points))


_EXISTING = click.Path(exists=True, path_type=Path)


@click.command()
@click.argument("clips", type=_EXISTING)
@click.argument("corpus", type=_EXISTING)
@click.argument("real", type=_EXISTING, nargs=-1, required=True)
@click.option("--model", "paths", type=_EXISTING, multiple=True, required=True)
def main(clips: Path, corpus: Path, real: tuple[Path, ...], paths: tuple[Path, ...]) -> None:
    """Rewrite each model's card, and the rules of any checkpoint beside it.

    The `dev` split of the REAL folders chooses, and the `test` split gives the card's figures.
    """
    logging.basicConfig(level=logging.INFO, format="%(asctime)s %(message)s")
    models = [load_model(str(path)) for path in paths]
    heard = choosing_clips(real, corpus, split_clips(clips)[1])
    heard = with_streams([*heard, *masked_copies(heard), *voices_and_instruments(corpus)])
    chosen = [choose_rules(model, heard) for model in models]
    del heard  # each split takes some gigabytes
    test = with_streams([clip for folder in real for clip in read_wild(folder, "test")])
    for path, model, rules in zip(paths, models, chosen, strict=True):
        measured = with_measures(model.with_card(replace(model.card, classes=rules)), test)
        write_model(measured, path)
        _log.info("%s on the test split: %s", model.card.name, measured.card.scores)
        if (beside := path.with_suffix(".npz")).exists():
            save_checkpoint(dataclasses.replace(load_checkpoint(beside), rules=rules), beside)


if __name__ == "__main__":
    main()
