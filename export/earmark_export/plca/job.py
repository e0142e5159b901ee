"""From clips or labelled recordings to a PLCA-LDS model and its card."""

import hashlib
import logging
from collections.abc import Sequence
from functools import partial

import numpy as np

from earmark.detectors.plca.lds import Kalman, Lds
from earmark.detectors.plca.model import Inference, PlcaModel
from earmark.detectors.plca.tracker import LIVE_FRAMES
from earmark.features.log_mel import FrontEnd
from earmark.inference.card import ClassRule, Layout, ModelCard, Provenance
from earmark.inference.store import Model
from earmark_export.data.entries import ClipEntry, class_names
from earmark_export.data.examples import credit_clips
from earmark_export.data.library import load_clips
from earmark_export.plca.dictionary import build_dictionary
from earmark_export.plca.dynamics import fit_lds
from earmark_export.plca.practice import practice_scenes
from earmark_export.plca.thresholds import best_thresholds

_log = logging.getLogger(__name__)

PAPER_FRONT_END = FrontEnd(22_050, 4_096, 512, 4_096, 250, 5, 10_800, scale="erb")
MIN_DURATION_S = 0.06
MAX_CLASSES = 40
SCENES = 40
INSIDE_EM = Inference(prior_weight=0.1)  # the paper's Table I
_DISTRUSTS = (2, 4, 8)


class Learner:
    """Does the slow part once, so that several kinds of tracking can be fitted to it."""

    def __init__(
        self,
        entries: list[ClipEntry],
        front_end: FrontEnd = PAPER_FRONT_END,
        scenes: int = SCENES,
        seed: int = 0,
    ) -> None:
        self.classes, self.front_end = class_names(entries), front_end
        clips = load_clips(entries, front_end.sample_rate_hz, front_end.low_hz)
        self._credits = credit_clips(clips, front_end.sample_rate_hz)
        _log.info("Making the dictionary of %d classes", len(self.classes))
        self.dictionary = build_dictionary(clips, self.classes, front_end)
        _log.info("Practising on %d scenes", scenes)
        self._scenes = list(
            practice_scenes(clips, self.classes, self.dictionary, front_end, scenes, seed)
        )
        self.truth = np.vstack([scene.truth for scene in self._scenes])
        self.shares = [scene.shares(Inference()) for scene in self._scenes]
        self._informed = [scene.shares(Inference(), informed=True) for scene in self._scenes]

    def fit(self, name: str, description: str, velocities: bool, inference: Inference) -> Model:
        candidates = (fit_lds(self.shares, self._informed, velocities, d) for d in _DISTRUSTS)
        lds = max(candidates, key=lambda lds: self._thresholds(lds, self.shares)[1])
        shares = self.shares
        if inference.prior_weight:
            prior = partial(Kalman(lds).prior, smooth=True)
            shares = [scene.shares(inference, prior=prior) for scene in self._scenes]
        thresholds, f1 = self._thresholds(lds, shares)
        gains = np.ones(len(lds.offset))
        gains[: len(thresholds)] = np.divide(thresholds, self._thresholds(lds, shares, False)[0])
        content = PlcaModel(inference, self.dictionary.templates, lds, gains).pack()
        window_frames = (
            LIVE_FRAMES + self.front_end.window_samples // self.front_end.hop_samples // 2
        )
        card = ModelCard(
            name=name,
            description=description,
            detector="plca",
            sha256=hashlib.sha256(content).hexdigest(),
            front_end=self.front_end,
            layout=Layout(window_frames, 1, LIVE_FRAMES, (0,)),
            classes=plain_rules(self.classes, thresholds),
            scores={"cross_validated_frame_f1": round(f1, 4)},
            provenance=Provenance(
                "none", "As the clips or their label tables give them.", self._credits
            ),
        )
        return Model(card, content)

    def _thresholds(
        self, lds: Lds, shares: Sequence[np.ndarray], smooth: bool = True
    ) -> tuple[list[float], float]:
        kalman = Kalman(lds)
        return best_thresholds(np.vstack([kalman.posterior(x, smooth) for x in shares]), self.truth)


def plain_rules(classes: Sequence[str], thresholds: Sequence[float]) -> tuple[ClassRule, ...]:
    """The paper's: one threshold, no bridging of gaps, and nothing under 60 ms."""
    return tuple(
        ClassRule(label, value, value, 1, 0, MIN_DURATION_S)
        for label, value in zip(classes, thresholds, strict=True)
    )


def erb_front_end(rate_hz: int, low_hz: float, high_hz: float) -> FrontEnd:
    """The paper's for another band. Its hop stays near 23 ms as long as the window fits."""
    hop = min(2_048, 2 ** round(np.log2(0.023 * rate_hz)))
    bands = PAPER_FRONT_END.bands
    return FrontEnd(rate_hz, 8 * hop, hop, 8 * hop, bands, low_hz, high_hz, scale="erb")
