"""Trains the activity detector, with the separator frozen."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from itertools import count, islice
from pathlib import Path

import numpy as np
import tensorflow as tf
from scipy.ndimage import maximum_filter1d

from earmark.events import Event
from earmark.support.arrays import Floats
from earmark_export.data.targets import encode_events
from earmark_export.scoring.counts import Recordings, mean_f1
from earmark_export.scoring.matching import count_events
from earmark_export.scoring.segments import count_segments
from earmark_export.training.settings import Schedule
from earmark_export.training.steps import fit_steps
from earmark_host.separation.activity_contrasts import STEP_FRAMES
from earmark_host.separation.activity_detector import (
    STEP_S,
    ActivityDetector,
    active_events,
    views_of,
)
from earmark_host.separation.activity_network import BANDS, Crnn
from earmark_host.separation.spec import STEMS
from earmark_host.training.chunks import Tracks, chunk_batches, draw_levelled, one_ahead
from earmark_host.training.soundtracks import LENGTH_S, Soundtrack, Soundtracks

_CHUNK_STEPS = 192
_REUSE = 20  # separating a soundtrack costs far more than learning from it
_COLLAR_S = 0.75
_ABSENT_SHARE = 0.08
_MOST_GAP_WEIGHT = 8
_EDGE_STEPS, _EDGE_WEIGHT = 3, 4
_MOST_SHIFT_BANDS, _MOST_MASKED_BANDS = 2, 11
_COLOUR_KNOTS, _COLOUR_DEVIATION = 4, 0.1  # in a view's units, of 26 dB
_MASKED_LEVEL = -1
_NORM_BATCHES = 300


def activity_scores(reference: Recordings, found: Recordings) -> dict[str, float]:
    """The two measures of the paper's Table V, averaged over the stems."""
    return {
        "activity_segment_f1": mean_f1(count_segments, reference, found),
        "activity_event_f1": mean_f1(partial(count_events, collar_s=_COLLAR_S), reference, found),
    }


def joined(events: list[Event]) -> list[Event]:
    """One stem's excerpts as a detector can tell them: those that touch, or nearly, are one."""
    steps = round(max((event.offset_s for event in events), default=0) / STEP_S) + 1
    return active_events(_targets(events, steps), steps * STEP_S)


def _targets(events: list[Event], steps: int) -> Floats:
    encoded = encode_events(events, STEMS, steps, STEP_S)
    return np.asarray(encoded[..., 2] - encoded[..., 1] > 0.5, dtype=np.float32)


def with_edges(targets: Floats) -> Floats:
    """Onsets and offsets beside the activity. Each takes in the step on either side."""
    changes = np.diff(targets, axis=0, prepend=targets[:1])
    edges = maximum_filter1d(np.hstack([changes, -changes]).clip(0), _EDGE_STEPS, axis=0)
    return np.hstack([targets, edges])


def filling_a_chunk(stems: Floats, rate_hz: int) -> Floats:
    """Silence follows a short soundtrack. Zeros after its views would read as a loud sound."""
    missing = max(0, round(_CHUNK_STEPS * STEP_S * rate_hz) - stems.shape[1])
    return np.pad(stems, ((0, 0), (0, missing)))


def _varied(batch: list[np.ndarray], step: int) -> list[np.ndarray]:
    """Shifts, colours and masks each chunk's bands, or the network learns the clips by heart."""
    rng, knots = np.random.default_rng((step, 1)), np.linspace(0, BANDS - 1, _COLOUR_KNOTS)
    for views in batch[0]:
        colour = np.interp(range(BANDS), knots, rng.normal(0, _COLOUR_DEVIATION, len(knots)))
        shift = rng.integers(-_MOST_SHIFT_BANDS, _MOST_SHIFT_BANDS + 1)
        views[:] = np.roll(views, shift, axis=1) + colour[:, None].astype(np.float32)
        views[:, rng.integers(BANDS) :][:, : rng.integers(_MOST_MASKED_BANDS + 1)] = _MASKED_LEVEL
    return batch


