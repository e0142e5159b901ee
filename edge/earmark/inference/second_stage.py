"""A second network, which is asked only about candidates, and raises or lowers their scores.

What it is asked depends on the first stage's scores alone, and never on a rule or on which classes
are reported. So a class gives the same events whatever else is listened for.
"""

import threading
from collections import deque
from collections.abc import Collection
from weakref import WeakValueDictionary

import numpy as np

from earmark.errors import ModelError
from earmark.inference.card import ModelCard, SecondStage
from earmark.inference.network import EXPORT_FIX, Network, load_interpreter
from earmark.inference.quantization import Quantization
from earmark.inference.store import Model
from earmark.support.arrays import Floats, Int8s

_CANDIDATE_LEVEL = -121  # a score of 0.03
# A candidate is looked at when it begins, after the first of these many steps, and then every so
# often; and at once when the first stage's log odds have risen by this much.
_FIRST_PAUSE_STEPS, _PAUSE_STEPS, _RISE = 2, 4, 2.0
_MEMORY_STEPS = 9
# This bounds the cost in a chorus of frogs: so many looks in a row, then one every few steps.
MOST_LOOKS_IN_A_ROW, STEPS_PER_LOOK = 5, 5

_LEVELS = np.arange(-128, 128)
# Of each level of an int8 sigmoid, from the lowest.
LOG_ODDS = np.log((_LEVELS + 128.25) / (128.25 - _LEVELS)).astype(np.float32)
_EDGES = (LOG_ODDS[1:] + LOG_ODDS[:-1]) / 2


class SecondNetwork:
    """On the CPU. It keeps no state, so every input shares one."""

    def __init__(self, model: Model, stage: SecondStage) -> None:
        name, self._lock = model.card.name, threading.Lock()
        self._interpreter = load_interpreter(name, model.content[-stage.size_bytes :])
        self._input = self._interpreter.get_input_details()[0]
        self._output = self._interpreter.get_output_details()[0]
        shapes = [list(self._input["shape"]), list(self._output["shape"])]
        wanted = [[1, stage.window_frames, model.card.front_end.bands, 1], [1, len(stage.classes)]]
        if shapes != wanted or {self._input["dtype"], self._output["dtype"]} != {np.int8}:
            raise ModelError(f"The second stage of {name} is not as its card says", EXPORT_FIX)
        self.input_quantization = Quantization(*self._input["quantization"])
        self._output_quantization = Quantization(*self._output["quantization"])

    def log_odds(self, window: Int8s) -> Floats:
        with self._lock:
            self._interpreter.set_tensor(self._input["index"], window[None, :, :, None])
            try:
                self._interpreter.invoke()
            except RuntimeError as error:
                cause = f"Inference with the second stage failed: {error}"
                raise ModelError(cause, "Start Earmark again.") from error
            return self._output_quantization.dequantize(
                self._interpreter.get_tensor(self._output["index"])[0]
            )


class LookSchedule:
    """Says at which steps of a stream the second stage runs."""

    def __init__(self, classes: int) -> None:
        self._credit, self._credited_step = float(MOST_LOOKS_IN_A_ROW), 0
        self._last_look = 0
        # By class, for its present candidate.
        self._looks, self._highest, self._last_seen = [0] * classes, [0.0] * classes, [0] * classes

    def is_due(self, step: int, candidates: dict[int, float]) -> bool:
        """`candidates` are the first stage's log odds, by class."""
        earned = (step - self._credited_step) / STEPS_PER_LOOK
        self._credit, self._credited_step = min(MOST_LOOKS_IN_A_ROW, self._credit + earned), step
        is_wanted = False
        for index, log_odds in candidates.items():
            if step - self._last_seen[index] > _MEMORY_STEPS:
                self._looks[index] = 0
            self._last_seen[index], looks = step, self._looks[index]
            is_stale = step - self._last_look >= (
                _FIRST_PAUSE_STEPS if looks == 1 else _PAUSE_STEPS
            )
            is_wanted |= not looks or is_stale or log_odds >= self._highest[index] + _RISE
        if not is_wanted or self._credit < 1:
            return False
        self._credit, self._last_look = self._credit - 1, step
        for index, log_odds in candidates.items():
            self._highest[index] = (
                max(log_odds, self._highest[index]) if self._looks[index] else log_odds
            )
            self._looks[index] += 1
        return True


