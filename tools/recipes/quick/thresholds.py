"""Chooses the `vehicle` profile's thresholds: the most warnings, soonest, within a budget."""

import itertools
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

import click
import numpy as np

from bench.ambience import as_streams, hours_of
from bench.live import REST_S, URGENT, Cue, Delays
from bench.report import print_table
from bench.vehicle import in_vehicles, real_cues
from bench.wild_clips import RATE_HZ, WildClip
from earmark.config.loading import load_config
from earmark.config.schema import RuleConfig
from earmark.detectors.rules import with_changes
from earmark.detectors.staggered import (
    StaggeredNetwork,
    StaggeredPostProcessor,
    card_of_turns,
    copies_for,
)
from earmark.detectors.yoho import YohoDetector
from earmark.inference.network import InterpretedNetwork
from earmark.inference.revising import revised
from earmark.inference.store import Model, load_model
from earmark.support.arrays import Floats
from earmark_export.data.entries import BACKGROUND
from recipes.general.choosing import choosing_clips
from recipes.general.render import split_clips

_THRESHOLDS = (0.3, 0.4, 0.5, 0.6, 0.7, 0.75, 0.8, 0.85, 0.9, 0.92, 0.94, 0.96)
_CUES_PER_CLASS = 100
# A sound counts once for each that it meets. The first two leave 0.07 s for capture and delivery.
_DEADLINES_S = (0.43, 0.73, np.inf)
_CEILINGS = {"siren": 0.5}  # above it, a wail as slow as the demo's takes over half a second
_SIREN_WEIGHT = 1.5  # beside 1 for another class: a driver must give way to it


class Outcome(NamedTuple):
    """Of one threshold for one class."""

    threshold: float
    shares_in_time: tuple[float, ...]  # for each deadline
    false_per_hour: float


class StaggeredHearing:
    """Keeps what the profile's copies of a network scored, so that any threshold can be tried."""

    def __init__(self, model: Model, recordings: Iterable[Floats]) -> None:
        self._card = card = with_changes(model.card, load_config("vehicle").rules)
        self._copies = max(copies_for(card, rule) for rule in card.classes)
        firsts = (InterpretedNetwork(model) for _ in range(self._copies))
        network = StaggeredNetwork([revised(model, x, URGENT) for x in firsts])
        self._levels = network.ports.output_quantization
        scorer = YohoDetector.new_scorer(card_of_turns(card, self._copies), network)
        self._scores = [np.concatenate([scorer.push(x), scorer.finish()]) for x in recordings]

    def starts(self, threshold: float) -> Iterator[list[tuple[str, int]]]:
        """For each recording, each `start`'s label and how many samples had been heard."""
        change = RuleConfig(threshold, early_threshold=threshold)
        card = with_changes(self._card, dict.fromkeys(URGENT, change))
        rules = {column: x for column, x in enumerate(card.classes) if x.label in URGENT}
        turn_samples = card.step_samples // self._copies
        for scores in self._scores:
            decoder = StaggeredPostProcessor(card, rules, self._levels, self._copies)
            yield [
                (update.label, turn * turn_samples)
                for turn, row in enumerate(scores, self._copies)  # the first needs a whole step
                for update in decoder.push(row[None])
                if update.offset_sample is None
            ]


def as_one_stream(cues: Sequence[Cue]) -> Floats:
    return np.concatenate([np.pad(cue.samples, (0, round(REST_S * RATE_HZ))) for cue in cues])


def delays_s(cues: Sequence[Cue], starts: Sequence[tuple[str, int]]) -> Delays:
    """`starts` are those in `as_one_stream(cues)`."""
    found, end = [], 0
    for cue in cues:
        onset = end + round(cue.lead_s * RATE_HZ)
        end += len(cue.samples) + round(REST_S * RATE_HZ)
        own = [heard for label, heard in starts if label == cue.label and onset < heard <= end]
        found += [(cue.label, (heard - onset) / RATE_HZ) for heard in own[:1]]
    return found


def _outcomes(
    model: Model, cues: Sequence[Cue], ambience: Sequence[WildClip]
) -> dict[str, list[Outcome]]:
    with ThreadPoolExecutor(2) as pool:
        sets = ([as_one_stream(cues)], [clip.samples for clip in ambience])
        in_cues, in_ambience = pool.map(lambda some: StaggeredHearing(model, some), sets)
    totals = Counter(cue.label for cue in cues)
    hours = {label: hours_of(x for x in ambience if x.lacks(label)) for label in URGENT}
    outcomes: dict[str, list[Outcome]] = {label: [] for label in URGENT}
    for threshold in _THRESHOLDS:
        found = delays_s(cues, next(in_cues.starts(threshold)))
        by_clip = zip(ambience, in_ambience.starts(threshold), strict=True)
        false = Counter(label for clip, own in by_clip for label, _ in own if clip.lacks(label))
        for label in URGENT:
            own_s = [delay_s for heard, delay_s in found if heard == label]
            shares = tuple(sum(s <= x for s in own_s) / totals[label] for x in _DEADLINES_S)
            outcomes[label].append(Outcome(threshold, shares, false[label] / hours[label]))
    return outcomes


def choose(outcomes: Mapping[str, Sequence[Outcome]], budget_per_hour: float) -> dict[str, Outcome]:
    """The classes share the budget. Of equally good choices, that with the fewest false alerts."""
    weights = [_SIREN_WEIGHT if label == "siren" else 1 for label in outcomes]

    def merit(choice: Sequence[Outcome]) -> tuple[float, ...]:
        false_per_hour = sum(each.false_per_hour for each in choice)
        in_time = sum(w * sum(x.shares_in_time) for w, x in zip(weights, choice, strict=True))
        return min(0, budget_per_hour - false_per_hour), in_time, -false_per_hour

    allowed = (
        [x for x in own if x.threshold <= _CEILINGS.get(label, 1)]
        for label, own in outcomes.items()
    )
    return dict(zip(outcomes, max(itertools.product(*allowed), key=merit), strict=True))


@click.command()
@click.argument("model")
@click.argument("clips", type=click.Path(exists=True, path_type=Path))
@click.argument("corpus", type=click.Path(exists=True, path_type=Path))
@click.argument("folders", type=click.Path(exists=True, path_type=Path), nargs=-1, required=True)
@click.option("--budget", default=3.0, show_default=True, help="False alerts an hour, in all.")
def main(model: str, clips: Path, corpus: Path, folders: tuple[Path, ...], budget: float) -> None:
    """Print the thresholds for MODEL. No recording of the test split is heard."""
    real = choosing_clips(folders, corpus, split_clips(clips)[1])
    cues = real_cues(real, _CUES_PER_CLASS)
    cues += list(in_vehicles(cues, real))
    ambience = as_streams(clip for clip in real if clip.label == BACKGROUND)
    outcomes = _outcomes(load_model(model), cues, ambience)
    chosen = choose(outcomes, budget)
    deadlines = (f"in {x} s" for x in _DEADLINES_S[:-1])
    print_table(
        ["class", "threshold", *deadlines, "found", "false alerts an hour", "chosen"],
        [
            (label, *(f"{x:.2f}" for x in figures), "yes" if each is chosen[label] else "")
            for label, own in outcomes.items()
            for each in own
            for figures in [(each.threshold, *each.shares_in_time, each.false_per_hour)]
        ],
    )


if __name__ == "__main__":
    main()
