"""A device's page, as a program uses it."""

import json
import re
import urllib.error
import urllib.request
from typing import Any

from rig.device import Program
from rig.waiting import wait_for


class Page:
    def __init__(self, device: Program) -> None:
        device.wait_for_log("page is at")
        self.url: str = re.findall(r"page is at (\S+)", device.log)[0]

    def read(self, path: str, body: object = None) -> bytes:
        """With a body it is a change. A refusal gives its own body."""
        data = None if body is None else json.dumps(body).encode()
        request = urllib.request.Request(
            self.url + path, data, {"Content-Type": "application/json"}
        )
        try:
            with urllib.request.urlopen(request, timeout=60) as response:
                return bytes(response.read())
        except urllib.error.HTTPError as error:
            with error:
                return error.read()

    def ask(self, path: str, body: object = None) -> Any:
        return json.loads(self.read(path, body))

    def ended_events(self, count: int) -> list[dict[str, Any]]:
        """Oldest first, once there are so many. Those that are held back count."""

        def ended() -> list[dict[str, Any]]:
            return [x for x in self.ask("api/events?show=all")["events"][::-1] if x["offset"]]

        wait_for(lambda: len(ended()) >= count, f"{count} events", 60)
        return ended()
