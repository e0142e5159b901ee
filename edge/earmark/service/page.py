"""Puts together the device's page, and the sinks that keep what it shows."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager

from earmark.delivery.history import History
from earmark.delivery.sinks import Sink
from earmark.detectors.lesson import Lesson
from earmark.device.input_health import InputHealth
from earmark.device.level_history import LevelHistory
from earmark.device.setup import DeviceSetup
from earmark.messages.health import HealthMessage
from earmark.settings.owner import SettingsOwner
from earmark.web.device.app import Device, serving_page
from earmark.web.device.marks import Marks
from earmark.web.device.relearning import Relearner
from earmark.web.device.urgent import UrgentSounds


class Page:
    """Its sinks are needed before the device's health is, so serving is a step of its own."""

    def __init__(
        self,
        setup: DeviceSetup,
        settings: SettingsOwner,
        inputs: Sequence[InputHealth],
        lesson: Lesson,
    ) -> None:
        self._setup, self._settings, self._inputs = setup, settings, inputs
        self._config = settings.file.config.web
        self._history = History(setup.state_dir, self._config.history_events)
        self._marks = Marks(self._history, lesson)
        names = [each.input.name or "" for each in settings.file.input_configs]
        levels = {name: each.levels for name, each in zip(names, inputs, strict=True)}
        self._levels = LevelHistory(self._history, levels, settings.current.classes)
        self._urgent = UrgentSounds(settings, inputs, self._history)
        self.sinks: list[Sink] = [self._urgent, self._levels, self._history]

    def serving(self, health: Callable[[], HealthMessage]) -> AbstractContextManager[None]:
        setup, settings, marks = self._setup, self._settings, self._marks
        relearner = Relearner(marks, settings)
        device = Device(
            *(setup.device, health, self._inputs, self._history, marks, relearner, settings),
            *(self._levels, self._urgent),
        )
        return serving_page(device, self._config, setup.page_token)
