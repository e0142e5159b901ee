"""Listens for speech on behalf of the clips, apart from the models that report events."""

from collections.abc import Callable

from msgspec.structs import replace

from earmark.config.rules import EVERY_CLASS
from earmark.config.schema import Config
from earmark.detectors.base import BuildOptions, Detector
from earmark.detectors.loading import build_detector
from earmark.errors import ModelError
from earmark.events import SPEECH
from earmark.inference.card import ClassRule
from earmark.inference.store import Model, load_model
from earmark.listening.clip_cutter import ClipCutter
from earmark.pipeline import Detecting, Detection, Pipeline

_NAME = ""  # which no card can have
_THRESHOLD = 0.25


def guard_detector(config: Config) -> Detector | None:
    """`general`, set to count any step that could become part of a speech event."""
    if not (config.clips.enabled and config.clips.privacy):
        return None
    model = load_model("general")
    shipped = next(rule for rule in model.card.classes if rule.label == SPEECH)
    limits = [_THRESHOLD, shipped.hold_threshold]
    for own in filter(None, map(config.rules.get, (EVERY_CLASS, SPEECH))):
        limits += filter(None, (own.threshold, own.hold_threshold))
    lowest = min(limits)
    strict = ClassRule(SPEECH, lowest, lowest, shipped.early_threshold, shipped.min_gap_s, 0)
    rules = tuple(strict if rule is shipped else rule for rule in model.card.classes)
    card = replace(model.card, name=_NAME, classes=rules)
    return build_detector(Model(card, model.content, model.path), BuildOptions([SPEECH], "cpu"))


class SpeechGuard:
    """It has its own pipeline, so that it misses no sample when another model fails."""

    def __init__(self, detector: Detector, rate_hz: int, cutter: ClipCutter) -> None:
        self._name = detector.name
        self._pipeline: Pipeline | None = Pipeline([detector], rate_hz)
        self._cutter = cutter

    def run(self, step: Callable[[Detecting], list[Detection]]) -> None:
        """If the guard itself fails, all audio counts as speech from then on."""
        if self._pipeline is None:
            return
        try:
            self._cutter.note_speech(step(self._pipeline))
        except ModelError:
            self._pipeline = None
            self._cutter.note_speech([Detection(self._name, SPEECH, 1.0, 0.0, None)])
            raise
