"""Samples to log-mel frames to a network's raw int8 outputs."""

import math
from collections.abc import Iterator

import numpy as np

from earmark.errors import ModelError
from earmark.features.log_mel import LogMelStream
from earmark.features.normalize import normalizer
from earmark.inference.card import ModelCard
from earmark.inference.network import Network
from earmark.support.arrays import Floats, Int8s

# The spectra of more steps than this would not fit in a core's cache.
_MOST_STEPS_A_BLOCK = 4


class Scorer:
    """Gives an array of `step_shape` for each step of a stream."""

    def __init__(
        self,
        card: ModelCard,
        network: Network,
        step_shape: tuple[int, ...],
        frames_by_step: bool = False,
    ) -> None:
        self._card, self._layout = card, card.layout
        self._frames_by_step = frames_by_step
        self.network = network
        steps, *columns = network.ports.output_shape
        if steps < card.layout.steps_per_call or math.prod(columns) != math.prod(step_shape):
            raise ModelError(
                f"The card of {card.name} lists other classes than the model has",
                "Restore the card. To report fewer classes, use --classes.",
            )
        self._input_quantization = network.ports.input_quantization
        self._call_frames = card.layout.steps_per_call * card.layout.step_frames
        self._call_shape = (card.layout.steps_per_call, *step_shape)
        self._nothing = np.zeros((0, *step_shape), np.int8)
        self.restart()

    def restart(self) -> None:
        layout, front_end = self._layout, self._card.front_end
        slides = layout.window_frames > self._call_frames
        block_frames = layout.step_frames if slides else self._call_frames
        parts = 1
        if self._frames_by_step:
            parts = math.gcd(block_frames // layout.step_frames, _MOST_STEPS_A_BLOCK)
            block_frames = parts * layout.step_frames
        self._stream = LogMelStream(front_end, block_frames, parts)
        self._normalize = normalizer(front_end, block_frames)
        self._frames = np.zeros((0, front_end.bands), np.int8)
        self._last_sample = 0.0
        self._steps_scored = self.samples_heard = 0
        self.network.reset()
        if layout.warm_up_calls:
            silence = np.full((layout.window_frames, front_end.bands), front_end.silence, "f")
            for _ in range(layout.warm_up_calls):
                self.network.run(self._input_quantization.quantize(silence))

    @property
    def samples_wanted(self) -> int:
        return self._stream.samples_wanted

    def push(self, samples: Floats) -> Int8s:
        self._note(samples)
        return self._score(samples)

    def score_frames(self, frames: Floats) -> list[Int8s]:
        """The outputs of each network call that these finished frames complete."""
        return [self._steps_of(self.network.run(window)) for window in self._cut(frames)]

    def finish(self) -> Int8s:
        """Feed silence until the last lag has covered all the audio, then start afresh."""
        step_samples = self._card.step_samples
        steps = -(-self.samples_heard // step_samples) + self._layout.lags_steps[-1]
        # Holding the last value is silence too, and makes no click after a DC offset.
        silence = np.full(step_samples, self._last_sample, np.float32)
        scored = [self._nothing]
        while self.samples_heard and self._steps_scored < steps:
            scored.append(self._score(silence))
        self.restart()
        return np.concatenate(scored)

    def _note(self, samples: Floats) -> None:
        if len(samples):
            self.samples_heard += len(samples)
            self._last_sample = samples[-1]

    def _score(self, samples: Floats) -> Int8s:
        run = self.network.run
        return self._joined([self._steps_of(run(x)) for x in self._windows_of(samples)])

    def _windows_of(self, samples: Floats) -> Iterator[Int8s]:
        for block in self._stream.push(samples):
            yield from self._cut(self._normalize(block))

    def _cut(self, frames: Floats) -> list[Int8s]:
        """The network's inputs that these frames complete."""
        levels = self._input_quantization.quantize(frames)
        window_frames = self._layout.window_frames
        if len(levels) == window_frames == self._call_frames and not len(self._frames):
            return [levels]
        self._frames = np.concatenate([self._frames, levels])
        windows = []
        while len(self._frames) >= window_frames:
            windows.append(self._frames[:window_frames])
            self._frames = self._frames[self._call_frames :]
        return windows

    def _steps_of(self, output: Int8s) -> Int8s:
        steps = self._layout.steps_per_call
        self._steps_scored += steps
        return output[:steps].reshape(self._call_shape)

    def _joined(self, scored: list[Int8s]) -> Int8s:
        if len(scored) == 1:
            return scored[0]
        return np.concatenate(scored) if scored else self._nothing
