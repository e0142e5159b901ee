"""A real device that sends the clips of its sirens, for measuring what they do to its events."""

from pathlib import Path

import msgspec

from earmark.demo.sounds import make_scene
from earmark.events import Event
from earmark.messages.clips import HostMessage, host_topic
from rig.device import Device
from rig.mosquitto import Subscriber

DEVICE = "van"


class ClipDevice(Device):
    """Reads its standard input. `subscriber` must see its events."""

    def __init__(
        self, folder: Path, url: str, subscriber: Subscriber, settings: str = "", sends: bool = True
    ) -> None:
        config = folder / "device.toml"
        clips = (
            f"enabled = true\nprivacy = false\npre_roll_s = 12\nsend = {['siren'] if sends else []}"
        )
        config.write_text(f"classes = ['siren']\n{settings}\n[clips]\n{clips}\n")
        super().__init__(
            *("--config", config, "--broker", url, "--input", "-"),
            *("--device-id", DEVICE, "--state-dir", folder / "state"),
        )
        self._subscriber = subscriber

    def offer_parts(self) -> None:
        """As a host does."""
        offer = msgspec.json.encode(HostMessage(clip_parts=True))
        self._subscriber.client.publish(host_topic(DEVICE), offer, 1, True).wait_for_publish(10)

    def hear_siren(self) -> None:
        """Returns when its end has reached the subscriber. Its clip is about 20 s long."""
        before = len(self._subscriber.under("event"))
        self.feed(make_scene([Event("siren", 12, 18)], 22))
        self._subscriber.wait_for("event", after=before, phase="end")