def gap_weights(targets: Floats) -> Floats:
    """For each stem, the weight that makes its inactive steps count as much as its active ones.

    A stem plays most of the time, so unweighted, a gap seldom brings its probability below a half.
    """
    active = targets.sum(axis=0)
    return np.asarray(np.clip(active / np.maximum(1, len(targets) - active), 1, _MOST_GAP_WEIGHT))


class AtTimesAbsent:
    """Soundtracks that now and then lack a whole stem, as most of a device's clips do."""

    def __init__(self, source: Soundtracks) -> None:
        self._source, self.credits = source, source.credits

    def draw(self, seed: Sequence[int]) -> Soundtrack:
        track = self._source.draw(seed)
        kept = np.random.default_rng((*seed, 2)).random(len(STEMS)) >= _ABSENT_SHARE
        events = [event for event in track.events if kept[STEMS.index(event.label)]]
        return Soundtrack(track.stems * kept[:, None], events)


def settle_norms(network: Crnn, batches: Iterable[Floats]) -> None:
    """Averages batch norm's statistics over many batches. The last few alone are too noisy."""
    statistics = [each for each in network.variables.values() if not each.trainable]
    forward, seen = tf.function(partial(network, training=True), autograph=False), []
    for views in batches:
        forward(views)
        seen.append([each.numpy() for each in statistics])
    for variable, values in zip(statistics, zip(*seen, strict=True), strict=True):
        variable.assign(np.mean(values, axis=0))


def fit_activity(
    detector: ActivityDetector,
    separate: Callable[[Floats], Floats],
    sources: tuple[Soundtracks, Soundtracks],
    rate_hz: int,
    schedule: Schedule,
    state_path: Path,
    validation_tracks: int,
) -> dict[str, float]:
    def hear(
        source: Soundtracks, stream: int, number: int, apart: bool
    ) -> tuple[Floats, list[Event]]:
        track = draw_levelled(source, (stream, number), rate_hz)
        stems = separate(track.stems.sum(axis=0)[None])[0] if apart else track.stems
        return views_of(filling_a_chunk(stems, rate_hz), rate_hz), track.events

    def make(number: int) -> Tracks:
        # The other two learn from the mixture's view alone, which needs no separating.
        apart = detector.integration in ("early", "middle")
        views, events = hear(AtTimesAbsent(sources[0]), 1 + schedule.seed, number, apart)
        return [(views, STEP_FRAMES), (with_edges(_targets(events, len(views) // STEP_FRAMES)), 1)]

    held_out = [hear(sources[1], 0, number, True) for number in range(validation_tracks)]
    weights = gap_weights(np.vstack([_targets(e, len(x) // STEP_FRAMES) for x, e in held_out]))

    def loss_of(views: tf.Tensor, targets: tf.Tensor) -> tf.Tensor:
        logits = detector.network(views, training=True)
        targets = targets[..., : logits.shape[-1]]
        losses = tf.nn.sigmoid_cross_entropy_with_logits(targets, logits)  # equation 7
        if not detector.finds_edges:
            return tf.reduce_mean(losses)
        active = targets[..., : len(STEMS)]
        weighted = losses[..., : len(STEMS)] * (active + (1 - active) * weights)
        return tf.reduce_mean(weighted) + _EDGE_WEIGHT * tf.reduce_mean(losses[..., len(STEMS) :])

    def scores() -> dict[str, float]:
        found = [detector.events(detector.from_views(views)) for views, _ in held_out]
        return activity_scores([joined(events) for _, events in held_out], found)

    renew_steps = _REUSE * LENGTH_S / (_CHUNK_STEPS * STEP_S * schedule.batch)

    def batches(first_step: int) -> Iterator[list[np.ndarray]]:
        chunks = chunk_batches(make, _CHUNK_STEPS, schedule.batch, renew_steps, first_step)
        return one_ahead(map(_varied, chunks, count(first_step)))

    variables = list(detector.network.variables.values())
    fit_steps(variables, loss_of, batches, schedule, state_path, scores)
    further = islice(batches(schedule.steps), min(schedule.steps, _NORM_BATCHES))
    settle_norms(detector.network, (views for views, _ in further))
    return {name: round(value, 4) for name, value in scores().items()}
