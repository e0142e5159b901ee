"""Which devices should answer a change, judged by the status and health that the broker keeps."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass

import msgspec
from msgspec.structs import replace

from earmark.messages.commands import ChangeMessage
from earmark.messages.common import OFFLINE
from earmark.messages.settings import EffectiveSettings
from earmark.mqtt.connection import Incoming

GIVE_MEMBERS = "Give --members with a table that has the columns device and groups"

Reports = dict[str, ChangeMessage]  # by device
Enrolled = Mapping[str, Collection[str]]  # the groups that the ACL lets each device read


class _Health(msgspec.Struct):
    settings: EffectiveSettings | None = None
    version: str = ""
    model_sha256: str | None = None
    state: str = ""
    problems: tuple[str, ...] = ()


@dataclass
class Device:
    """What a device last said of itself."""

    name: str
    is_offline: bool = False
    settings: EffectiveSettings | None = None  # None if it is too old to say
    version: str = ""
    model_sha256: str | None = None
    state: str = ""
    problems: tuple[str, ...] = ()

    @property
    def is_old(self) -> bool:
        """Whether it knows only commands of format 1. The model's hash came with format 2."""
        return bool(self.version) and self.model_sha256 is None

    @property
    def targets(self) -> list[str]:
        """These are the targets that it follows, the weakest first."""
        groups = self.settings.groups if self.settings else ()
        return [*(f"group/{name}" for name in groups), f"device/{self.name}"]


class Roster:
    """The devices that the broker knows, and which of them a target means.

    A trial or a rollback sends a group's command on a member's own topic, which the ACL cannot
    guard. So a device is in a group only if `enrolled` agrees. Without that, its word is good
    only for knowing whose answer to wait for.
    """

    def __init__(self, target: str, enrolled: Enrolled | None = None) -> None:
        self._kind, _, self._name = target.partition("/")
        self._enrolled = enrolled
        self._devices: dict[str, Device] = {}
        # AWS IoT Core gives a wildcard no retained messages, and an ACL may hide them.
        self._is_readable = False

    def note(self, message: Incoming) -> None:
        root, name, leaf = message.topic.split("/", 2)
        if root != "earmark" or not message.payload:
            return
        device = self._devices.setdefault(name, Device(name))
        if leaf == "status":
            device.is_offline = message.payload == OFFLINE
            self._is_readable |= message.retained
        elif leaf == "health":
            try:
                health = msgspec.json.decode(message.payload, type=_Health)
            except (ValueError, RecursionError, msgspec.MsgspecError):
                health = _Health()
            vars(device).update(msgspec.structs.asdict(health))
            if device.settings and self._enrolled is not None:
                groups = [x for x in device.settings.groups if x in self._enrolled.get(name, ())]
                device.settings = replace(device.settings, groups=tuple(groups))

    def device(self, name: str) -> Device:
        return self._devices.get(name) or Device(name)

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
