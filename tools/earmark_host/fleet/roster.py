"""Which devices should answer a change, judged by the status and health that the broker keeps."""

from dataclasses import dataclass

import msgspec

from earmark.messages.commands import ChangeMessage
from earmark.messages.common import OFFLINE
from earmark.messages.settings import EffectiveSettings
from earmark.mqtt.connection import Incoming

Reports = dict[str, ChangeMessage]  # by device


class _Health(msgspec.Struct):
    settings: EffectiveSettings | None = None


@dataclass
class _Device:
    is_offline: bool = False
    settings: EffectiveSettings | None = None  # None if it is too old to say


class Roster:
    """The devices that the broker knows, and which of them a target means."""

    def __init__(self, target: str) -> None:
        self._kind, _, self._name = target.partition("/")
        self._devices: dict[str, _Device] = {}
        # AWS IoT Core gives a wildcard no retained messages, and an ACL may hide them.
        self._is_readable = False

    def note(self, message: Incoming) -> None:
        root, name, leaf = message.topic.split("/", 2)
        if root != "earmark" or not message.payload:
            return
        device = self._devices.setdefault(name, _Device())
        if leaf == "status":
            device.is_offline = message.payload == OFFLINE
            self._is_readable |= message.retained
        elif leaf == "health":
            try:
                device.settings = msgspec.json.decode(message.payload, type=_Health).settings
            except (ValueError, RecursionError, msgspec.MsgspecError):
                device.settings = None

    def candidates(self) -> list[str]:
        """Those that the target means, or may mean."""
        if self._kind == "device":
            return [self._name] if self._name in self._devices else []
        return sorted(
            name
            for name, device in self._devices.items()
            if device.settings is None or self._name in device.settings.groups
        )

    def awaited(self) -> set[str] | None:
        """The candidates that are online, or None if the broker does not show them."""
        online = {name for name in self.candidates() if not self._devices[name].is_offline}
        return online if self._is_readable else None

    def has_answered(self, reports: Reports) -> bool:
        """Whether these reports hold the last word of all that are worth waiting for."""
        done = {name for name, report in reports.items() if report.outcome != "receiving"}
        if self._kind == "device" or not done:
            return bool(done)
        awaited = self.awaited()
        return awaited is not None and awaited <= done

    def without_key(self) -> list[str]:
        """The candidates that take no remote change."""
        settings = {name: self._devices[name].settings for name in self.candidates()}
        return [name for name, each in settings.items() if each and not each.remote]

    def known_names(self) -> list[str]:
        """Of devices or of groups, whichever the target is."""
        if self._kind == "device":
            return sorted(self._devices)
        settings = filter(None, (device.settings for device in self._devices.values()))
        return sorted({group for each in settings for group in each.groups})
