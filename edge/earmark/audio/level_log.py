"""Gives the level of any stretch of a stream's past, in bounded memory.

The stream is summed up in cells of 8 ms, on a grid that its blocks do not move. Older cells are
joined, but for those around a pinned position. Each channel is measured alone and the loudest one
counts, since a mix can cancel a sound or halve it. Positions are in samples from the first.
"""

import math
import threading
from bisect import bisect_left
from collections.abc import Hashable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from earmark.support.arrays import Floats

if TYPE_CHECKING:
    from earmark.audio.weighting import AWeighting, FastWeighting

FLOOR_DBFS = -140.0  # the level of digital silence
_FLOOR_POWER = 10 ** (FLOOR_DBFS / 10)
_SINE_DB = 10 * math.log10(2)  # from the power of a full-scale sine up to 0 dBFS

_CELL_S, _CELL_MULTIPLE = 0.008, 32
_FAST_STEPS = 4  # in a cell. With one, the briefest sounds would read up to 0.3 dB too low.
# Audio is summed up in batches, since calling NumPy costs more than the sums do.
_BATCH_SAMPLES = 24_000
_AGE_TO_WIDTH = 64  # a joined cell is at most this share of its age
_SPARE_CELLS = 700  # that come between two joinings, at least
_PINNED_S = 2.0  # on each side, since an end may correct its start's onset

# The rows of the table. The last two are of the A-weighted signal, and NaN where it was off.
_SUM, _SQUARES, _ENERGY, _FASTEST = range(4)


class Levels(NamedTuple):
    """The A-weighted ones are relative to a full-scale sine, and None unless all was weighted."""

    level_dbfs: float
    leq_db: float | None
    max_db: float | None
    heard_s: float

    def shown(self, calibration_db: float | None) -> tuple[float, float | None, float | None]:
        """Return `level_dbfs`, `leq_dba` and `max_dba`, as messages have them."""
        leq_dba, max_dba = (calibrated(x, calibration_db) for x in (self.leq_db, self.max_db))
        return round(self.level_dbfs, 1), leq_dba, max_dba


_NOTHING_HEARD = Levels(FLOOR_DBFS, FLOOR_DBFS + _SINE_DB, FLOOR_DBFS + _SINE_DB, 0.0)


def calibrated(level_db: float | None, calibration_db: float | None) -> float | None:
    if level_db is None or calibration_db is None:
        return None
    return round(level_db + calibration_db, 1)


def decibels(power: float) -> float:
    return 10 * math.log10(max(power, _FLOOR_POWER))


