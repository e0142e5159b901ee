"""When an isolated clip is sounding, from its energy."""

from collections.abc import Iterable

import numpy as np

from earmark.support.arrays import Floats

Span = tuple[float, float]

JOIN_GAP_S = 0.8
_FRAME_S = 0.02
_RANGE_DB = 32.0


def active_spans(samples: Floats, rate_hz: int) -> tuple[list[Span], float]:
    """The (onset, offset) seconds of each sound in a clip, and its RMS while it sounds."""
    frame = round(_FRAME_S * rate_hz)
    frames = np.pad(samples, (0, -len(samples) % frame)).reshape(-1, frame)
    power = np.einsum("ij,ij->i", frames, frames) / frame
    if not power.any():
        return [], 0.0
    threshold = power.max() * 10 ** (-_RANGE_DB / 10)
    floor = np.partition(power, len(power) // 10)[len(power) // 10]
    if power.max() > 300 * floor:
        # A sound that stands well clear of the recording's own noise ends when it sinks into it.
        threshold = max(threshold, 4 * floor)
    active = power >= threshold
    edges = np.flatnonzero(np.diff(active, prepend=False, append=False)) * frame
    spans = np.minimum(edges, len(samples)).reshape(-1, 2) / rate_hz
    return join_spans(map(tuple, spans.tolist())), float(np.sqrt(power[active].mean()))


def join_spans(spans: Iterable[Span]) -> list[Span]:
    joined: list[Span] = []
    for onset_s, offset_s in sorted(spans):
        if joined and onset_s - joined[-1][1] < JOIN_GAP_S:
            joined[-1] = (joined[-1][0], max(joined[-1][1], offset_s))
        else:
            joined.append((onset_s, offset_s))
    return joined
