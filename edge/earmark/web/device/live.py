"""What the page shows of an input as it listens. It sends levels and scores, and no samples."""

import heapq
import threading
from collections import deque

import numpy as np

from earmark.device.input_health import InputHealth
from earmark.web.spectrogram import Analyser

ROWS, COLUMN_S = 64, 0.08
_KEPT_COLUMNS = 400
_FLOOR_DBFS = -127.5  # a column's bytes count half decibels from here
_MOST_CLASSES, _MOST_ARROWS = 12, 3


class LiveInput:
    """Any number of browsers share the columns. The one that asks first computes them."""

    def __init__(self, health: InputHealth) -> None:
        self._health, self._lock = health, threading.Lock()
        self._columns: deque[bytes] = deque(maxlen=_KEPT_COLUMNS)
        self._count, self._rate_hz = 0, 0
        self._rest = np.zeros(0, np.float32)

    def view(self, seen_columns: int) -> dict[str, object]:
        with self._lock:
            self._analyse()
            new = self._count - seen_columns if 0 <= seen_columns <= self._count else 0
            columns = b"".join(list(self._columns)[max(0, len(self._columns) - new) :])
            drawn = {"columns": columns, "column_count": self._count, "high_hz": self._rate_hz / 2}
        heard = {"scores": self._scores(), "compass": self._compass()}
        return {"health": self._health.report(), **heard, **drawn}

    def _compass(self) -> dict[str, object] | None:
        if not (array := self._health.array):
            return None
        sounds = [
            {"label": each.label, "bearing_deg": each.bearing_deg, "side": each.side}
            for each in self._health.followed
            if not each.is_held_back
        ]
        note = "" if array.line_deg is None else f"{array.describe()}."
        return {"sounds": sounds[-_MOST_ARROWS:], "note": note}

    def _analyse(self) -> None:
        blocks, rate_hz = self._health.tap.take()
        if not blocks:
            return
        earlier = [self._rest] if rate_hz == self._rate_hz else []
        samples, self._rate_hz = np.concatenate([*earlier, *blocks]), rate_hz
        size = round(COLUMN_S * rate_hz)
        count = len(samples) // size
        self._rest = samples[count * size :].copy()
        if count:
            levels = Analyser(rate_hz, rate_hz / 2, ROWS).columns([samples], count * size, count)
            self._columns.extend(map(bytes, (2 * (levels - _FLOOR_DBFS)).clip(0, 255).astype("B")))
            self._count += len(levels)

    def _scores(self) -> list[tuple[str, float, float]]:
        """Each class with its score and threshold. Of a model with many, the highest."""
        rows = []
        for detector in self._health.detectors:
            scores = detector.scores()
            own = [
                (rule.label, scores.get(rule.label, 0.0), rule.threshold) for rule in detector.rules
            ]
            is_many = len(own) > 2 * _MOST_CLASSES
            rows += heapq.nlargest(_MOST_CLASSES, own, lambda row: row[1]) if is_many else own
        return [(label, round(score, 2), threshold) for label, score, threshold in rows]
