"""Real, unmixed recordings with one label each, and the measures that are taken on them."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy import signal
from sklearn.metrics import average_precision_score

from earmark.audio.convert import read_all
from earmark.events import Event
from earmark.recordings.file import FileSource
from earmark.support.arrays import Floats
from earmark.tables.text import read_table
from earmark_export.data.acoustics import gain, rms
from earmark_export.data.entries import BACKGROUND, OTHER

RATE_HZ = 16_000
ALERTS = ("siren", "horn", "alarm", "glass_break", "baby_cry", "dog", "chainsaw")
SCORED = (*ALERTS, "bird", "frog", "insect")
ADDED_ALERTS = ("smoke_alarm", "doorbell", "knock", "scream", "gunshot")
ADDED = (*ADDED_ALERTS, "cat", "cough", "water")
ALSO = {"smoke_alarm": "alarm"}  # a sound of the one class is of the other too
LOWEST_THRESHOLD = 0.05

# The sets call these sources `other` or `alarm`.
_LABELS_OF_SOURCES = {
    "smoke_alarm": "smoke_alarm", "fire_alarm": "smoke_alarm", "knock": "knock",
    "door_wood_knock": "knock", "gun_shot": "gunshot", "cat": "cat", "cough": "cough",
    "coughing": "cough", "pouring_water": "water", "toilet_flush": "water",
}  # fmt: skip
_WET = ("rain", "beach", "sea_waves", "thunderstorm", "water_drops", "drinking_sipping", "nature")
_INDOORS = ("bathroom", "kitchen", "home", "brushing_teeth", "washing_machine")
_MAYBE_OF_SOURCES = {
    "fireworks": {"gunshot"},
    **{source: {"water"} for source in (*_WET, *_INDOORS)},
    **{source: {"cough"} for source in ("voice", "voices", "market", "crowd", "clearthroat")},
}
_CABINS, _SHORTEST_CABIN_S, _WINDOW_CUTOFF_HZ = ("transport", "bus"), 8, 2_000


@dataclass(frozen=True)
class WildClip:
    samples: Floats
    label: str
    maybe: frozenset[str] = frozenset()  # classes that count neither way
    source_label: str = ""
    group: str = ""  # the recording that it is from

    def holds(self, label: str) -> bool:
        return label in (self.label, ALSO.get(self.label))

    def lacks(self, label: str) -> bool:
        return not self.holds(label) and label not in self.maybe


def clip_of(
    samples: Floats, label: str, maybe: Iterable[str], source_label: str, group: str = ""
) -> WildClip:
    """Its source says what it is of the classes that its set does not label."""
    label = _LABELS_OF_SOURCES.get(source_label, label) if label in (OTHER, "alarm") else label
    unsure = frozenset(maybe).union(_MAYBE_OF_SOURCES.get(source_label, ()))
    return WildClip(samples, label, unsure - {label}, source_label, group)


Found = Sequence[Sequence[Event]]  # for each clip


@dataclass(frozen=True)
class Tally:
    """What one set of rules made of some clips, by class."""

    recall: dict[str, float]  # of the classes that have clips
    false_clips: Counter[str]
    false_per_hour: dict[str, float]  # events in the ambience

    @property
    def mean_recall(self) -> float:
        return float(np.mean(list(self.recall.values())))

    @property
    def false_alerts_per_hour(self) -> float:
        return sum(self.false_per_hour.values())


def read_wild(folder: Path, split: str, only_label: str = "") -> list[WildClip]:
    return [
        clip_of(
            read_all(FileSource(folder / row["path"]), RATE_HZ),
            row["label"],
            row["maybe"].split(),
            row["source_label"],
            row.get("group") or row["path"],
        )
        for _, row in read_table(folder / "clips.csv", ("path", "label", "maybe", "split"))
        if row["split"] == split and only_label in ("", row["label"])
    ]


def highest_scores(events: Iterable[Event]) -> dict[str, float]:
    return {event.label: event.score for event in sorted(events, key=lambda event: event.score)}


def average_precisions(
    clips: Sequence[WildClip],
    highest: Sequence[Mapping[str, float]],
    labels: Iterable[str] = SCORED,
) -> dict[str, float]:
    """Clips with equal scores are ranked together, so ties gain nothing."""
    precisions = {}
    for label in labels:
        rows = [
            (clip.holds(label), scores.get(label, 0))
            for clip, scores in zip(clips, highest, strict=True)
            if clip.holds(label) or clip.lacks(label)
        ]
        if any(present for present, _ in rows):
            precisions[label] = float(average_precision_score(*zip(*rows, strict=True)))
    return precisions


def tally(clips: Sequence[WildClip], found: Found, scored: Sequence[str] = SCORED) -> Tally:
    totals = {label: sum(clip.holds(label) for clip in clips) for label in scored}
    hits, false_clips, false_events = Counter[str](), Counter[str](), Counter[str]()
    for clip, events in zip(clips, found, strict=True):
        labels = [event.label for event in events if event.label in scored]
        hits.update(filter(clip.holds, set(labels)))
        false_clips.update(filter(clip.lacks, set(labels)))
        if clip.label == BACKGROUND:
            false_events.update(filter(clip.lacks, labels))
    ambience_h = sum(len(c.samples) for c in clips if c.label == BACKGROUND) / RATE_HZ / 3600
    alerts = [label for label in scored if label in (*ALERTS, *ADDED_ALERTS)]
    return Tally(
        {label: hits[label] / totals[label] for label in scored if totals[label]},
        false_clips,
        {label: false_events[label] / ambience_h for label in alerts if ambience_h},
    )


def judged_events(clips: Sequence[WildClip], found: Found) -> list[tuple[float, bool]]:
    """Each event's score and whether it is right, where the clip's label can tell."""
    return [
        (event.score, clip.holds(event.label))
        for clip, events in zip(clips, found, strict=True)
        for event in events
        if event.label in SCORED and event.label not in clip.maybe
    ]


def cabin_noises(clips: Sequence[WildClip]) -> list[Floats]:
    return [
        clip.samples
        for clip in clips
        if clip.source_label in _CABINS and len(clip.samples) >= _SHORTEST_CABIN_S * RATE_HZ
    ]


def in_cabins(clips: Sequence[WildClip], level_db: float) -> list[WildClip]:
    """Each siren, muffled, a second into the noise of a vehicle. Its RMS is relative to that."""
    cabins = cabin_noises(clips)
    window = signal.butter(2, _WINDOW_CUTOFF_HZ, fs=RATE_HZ, output="sos")
    mixed = []
    for number, siren in enumerate(clip for clip in clips if clip.label == "siren"):
        samples = cabins[number % len(cabins)][: _SHORTEST_CABIN_S * RATE_HZ].copy()
        muffled = signal.sosfilt(window, siren.samples)[: len(samples) - RATE_HZ]
        muffled *= gain(level_db) * rms(samples) / rms(muffled)
        samples[RATE_HZ : RATE_HZ + len(muffled)] += muffled
        samples /= max(1, np.abs(samples).max())
        mixed.append(WildClip(samples, "siren", siren.maybe, "cabin"))
    return mixed
