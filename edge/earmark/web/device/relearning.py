"""Works the lesson out again from the marks' clips, for each model that did not hear them."""

import logging
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress

from msgspec import Struct

from earmark.detectors.embedding import ClipEmbedder
from earmark.detectors.taught import TaughtDetector
from earmark.errors import DeliveryError, EarmarkError
from earmark.inference.store import Model
from earmark.settings.owner import SettingsOwner
from earmark.settings.snapshot import LoadedConfig
from earmark.support.arrays import Floats
from earmark.web.device.marks import Marked, Marks

_log = logging.getLogger(__name__)

_RETRY_S = 30.0
_EXPIRE_EVERY_S = 3_600.0


class Progress(Struct):
    """How many marks stand in each relation to the models in use."""

    teaching: int = 0
    teaching_without_clips: int = 0  # those of them that the next model would lose
    waiting: int = 0  # to be worked out from their clips
    lost: int = 0  # they have no clip that could be used
    of_other_classes: int = 0


class _StoppedError(Exception):
    """The device is stopping."""


def taught_models(loaded: LoadedConfig) -> dict[str, Model]:
    """Finds the running models that take lessons, by the hash that their embeddings carry."""
    detectors = (detector for each in loaded.detector_sets for detector in each.detectors)
    models = (x.model for x in detectors if isinstance(x, TaughtDetector) and x.model)
    return {sha256: model for model in models if (sha256 := model.card.embedding_sha256)}


class Relearner:
    """Follows the models and the marks on a thread of its own, which takes at most half a core."""

    def __init__(self, marks: Marks, settings: SettingsOwner) -> None:
        self._marks, self._settings = marks, settings
        self._news = threading.Event()
        marks.on_mark = self._news.set
        settings.subscribe(lambda _: self._news.set())
        self._failed: set[tuple[str, str]] = set()  # by the event's id and the model's hash
        self._stopping = threading.Event()
        self._rested_s = 0.0
        self._untaught: set[str] = set()  # events that are worked out, but not yet in the lesson

    @contextmanager
    def running(self) -> Iterator[None]:
        thread = threading.Thread(target=self._run, name="relearning", daemon=True)
        thread.start()
        try:
            yield
        finally:
            self._stopping.set()
            self._news.set()
            thread.join(5)

    def progress(self, marked: Sequence[Marked]) -> Progress:
        progress, models = Progress(), taught_models(self._settings.current)
        for mark in marked:
            concerned = [x for x, model in models.items() if mark.concerns(model.card)]
            if not concerned:
                progress.of_other_classes += 1
            elif mark.id in self._untaught or any(self._is_due(mark, x) for x in concerned):
                progress.waiting += 1
            elif any(sha256 in mark.embeddings for sha256 in concerned):
                progress.teaching += 1
                progress.teaching_without_clips += not self._marks.find_clip(mark.clip)
            else:
                progress.lost += 1
        return progress

    def _is_due(self, mark: Marked, sha256: str) -> bool:
        if sha256 in mark.embeddings or (mark.id, sha256) in self._failed:
            return False
        return bool(self._marks.find_clip(mark.clip))

    def _run(self) -> None:
        done, wait_s, told_lost, expiry_due_s = None, 0.0, 0, 0.0
        while True:
            self._news.wait(wait_s)
            self._news.clear()
            if self._stopping.is_set():
                return
            if time.monotonic() >= expiry_due_s:
                expiry_due_s = time.monotonic() + _EXPIRE_EVERY_S
                with suppress(DeliveryError):  # the history reports its own faults
                    self._marks.expire_unmarked()
            models, wait_s = taught_models(self._settings.current), _EXPIRE_EVERY_S
            if not models or (state := (set(models), self._marks.revision)) == done:
                continue
            try:
                carried = self._catch_up(models)
                lost = self.progress(self._marks.all()).lost
            except _StoppedError:
                return
            except DeliveryError as error:
                _log.warning("The marks cannot be carried over to the model yet. %s", error)
                wait_s = _RETRY_S
                continue
            if carried:
                _log.info("Marks worked out again from their clips: %d.", carried)
            if lost > told_lost:
                message = "Marks that could not be carried over to this model: %d. %s"
                _log.warning(message, lost, "They have no usable clip, so mark such sounds again.")
            done, told_lost = state, lost

    def _catch_up(self, models: dict[str, Model]) -> int:
        """Returns how many marks it has worked out."""
        # True examples come first, so that a lesson that is half done holds back no more.
        marked = sorted(self._marks.all(), key=lambda x: not (x.is_right or x.true_label))
        for sha256, model in models.items():
            due = [x for x in marked if x.concerns(model.card) and self._is_due(x, sha256)]
            for mark, embeddings in self._embedded(model, sha256, due):
                self._untaught.add(mark.id)
                self._marks.add_embeddings(mark.id, sha256, embeddings)
        self._marks.drop_embeddings_except(models)
        self._marks.teach()
        carried, self._untaught = len(self._untaught), set()
        return carried

    def _embedded(
        self, model: Model, sha256: str, due: Sequence[Marked]
    ) -> Iterator[tuple[Marked, list[Floats]]]:
        if not due:
            return
        try:
            embedder = ClipEmbedder(model, self._rest)
        except EarmarkError as error:
            _log.warning("The model cannot hear the marks' clips, which needs the CPU. %s", error)
            self._failed.update((mark.id, sha256) for mark in due)
            return
        for mark in due:
            if not (path := self._marks.find_clip(mark.clip)):
                continue  # the mark has been taken away
            onset_s, self._rested_s = mark.clip_onset_s or 0.0, time.monotonic()
            try:
                yield mark, embedder.of_file(path, onset_s, onset_s + mark.length_s)
            except (EarmarkError, OSError) as error:
                _log.warning("A marked clip cannot be used. %s", error)
                self._failed.add((mark.id, sha256))

    def _rest(self) -> None:
        """Waits for as long as it has just worked, so that even one core keeps listening."""
        if self._stopping.wait(time.monotonic() - self._rested_s):
            raise _StoppedError
        self._rested_s = time.monotonic()
