"""SeFiRe as a detector. It reports only when the recording is over."""

from array import array
from collections.abc import Collection

import numpy as np

from earmark.detectors.base import BuildOptions, CardDetector, Kind, check_samples
from earmark.detectors.scorer import Scorer
from earmark.detectors.sefire.curves import Heard
from earmark.detectors.sefire.segments import DEFAULT_SENSITIVITY, find_segments
from earmark.events import EventUpdate
from earmark.inference.accelerators import open_network
from earmark.inference.card import ModelCard
from earmark.inference.network import Network
from earmark.inference.store import Model
from earmark.support.arrays import Floats

_FRAME_SAMPLES = 1_024
_NORMAL_PEAK = 0.9


class SegmentDetector(CardDetector):
    """A higher `sensitivity` places more boundaries."""

    def __init__(
        self,
        card: ModelCard,
        network: Network,
        classes: Collection[str] = (),
        sensitivity: float | None = None,
    ) -> None:
        super().__init__(card, classes, network.accelerator)
        self._scorer = Scorer(card, network, (len(card.classes),))
        self._block_samples = card.layout.window_frames * card.front_end.hop_samples
        self.max_delay_s = float("inf")
        self._sensitivity = DEFAULT_SENSITIVITY if sensitivity is None else sensitivity
        self._restart()

    def _restart(self) -> None:
        self._scorer.restart()
        self._levels, self._rms = bytearray(), array("f")
        self._opening = self._unframed = np.zeros(0, np.float32)
        self._peak = 0.0

    def push(self, samples: Floats) -> list[EventUpdate]:
        samples = check_samples(samples)
        self._levels += self._scorer.push(samples).tobytes()
        if not self._levels:
            self._opening = np.concatenate([self._opening, samples], dtype=np.float32)
        samples = np.concatenate([self._unframed, samples], dtype=np.float32)
        whole = len(samples) - len(samples) % _FRAME_SAMPLES
        self._measure(samples[:whole].reshape(-1, _FRAME_SAMPLES))
        self._unframed = samples[whole:]
        return []

    def _measure(self, frames: Floats) -> None:
        centred = frames - frames.mean(axis=1, keepdims=True)
        self._peak = max(self._peak, float(np.abs(centred).max(initial=0)))
        self._rms.extend(np.sqrt(np.square(centred).mean(axis=1)).tolist())

    def take_heard(self) -> Heard | None:
        """End the recording, and give what is known of it. None if it is digital silence."""
        count, rate_hz = self._scorer.samples_heard, self.sample_rate_hz
        if len(self._unframed):
            self._measure(self._unframed[None])
        if count and not self._levels:
            # Shorter than a block, so it is repeated to fill one, as in training.
            self._levels += self._scorer.push(
                np.resize(self._opening, self._block_samples)
            ).tobytes()
        blocks, rms, peak = self._probabilities(), np.array(self._rms, np.float32), self._peak
        self._restart()
        if peak < 1e-6:
            return None
        # A block describes the step at its middle.
        step_samples = self._card.step_samples
        nearest = np.arange(-(-count // step_samples)) - self._block_samples // step_samples // 2
        return Heard(
            blocks[nearest.clip(0, len(blocks) - 1)],
            rms * np.float32(_NORMAL_PEAK / peak),
            step_samples / rate_hz,
            _FRAME_SAMPLES / rate_hz,
            count / rate_hz,
        )

    def _probabilities(self) -> np.ndarray:
        levels = np.array(memoryview(self._levels).cast("b"), np.float32)
        scale = self._scorer.network.ports.output_quantization
        return ((levels - scale.zero_point) * scale.scale).reshape(-1, len(self._card.classes))

    def finish(self) -> list[EventUpdate]:
        heard, updates = self.take_heard(), []
        for segment in find_segments(heard, self._card.labels, self._sensitivity) if heard else []:
            if segment.label in self.labels:
                onset, offset = (
                    round(s * self.sample_rate_hz) for s in (segment.onset_s, segment.offset_s)
                )
                updates.append(
                    EventUpdate(segment.label, segment.score, onset, reached_sample=offset)
                )
                updates.append(EventUpdate(segment.label, segment.score, onset, offset))
        return updates

    def scores(self) -> dict[str, float]:
        return self._by_label(self._probabilities()[-1:].sum(axis=0))


def _build(model: Model, options: BuildOptions) -> SegmentDetector:
    network = open_network(model, options.accelerator)
    return SegmentDetector(model.card, network, options.classes, options.sensitivity)


KIND = Kind(_build, has_thresholds=False, divides_recordings=True)