class LevelLog:
    """One thread feeds it, and any thread may ask.

    An edge is exact to a cell if it is pinned, or at most `exact_s` before the latest block.
    """

    def __init__(self, rate_hz: int, exact_s: float, is_weighted: bool = False) -> None:
        self.rate_hz, self.exact_s = rate_hz, exact_s
        self.is_weighted = is_weighted  # which the feeding thread may change between blocks
        self.position = 0
        self._cell = _CELL_MULTIPLE * max(1, round(_CELL_S * rate_hz / _CELL_MULTIPLE))
        self._ones = np.ones(self._cell, np.float32)
        self._lock = threading.Lock()
        self._pins: dict[Hashable, tuple[int, ...]] = {}
        self._batch, self._filled = np.zeros((0, 0), np.float32), 0
        self._block_began = 0
        self._filters: tuple[list[AWeighting], FastWeighting] | None = None
        self._weighted_since: int | None = None
        # By cell: where it begins, and how much of it was heard, both counted in the finest cells.
        self._starts, self._counts = np.zeros(0), np.zeros(0)
        self._table, self._used = np.zeros((0, 0, 0)), 0  # by row, channel and cell

    def hear(self, frames: Floats) -> None:
        with self._lock:
            self._block_began = self.position
            if not self._batch.size:
                shape = frames.shape[1], _BATCH_SAMPLES // self._cell * self._cell
                self._batch = np.zeros(shape, np.float32)
                self._table = np.zeros((_ENERGY, shape[0], 0))
            if self.is_weighted != (self._weighted_since is not None):
                self._switch_weighting()
            channels, room = self._batch.shape
            if frames.shape[1] != channels:  # a stream may change, say from stereo to mono
                frames = frames[:, np.arange(channels) % frames.shape[1]]
            if not self._filled and (unaligned := min(len(frames), -self.position % self._cell)):
                frames, self.position = frames[unaligned:], self.position + unaligned
            while count := min(len(frames), room - self._filled):
                self._batch[:, self._filled : self._filled + count] = frames[:count].T
                frames = frames[count:]
                self._filled += count
                self.position += count
                if self._filled == room:
                    self._sum_up()

    def skip(self, count: int) -> None:
        """Leave a hole, which counts as nothing, and not as silence."""
        with self._lock:
            self._sum_up()
            self.position += count
            self._filled, self._filters = 0, None

    def pin(self, key: Hashable, *positions: int) -> None:
        """Keep the past exact around these positions, in place of the key's earlier ones."""
        with self._lock:
            self._pins[key] = positions
            if not positions:
                del self._pins[key]

    def nearest_edge(self, position: int) -> int:
        """Round to the grid. A crash can have a good part of its energy in one cell."""
        return (position + self._cell // 2) // self._cell * self._cell

    def measure(self, start: int, stop: int) -> Levels:
        """If none of it was heard, it has the level of digital silence, and no `heard_s`."""
        with self._lock:
            cells = self._cells(start, stop)
            count = float(self._counts[cells].sum()) * self._cell
            if not count:
                return _NOTHING_HEARD
            table = self._table[..., cells]
            means = table[: _ENERGY + 1].sum(axis=2) / count
            level_dbfs = decibels(float((means[_SQUARES] - means[_SUM] * means[_SUM]).max()))
            leq_db = max_db = None
            if len(table) > _ENERGY and not math.isnan(power := float(means[_ENERGY].max())):
                leq_db = decibels(power) + _SINE_DB
                max_db = decibels(float(table[_FASTEST].max())) + _SINE_DB
            return Levels(level_dbfs, leq_db, max_db, count / self.rate_hz)

    def latest_leq_db(self, length_s: float) -> float | None:
        """Return the A-weighted level of as much of the latest audio as was weighted."""
        if (since := self._weighted_since) is None:
            return None
        start = max(since, self.position - round(length_s * self.rate_hz))
        levels = self.measure(start, self.position)
        return levels.leq_db if levels.heard_s else None

    def first_loud(
        self, onset: int, stops: range, length: int, least_dbfs: float, least_leq_db: float
    ) -> tuple[int, int] | None:
        """Find the first window that reaches both levels, of those that end within `stops`.

        A window has `length` samples, or fewer so that it begins no sooner than `onset`.
        """
        with self._lock:
            edge = self.nearest_edge(onset)
            cells = self._cells(max(edge, stops.start - length), stops.stop)
            starts, counts = self._starts[cells], self._counts[cells]
            if not len(starts):
                return None
            ends = starts + counts
            firsts = starts.searchsorted(np.minimum(starts, ends - length // self._cell))

            def window_sums(values: np.ndarray) -> np.ndarray:
                totals = values.cumsum(axis=-1)
                return np.asarray(totals - (totals - values)[..., firsts])

            means = window_sums(self._table[:_FASTEST, :, cells]) / window_sums(counts) / self._cell
            is_loud = ends >= stops.start // self._cell
            if least_dbfs > -math.inf:
                powers = means[_SQUARES] - means[_SUM] ** 2
                is_loud &= powers.max(axis=0) >= 10 ** (least_dbfs / 10)
            if least_leq_db > -math.inf:
                is_loud &= means[_ENERGY].max(axis=0) >= 10 ** ((least_leq_db - _SINE_DB) / 10)
            if not is_loud[found := is_loud.argmax()]:
                return None
            first = int(starts[firsts[found]]) * self._cell
            return first if first > edge else onset, int(ends[found]) * self._cell

    def _cells(self, start: int, stop: int) -> slice:
        """Both edges go back to the grid, so the cell in progress is never needed."""
        first = start // self._cell
        last = max(stop // self._cell, first + 1)
        if last * self._cell > self.position - self._filled:
            self._sum_up()
        starts = self._starts[: self._used]
        return slice(bisect_left(starts, first), bisect_left(starts, last))

    def _switch_weighting(self) -> None:
        self._sum_up()
        self._weighted_since = self.position + self._cell if self.is_weighted else None
        self._filters = None
        if self.is_weighted and len(self._table) == _ENERGY:
            self._table = np.concatenate([self._table, self._table * np.nan])

    def _sum_up(self) -> None:
        if not (count := self._filled // self._cell):
            return
        if self._used + count > len(self._starts):
            self._join_old_cells(count)
        new, length = slice(self._used, self._used + count), count * self._cell
        first = (self.position - self._filled) // self._cell
        self._starts[new], self._counts[new] = np.arange(first, first + count), 1
        samples, table = self._batch[:, :length], self._table[..., new]
        if self._weighted_since is None:
            table[_ENERGY:] = np.nan
        else:
            self._weigh(samples, table)
        # Without its first sample, a cell's DC offset cannot drown a faint sound in rounding.
        cells = samples.reshape(len(samples), count, self._cell)
        offsets = cells[..., 0].astype(float)
        cells -= cells[..., :1].copy()
        sums = cells @ self._ones
        table[_SUM] = sums + self._cell * offsets
        cells *= cells
        table[_SQUARES] = cells @ self._ones + offsets * (table[_SUM] + sums)
        self._used += count
        self._filled -= length
        if self._filled:
            self._batch[:, : self._filled] = self._batch[:, length : length + self._filled]

    def _weigh(self, samples: Floats, table: np.ndarray) -> None:
        step = self._cell // _FAST_STEPS
        if not self._filters:
            from earmark.audio.weighting import AWeighting, FastWeighting

            room = self._batch.shape[1]
            each_channel = [AWeighting(self.rate_hz, room, first) for first in samples[:, 0]]
            self._filters = each_channel, FastWeighting(step / self.rate_hz, step, room // step)
        filters, fast = self._filters
        energies = np.empty((len(samples), samples.shape[1] // step), np.float32)
        for weighting, channel, out in zip(filters, samples, energies, strict=True):
            weighted = weighting.push(channel).reshape(-1, step)
            weighted *= weighted
            np.matmul(weighted, self._ones[:step], out=out)
        table[_ENERGY] = energies.reshape(len(samples), -1, _FAST_STEPS) @ self._ones[:_FAST_STEPS]
        steps = np.arange(0, energies.shape[1], _FAST_STEPS)
        table[_FASTEST] = np.maximum.reduceat(fast.push(energies), steps, axis=1)

    def _join_old_cells(self, coming: int) -> None:
        """Make room. It works in place if it can, which spares a small device's memory."""
        kept, used = np.flatnonzero(self._cells_that_stay()), self._used
        count = self._used = len(kept)
        self._starts[:count] = self._starts[kept]
        self._counts[:count] = np.add.reduceat(self._counts[:used], kept)
        for number, row in enumerate(self._table):
            join = np.maximum if number == _FASTEST else np.add
            row[:, :count] = join.reduceat(row[:, :used], kept, axis=1)
        spare = max(_SPARE_CELLS, count // 8)
        if count + coming + spare > len(self._starts):
            size = count + coming + spare + spare // 2
            self._starts = _widened(self._starts, size)
            self._counts = _widened(self._counts, size)
            self._table = _widened(self._table, size)

    def _cells_that_stay(self) -> np.ndarray:
        """The others join the cell before them."""
        starts, cells_per_s = self._starts[: self._used], self.rate_hz / self._cell
        now, stays = self._block_began / self._cell, np.ones(len(starts), bool)
        # Old ones stay only where a line parts them, of a grid that widens with age.
        old = starts[: bisect_left(starts, now - self.exact_s * cells_per_s)]
        widths = np.ldexp(0.5, np.frexp((now - old[1:]) / _AGE_TO_WIDTH)[1])
        stays[1 : len(old)] = old[1:] // widths > old[:-1] // widths
        reach = _PINNED_S * cells_per_s
        for place in (x / self._cell for positions in self._pins.values() for x in positions):
            stays[bisect_left(starts, place - reach) : bisect_left(starts, place + reach)] = True
        return stays


def _widened(values: np.ndarray, size: int) -> np.ndarray:
    wider = np.zeros((*values.shape[:-1], size))
    wider[..., : values.shape[-1]] = values
    return wider
