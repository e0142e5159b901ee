"""What a network makes of the last seconds, as it listens or from a marked event's clip."""

from collections.abc import Callable
from pathlib import Path

import numpy as np

from earmark.audio.convert import read_all
from earmark.detectors.scorer import Scorer
from earmark.inference.accelerators import open_network
from earmark.inference.card import ModelCard
from earmark.inference.network import Network
from earmark.inference.quantization import Quantization
from earmark.inference.store import Model
from earmark.support.arrays import Floats

# Chosen on the dev split: about when a listening detector takes an event's two embeddings.
_AFTER_ONSET_S, _AFTER_OFFSET_S = 1.4, 0.3
_ONSET_ERROR_S = 0.2


def mean_embedding(card: ModelCard, network: Network) -> Floats:
    """Averages the last steps' embeddings. The card must say which state holds them."""
    number = card.embedding_state or 0
    levels, state = (
        Quantization(*network.ports.states[number][0]["quantization"]),
        network.state(number),
    )
    return np.asarray(levels.dequantize(state).reshape(-1, state.shape[-1]).mean(axis=0))


class ClipEmbedder:
    """Embeds the event in a clip, whether or not its model would have found that event.

    It runs its own copy of the network on the CPU, and calls `after_step` every step.
    """

    def __init__(self, model: Model, after_step: Callable[[], object] = lambda: None) -> None:
        self._card, self._after_step = model.card, after_step
        step_shape = (len(model.card.layout.lags_steps), len(model.card.classes), 3)
        self._scorer = Scorer(model.card, open_network(model, "cpu"), step_shape)

    def of_file(self, path: Path, onset_s: float, offset_s: float) -> list[Floats]:
        from earmark.recordings.file import FileSource

        samples = read_all(FileSource(path), self._card.front_end.sample_rate_hz)
        return self.of_samples(samples, onset_s, offset_s)

    def of_samples(self, samples: Floats, onset_s: float, offset_s: float) -> list[Floats]:
        """The samples are at the model's rate. The event may have gone on beyond them."""
        rate_hz, step = self._card.front_end.sample_rate_hz, self._card.step_samples
        onset_s, offset_s = np.clip([onset_s, offset_s], 0, len(samples) / rate_hz)
        moments_s = (onset_s + _AFTER_ONSET_S, offset_s + _AFTER_OFFSET_S)
        wanted = {max(1, round(each * rate_hz / step)) for each in moments_s}
        # A brief event's clip ends too soon, so the sound before the event is repeated there.
        background = samples[: max(0, round((onset_s - _ONSET_ERROR_S) * rate_hz))]
        audio = np.concatenate([samples, np.resize(background, max(wanted) * step)])
        self._scorer.restart()
        embeddings = []
        for number in range(1, max(wanted) + 1):
            self._scorer.push(audio[(number - 1) * step : number * step])
            if number in wanted:
                embeddings.append(mean_embedding(self._card, self._scorer.network))
            self._after_step()
        return embeddings
