"""`earmark train` on ten bird sounds, beside logistic regression on YAMNet's embeddings."""

import subprocess
import tempfile
import time
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

import click
import numpy as np
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GroupKFold, cross_val_predict

import earmark
from bench.datasets import Labelled, corpus_rows, read_scenes
from bench.report import Target, print_figures, print_table
from bench.yamnet_peer import RATE_HZ, Embedder
from earmark.events import Event
from earmark_export.data.targets import encode_events
from earmark_export.scoring.counts import Recordings, class_f1, mean_f1
from earmark_export.scoring.segments import count_segments
from rig.device import EARMARK

CLASSES = 10
_STRENGTHS = (0.003, 0.03, 0.3)
_THRESHOLDS = np.linspace(0.05, 0.95, 19)


def commonest(training: Sequence[Labelled]) -> list[str]:
    """By their number of recordings, and then by name."""
    counts = Counter(label for each in training for label in {e.label for e in each.events})
    return sorted(counts, key=lambda label: (-counts[label], label))[:CLASSES]


def regression(
    embedder: Embedder, training: Sequence[Labelled], test: Sequence[Labelled], labels: list[str]
) -> Recordings:
    """One embedding for each scored second. Cross-validation picks the penalty and thresholds."""
    heard, asked = ([embedder.seconds(x.read(RATE_HZ)) for x in side] for side in (training, test))
    targets = np.vstack(
        [
            encode_events([e for e in x.events if e.label in labels], labels, len(rows), 1)[..., 0]
            for x, rows in zip(training, heard, strict=True)
        ]
    )
    groups = np.repeat(range(len(heard)), [len(rows) for rows in heard])
    mean, spread = np.vstack(heard).mean(axis=0), np.vstack(heard).std(axis=0)
    inputs, *asked = ((x - mean) / (spread + spread.mean()) for x in (np.vstack(heard), *asked))

    def model(strength: float) -> LogisticRegression:
        return LogisticRegression(C=strength, class_weight="balanced", max_iter=200)

    def f1_curve(strength: float, present: np.ndarray) -> np.ndarray:
        scores = cross_val_predict(
            model(strength),
            inputs,
            present,
            groups=groups,
            cv=GroupKFold(5),
            method="predict_proba",
        )
        found = scores[:, 1] >= _THRESHOLDS[:, None]
        return np.asarray(2 * (found @ present) / (found.sum(axis=1) + present.sum()))

    curves = {c: np.array([f1_curve(c, column) for column in targets.T]) for c in _STRENGTHS}
    strength = max(curves, key=lambda c: curves[c].max(axis=1).mean())
    thresholds = _THRESHOLDS[(curves[strength] + curves[strength].mean(axis=0)).argmax(axis=1)]
    found: list[list[Event]] = [[] for _ in test]
    for label, present, threshold in zip(labels, targets.T, thresholds, strict=True):
        fitted = model(strength).fit(inputs, present)
        for events, rows in zip(found, asked, strict=True):
            seconds = np.flatnonzero(fitted.predict_proba(rows)[:, 1] >= threshold).tolist()
            events += [Event(label, second, second + 1) for second in seconds]
    return found


@click.command()
@click.argument("corpus", type=Path)
@click.argument("yamnet", type=Path)
def main(corpus: Path, yamnet: Path) -> None:
    recordings = read_scenes(corpus / "birds", "events.tsv")
    test_names = {Path(row["path"]).name for row in corpus_rows(corpus, ("birds",), "test")}
    training = [each for each in recordings if each.path.name not in test_names]
    test = [each for each in recordings if each.path.name in test_names]
    labels = commonest(training)
    reference = [[e for e in each.events if e.label in labels] for each in test]

    with tempfile.TemporaryDirectory() as folder:
        model, began_s = Path(folder) / "birds", time.perf_counter()
        # The corpus's clips.csv keeps the test split from it.
        arguments = ["train", str(corpus / "birds"), f"-o{model}", f"--classes={','.join(labels)}"]
        subprocess.run([*EARMARK, *arguments], check=True, stdout=2)
        minutes = (time.perf_counter() - began_s) / 60
        ours = [earmark.detect_file(each.path, model, accelerator="cpu") for each in test]
    theirs = regression(Embedder(yamnet), training, test, labels)

    print_table(
        ["segment F1", "test recordings", "Earmark", "YAMNet and regression"],
        [
            [
                label,
                str(sum(any(e.label == label for e in events) for events in reference)),
                *(f"{class_f1(count_segments, reference, x, label):.2f}" for x in (ours, theirs)),
            ]
            for label in labels
        ],
    )
    our_f1, their_f1 = (mean_f1(count_segments, reference, found) for found in (ours, theirs))
    print_figures(
        [
            ("Earmark's segment F1", our_f1, 3, None),
            ("the regression's", their_f1, 3, None),
            ("difference", our_f1 - their_f1, 3, Target(low=0.1)),
            ("minutes from command to model", minutes, 1, Target(high=15)),
        ]
    )


if __name__ == "__main__":
    main()
