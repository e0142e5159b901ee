"""Trains on fresh scenes every epoch, and can be killed and resumed at any point."""

import logging
import math
from collections.abc import Callable, Iterator
from pathlib import Path

import keras
import msgspec
import numpy as np
from tqdm import tqdm

from earmark.errors import ModelError
from earmark.support.archive import read_archive, write_archive
from earmark_export.data.examples import Examples, make_examples
from earmark_export.data.scenes import SceneMaker
from earmark_export.networks.spec import NetworkSpec
from earmark_export.networks.yamnet import Yamnet
from earmark_export.training import head
from earmark_export.training.augment import spec_augment
from earmark_export.training.settings import Epoch, Settings
from earmark_export.training.stepper import Stepper
from earmark_export.training.validation import class_scores, predictor, scene_targets

_log = logging.getLogger(__name__)

# Mixing and teaching a scene cost nearly as much as learning from it, so each is used twice.
_PASSES = 2
_WARM_UP_SHARE = 0.01
# A TCN first learns from parts of scenes: a batch is then cheaper, and more varied.
_SHORT_EPOCHS_SHARE, _PARTS = 0.6, 4


class Progress(msgspec.Struct):
    spec: NetworkSpec
    epochs_done: int = 0
    best_epoch: int = 0
    best_score: float = -1.0
    history: list[Epoch] = []


