"""The paper's stages. Each adds its network to the weights of the one before."""

from dataclasses import dataclass
from dataclasses import replace as with_parts
from pathlib import Path

import keras
import numpy as np
from msgspec.structs import replace

from earmark.inference.card import Provenance
from earmark.support.arrays import Floats
from earmark_export.training.settings import Schedule
from earmark_export.training.steps import first_saved_shape
from earmark_host.device import training_dtype
from earmark_host.separation.activity_detector import ActivityDetector
from earmark_host.separation.activity_network import Crnn
from earmark_host.separation.banded import BandedMrx, network_of
from earmark_host.separation.network import Mrx
from earmark_host.separation.separator import Separator
from earmark_host.separation.spec import STEMS
from earmark_host.separation.weights import State, Weights
from earmark_host.training.activity import fit_activity
from earmark_host.training.separator import fit_separator
from earmark_host.training.soundtracks import Soundtracks

_LABELS = "A clip's stem follows from the class that its source gives. The mixtures are synthetic."


@dataclass(frozen=True)
class Job:
    start: Weights  # with no MRX in it, training starts from chance
    sources: tuple[Soundtracks, Soundtracks]
    schedule: Schedule
    state_path: Path
    loss: str
    chunk_s: float
    validation_tracks: int
    on_gpu: bool

    def separator(self) -> Weights:
        keras.utils.set_random_seed(self.schedule.seed)
        spec = replace(self.start.card.spec, adds_up=self.loss != "si-sdr")
        network = network_of(spec, self.on_gpu, training_dtype(self.on_gpu))
        if self.start.mrx:
            network.load(self.start.mrx)
        scores = self._fit(network, None)
        card = replace(self.start.card, spec=spec, integration=None, scores=scores)
        return Weights(replace(card, provenance=self._provenance()), network.state())

    def activity(self, integration: str) -> Weights:
        finds_edges = not self._resumes_without_edges(integration)
        keras.utils.set_random_seed(self.schedule.seed)
        start, detector = self.start, ActivityDetector(integration, self.on_gpu, finds_edges)
        dtype = training_dtype(self.on_gpu)
        separate = Separator(Weights(start.card, start.mrx), self.on_gpu, dtype).estimate
        rate_hz, tracks = start.card.spec.sample_rate_hz, self.validation_tracks
        scores = fit_activity(
            detector, separate, self.sources, rate_hz, self.schedule, self.state_path, tracks
        )
        scores = start.card.scores | scores
        card = replace(start.card, integration=integration, scores=scores, finds_edges=finds_edges)
        state = {name: variable.numpy() for name, variable in detector.network.variables.items()}
        return Weights(replace(card, provenance=self._provenance()), start.mrx, state)

    def _resumes_without_edges(self, integration: str) -> bool:
        """Whether the run that is to go on was begun by release 0.1.0, with its smaller network."""
        if not (self.schedule.resume and self.state_path.exists()):
            return False
        first_kernel = next(iter(Crnn(integration, finds_edges=False).variables.values()))
        return bool(first_kernel.shape == first_saved_shape(self.state_path))

    def conditioned(self) -> Weights:
        start = with_parts(self.start, mrx_c={})
        spec = replace(start.card.spec, conditioned=True)
        network = network_of(spec, self.on_gpu, dtype := training_dtype(self.on_gpu))
        # A banded one's own weights for the activity are zero at first.
        network.load(network.state() | _with_deaf_inputs(start.mrx))
        scores = self._fit(network, Separator(start, self.on_gpu, dtype))
        card = replace(start.card, scores=start.card.scores | scores, provenance=self._provenance())
        return with_parts(start, card=card, mrx_c=network.state())

    def _fit(self, network: Mrx | BandedMrx, first_pass: Separator | None) -> dict[str, float]:
        def condition(mixture: Floats) -> Floats:
            assert first_pass
            return first_pass.condition(first_pass.estimate(mixture[None])[0])

        return fit_separator(
            network,
            self.sources,
            self.schedule,
            self.state_path,
            self.loss,
            self.chunk_s,
            self.validation_tracks,
            condition if first_pass else None,
        )

    def _provenance(self) -> Provenance:
        before = self.start.card.provenance
        data = tuple(dict.fromkeys(before.data + self.sources[0].credits))
        return Provenance(before.starting_weights, _LABELS, data)


def _with_deaf_inputs(state: State) -> State:
    """MRX as an MRX-C that does not yet listen to the activity."""
    batched = dict(state)
    for name, value in state.items():
        if name.startswith("_encoders") and value.ndim and name.split(".")[3] in "01":
            is_scale = name.endswith(("0.weight", "running_var"))
            padding = [(0, 0)] * (value.ndim - 1) + [(0, len(STEMS))]
            batched[name] = np.pad(value, padding, constant_values=int(is_scale))
    return batched