class TwoStageNetwork:
    """A YOHO `Network` whose presence scores have been weighed against the second stage's.

    A candidate's scores all move by as much as its highest does, so its edges stay as sharp.
    """

    def __init__(
        self, card: ModelCard, stage: SecondStage, first: Network, second: SecondNetwork
    ) -> None:
        self._first, self._second, self._stage, self._layout = first, second, stage, card.layout
        self.accelerator, self.ports = first.accelerator, first.ports
        self._columns = [each.column for each in stage.classes]
        self._step_shape = (len(card.layout.lags_steps), len(card.classes), 3)
        levels = first.ports.input_quantization
        # Indexed by a level's byte.
        self._requantized = second.input_quantization.quantize(
            levels.dequantize(np.roll(_LEVELS, 128))
        )
        shape = (stage.window_frames, card.front_end.bands)
        self._silence = levels.quantize(np.full(shape, card.front_end.silence, np.float32))
        self.reset()

    def reset(self) -> None:
        self._first.reset()
        self._frames, self._step = self._silence, 0
        self._schedule = LookSchedule(len(self._columns))
        self._recent: deque[tuple[int, dict[int, float], Floats | None]] = deque()

    def state(self, number: int) -> Int8s:
        return self._first.state(number)

    def run(self, features: Int8s) -> Int8s:
        scores, window_frames = self._first.run(features), self._stage.window_frames
        frames = self._frames = np.concatenate([self._frames[-window_frames:], features])
        presence = scores.reshape(-1, *self._step_shape)[..., 0]
        for offset, by_class in enumerate(presence.max(axis=1).tolist()):
            levels = (by_class[column] for column in self._columns)
            candidates = {
                i: float(LOG_ODDS[x + 128]) for i, x in enumerate(levels) if x >= _CANDIDATE_LEVEL
            }
            if candidates:
                window = frames[(offset + 1) * self._layout.step_frames :][:window_frames]
                for index, (first, second) in self._opinions(candidates, window).items():
                    self._revise(presence[offset, :, self._columns[index]], index, first, second)
            self._step += 1
        return scores

    def _opinions(
        self, candidates: dict[int, float], window: Int8s
    ) -> dict[int, tuple[float, float]]:
        """Each stage's highest log odds of late. Nothing while the second has had no look."""
        is_due, recent = self._schedule.is_due(self._step, candidates), self._recent
        look = self._second.log_odds(self._requantized[window.view(np.uint8)]) if is_due else None
        recent.append((self._step, candidates, look))
        while recent[0][0] < self._step - _MEMORY_STEPS:
            recent.popleft()
        looks = [look for _, _, look in recent if look is not None]
        return {
            index: (
                max(x[index] for _, x, _ in recent if index in x),
                float(max(x[index] for x in looks)),
            )
            for index in (candidates if looks else ())
        }

    def _revise(self, levels: Int8s, index: int, first: float, second: float) -> None:
        own = self._stage.classes[index]
        shift = own.say * ((own.first_weight - 1) * first + own.second_weight * second + own.bias)
        levels[:] = np.searchsorted(_EDGES, LOG_ODDS[levels.astype(int) + 128] + shift) - 128


_SHARED: WeakValueDictionary[tuple[str, int, int, int], SecondNetwork] = WeakValueDictionary()


def with_second_stage(model: Model, first: Network, classes: Collection[str] = ()) -> Network:
    """`first` itself if the model has none, or none of these classes takes its word."""
    card, stage = model.card, model.card.second_stage
    judged = {card.labels[each.column] for each in stage.classes if each.say} if stage else set()
    if not stage or judged.isdisjoint(classes or judged):
        return first
    key = (card.sha256, stage.size_bytes, stage.window_frames, len(stage.classes))
    second = _SHARED[key] = _SHARED.get(key) or SecondNetwork(model, stage)
    return TwoStageNetwork(card, stage, first, second)
