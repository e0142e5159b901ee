"""What the page stores, opened before the device listens, and its server."""

import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING

from earmark.config.schema import Config
from earmark.config.web_address import Address
from earmark.delivery.history import History
from earmark.detectors.lesson import Lesson
from earmark.device.input_health import InputHealth
from earmark.device.setup import DeviceSetup, LoadedConfig
from earmark.device.supervisor import Supervisor
from earmark.messages.health import HealthMessage
from earmark.web.device.app import Device, make_device_app
from earmark.web.device.marks import Marks
from earmark.web.device.relearning import Relearner
from earmark.web.device.settings import PageSettings
from earmark.web.server import serving

if TYPE_CHECKING:
    from earmark.remote.changes import Changes

_log = logging.getLogger(__name__)


class PageParts:
    """The delivery worker takes `history` as a sink, and closes it."""

    def __init__(
        self,
        config: Config,
        load: Callable[[Config], LoadedConfig],
        lesson: Lesson,
        device: DeviceSetup,
    ) -> None:
        self._web, self._device = config.web, device
        self.settings = PageSettings(config, load, device.state_dir)
        self.history = History(device.state_dir, self._web.history_events)
        self._marks = Marks(self.history, lesson)

    @contextmanager
    def served(
        self,
        health: Callable[[], HealthMessage],
        inputs: Sequence[InputHealth],
        supervisor: Supervisor,
        changes: "Changes[LoadedConfig] | None",
    ) -> Iterator[None]:
        relearner = Relearner(self._marks, lambda: supervisor.loaded)
        stored = (self.history, self._marks, relearner, self.settings)
        device = Device(self._device.device, health, inputs, *stored, supervisor, changes)
        app = make_device_app(device, self._device.page_token)
        wanted = Address(self._web.host, self._web.port or 0)
        with serving(app, wanted) as address, relearner.running():
            _log.info("The device's page is at %s", address.url)
            yield
