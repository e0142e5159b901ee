"""The classes, rules and hours that the page sets. They beat the config, but not an operator."""

import logging
import threading
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

import msgspec

from earmark.config.rules import EVERY_CLASS
from earmark.config.schema import Config
from earmark.device.setup import LoadedConfig
from earmark.device.supervisor import Supervisor
from earmark.errors import DeliveryError, EarmarkError
from earmark.messages.commands import Settings, flatten
from earmark.remote.state import State, changed_config
from earmark.support.files import write_atomically
from earmark.support.names import check_known

if TYPE_CHECKING:
    from earmark.remote.changes import Changes

_log = logging.getLogger(__name__)

SETTINGS_VERSION = 1
FILE_NAME = "page-settings.json"


class _Stored(msgspec.Struct):
    format_version: int
    settings: msgspec.Raw


class PageSettings:
    """Stores them, and has the running device take them."""

    def __init__(
        self, config: Config, load: Callable[[Config], LoadedConfig], state_dir: Path
    ) -> None:
        self._config, self._load, self._path = config, load, state_dir / FILE_NAME
        self._lock = threading.Lock()
        self.own, self.problem = Settings(), ""

    def restore(self) -> LoadedConfig | None:
        """The config with those that were stored. None if there are none, or they cannot run."""
        try:
            if (stored := self._read()) != Settings():
                loaded, self.own = self._with(stored), stored
                return loaded
        except DeliveryError:
            raise
        except (EarmarkError, OSError, ValueError) as error:
            self.problem = f"What was set on the page is not in use: {error}"
            _log.warning("%s", self.problem)
        return None

    def _read(self) -> Settings:
        if not self._path.exists():
            return Settings()
        stored = msgspec.json.decode(self._path.read_bytes(), type=_Stored)
        if stored.format_version > SETTINGS_VERSION:
            raise DeliveryError(
                f"{self._path} has format {stored.format_version}", "Upgrade Earmark."
            )
        return msgspec.json.decode(stored.settings, type=Settings)

    def _with(self, own: Settings) -> LoadedConfig:
        return self._load(changed_config(self._config, State(), (), self._path.parent, own))

    def change(
        self, own: Settings, supervisor: Supervisor, changes: "Changes[LoadedConfig] | None"
    ) -> None:
        """In place of all that the page set before. If any of it cannot run, nothing changes."""

        def save() -> None:
            stored = _Stored(SETTINGS_VERSION, msgspec.Raw(msgspec.json.encode(own)))
            write_atomically(self._path, msgspec.json.encode(stored))
            self.own, self.problem = own, ""

        with self._lock:
            # One that a change of model has left behind must not block every later change.
            earlier = {*(self.own.classes or ()), *self.own.rules, EVERY_CLASS}
            named = [label for label in (*(own.classes or ()), *own.rules) if label not in earlier]
            check_known(named, supervisor.loaded.known_labels, "a class of this device")
            if changes:
                changes.apply_own(own, save)
            else:
                loaded = self._with(own)
                save()
                supervisor.switch_to(loaded)


def always_reported(loaded: LoadedConfig) -> set[str]:
    """Finds the classes that no mark may hold back."""
    cards = (card for each in loaded.detector_sets for card in each.cards)
    return {rule.label for card in cards for rule in card.classes if rule.always_reported}


def settings_view(
    settings: PageSettings, loaded: LoadedConfig, changes: "Changes[LoadedConfig] | None"
) -> dict[str, object]:
    """What is in force, what the page has set, and the names of what an operator has."""
    detectors = [detector for each in loaded.detector_sets for detector in each.detectors]
    layers = [changes.state.layers.get(x, Settings()) for x in changes.targets] if changes else []
    config, cards = loaded.config, [card for each in loaded.detector_sets for card in each.cards]
    return {
        "labels": list(dict.fromkeys(label for card in cards for label in card.labels)),
        "listened_for": loaded.labels,
        "classes": config.classes,
        "thresholds": {x.label: x.threshold for each in detectors[::-1] for x in each.rules},
        "operating_points": {
            label: points
            for card in cards[::-1]
            for label, points in (card.operating_points or {}).items()
        },
        "always_reported": sorted(always_reported(loaded)),
        "hours": config.hours,
        "inputs": [each.name for each in config.inputs],
        "inputs_with_own_classes": [x.name for x in config.inputs if x.classes is not None],
        "clips": config.clips.enabled,
        "own": settings.own,
        "set_remotely": sorted({name for layer in layers for name in flatten(layer)}),
        "problem": settings.problem,
    }
