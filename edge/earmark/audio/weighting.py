"""IEC 61672's A and fast weightings, for a stream at any rate.

NumPy has no recursive filter. So the filter is put in state-space form, in which a few matrix
products give many samples at once.
"""

from functools import cache

import numpy as np

from earmark.support.arrays import Floats

FRAME_SAMPLES = 32  # the filter takes whole frames
_GROUP = 8  # frames, or groups of them, whose states one product gives

_HIGH_PASS_HZ = (20.598997, 20.598997, 107.65265, 737.86223)
_LOW_PASS_HZ = (12_194.217, 12_194.217)
_REFERENCE_HZ = 1_000.0
_FAST_S = 0.125
_CORRECTION_ORDER = 4
_TINY = 1e-15  # less is taken as 0, since arithmetic on subnormal floats is slow


def _power_gain(hz: np.ndarray) -> np.ndarray:
    """Return the square of the standard's curve, with no regard to its scale."""
    highs = [hz**2 / (hz**2 + corner_hz**2) for corner_hz in _HIGH_PASS_HZ]
    lows = [1 / (1 + hz**2 / corner_hz**2) for corner_hz in _LOW_PASS_HZ]
    return np.asarray(np.prod(highs + lows, axis=0))


def _poles(corners_hz: tuple[float, ...], rate_hz: int) -> np.ndarray:
    return np.asarray(np.exp(-2 * np.pi * np.array(corners_hz) / rate_hz))


def _correction(rate_hz: int) -> np.ndarray:
    """Fit the taps that bring the filter onto the curve, up to half the rate.

    The bilinear transform would need none, but it falls to zero there.
    """
    turns = np.pi * np.sin(np.linspace(0.001, np.pi / 2, 400))  # densest where the fit is hardest
    delay = np.exp(-1j * turns)
    highs = [x * (1 - delay) / (1 - x * delay) for x in _poles(_HIGH_PASS_HZ, rate_hz)]
    lows = [(1 - x) / (1 - x * delay) for x in _poles(_LOW_PASS_HZ, rate_hz)]
    wanted = _power_gain(turns * rate_hz / (2 * np.pi)) / _power_gain(np.array(_REFERENCE_HZ))
    lacking = wanted / np.abs(np.prod(highs + lows, axis=0)) ** 2
    cosines = np.cos(np.outer(turns, np.arange(_CORRECTION_ORDER + 1)))
    series = np.linalg.lstsq(cosines / lacking[:, None], np.ones(len(turns)), rcond=None)[0]
    # The roots within the unit circle give the filter that has this power and the least delay.
    roots = np.roots([*series[:0:-1], 2 * series[0], *series[1:]])
    taps = np.poly(roots[np.abs(roots) < 1]).real
    return np.asarray(taps * np.sqrt(series.sum()) / taps.sum())


def _system(rate_hz: int) -> np.ndarray:
    """Return the matrix that takes the row [state, input] to the row [next state, output]."""
    sections = len(_HIGH_PASS_HZ) + len(_LOW_PASS_HZ)
    *states, signal = np.eye(sections + _CORRECTION_ORDER + 1)
    following = []
    for number, pole in enumerate(_poles(_HIGH_PASS_HZ + _LOW_PASS_HZ, rate_hz)):
        following.append(low := pole * states[number] + (1 - pole) * signal)
        signal = signal - low if number < len(_HIGH_PASS_HZ) else low
    delayed = np.array([signal, *states[sections:]])
    return np.column_stack([*following, *delayed[:-1], _correction(rate_hz) @ delayed])


def _unrolled(system: np.ndarray, order: int, steps: int) -> tuple[np.ndarray, ...]:
    """Return what the state, and the inputs of so many steps, add to the outputs and the state.

    They come as: state to outputs, inputs to outputs, state to state, and inputs to state.
    """
    width = len(system) - order
    unit = np.eye(order + steps * width)
    state, outputs = unit[:, :order], []
    for inputs in np.hsplit(unit[:, order:], steps):
        state, output = np.hsplit(np.hstack([state, inputs]) @ system, [order])
        outputs.append(output)
    return (*np.vsplit(np.hstack(outputs), [order]), *np.vsplit(state, [order]))


@cache
def _matrices(rate_hz: int, depth: int) -> tuple[tuple[Floats, ...], ...]:
    """Unroll the filter over a frame, then its state over a group of frames, and so on."""
    system = _system(rate_hz)
    order = len(system) - 1
    tiers, same = [_unrolled(system, order, FRAME_SAMPLES)], np.eye(order)
    for _ in range(depth):
        # Its input is what a step adds to the state, and its output the state before that step.
        system = np.block([[tiers[-1][2], same], [same, 0 * same]])
        tiers.append(_unrolled(system, order, _GROUP))
    return tuple(
        tuple(np.where(np.abs(x) < _TINY, 0, x).astype(np.float32, order="C") for x in tier)
        for tier in tiers
    )


class AWeighting:
    """Filters one channel, in pieces of up to `most_samples`. `first` is its first sample."""

    def __init__(self, rate_hz: int, most_samples: int, first: float) -> None:
        # Each tier has room for one more row, which is for the state after the piece.
        rows = [most_samples // FRAME_SAMPLES + 1]
        while rows[-1] > 1:
            rows.append(-(-rows[-1] // _GROUP))
        self._frame, *self._tiers = _matrices(rate_hz, len(rows) - 1)
        order = len(self._frame[0])
        self._added = [np.zeros((count * _GROUP, order), np.float32) for count in rows[1:]]
        self._state = np.zeros((1, order), np.float32)
        self._state[0, 0] = first  # as if it had always been there, so a DC offset makes no click

    def push(self, samples: Floats) -> Floats:
        frames, added = samples.reshape(-1, FRAME_SAMPLES), self._added
        state_to_outputs, inputs_to_outputs, _, inputs_to_state = self._frame
        np.matmul(frames, inputs_to_state, out=added[0][: len(frames)])
        grouped = [each.reshape(len(each) // _GROUP, -1) for each in added]
        for below, tier, above in zip(grouped, self._tiers, added[1:], strict=False):
            np.matmul(below, tier[3], out=above[: len(below)])
        states = self._state
        for below, tier in zip(grouped[::-1], self._tiers[::-1], strict=True):
            within = below @ tier[1]
            within += states[: len(below)] @ tier[0]
            states = within.reshape(-1, states.shape[1])
        self._state = states[len(frames), None].copy()
        self._state[np.abs(self._state) < _TINY] = 0
        weighted = frames @ inputs_to_outputs
        weighted += states[: len(frames)] @ state_to_outputs
        return weighted.reshape(-1)


class FastWeighting:
    """Smooths each channel's power. It takes the sums of squares of steps of `step_s` each."""

    def __init__(self, step_s: float, step_samples: int, most_steps: int) -> None:
        self._decays = np.exp(-step_s / _FAST_S * np.arange(1, most_steps + 1))
        self._weights = (1 - self._decays[0]) / step_samples / self._decays
        self._latest: np.ndarray | float = 0.0

    def push(self, energies: Floats) -> np.ndarray:
        """Return the power after each step, by channel and step."""
        count = energies.shape[1]
        powers: np.ndarray = (energies * self._weights[:count]).cumsum(axis=1)
        powers += self._latest
        powers *= self._decays[:count]
        self._latest = powers[:, -1:] + _TINY**2
        return powers
