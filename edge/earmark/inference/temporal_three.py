"""Finds a fire alarm by its cadence, where it is too faint for the network.

ISO 8201 keeps one pattern for evacuation, the temporal three: three pulses of half a second, half
a second apart, and a pause of one and a half. The networks judge too short a time to hear that.
"""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from earmark.errors import ModelError
from earmark.features.log_mel import mel_weights
from earmark.inference.card import ModelCard
from earmark.inference.quantization import Quantization
from earmark.support.arrays import Int8s

# Where sounders work. A 520 Hz square wave has harmonics here too.
_LOW_HZ, _HIGH_HZ = 2_650, 3_800
_SIDE_BANDS = 2  # a tone is how far a band stands above the two that are this far from it
# Music and crickets come near to six pulses every few hours.
_PULSES = 7
_BEATS_S = np.linspace(0.8, 1.1, 13)  # from one pulse to the next. Real alarms take 0.84 to 1.07 s.
_PAUSES_BEATS = np.linspace(1.9, 2.3, 5)  # likewise, across the pause
_SPAN_S = 0.24  # of each pulse and gap that is averaged, which leaves room for a room's echo
_AGES_S = (0, 0.08, 0.16, 0.24)  # of the last span's end
_GROUP_S = 4.0  # within which an alarm pauses
_LEAST_TONE_DB = 4.0  # of a step that is worth the search
# Of the faintest pulse over the strongest gap, in tone and in level. In 46 hours, mostly of music,
# eight pieces reached 3 dB and one reached 5.
_LEAST_CONTRAST_DB = 6.0
_MOST_SPREAD_DB = 6.0  # of the pulses' levels, which in music differ
_SURE_LEVEL = 126  # a score of 0.99


def _spans_s() -> tuple[np.ndarray, np.ndarray]:
    """How long ago each pulse's and each gap's span ended, as (spans, ways that it could be)."""
    pulses, gaps = [], []
    for pause, turn in itertools.product(_PAUSES_BEATS, range(3)):
        intervals = np.resize(np.roll([1, 1, pause], turn), _PULSES - 1)
        ends = np.cumsum([0, *intervals])
        after_pauses = ends[:-1][intervals > 1]
        pulses.append(ends)
        gaps.append([*ends + 0.5, *after_pauses + 1, *after_pauses + 1.4])

    def in_seconds(beats: np.ndarray) -> np.ndarray:
        ends_s = np.add.outer(np.multiply.outer(beats.T, _BEATS_S), _AGES_S)
        return np.reshape(ends_s, (len(ends_s), -1))

    return in_seconds(np.array(pulses)), in_seconds(np.array(gaps))


class TemporalThree:
    """Raises these columns' scores in each step whose tone goes on with that cadence."""

    def __init__(self, card: ModelCard, columns: Sequence[int], levels: Quantization) -> None:
        front_end, self._layout, self._columns = card.front_end, card.layout, columns
        bin_hz = front_end.sample_rate_hz / front_end.fft_samples
        centres_hz = bin_hz * mel_weights(front_end).argmax(axis=0)[:-_SIDE_BANDS]
        bands = np.flatnonzero((centres_hz > _LOW_HZ) & (centres_hz < _HIGH_HZ))
        if not len(bands) or bands[0] < _SIDE_BANDS:
            raise ModelError(
                f"{card.name} does not hear the tone of a fire alarm, near 3 kHz",
                "Take temporal_three out of its card.",
            )
        self._bands = slice(bands[0] - _SIDE_BANDS, bands[-1] + _SIDE_BANDS + 1)
        frame_s = front_end.hop_samples / front_end.sample_rate_hz
        self._pulses, self._gaps = (np.rint(x / frame_s).astype(np.intp) for x in _spans_s())
        self._span_frames = round(_SPAN_S / frame_s)
        self._group_steps = math.ceil(_GROUP_S / frame_s / card.layout.step_frames)
        # The limits are on sums of int8 levels, so that every device decides alike.
        db = math.log(10) / (10 if front_end.power else 20) / levels.scale
        self._least_tone = round(2 * _LEAST_TONE_DB * db * card.layout.step_frames)
        self._least_contrast = round(_LEAST_CONTRAST_DB * db * self._span_frames)
        self._most_spread = round(_MOST_SPREAD_DB * db * self._span_frames)
        shape = (self._gaps.max() + self._span_frames + 1, len(bands) + 2 * _SIDE_BANDS)
        self._silence = levels.quantize(np.full(shape, front_end.silence, np.float32))
        self.reset()

    def reset(self) -> None:
        self._heard = self._silence
        self._due: list[tuple[int, int]] = []  # the coming steps and lags that tell of a pulse

    def revise(self, features: Int8s, scores: Int8s) -> None:
        own, step_frames = features[:, self._bands], self._layout.step_frames
        kept = len(self._silence)
        self._heard = np.concatenate([self._heard[-kept:], own])
        frames = self._heard[-(self._group_steps + len(scores)) * step_frames :]
        tones = _tones(np.add.reduce(frames.reshape(-1, step_frames, own.shape[1]), 1, np.int32))
        for step, peak in enumerate(tones[self._group_steps :].max(axis=1).tolist()):
            if peak < self._least_tone:
                continue
            # A whine, or the edge of a camera's band, would otherwise always be the one to search.
            group = tones[step:][: self._group_steps + 1]
            fresh = group[-1] - np.maximum(0, group.min(axis=0))
            recent = self._heard[(step + 1) * step_frames :][:kept, fresh.argmax() :]
            if fresh.max() >= self._least_tone and self._keeps_time(recent):
                self._due += [(step + lag, x) for x, lag in enumerate(self._layout.lags_steps)]
        for (step, lag_index), column in itertools.product(self._due, self._columns):
            if step < len(scores):
                _make_sure(scores[step, lag_index, column])
        self._due = [(step - len(scores), x) for step, x in self._due if step >= len(scores)]

    def _keeps_time(self, frames: Int8s) -> bool:
        """Whether the first band that has both of its sides has just sounded enough pulses."""
        sums = frames[::-1, : 2 * _SIDE_BANDS + 1].cumsum(0, np.int32)
        spans = sums[self._span_frames :] - sums[: -self._span_frames]
        level, tone = spans[:, _SIDE_BANDS], _tones(spans)[:, 0]
        fits = tone[self._pulses].min(0) - tone[self._gaps].max(0) >= 2 * self._least_contrast
        if not fits.any():
            return False
        pulses, gaps = level[self._pulses[:, fits]], level[self._gaps[:, fits]]
        is_even = np.ptp(pulses, axis=0) <= self._most_spread
        return bool((is_even & (pulses.min(0) - gaps.max(0) >= self._least_contrast)).any())


def _tones(levels: np.ndarray) -> np.ndarray:
    """Twice the tone of each band that has both of its sides."""
    side = _SIDE_BANDS
    return np.asarray(2 * levels[:, side:-side] - levels[:, : -2 * side] - levels[:, 2 * side :])


def _make_sure(row: Int8s) -> None:
    """A network that misses a sound has no say on where in the step it lies."""
    if row[0] < 0:
        row[1:] = -128, 127
    row[0] = max(row[0], _SURE_LEVEL)
