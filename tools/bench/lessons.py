"""What marks on the first half of each recording do to its second half. It times nothing."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import click
import numpy as np

from bench.hearing import Hearing
from bench.report import Target, print_figures
from bench.wild_clips import RATE_HZ, SCORED, WildClip, read_wild, tally
from earmark.config.schema import ClipsConfig, RuleConfig
from earmark.detectors.base import BuildOptions
from earmark.detectors.embedding import ClipEmbedder
from earmark.detectors.lesson import Example, Lesson, pack
from earmark.detectors.loading import load_detectors
from earmark.events import Event, EventUpdate
from earmark.inference.store import Model, load_model

FALSE_CLIPS = 100
_SHORTEST_SAMPLES = RATE_HZ // 10


def halves(clips: Sequence[WildClip]) -> tuple[list[WildClip], list[WildClip]]:
    """Of each group's audio, in the order of its clips. The clip in the middle is cut."""
    groups: dict[str, list[WildClip]] = defaultdict(list)
    for clip in clips:
        groups[clip.group].append(clip)
    first, second = list[WildClip](), list[WildClip]()
    for own in groups.values():
        left = sum(len(clip.samples) for clip in own) // 2
        for clip in own:
            for half, samples in zip(
                (first, second), np.split(clip.samples, [max(0, left)]), strict=True
            ):
                if len(samples) >= _SHORTEST_SAMPLES:
                    half.append(replace(clip, samples=samples))
            left -= len(clip.samples)
    return first, second


def lowered_rules(model: Model, clips: Sequence[WildClip]) -> tuple[float, dict[str, RuleConfig]]:
    """The shipped thresholds, times the largest share that gives enough false clips."""
    hearing = Hearing(model, (clip.samples for clip in clips))
    for share in np.arange(1, 0.04, -0.02).round(2).tolist():
        rules = {
            rule.label: RuleConfig(
                share * rule.threshold, early_threshold=share * rule.early_threshold
            )
            for rule in model.card.classes
        }
        if tally(clips, hearing.events(rules)).false_clips.total() >= FALSE_CLIPS:
            break
    return share, rules


def _ends(
    model: Model, rules: dict[str, RuleConfig], lesson: Lesson, clips: Sequence[WildClip]
) -> Iterator[list[EventUpdate]]:
    (detector,) = load_detectors([model], BuildOptions(SCORED, "cpu", lesson=lesson), rules)
    for clip in clips:
        updates = detector.push(clip.samples) + detector.finish()
        yield [update for update in updates if update.offset_sample is not None]


def _reported(ends: list[EventUpdate]) -> list[Event]:
    passed = (end for end in ends if not (end.lesson_match and end.lesson_match.is_held_back))
    return [event for end in passed if (event := end.to_event(RATE_HZ))]


def _from_clip(embedder: ClipEmbedder, clip: WildClip, end: EventUpdate) -> tuple[bytes, ...]:
    """Embeds an event from only the audio that a device would have saved of it."""
    config, event = ClipsConfig(), end.to_event(RATE_HZ)
    assert event
    start_s = max(0, event.onset_s - config.pre_roll_s)
    stop_s = min(event.offset_s + config.post_roll_s, start_s + config.max_length_s)
    saved = clip.samples[round(start_s * RATE_HZ) : round(stop_s * RATE_HZ)]
    heard = embedder.of_samples(saved, event.onset_s - start_s, event.offset_s - start_s)
    return tuple(map(pack, heard))


@click.command()
@click.argument("wild", type=click.Path(exists=True, file_okay=False, path_type=Path))
@click.option("--model", "model_name", default="general", show_default=True)
@click.option("--split", type=click.Choice(["test", "dev"]), default="test", show_default=True)
def main(wild: Path, model_name: str, split: str) -> None:
    """Choose with `--split dev`. The test split is for reporting only."""
    clips, model = read_wild(wild, split), load_model(model_name)
    (share, rules), (first, second) = lowered_rules(model, clips), halves(clips)
    marks, carried, marked_wrong, embedder = [], [], set(), ClipEmbedder(model)
    for clip, ends in zip(first, _ends(model, rules, Lesson(), first), strict=True):
        for end in ends:
            if (heard := end.lesson_match) and end.label not in clip.maybe:
                is_right = end.label == clip.label
                marks.append(Example(heard.model_sha256, end.label, is_right, heard.embeddings))
                again = _from_clip(embedder, clip, end)
                carried.append(Example(heard.model_sha256, end.label, is_right, again))
                marked_wrong |= set() if is_right else {(clip.group, end.label)}
    false, recurring, recalls = [], [], []
    for lesson in map(Lesson, ([], marks, [x for x in marks if not x.is_right], carried)):
        found = list(map(_reported, _ends(model, rules, lesson, second)))
        pairs = zip(second, found, strict=True)
        wrong = [(x.group, e.label) for x, events in pairs for e in events if x.lacks(e.label)]
        false.append(len(wrong))
        recurring.append(sum(each in marked_wrong for each in wrong))
        recalls.append(tally(second, found).mean_recall)
    print_figures(
        [
            ("thresholds, as a share of the shipped ones", share, 2, None),
            ("marks: right", sum(mark.is_right for mark in marks), 0, None),
            ("marks: wrong", sum(not mark.is_right for mark in marks), 0, None),
            ("false events in the second halves", false[0], 0, None),
            ("share of those that the lesson removes", 1 - false[1] / false[0], 2, Target(low=0.5)),
            ("false events whose group had one of that class marked", recurring[0], 0, None),
            ("share of those that it removes", 1 - recurring[1] / recurring[0], 2, None),
            ("mean recall in the second halves", recalls[0], 3, None),
            ("what the lesson costs of that", recalls[0] - recalls[1], 3, Target(high=0.03)),
            ("given the wrong marks alone: share removed", 1 - false[2] / false[0], 2, None),
            ("and what that costs of recall", recalls[0] - recalls[2], 3, None),
            ("all marks, worked out from their clips: removed", 1 - false[3] / false[0], 2, None),
            ("and what that costs of recall", recalls[0] - recalls[3], 3, None),
        ]
    )


if __name__ == "__main__":
    main()
