"""The changes that a device has accepted, kept in its state folder."""

import logging
import time
from collections.abc import Callable, Iterable, Sequence
from functools import cache
from pathlib import Path
from typing import TypeVar

import msgspec
from msgspec import Struct
from msgspec.structs import asdict, replace

from earmark.config.inputs import model_names, with_rules
from earmark.config.rules import EVERY_CLASS
from earmark.config.schema import Config, NamedInputConfig
from earmark.detectors.class_names import known_names
from earmark.errors import DeliveryError, ModelError
from earmark.inference.card import ModelCard
from earmark.inference.store import load_model
from earmark.messages.commands import ChangeMessage, Settings
from earmark.support.clock import read_clock
from earmark.support.files import write_atomically

PROBATION_AUDIO_S = 60.0
MAX_CRASHES = 3
# Seldom the model's doing, though it can hang the system or overload a weak supply.
MAX_POWER_CUTS = 10

_log = logging.getLogger(__name__)

STATE_VERSION = 1
_FILE_NAME = "state.json"

_Section = TypeVar("_Section", Config, NamedInputConfig)


class Probation(Struct, frozen=True):
    """What has happened to the device since it switched to a new model."""

    boot_id: str = ""  # of the last run, which tells a crash from a power cut
    heard_s: float = 0.0  # in runs that ended cleanly
    crashes: int = 0
    power_cuts: int = 0

    def in_this_run(self) -> "Probation":
        return replace(self, boot_id=read_clock().boot_id)

    def after_sudden_stop(self) -> "Probation":
        if self.boot_id == read_clock().boot_id:
            return replace(self, heard_s=0.0, crashes=self.crashes + 1)
        return replace(self, power_cuts=self.power_cuts + 1)

    @property
    def failure(self) -> str | None:
        """Why the model must go, if it must."""
        if self.crashes >= MAX_CRASHES:
            return f"The device crashed {self.crashes} times in the model's first minute."
        if self.power_cuts >= MAX_POWER_CUTS:
            return f"The device went down {self.power_cuts} times in the model's first minute."
        return None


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


def changed_config(
    config: Config, state: State, targets: Sequence[str], folder: Path, own: Settings | None = None
) -> Config:
    """Later targets override earlier ones, and all override `own`, which the device's page set.

    Only models, classes, rules and hours can differ.
    """
    card_of = cache(lambda name: load_model(name).card)

    def known_to(models: Iterable[str]) -> set[str]:
        return set(known_names(map(card_of, models)))

    if own and own.classes and not state.models:
        # The page may have chosen among the classes of a model that was since rolled back.
        known = known_to(model_names(config))
        own = replace(own, classes=tuple(label for label in own.classes if label in known))
    for layer in filter(None, (own, *map(state.layers.get, targets))):
        config = with_rules(config, layer.rules)
        if layer.classes is not None:
            config = replace(config, classes=layer.classes)
        if layer.hours:
            place = {k: v for k, v in asdict(layer.hours).items() if v is not None}
            config = replace(config, hours=replace(config.hours, **place))
    if not (state.models or state.layers or own):
        return config
    if state.models:
        config = _with_model(config, str(folder / state.models[-1].file_name), card_of)

    # A change of model may leave rules behind. Classes stay, so that a model which lacks one fails.
    def without_unknown(section: _Section, models: Iterable[str]) -> _Section:
        known = {EVERY_CLASS, *known_to(models)}
        return replace(section, rules={x: rule for x, rule in section.rules.items() if x in known})

    inputs = tuple(without_unknown(each, each.models or config.models) for each in config.inputs)
    return replace(without_unknown(config, model_names(config)), inputs=inputs)


def _with_model(config: Config, path: str, card_of: Callable[[str], ModelCard]) -> Config:
    """In place of every model of its name. If there is none, in place of the device's list."""
    namesakes = [x for x in model_names(config) if card_of(x).name == card_of(path).name]

    def swapped(models: tuple[str, ...]) -> tuple[str, ...]:
        return tuple(path if each in namesakes else each for each in models)

    if not namesakes and config.inputs and all(each.models for each in config.inputs):
        cause = f"No input has a model named {card_of(path).name!r}, or takes the device's models"
        raise ModelError(cause, "Give its card the name of the model that it replaces.")
    inputs = tuple(replace(x, models=x.models and swapped(x.models)) for x in config.inputs)
    return replace(config, models=swapped(config.models) if namesakes else (path,), inputs=inputs)
