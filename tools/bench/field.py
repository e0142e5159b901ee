"""SeFiRe: accuracy on clips, and boundaries in long recordings assembled from them."""

import time
from collections.abc import Sequence
from pathlib import Path

import click
import numpy as np

from bench.datasets import corpus_rows
from bench.report import Target, print_figures, print_table
from earmark.detectors.sefire.curves import Heard, boundary_curves
from earmark.detectors.sefire.detector import SegmentDetector
from earmark.detectors.sefire.segments import find_segments
from earmark.inference.network import InterpretedNetwork
from earmark.inference.store import load_model
from earmark.support.arrays import Floats
from earmark_export.data.acoustics import Rng, colour, gain, rms
from earmark_export.data.entries import ClipEntry
from earmark_export.data.library import Clip, load_clips
from earmark_export.scoring.counts import Counts
from earmark_export.scoring.matching import boundaries_s, count_boundaries

RATE_HZ = 22_050
RECORDINGS, UNITS = 10, 8
TOLERANCES_S = (3, 8)
_LENGTHS_S = {"speech": (20, 200), "solo": (25, 120), "choir": (40, 170), "instrumental": (30, 170)}


class Assembler:
    """Performances in a row. Those of one class always have a pause between, and half the rest."""

    def __init__(self, clips: Sequence[Clip], rng: Rng) -> None:
        self._rng = rng
        self._clips = {label: [c for c in clips if c.entry.label == label] for label in _LENGTHS_S}

    def _sound(self, label: str, length_s: float) -> Floats:
        own, pieces = self._clips[label], list[Floats]()
        first = self._rng.integers(len(own))
        while sum(map(len, pieces)) < length_s * RATE_HZ:
            samples = own[(first + len(pieces)) % len(own)].samples.astype(np.float32)
            pieces.append(samples / rms(samples) * gain(self._rng.uniform(-3, 3)))
        return np.concatenate(pieces)[: round(length_s * RATE_HZ)]

    def _pause(self, low_s: float, high_s: float) -> Floats:
        return np.zeros(round(self._rng.uniform(low_s, high_s) * RATE_HZ), np.float32)

    def _unit(self, label: str) -> Floats:
        """About every 40 s it is interrupted, by a pause or by a few seconds of another class."""
        rng, length_s = self._rng, self._rng.uniform(*_LENGTHS_S[label])
        parts, pieces = 1 + rng.poisson(length_s / 40), []
        for index, part_s in enumerate(length_s * rng.dirichlet(np.full(parts, 3.0))):
            if index:
                other = "solo" if label == "speech" else "speech"
                is_pause = rng.random() < 0.6
                pieces.append(
                    self._pause(1, 3.5) if is_pause else self._sound(other, rng.uniform(2, 6))
                )
            pieces.append(self._sound(label, part_s))
        return np.concatenate(pieces)

    def recording(self) -> tuple[Floats, list[float]]:
        """With its boundaries, each in the middle of its pause."""
        rng = self._rng
        labels = rng.choice(list(_LENGTHS_S), UNITS).tolist()
        pieces, times_s = [self._unit(labels[0])], []
        for before, label in zip(labels, labels[1:], strict=False):  # noqa: RUF007
            pause = (
                self._pause(2, 8) if label == before or rng.random() < 0.5 else self._pause(0, 0.5)
            )
            times_s.append((sum(map(len, pieces)) + len(pause) / 2) / RATE_HZ)
            pieces += [pause, self._unit(label)]
        samples = np.concatenate(pieces)
        hiss = colour(rng, rng.standard_normal(20 * RATE_HZ, dtype=np.float32), RATE_HZ, 6)
        samples += np.resize(hiss / rms(hiss) * gain(rng.uniform(-40, -22)), len(samples))
        return samples / np.float32(30), times_s


def hear(detector: SegmentDetector, samples: np.ndarray) -> Heard:
    for start in range(0, len(samples), 2**16):
        detector.push(samples[start : start + 2**16].astype(np.float32))
    heard = detector.take_heard()
    assert heard
    return heard


