"""PLCA-LDS on polyphonic scenes of office sounds."""

import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import click
import numpy as np
from scipy.ndimage import median_filter

from bench.datasets import corpus_rows
from bench.report import Target, print_figures, print_table
from earmark.detectors.base import BuildOptions
from earmark.detectors.loading import build_detector
from earmark.detectors.plca.detector import as_steps, new_decoder
from earmark.detectors.plca.em import class_shares
from earmark.detectors.plca.model import Inference
from earmark.detectors.plca.tracker import SMOOTHED_FRAMES, NoiseFloor
from earmark.events import Event, EventUpdate
from earmark.features.erb import erb_spectrogram
from earmark.inference.store import Model
from earmark.support.arrays import Floats
from earmark_export.data.acoustics import gain, rms
from earmark_export.data.catalogue import read_data
from earmark_export.data.entries import BACKGROUND, ClipEntry, class_names
from earmark_export.data.library import Clip, Library, load_clips
from earmark_export.data.mixer import Mixer
from earmark_export.plca.job import INSIDE_EM, PAPER_FRONT_END, Learner, plain_rules
from earmark_export.plca.thresholds import best_thresholds
from earmark_export.scoring.counts import Recordings, mean_f1
from earmark_export.scoring.segments import count_segments

RATE_HZ = PAPER_FRONT_END.sample_rate_hz
SCENE_S = 60
RATIOS_DB = (-6, 0, 6)
_EVENTS_A_CLASS = (3, 4, 5, 3, 4)  # one layout for each
_MEDIAN_FRAMES = 9
_count_frames = partial(count_segments, segment_s=0.01)


@dataclass(frozen=True)
class Mixture:
    ratio_db: int
    samples: Floats
    events: list[Event]


def mix_scenes(clips: Sequence[Clip]) -> Iterator[Mixture]:
    """As in the paper, a layout keeps its clips and their places at every ratio."""
    backgrounds = [clip for clip in clips if clip.entry.label == BACKGROUND]
    for layout, count in enumerate(_EVENTS_A_CLASS):
        rng = np.random.default_rng(layout)
        mixer = Mixer(rng, Library([], RATE_HZ), SCENE_S * RATE_HZ)
        for label in class_names(clip.entry for clip in clips):
            own = [clip for clip in clips if clip.entry.label == label]
            for index in rng.integers(len(own), size=count):
                samples = own[index].samples.astype(np.float32)
                mixer.place(label, samples, rng.uniform(0, SCENE_S - len(samples) / RATE_HZ), 0)
        noise = np.resize(backgrounds[layout % len(backgrounds)].samples, len(mixer.track))
        noise = noise.astype(np.float32) / rms(noise.astype(np.float32))
        for ratio_db in RATIOS_DB:
            mixture = (mixer.track * gain(ratio_db) + noise) / 100
            yield Mixture(ratio_db, mixture.astype(np.float32), mixer.events())


def _events(updates: list[EventUpdate]) -> list[Event]:
    return [event for update in updates if (event := update.to_event(RATE_HZ))]


def track(model: Model, scenes: Sequence[Mixture], smooth: bool) -> tuple[Recordings, float]:
    """The events, and how many times faster than real time they were found."""
    detector, began_s = build_detector(model, BuildOptions((), "cpu", smooth)), time.process_time()
    found = [_events(detector.push(scene.samples) + detector.finish()) for scene in scenes]
    return found, SCENE_S * len(scenes) / (time.process_time() - began_s)


def median_filtered(learner: Learner, model: Model, scenes: Sequence[Mixture]) -> Recordings:
    """The paper's baseline: the same dictionary, EM and rules, with thresholds of its own."""
    smoothed = partial(median_filter, size=(_MEDIAN_FRAMES, 1))
    thresholds, _ = best_thresholds(np.vstack(list(map(smoothed, learner.shares))), learner.truth)
    rules, found = dict(enumerate(plain_rules(learner.classes, thresholds))), []
    for scene in scenes:
        frames, floor = erb_spectrogram(scene.samples, learner.front_end), NoiseFloor()
        blocks = np.split(frames, range(SMOOTHED_FRAMES, len(frames), SMOOTHED_FRAMES))
        templates = learner.dictionary.templates
        shares = np.vstack(
            [class_shares(b, floor.after(b), templates, Inference()) for b in blocks]
        )
        steps = as_steps(smoothed(shares))
        found.append(_events(new_decoder(model.card, rules).finish(len(scene.samples), steps)))
    return found


def frame_f1(scenes: Sequence[Mixture], found: Recordings, ratio_db: int | None = None) -> float:
    """The paper's: over all classes in a recording, then averaged over the recordings."""
    pairs = [(s, f) for s, f in zip(scenes, found, strict=True) if ratio_db in (None, s.ratio_db)]
    return float(np.mean([_count_frames(scene.events, events).f1 for scene, events in pairs]))


def first_examples(entries: list[ClipEntry], count: int) -> list[ClipEntry]:
    chosen = [[e for e in entries if e.label == label][:count] for label in class_names(entries)]
    return [e for own in chosen for e in own] + [e for e in entries if not e.classes]


@click.command()
@click.argument("corpus", type=Path)
def main(corpus: Path) -> None:
    rows = corpus_rows(corpus, ("office", "backgrounds"), "test")
    tests = [ClipEntry(corpus / row["path"], row["label"], row["group"]) for row in rows]
    scenes = list(mix_scenes(load_clips(tests, RATE_HZ)))

    began_s = time.perf_counter()
    entries = read_data(corpus / "office", (), corpus / "backgrounds", None)
    learner = Learner(entries)
    model = learner.fit("office", "", True, Inference())
    learn_s = time.perf_counter() - began_s

    (best, speed), (live, live_speed) = (track(model, scenes, smooth) for smooth in (True, False))
    baseline = median_filtered(learner, model, scenes)
    others = {
        "LDS inside the EM too": learner.fit("office", "", True, INSIDE_EM),
        "LDS without velocities": learner.fit("office", "", False, Inference()),
        "five examples a class": Learner(first_examples(entries, 5)).fit(
            "office", "", True, Inference()
        ),
    }
    results = {
        "PLCA with a median filter": baseline,
        "LDS, smoother": best,
        "LDS, filter": live,
        **{name: track(other, scenes, True)[0] for name, other in others.items()},
    }
    reference = [scene.events for scene in scenes]
    print_table(
        ["system", "frame F1", *(f"at {db} dB" for db in RATIOS_DB), "class average"],
        [
            [
                name,
                *(f"{frame_f1(scenes, found, db):.3f}" for db in (None, *RATIOS_DB)),
                f"{mean_f1(_count_frames, reference, found):.3f}",
            ]
            for name, found in results.items()
        ],
    )
    f1 = frame_f1(scenes, best)
    print_figures(
        [
            ("frame F1", f1, 3, Target(low=0.36)),
            ("gain over the median filter", f1 - frame_f1(scenes, baseline), 3, Target(low=0.05)),
            ("times real time, smoother", speed, 0, Target(low=20)),
            ("times real time, filter", live_speed, 0, Target(low=20)),
            ("seconds to learn", learn_s, 0, Target(high=120)),
        ]
    )


if __name__ == "__main__":
    main()
