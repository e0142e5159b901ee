"""Listens for speech on behalf of the clips, apart from the models that report events."""

from collections.abc import Callable

from earmark.detectors.base import Detector
from earmark.errors import ModelError
from earmark.listening.clip_cutter import SPEECH, ClipCutter
from earmark.pipeline import Detection, Pipeline


class SpeechGuard:
    """It has its own pipeline, so that it misses no sample when another model fails."""

    def __init__(self, detector: Detector, rate_hz: int, cutter: ClipCutter) -> None:
        self._name = detector.name
        self._pipeline: Pipeline | None = Pipeline([detector], rate_hz)
        self._cutter = cutter

    def run(self, step: Callable[[Pipeline], list[Detection]]) -> None:
        """If the guard itself fails, all audio counts as speech from then on."""
        if self._pipeline is None:
            return
        try:
            self._cutter.note_speech(step(self._pipeline))
        except ModelError:
            self._pipeline = None
            self._cutter.note_speech([Detection(self._name, SPEECH, 1.0, 0.0, None)])
            raise
