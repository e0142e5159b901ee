"""Debian's Firefox, driven over WebDriver BiDi, since Playwright can drive only its own build."""

import itertools
import json
import re
import subprocess
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from websockets.sync.client import connect
from websockets.sync.connection import Connection

from rig.waiting import wait_for

# Without DNS it cannot call home, and the pages are on 127.0.0.1.
_PREFERENCES = 'user_pref("network.dns.disabled", true);'


class Tab:
    """Acts with a real pointer and keys. `errors` are those of the page's scripts."""

    def __init__(self, socket: Connection) -> None:
        self._socket, self._ids = socket, itertools.count()
        self.errors: list[str] = []
        self._call("session.new", capabilities={})
        self._call("session.subscribe", events=["log.entryAdded"])
        self._context = self._call("browsingContext.create", type="tab")["context"]

    def goto(self, url: str) -> None:
        self._call("browsingContext.navigate", context=self._context, url=url, wait="complete")

    def evaluate(self, expression: str) -> Any:
        """Returns a text, a number or a truth value."""
        return self._result(expression).get("value")

    def wait_for_text(self, selector: str, text: str) -> None:
        shown = f"document.querySelector({json.dumps(selector)})?.textContent ?? ''"
        wait_for(lambda: text in self.evaluate(shown), f"{text!r} in {selector}", 30)

    def click(self, selector: str, times: int = 1) -> None:
        found = f"document.querySelector({json.dumps(selector)})"
        self.evaluate(f"{found}.scrollIntoView({{block: 'center'}})")
        origin = {"type": "element", "element": {"sharedId": self._result(found)["sharedId"]}}
        press = [{"type": name, "button": 0} for name in ("pointerDown", "pointerUp")]
        self._act(
            "pointer", [{"type": "pointerMove", "x": 0, "y": 0, "origin": origin}, *press * times]
        )

    def type(self, text: str) -> None:
        keys = text.replace("\n", "\ue007")
        self._act("key", [{"type": x, "value": key} for key in keys for x in ("keyDown", "keyUp")])

    def _act(self, kind: str, actions: list[dict[str, Any]]) -> None:
        source = {"type": kind, "id": kind, "actions": actions}
        self._call("input.performActions", context=self._context, actions=[source])

    def _result(self, expression: str) -> Any:
        target = {"context": self._context}
        answer = self._call(
            "script.evaluate", expression=expression, target=target, awaitPromise=True
        )
        assert answer["type"] == "success", answer
        return answer["result"]

    def _call(self, method: str, **params: object) -> Any:
        self._socket.send(json.dumps({"id": next(self._ids), "method": method, "params": params}))
        while (message := json.loads(self._socket.recv(60)))["type"] == "event":
            if message["params"]["type"] == "javascript" and message["params"]["level"] == "error":
                self.errors.append(message["params"]["text"])
        assert message["type"] == "success", message
        return message["result"]


@contextmanager
def firefox_tab(profile: Path) -> Iterator[Tab]:
    (profile / "user.js").write_text(_PREFERENCES)
    command = ["firefox-esr", "--headless", "--profile", str(profile), "--remote-debugging-port=0"]
    with (
        (log := profile / "log").open("w") as output,
        subprocess.Popen(command, stdout=output, stderr=output) as process,
    ):
        try:
            url = wait_for(lambda: re.findall(r"ws://\S+", log.read_text()), "Firefox", 60)[0]
            with connect(f"{url}/session", proxy=None) as socket:
                yield Tab(socket)
        finally:
            process.terminate()
