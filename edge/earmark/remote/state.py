"""The changes that a device has accepted, kept in its state folder."""

import logging
import time
from collections.abc import Sequence
from pathlib import Path

import msgspec
from msgspec.structs import asdict, replace

from earmark.config.schema import Config
from earmark.detectors.rules import EVERY_CLASS, merged_changes
from earmark.errors import DeliveryError
from earmark.inference.store import load_model
from earmark.messages.commands import ChangeMessage, Settings
from earmark.remote.probation import Probation
from earmark.support.files import write_atomically

_log = logging.getLogger(__name__)

STATE_VERSION = 1
_FILE_NAME = "state.json"


class Deployed(msgspec.Struct, frozen=True):
    """A model in the state folder, and the command that brought it."""

    file_name: str
    target: str
    sequence: int


class Pending(msgspec.Struct, frozen=True):
    """A target's last settings, of which some are not applied. Another change may allow them."""

    target: str
    sequence: int
    settings: Settings
    rejected: dict[str, str] = {}  # by name: why


class State(msgspec.Struct, frozen=True):
    """The content of state.json."""

    format_version: int = STATE_VERSION
    sequences: dict[str, int] = {}  # the highest seen, by topic
    layers: dict[str, Settings] = {}  # by target
    models: tuple[Deployed, ...] = ()  # the one in use last, after the one to fall back on
    on_trial: bool = False  # set while a model on probation runs, so a start sees a sudden stop
    reports: dict[str, ChangeMessage] = {}  # by kind
    pending: dict[str, Pending] = {}  # by target
    probation: Probation | None = None  # of the model in use


class _Versioned(msgspec.Struct):
    format_version: int


def load_state(folder: Path) -> State:
    path = folder / _FILE_NAME
    try:
        text = path.read_bytes()
        if (version := msgspec.json.decode(text, type=_Versioned).format_version) > STATE_VERSION:
            raise DeliveryError(f"{path} has format {version}", "Upgrade Earmark.")
        return msgspec.json.decode(text, type=State)
    except FileNotFoundError:
        return State()
    except OSError as error:
        raise DeliveryError(f"Cannot read {path}: {error.strerror}", "Check the card.") from error
    except ValueError:
        aside = path.rename(path.with_name(f"state.damaged-{int(time.time())}.json"))
        _log.warning(
            "%s was damaged, and is kept as %s. The broker has the last changes.", path, aside
        )
        return State()


def save_state(state: State, folder: Path) -> None:
    write_atomically(folder / _FILE_NAME, msgspec.json.encode(state))


def changed_config(config: Config, state: State, targets: Sequence[str], folder: Path) -> Config:
    """Later targets override earlier ones. Only the four fields named here can ever differ."""
    classes, rules, hours, models = config.classes, config.rules, config.hours, config.models
    for layer in filter(None, map(state.layers.get, targets)):
        classes = classes if layer.classes is None else layer.classes
        rules = merged_changes(rules, layer.rules)
        if layer.hours:
            place = {k: v for k, v in asdict(layer.hours).items() if v is not None}
            hours = replace(hours, **place)
    if state.models:
        path = str(folder / state.models[-1].file_name)
        names, name = [load_model(each).card.name for each in models], load_model(path).card.name
        models = tuple(path if n == name else m for n, m in zip(names, models, strict=True))
        models = models if name in names else (path,)
    if state.models or state.layers:
        # A change of model may leave settings behind for classes that it lacks.
        known = {label for each in models for label in load_model(each).card.labels}
        classes = tuple(label for label in classes if label in known)
        rules = {label: rule for label, rule in rules.items() if label in known | {EVERY_CLASS}}
    return replace(config, classes=classes, rules=rules, hours=hours, models=models)
