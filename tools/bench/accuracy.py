"""The accuracy rows, for one system."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from bench.datasets import Labelled, corpus_rows, read_scenes
from bench.systems import System, Verdict
from bench.yamnet_peer import LABELS, RATE_HZ
from earmark.events import Event
from earmark_export.scoring.counts import class_f1, mean_f1
from earmark_export.scoring.matching import count_events
from earmark_export.scoring.segments import count_segments

_DOVES = ("Colpal", "Strdec", "Strtur")  # woodpigeon, collared dove and turtle dove
_APART_S = 0.5


@dataclass(frozen=True)
class Accuracy:
    overall: dict[str, float]
    by_class: dict[str, dict[str, float]]  # measure, then label


def area_under_roc(scores: Sequence[float], present: Sequence[bool]) -> float:
    """The chance that a positive outscores a negative, with ties counting half."""
    values, mask = np.array(scores), np.array(present)
    return float((np.sign(values[mask][:, None] - values[~mask]).mean() + 1) / 2)


def doves_found(species: Sequence[Sequence[Event]], found: Sequence[Sequence[Event]]) -> float:
    """The share of doves' calls with no other bird near them that a `bird` event overlaps."""

    def is_near(call: Event, others: Iterable[Event], within_s: float) -> bool:
        earliest_s, latest_s = call.onset_s - within_s, call.offset_s + within_s
        return any(other.onset_s < latest_s and other.offset_s > earliest_s for other in others)

    hits = [
        is_near(call, (event for event in events if event.label == "bird"), 0)
        for calls, events in zip(species, found, strict=True)
        for call in calls
        if call.label.startswith(_DOVES)
        and not is_near(call, (c for c in calls if not c.label.startswith(_DOVES)), _APART_S)
    ]
    return float(np.mean(hits))


def measure_accuracy(system: System, corpus: Path, scenes: Path) -> Accuracy:
    def judge(recordings: Sequence[Labelled]) -> list[Verdict]:
        return [system.judge(recording.read(RATE_HZ)) for recording in recordings]

    rows = [row for row in corpus_rows(corpus, ("field",), "test") if row["label"] != "noise"]
    wrong = [
        {event.label for event in verdict.events} - {"speech", "music"}
        for verdict in judge([Labelled(corpus / row["path"], []) for row in rows])
    ]

    birds = read_scenes(corpus / "birds", "events.tsv", label="taxon")
    has_bird = [any(event.label == "bird" for event in each.events) for each in birds]
    heard = judge(birds)
    reported = [max((e.score for e in v.events if e.label == "bird"), default=0) for v in heard]
    species = [each.events for each in read_scenes(corpus / "birds", "events.tsv")]

    quiet = [each.read(RATE_HZ) for each in read_scenes(scenes / "quiet")]
    quiet_hours = sum(map(len, quiet)) / RATE_HZ / 3600
    alarms = Counter(event.label for samples in quiet for event in system.judge(samples).events)

    mixed, radio = read_scenes(scenes / "events"), read_scenes(scenes / "radio")
    on_mixed = [each.events for each in mixed], [verdict.events for verdict in judge(mixed)]
    on_radio = [each.events for each in radio], [verdict.events for verdict in judge(radio)]
    by_class = {
        "segment F1": {label: class_f1(count_segments, *on_mixed, label) for label in LABELS},
        "event F1": {label: class_f1(count_events, *on_mixed, label) for label in LABELS},
        "false alarms": {label: alarms[label] / quiet_hours for label in LABELS},
        "wrong %": {label: 100 * sum(label in w for w in wrong) / len(wrong) for label in LABELS},
    }
    overall = {
        "wrong": 100 * sum(map(bool, wrong)) / len(wrong),
        "bird": area_under_roc([verdict.highest["bird"] for verdict in heard], has_bird),
        "bird_reported": area_under_roc(reported, has_bird),
        "doves": doves_found(species, [verdict.events for verdict in heard]),
        "false_alarms": alarms.total() / quiet_hours,
        "segment": mean_f1(count_segments, *on_mixed),
        "worst": min(by_class["segment F1"].values()),
        "event": mean_f1(count_events, *on_mixed),
        "radio": mean_f1(partial(count_segments, segment_s=0.01), *on_radio),
    }
    return Accuracy(overall, by_class)
