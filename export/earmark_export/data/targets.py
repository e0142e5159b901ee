"""YOHO's labels: for each step and class, presence and where in the step it starts and ends."""

from collections.abc import Iterable, Sequence

import numpy as np

from earmark.events import Event
from earmark.support.arrays import Floats


def encode_events(
    events: Iterable[Event], classes: Sequence[str], steps: int, step_s: float
) -> Floats:
    """(steps, classes, 3), as in the paper's Table 2. Start and end are 0 where it is absent."""
    starts = np.ones((steps, len(classes)))
    ends = np.zeros((steps, len(classes)))
    for event in events:
        column = classes.index(event.label)
        start = np.clip(event.onset_s / step_s - np.arange(steps), 0, 1)
        end = np.clip(event.offset_s / step_s - np.arange(steps), 0, 1)
        touched = end - start > 1e-6
        starts[touched, column] = np.minimum(starts[:, column], start)[touched]
        ends[touched, column] = np.maximum(ends[:, column], end)[touched]
    present = ends > 0
    return np.stack([present, starts * present, ends], axis=-1).astype(np.float32)


def delay_targets(targets: Floats, lags_steps: Sequence[int]) -> Floats:
    """(steps, lags, classes, 3), where each lag's row t describes step t - lag."""
    padded = [np.pad(targets, ((lag, 0), (0, 0), (0, 0)))[: len(targets)] for lag in lags_steps]
    return np.stack(padded, axis=1)


def frame_classes(
    events: Iterable[Event], classes: Sequence[str], frames: int, frame_s: float
) -> np.ndarray:
    """Each frame's class, for classes that exclude each other. One past the last means none."""
    columns = np.full(frames, len(classes))
    for event in events:
        start, stop = round(event.onset_s / frame_s), round(event.offset_s / frame_s)
        columns[start:stop] = classes.index(event.label)
    return columns


def weighted_one_hot(columns: np.ndarray, classes: int) -> Floats:
    """Each class weighs the inverse of its share of the frames, as in the CNN-TCN paper."""
    counts = np.bincount(columns.ravel(), minlength=classes)
    weights = columns.size / (classes * np.maximum(counts, columns.size / 100))
    return np.asarray(np.diag(weights.astype(np.float32))[columns])
