"""From models and settings to detectors."""

import logging
from collections.abc import Collection, Mapping, Sequence

from earmark.config.schema import MAX_MODELS, RuleConfig
from earmark.detectors.base import Detector
from earmark.detectors.neural import NeuralDetector
from earmark.detectors.rules import EVERY_CLASS, has_thresholds, sets_thresholds, with_changes
from earmark.errors import SettingError
from earmark.inference.accelerators import open_network
from earmark.inference.network import InterpretedNetwork
from earmark.inference.store import Model
from earmark.inference.widen import widened
from earmark.support.names import check_known

_log = logging.getLogger(__name__)


def build_detector(
    model: Model, classes: Collection[str], accelerator: str, whole_files: bool = False
) -> Detector:
    """With `whole_files`, a detector may wait for later audio as long as that helps it."""
    card = model.card
    if card.detector == "plca":
        from earmark.detectors.plca.detector import PlcaDetector
        from earmark.detectors.plca.model import PlcaModel

        if accelerator not in ("auto", "cpu"):
            _log.warning("%s has no network, so it runs on the CPU", card.name)
        return PlcaDetector(card, PlcaModel.unpack(model), classes, smooth=whole_files)
    if card.detector == "sefire":
        from earmark.detectors.sefire.detector import SegmentDetector

        if not whole_files:
            cause = f"{card.name} divides whole recordings, so it cannot listen as they come"
            raise SettingError(cause, "Use it with `earmark segment` or `earmark detect`.")
        return SegmentDetector(card, open_network(model, accelerator), classes)
    network = open_network(model, accelerator)
    if whole_files and isinstance(network, InterpretedNetwork) and network.accelerator == "cpu":
        model, network = widened(model, network) or (model, network)
    return NeuralDetector(model.card, network, classes)


def load_detectors(
    models: Sequence[Model],
    classes: Collection[str] = (),
    accelerator: str = "auto",
    rules: Mapping[str, RuleConfig] | None = None,
    whole_files: bool = False,
) -> list[Detector]:
    """One for each model that has any of `classes`. No classes means all."""
    rules, names = rules or {}, [model.card.name for model in models]
    if len(models) > MAX_MODELS:
        raise SettingError(f"{len(models)} models are too many", f"Use at most {MAX_MODELS}.")
    if repeated := [name for name in names if names.count(name) > 1]:
        fix = "Give each once, or change `name` in one's card."
        raise SettingError(f"Two models are named {repeated[0]!r}", fix)
    labels = [label for model in models for label in model.card.labels]
    named = [label for label in rules if label != EVERY_CLASS]
    check_known([*classes, *named], labels, f"a class of {' or '.join(names)}")
    general = rules.get(EVERY_CLASS, RuleConfig())
    if sets_thresholds(general) and not any(has_thresholds(model.card) for model in models):
        cause = f"{names[0]} has no thresholds, since it reports its likeliest class"
        raise SettingError(cause, "Leave the threshold out.")
    return [
        build_detector(
            Model(with_changes(m.card, rules), m.content, m.path), classes, accelerator, whole_files
        )
        for m in models
        if not classes or set(classes) & set(m.card.labels)
    ]


def describe(detectors: Sequence[Detector], asked_for: str) -> str:
    """Which models run where, for the log."""
    text = ", ".join(f"{detector.name} on {detector.accelerator}" for detector in detectors)
    fell_back = asked_for == "auto" and all(each.accelerator == "cpu" for each in detectors)
    return text + (" (auto found no accelerator to use)" if fell_back else "")
