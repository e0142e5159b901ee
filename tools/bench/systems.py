"""Earmark and YAMNet behind one face: a recording in, events and highest scores out."""

from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

import numpy as np

from bench import yamnet_peer
from bench.datasets import corpus_rows
from bench.yamnet_peer import LABELS, RATE_HZ, Yamnet
from earmark.detectors.yoho import YohoDetector
from earmark.events import Event
from earmark.inference.network import InterpretedNetwork
from earmark.inference.revising import revised
from earmark.inference.store import Model
from earmark.support.arrays import Floats
from earmark_export.data.entries import ClipEntry
from earmark_export.data.library import Library, load_clips
from earmark_export.data.scenes import Synthesizer
from earmark_export.scoring.merit import class_merit

_TUNING_SCENES, _TUNING_S = 150, 25.6
_THRESHOLDS = (0.05, 0.1, 0.15, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9)


@dataclass(frozen=True)
class Verdict:
    events: list[Event]
    highest: dict[str, float]  # each class's highest score, above its threshold or not


class System(Protocol):
    def judge(self, samples: Floats) -> Verdict: ...


class EarmarkSystem:
    """The two halves of the device's detector, kept apart to see the raw scores as well."""

    def __init__(self, model: Model) -> None:
        self._card = model.card
        self._scorer = YohoDetector.new_scorer(
            model.card, revised(model, InterpretedNetwork(model))
        )

    def judge(self, samples: Floats) -> Verdict:
        card, levels = self._card, self._scorer.network.ports.output_quantization
        scores = np.concatenate([self._scorer.push(samples), self._scorer.finish()])
        decoder = YohoDetector.new_decoder(card, dict(enumerate(card.classes)), levels)
        ends = (update.to_event(RATE_HZ) for update in decoder.finish(len(samples), scores))
        peaks = scores[card.layout.lags_steps[-1] :, -1, :, 0].max(axis=0).tolist()
        highest = dict(zip(card.labels, map(levels.value_of, peaks), strict=True))
        return Verdict([event for event in ends if event], highest)


class YamnetSystem:
    """Its thresholds are chosen by Earmark's own measure, on scenes of the training split."""

    def __init__(self, path: Path, corpus: Path) -> None:
        self.network = Yamnet(path)
        entries = [
            ClipEntry(corpus / row["path"], row["label"], row["group"], row["source_label"])
            for row in corpus_rows(corpus, ("sounds", "speech", "music", "backgrounds"), "train")
        ]
        synthesizer = Synthesizer(Library(load_clips(entries, RATE_HZ), RATE_HZ), LABELS)
        reference, scores = [], []
        for number in range(_TUNING_SCENES):
            scene = synthesizer.scene([number], round(_TUNING_S * RATE_HZ))
            reference.append(scene.events)
            scores.append(self.network.scores(scene.samples))
        merits = []
        for threshold in _THRESHOLDS:
            alike = [threshold] * len(LABELS)
            found = [yamnet_peer.find_events(each, alike, _TUNING_S) for each in scores]
            merits.append(
                [class_merit(reference, found, label, _TUNING_S).at() for label in LABELS]
            )
        self.thresholds = [_THRESHOLDS[best] for best in np.argmax(merits, axis=0)]

    def judge(self, samples: Floats) -> Verdict:
        scores = self.network.scores(samples)
        events = yamnet_peer.find_events(scores, self.thresholds, len(samples) / RATE_HZ)
        return Verdict(events, dict(zip(LABELS, scores.max(axis=0).tolist(), strict=True)))
