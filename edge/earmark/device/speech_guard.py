"""Listens for speech on behalf of the clips, with rules that no change of settings weakens."""

from collections.abc import Callable, Sequence
from contextlib import suppress

from earmark.config.schema import Config
from earmark.detection import Detection
from earmark.detectors.base import BuildOptions, Detector
from earmark.detectors.loading import build_detector
from earmark.detectors.neural import SharesScores
from earmark.detectors.privacy import GUARD_NAME, guard_model
from earmark.device.clip_cutter import ClipCutter
from earmark.errors import ModelError
from earmark.events import SPEECH
from earmark.pipeline import Detecting, Pipeline


def guard_detector(config: Config) -> Detector | None:
    if not (config.clips.enabled and config.clips.privacy):
        return None
    return build_detector(guard_model(config), BuildOptions([SPEECH], "cpu"))


class SpeechGuard:
    """It reads the scores of its model if that runs anyway, and else runs its own."""

    def __init__(self, detector: Detector, rate_hz: int, cutter: ClipCutter) -> None:
        self._detector, self._rate_hz, self._cutter = detector, rate_hz, cutter
        self._pipeline: Pipeline | None = None  # its own, which goes on when another model fails
        self._has_failed = self._has_lost_scores = False

    def join(self, detectors: Sequence[Detector], position: int) -> list[Detector]:
        """What to run after these fresh detectors, which begin at that sample of the source."""
        if self._has_failed:
            return []
        if self._has_lost_scores:
            self._has_lost_scores = False
            self._count_as_speech(position / self._rate_hz)
        sharing = (each for each in detectors if isinstance(each, SharesScores))
        shared = next(filter(None, (each.share_scores(self._detector) for each in sharing)), None)
        if shared:
            with suppress(ModelError):
                self.run(lambda pipeline: pipeline.interrupt())
            self._pipeline = None
        elif not self._pipeline:
            self._pipeline = Pipeline([self._detector], self._rate_hz)
            self._pipeline.interrupt(position)
        return [shared] if shared and not self._has_failed else []

    def run(self, step: Callable[[Detecting], list[Detection]]) -> None:
        """If the guard itself fails, all audio counts as speech from then on."""
        if self._pipeline is None:
            return
        try:
            self._cutter.note_speech(step(self._pipeline))
        except ModelError:
            self._pipeline, self._has_failed = None, True
            self._count_as_speech(None)
            raise

    def note_failure(self) -> None:
        """Of the detectors that it joined. If it read their scores, it lacks the last ones."""
        if not (self._pipeline or self._has_failed):
            self._has_lost_scores = True
            self._count_as_speech(None)

    def _count_as_speech(self, until_s: float | None) -> None:
        self._cutter.note_speech([Detection(GUARD_NAME, SPEECH, 1.0, 0.0, until_s)])