def thresholded_s(curve: np.ndarray, step_s: float) -> list[float]:
    """The paper's baseline: a boundary in the middle of each stretch above 0.5."""
    edges = np.flatnonzero(np.diff(curve > 0.5, prepend=False, append=False))
    return [float(middle * step_s) for middle in edges.reshape(-1, 2).mean(axis=1)]


def boundary_counts(
    detector: SegmentDetector, clips: Sequence[Clip], recordings: int = RECORDINGS
) -> dict[str, list[Counts]]:
    assembler, totals = Assembler(clips, np.random.default_rng(0)), dict[str, list[Counts]]()
    for _ in range(recordings):
        samples, true_s = assembler.recording()
        heard = hear(detector, samples)
        curves = boundary_curves(heard)
        found_s = {
            "SeFiRe": boundaries_s(find_segments(heard, detector.labels), heard.length_s),
            "silence threshold": thresholded_s(curves.silence, heard.step_s),
            "transition threshold": thresholded_s(curves.transition, heard.step_s),
            "both thresholds": thresholded_s(
                np.maximum(curves.silence, curves.transition), heard.step_s
            ),
        }
        for name, times_s in found_s.items():
            sums = totals.setdefault(name, [Counts()] * len(TOLERANCES_S))
            for index, tolerance_s in enumerate(TOLERANCES_S):
                sums[index] += count_boundaries(true_s, times_s, tolerance_s)
    return totals


def _growth(detector: SegmentDetector, samples: Floats) -> float:
    """The time to segment what was heard in ten times the length, over the time for once."""
    heard, costs_s = hear(detector, samples), []
    for n in (6, 60):
        probabilities, levels = np.tile(heard.probabilities, (n, 1)), np.tile(heard.rms, n)
        long = Heard(probabilities, levels, heard.step_s, heard.frame_s, n * heard.length_s)
        began_s = time.process_time()
        find_segments(long, detector.labels)
        costs_s.append(time.process_time() - began_s)
    return costs_s[1] / costs_s[0]


@click.command()
@click.argument("corpus", type=Path)
def main(corpus: Path) -> None:
    model = load_model("field")
    detector = SegmentDetector(model.card, InterpretedNetwork(model))
    rows = [row for row in corpus_rows(corpus, ("field",), "test") if row["label"] in _LENGTHS_S]
    clips = load_clips(
        [ClipEntry(corpus / r["path"], r["label"], r["group"]) for r in rows], RATE_HZ
    )
    began_s = time.process_time()
    named = [
        find_segments(hear(detector, clip.samples), detector.labels)[0].label for clip in clips
    ]
    speed = sum(len(clip.samples) for clip in clips) / RATE_HZ / (time.process_time() - began_s)
    accuracy = np.mean(
        [clip.entry.label == label for clip, label in zip(clips, named, strict=True)]
    )

    totals = boundary_counts(detector, clips)
    print_table(
        [
            "boundaries",
            *(f"{m} in {s} s" for s in TOLERANCES_S for m in ("precision", "recall", "F1")),
        ],
        [
            [name, *(f"{x:.2f}" for c in counts for x in (c.precision, c.recall, c.f1))]
            for name, counts in totals.items()
        ],
    )
    ours, *others = totals.values()
    leads = [own.f1 - max(other[i].f1 for other in others) for i, own in enumerate(ours)]
    growth = _growth(detector, Assembler(clips, np.random.default_rng(1)).recording()[0])
    print_figures(
        [
            (f"accuracy on {len(clips)} clips", float(accuracy), 3, Target(low=0.88)),
            *(
                (f"F1 in {s} s, over the best threshold", lead, 3, Target(low=0.001))
                for s, lead in zip(TOLERANCES_S, leads, strict=True)
            ),
            ("times real time, on clips", speed, 0, None),
            ("segmenting time for ten times the length", growth, 1, None),
        ]
    )


if __name__ == "__main__":
    main()