class Trainer:
    """Runs the epochs of one training, and can resume them."""

    def __init__(
        self,
        network: keras.Model,
        spec: NetworkSpec,
        settings: Settings,
        synthesizer: SceneMaker,
        teacher: Yamnet | None,
        rivals: np.ndarray | None = None,
    ) -> None:
        """`rivals` are scenes that hold none of the classes, for the head's epochs."""
        self._rivals = rivals
        self._spec = spec
        self._settings = settings
        self._synthesizer = synthesizer
        self._teacher = teacher
        self._stepper = Stepper(network, spec, teacher, settings.optimizer)
        self._head = (
            head.HeadStepper(network, spec.body, settings.optimizer)
            if settings.head_epochs
            else None
        )
        self._predict = predictor(network, spec)
        self.progress = Progress(spec)

    def resume(self, state_path: Path) -> None:
        fix = "Run without --resume to start afresh."
        with read_archive(state_path, fix) as (header, arrays):
            self.progress = msgspec.json.decode(header, type=Progress)
            if self.progress.spec != self._spec:
                raise ModelError(f"{state_path} is from a run with other classes or layers", fix)
            for index, variable in enumerate(self._stepper.variables):
                variable.assign(arrays[f"variable/{index}"])
            for name, variable in self._head_variables().items():
                variable.assign(arrays.get(name, variable))
        _log.info("Resuming after epoch %d", self.progress.epochs_done)

    def _head_variables(self) -> dict[str, keras.Variable]:
        return {f"head/{i}": v for i, v in enumerate(self._head.variables if self._head else [])}

    def fit(
        self,
        validation: Examples,
        state_path: Path,
        keep_best: Callable[[], None],
        restore_best: Callable[[], None],
    ) -> None:
        """Run the remaining epochs, calling `keep_best` whenever validation improves.

        If the body stops improving, the head's epochs go on from the best one.
        """
        progress, settings = self.progress, self._settings
        targets = scene_targets(validation, self._spec)
        while progress.epochs_done < settings.epochs + settings.head_epochs:
            in_head_epochs = progress.epochs_done >= settings.epochs
            since = max(progress.best_epoch, settings.epochs if in_head_epochs else 0)
            if progress.epochs_done - since >= settings.patience_epochs:
                _log.info("Stopping early: nothing has improved on epoch %d", progress.best_epoch)
                if in_head_epochs or not settings.head_epochs:
                    return
                restore_best()
                progress.epochs_done = settings.epochs
            detection, distillation = self._run_epoch(progress.epochs_done)
            if not math.isfinite(detection + distillation):
                raise ModelError("Training diverged", "Lower --learning-rate.")
            progress.epochs_done += 1
            measure, scores = class_scores(self._spec, targets, self._predict(validation.features))
            score = float(np.mean(list(scores.values())))
            taught = f", distillation {distillation:.3f}" if distillation else ""
            _log.info(
                "Epoch %d: loss %.3f%s, held-out %s %.3f (%s)",
                *(progress.epochs_done, detection, taught, measure, score),
                ", ".join(f"{label} {value:.2f}" for label, value in scores.items()),
            )
            progress.history.append(Epoch(float(detection), score))
            if score > progress.best_score:
                progress.best_epoch, progress.best_score = progress.epochs_done, score
                keep_best()
            arrays = {f"variable/{i}": v.numpy() for i, v in enumerate(self._stepper.variables)}
            arrays |= {name: v.numpy() for name, v in self._head_variables().items()}
            write_archive(state_path, progress, arrays)

    def _fresh_examples(self, epoch: int) -> tuple[Examples, np.random.Generator]:
        spec, settings = self._spec, self._settings
        count = max(settings.scenes_per_epoch, settings.batch_scenes)
        seed = (settings.seed, 1 + epoch)
        examples = make_examples(self._synthesizer, spec, seed, count, spec.scene_frames)
        return examples, np.random.default_rng(seed)

    def _rates(self, epoch: int, epochs: int, steps: int, title: str) -> Iterator[float]:
        """Each step's learning rate, behind a progress bar: a brief rise, then half a cosine."""
        for step in tqdm(range(steps), f"{title} {epoch + 1}/{epochs}", leave=False, disable=None):
            done = (epoch + (step + 1) / steps) / epochs
            decay = 0.02 + 0.49 * (1 + math.cos(math.pi * done))
            yield self._settings.learning_rate * min(done / _WARM_UP_SHARE, decay)

    def _run_epoch(self, epoch: int) -> np.ndarray:
        """Returns the mean detection loss and distillation loss."""
        settings, (examples, rng) = self._settings, self._fresh_examples(epoch)
        targets, count = scene_targets(examples, self._spec), len(examples.events)
        if self._head and epoch >= settings.epochs:
            self._head.store(spec_augment(rng, examples.features), targets)
            if self._rivals is not None:
                rivals = spec_augment(rng, self._rivals[: 1 + count // 16])
                self._head.store(rivals, np.zeros_like(targets[: len(rivals)]))
            size = 2 * settings.batch_scenes
            steps = head.PASSES * count // size
            rates = self._rates(epoch - settings.epochs, settings.head_epochs, steps, "Head epoch")
            losses = map(self._head.step, self._head.batches(rng, steps, size), rates)
            return np.array([np.mean(list(losses)), 0])

        taught = None
        if self._teacher:
            taught = np.stack(
                [self._teacher.embed(x.astype(np.float32)) for x in examples.features]
            )
        features, size = examples.features, settings.batch_scenes
        if self._spec.is_tcn and epoch < _SHORT_EPOCHS_SHARE * settings.epochs:
            features, targets = (
                x.reshape(_PARTS * count, -1, x.shape[2]) for x in (features, targets)
            )
            size *= 2
        whole = len(features) - len(features) % size
        order = np.concatenate([rng.permutation(len(features))[:whole] for _ in range(_PASSES)])
        batches = order.reshape(-1, size)
        rates, both_losses = self._rates(epoch, settings.epochs, len(batches), "Epoch"), []
        for batch, rate in zip(batches, rates, strict=True):
            masked = features[batch].astype(np.float32)
            masked = spec_augment(rng, masked) if settings.spec_augment else masked
            batch_taught = None if taught is None else taught[batch]
            both_losses.append(self._stepper.step(masked, targets[batch], batch_taught, rate))
        return np.asarray(np.mean(both_losses, axis=0))
