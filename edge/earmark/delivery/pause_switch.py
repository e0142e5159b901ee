"""Home Assistant's switch that pauses listening."""

import logging
from collections.abc import Callable
from pathlib import Path

from earmark.delivery.link import Link
from earmark.delivery.sinks import Backlog, HeardUntil, Sink, problems_among
from earmark.errors import DeliveryError
from earmark.messages.common import topic
from earmark.mqtt.connection import Incoming
from earmark.support.files import write_atomically

_log = logging.getLogger(__name__)

_COMMANDS = {b"ON": True, b"OFF": False}


class PauseSwitch(Sink):
    """Obeys the commands that come while the device is connected. A pause lasts as a file.

    The broker's ACL decides who may send one.
    """

    def __init__(self, link: Link, path: Path, pause: Callable[[bool], None]) -> None:
        self._link, self._topic = link, topic(link.device, "pause")
        self._path, self._pause = path, pause
        self._is_on = self._is_stored = path.exists()
        self._has_warned = False
        if self._is_on:
            pause(True)
            _log.warning(
                "Listening is still paused. Turn the switch off in Home Assistant, "
                "or remove home_assistant.pause_switch."
            )

    def work(self, heard_until: HeardUntil) -> None:
        for message in self._link.messages:
            if message.topic == self._topic:
                self._take(message)
        self.backlog = Backlog(problems=problems_among(self._store()))

    def _take(self, message: Incoming) -> None:
        # The broker replays a retained command at each connection, however old it is.
        is_on = None if message.retained else _COMMANDS.get(message.payload)
        if is_on is None:
            if message.payload and not self._has_warned:
                _log.warning("Ignoring what is retained, or not ON or OFF, on %s", self._topic)
                self._has_warned = True
        elif is_on != self._is_on:
            self._is_on = is_on
            self._pause(is_on)
            _log.info("Listening is %s", "paused" if is_on else "resumed")

    def _store(self) -> str | None:
        """Returns a problem if it fails. The next round then tries again."""
        try:
            if self._is_on and not self._is_stored:
                # An empty file needs no room on a full disk.
                write_atomically(self._path, b"")
            elif self._is_stored and not self._is_on:
                self._path.unlink(missing_ok=True)
        except (DeliveryError, OSError):
            return (
                f"A restart would undo the pause switch, since {self._path} cannot be changed. "
                "Check the disk and the folder's permissions."
            )
        self._is_stored = self._is_on
        return None


class RefusedSwitch(Sink):
    """Says in health why a device that was asked for the switch has none."""

    def __init__(self, why: str) -> None:
        self.backlog = Backlog(problems=(problem := f"There is no pause switch. {why}",))
        _log.warning("%s", problem)
