"""Turns a config into checked, loaded parts, before anything is opened or written."""

from dataclasses import dataclass
from pathlib import Path

from msgspec.structs import replace

from earmark.config.schema import Config
from earmark.delivery.alerts import check_command
from earmark.delivery.broker import Broker, resolve_broker
from earmark.detectors.base import BuildOptions, Detector
from earmark.detectors.loading import build_detector, load_detectors
from earmark.detectors.rules import EVERY_CLASS
from earmark.errors import SettingError
from earmark.inference.card import ClassRule
from earmark.inference.store import Model, load_model
from earmark.listening.clip_cutter import SPEECH
from earmark.listening.hours import Hours
from earmark.remote.verifier import Verifier
from earmark.support.identity import check_device_id, default_device_id
from earmark.support.names import check_known
from earmark.support.state_dir import default_state_dir

GUARD_NAME = ""  # which no card can have
_GUARD_THRESHOLD = 0.25


@dataclass(frozen=True)
class Plan:
    config: Config
    device: str
    state_dir: Path
    broker: Broker | None
    hours: Hours
    detectors: list[Detector]
    unused_labels: tuple[str, ...]
    # Listens for speech on behalf of the clips alone. Its detections are never reported.
    guard: Detector | None
    verifier: Verifier | None  # of remote changes

    @property
    def all_detectors(self) -> list[Detector]:
        return [*self.detectors, *filter(None, [self.guard])]

    @property
    def labels(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(label for each in self.detectors for label in each.labels))


def identify(config: Config) -> tuple[str, Path]:
    """The device's id and its state folder."""
    device = default_device_id() if config.device_id is None else check_device_id(config.device_id)
    return device, Path(config.state_dir) if config.state_dir else default_state_dir(device)


def make_plan(config: Config) -> Plan:
    device, state_dir = identify(config)
    broker = None if config.broker.url is None else resolve_broker(config.broker)
    hours = Hours(config.hours)
    check_command(config.alerts)
    verifier = remote_verifier(config)
    detectors, unused = plan_detectors(config)
    guard = _speech_guard(config) if config.clips.enabled and config.clips.privacy else None
    return Plan(config, device, state_dir, broker, hours, detectors, unused, guard, verifier)


def remote_verifier(config: Config) -> Verifier | None:
    for group in config.remote.groups:
        check_device_id(group, "a group's name")
    if config.remote.groups and not config.remote.public_key:
        raise SettingError("remote.groups is set, but there is no key", "Set remote.public_key.")
    return Verifier(config.remote.public_key) if config.remote.public_key else None


def plan_detectors(config: Config) -> tuple[list[Detector], tuple[str, ...]]:
    """The detectors, and the labels that their models know but are not asked for."""
    models = [load_model(name) for name in config.models]
    detectors = load_detectors(
        models, BuildOptions(config.classes, config.accelerator), config.rules
    )
    labels = [label for detector in detectors for label in detector.labels]
    check_known(config.alerts.classes, labels, "listened for, so it cannot be in alerts.classes")
    check_known(config.clips.classes, labels, "listened for, so it cannot be in clips.classes")
    check_known(config.clips.send, labels, "listened for, so it cannot be in clips.send")
    unused = tuple(label for model in models for label in model.card.labels if label not in labels)
    return detectors, unused


def _speech_guard(config: Config) -> Detector:
    """`general`, set to count any step that could become part of a speech event."""
    model = load_model("general")
    shipped = next(rule for rule in model.card.classes if rule.label == SPEECH)
    limits = [_GUARD_THRESHOLD, shipped.hold_threshold]
    for own in filter(None, map(config.rules.get, (EVERY_CLASS, SPEECH))):
        limits += filter(None, (own.threshold, own.hold_threshold))
    lowest = min(limits)
    strict = ClassRule(SPEECH, lowest, lowest, shipped.early_threshold, shipped.min_gap_s, 0)
    rules = tuple(strict if rule is shipped else rule for rule in model.card.classes)
    card = replace(model.card, name=GUARD_NAME, classes=rules)
    return build_detector(Model(card, model.content, model.path), BuildOptions([SPEECH], "cpu"))
