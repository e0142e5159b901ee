"""A second network, which is asked only about candidates, and raises or lowers their scores."""

import threading
from bisect import bisect_left
from collections import deque
from functools import partial
from weakref import WeakValueDictionary

import numpy as np

from earmark.errors import ModelError
from earmark.inference.card import ModelCard, SecondStage
from earmark.inference.network import EXPORT_FIX, load_interpreter
from earmark.inference.quantization import Quantization
from earmark.inference.second_stage_schedule import Schedule
from earmark.inference.store import Model
from earmark.support.arrays import Floats, Int8s

# A score of 0.1. Fainter ones would double the looks, and use up those that a likely one needs.
_CANDIDATE_LEVEL = -102
_UNMOVED_LOG_ODDS = -4.8  # below any candidate

_LEVELS = np.arange(-128, 128)
# Of each level of an int8 sigmoid, from the lowest.
LOG_ODDS = np.log((_LEVELS + 128.25) / (128.25 - _LEVELS)).astype(np.float32)
_LOG_ODDS, _EDGES = LOG_ODDS.tolist(), ((LOG_ODDS[1:] + LOG_ODDS[:-1]) / 2).tolist()


class SecondNetwork:
    """On the CPU. It keeps no state, so every input shares one."""

    def __init__(self, model: Model, stage: SecondStage) -> None:
        name, self._lock = model.card.name, threading.Lock()
        self._interpreter = load_interpreter(name, model.second_stage)
        self._input = self._interpreter.get_input_details()[0]
        self._output = self._interpreter.get_output_details()[0]
        shapes = [list(self._input["shape"]), list(self._output["shape"])]
        outputs = max(len(stage.classes), self._output["shape"].prod())
        wanted = [[1, stage.window_frames, model.card.front_end.bands, 1], [1, outputs]]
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


class SecondOpinion:
    """Weighs a YOHO's presence scores against the second stage's.

    A candidate's lower scores move by less than its highest does, so its edges stay in place.
    """

    def __init__(
        self, card: ModelCard, stage: SecondStage, levels: Quantization, second: SecondNetwork
    ) -> None:
        self._second, self._stage, self._layout = second, stage, card.layout
        self._columns = [each.column for each in stage.classes]
        # Indexed by a level's byte.
        self._requantized = second.input_quantization.quantize(
            levels.dequantize(np.roll(_LEVELS, 128))
        ).tobytes()
        shape = (stage.window_frames, card.front_end.bands)
        self._silence = levels.quantize(np.full(shape, card.front_end.silence, np.float32))
        self.reset()

    def reset(self) -> None:
        # The last calls' frames. Most steps get no look, so they are joined only for one.
        calls = 1 - self._stage.window_frames // -self._layout.window_frames
        self._heard, self._step = deque([self._silence], calls), 0
        self._schedule = Schedule()

    def revise(self, features: Int8s, scores: Int8s) -> None:
        self._heard.append(features)
        presence = scores[..., 0]
        for offset, peaks in enumerate(np.maximum.reduce(presence, axis=1).tolist()):
            candidates = {
                index: _LOG_ODDS[peaks[column] + 128]
                for index, column in enumerate(self._columns)
                if peaks[column] >= _CANDIDATE_LEVEL
            }
            if candidates:
                opinions = self._schedule.opinions(
                    self._step, candidates, partial(self._look, offset)
                )
                for index, (first, second) in opinions.items():
                    self._revise(presence[offset, :, self._columns[index]], index, first, second)
            self._step += 1

    def _look(self, offset: int) -> Floats:
        """At the frames up to that step of the last call."""
        frames = np.concatenate(self._heard)
        end = len(frames) - len(self._heard[-1]) + (offset + 1) * self._layout.step_frames
        window = frames[end - self._stage.window_frames : end]
        levels = np.frombuffer(window.tobytes().translate(self._requantized), np.int8)
        return self._second.log_odds(levels.reshape(window.shape))

    def _revise(self, levels: Int8s, index: int, first: float, second: float) -> None:
        own = self._stage.classes[index]
        shift = own.say * ((own.first_weight - 1) * first + own.second_weight * second + own.bias)
        slope = shift / (first - _UNMOVED_LOG_ODDS)
        for lag, level in enumerate(levels.tolist()):
            log_odds = _LOG_ODDS[level + 128]
            log_odds += slope * max(0, log_odds - _UNMOVED_LOG_ODDS)
            levels[lag] = bisect_left(_EDGES, min(log_odds, first + shift)) - 128


_SHARED: WeakValueDictionary[tuple[str, int, int, int], SecondNetwork] = WeakValueDictionary()


def shared_network(model: Model, stage: SecondStage) -> SecondNetwork:
    key = (model.card.sha256, stage.size_bytes, stage.window_frames, len(stage.classes))
    second = _SHARED[key] = _SHARED.get(key) or SecondNetwork(model, stage)
    return second
