"""The activity detector, with the separator's stems integrated early, in the middle, or late."""

from typing import Self

import numpy as np
import soxr
import tensorflow as tf

from earmark.errors import ModelError
from earmark.events import Event
from earmark.features.log_mel import FrontEnd, log_mel
from earmark.support.arrays import Floats
from earmark_host.separation.activity_contrasts import STEP_FRAMES
from earmark_host.separation.activity_network import BANDS, VIEWS, Crnn
from earmark_host.separation.activity_smoothing import by_edges, by_median
from earmark_host.separation.spec import STEMS
from earmark_host.separation.weights import Weights

FRONT_END = FrontEnd(16_000, 1_024, 256, 1_024, BANDS, 30, 7_800, 0.01)
STEP_SAMPLES = STEP_FRAMES * FRONT_END.hop_samples
STEP_S = STEP_SAMPLES / FRONT_END.sample_rate_hz


def views_of(stems: Floats, rate_hz: int) -> Floats:
    """(frames, bands, views) in whole steps, from stems at the separator's working level."""
    if rate_hz != FRONT_END.sample_rate_hz:
        stems = soxr.resample(stems.T, rate_hz, FRONT_END.sample_rate_hz).T
    stems = np.pad(stems, ((0, 0), (0, STEP_SAMPLES - stems.shape[1] % STEP_SAMPLES)))
    return np.stack(
        [log_mel(x, FRONT_END) for x in (stems.sum(axis=0), *stems)], axis=-1
    ) / np.float32(3)


class ActivityDetector:
    """Says when each of the three stems sounds."""

    step_s = STEP_S

    def __init__(self, integration: str, on_gpu: bool = False, finds_edges: bool = False) -> None:
        self.integration, self.finds_edges = integration, finds_edges
        self.network = network = Crnn(integration, on_gpu, finds_edges)
        signature = [tf.TensorSpec((None, None, BANDS, 1 if integration == "late" else VIEWS))]
        self._forward = tf.function(lambda x: tf.sigmoid(network(x)), signature, autograph=False)

    @classmethod
    def of(cls, weights: Weights, on_gpu: bool = False) -> Self:
        card = weights.card
        detector = cls(card.integration or "mixture", on_gpu, card.finds_edges)
        try:
            for name, variable in detector.network.variables.items():
                variable.assign(weights.activity[name].astype(np.float32))
        except (KeyError, ValueError) as error:
            raise ModelError(
                "The activity detector's weights are damaged", "Train it again."
            ) from error
        return detector

    def probabilities(self, stems: Floats, rate_hz: int) -> Floats:
        """(steps, outputs), in the order of `Crnn`'s."""
        return self.from_views(views_of(stems, rate_hz))

    def from_views(self, views: Floats) -> Floats:
        if self.integration != "late":
            # Twice, since oneDNN can take a hundred times longer over a batch of one.
            return np.asarray(self._forward(np.stack([views, views]))[0])
        each = np.asarray(self._forward(np.stack(np.split(views, VIEWS, axis=-1))))
        return np.asarray((each[0] + each[1:].mean(axis=0)) / 2)  # equation 9

    def events(self, probabilities: Floats, length_s: float = np.inf) -> list[Event]:
        return active_events(probabilities, length_s)


def active_events(probabilities: Floats, length_s: float) -> list[Event]:
    """By onset. With no probabilities for the edges, they come from the paper's median filter."""
    events = []
    for index, stem in enumerate(STEMS):
        own, *edges = probabilities.T[index :: len(STEMS)]
        active = by_edges(own, *edges) if edges else by_median(own)
        for start, stop in (
            np.flatnonzero(np.diff(active, prepend=0, append=0)).reshape(-1, 2).tolist()
        ):
            if start * STEP_S < length_s:
                span_s = start * STEP_S, min(stop * STEP_S, length_s)
                events.append(Event(stem, *span_s, float(own[start:stop].mean())))
    return sorted(events, key=lambda event: event.onset_s)
