"""A real device under an operator's key, and models that it must never run."""

import hashlib
import json
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any, Self

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from msgspec.structs import replace

from earmark.demo.sounds import make_scene
from earmark.inference.store import Model, load_model
from earmark.messages.commands import Command, Manifest, chunk_digest, chunk_topic, command_topic
from earmark_host.fleet.operator import split_model
from earmark_host.fleet.signer import Signer
from rig.device import Device
from rig.mosquitto import Mosquitto, Subscriber

DEVICE = "van-1"
TARGET = f"device/{DEVICE}"


def renamed(name: str, content: bytes | None = None) -> Model:
    """`general` under a name that shows in its events."""
    model = load_model("general")
    content = content or model.content
    sha256 = hashlib.sha256(content + model.second_stage).hexdigest()
    return Model(replace(model.card, name=name, sha256=sha256), content, None, model.second_stage)


class Managed:
    def __init__(self, folder: Path, settings: str = "") -> None:
        self._stack, self.folder = ExitStack(), folder
        self.signer = Signer.create(folder / "operator.key")
        config = (
            f'{settings}\n[remote]\npublic_key = "{self.signer.public_key}"\ngroups = ["north"]\n'
        )
        (folder / "device.toml").write_text(config)
        self.broker = self._stack.enter_context(Mosquitto(folder))
        self.subscriber = self._stack.enter_context(Subscriber(self.broker.port, "earmark/#"))

    def start(self) -> Device:
        self.device = self._stack.enter_context(
            Device(
                *(
                    "--config",
                    self.folder / "device.toml",
                    "--broker",
                    self.broker.url,
                    "--input",
                    "-",
                ),
                *("--device-id", DEVICE, "--state-dir", self.folder / "state"),
            )
        )
        self.device.feed(make_scene([], 0.1))
        self.device.wait_for_log("Connected")
        return self.device

    def publish(self, name: str, payload: bytes) -> None:
        self.subscriber.client.publish(name, payload, qos=1, retain=True).wait_for_publish(10)

    def signed(
        self, chunks: list[bytes], target: str = TARGET, signer: Signer | None = None
    ) -> bytes:
        manifest = Manifest("a model", tuple(map(chunk_digest, chunks)))
        return (signer or self.signer).sign(
            Command(target=target, sequence=time.time_ns() // 10**6, model=manifest)
        )

    def send_model(self, command: bytes, chunks: list[bytes], outcome: str) -> dict[str, Any]:
        """Returns the device's report, once it has that outcome."""
        before = len(self.subscriber.under("change/model"))
        for number, chunk in enumerate(chunks):
            self.publish(chunk_topic(TARGET, number), chunk)
        self.publish(command_topic(TARGET, "model"), command)
        return dict(self.subscriber.wait_for("change/model", after=before, outcome=outcome))

    def listen(self) -> list[dict[str, Any]]:
        """The ends that the demo's scene gives, up to its alarm's."""
        before = len(self.subscriber.under("event"))
        self.device.feed(make_scene())
        self.device.feed(make_scene([], 3))
        self.subscriber.wait_for("event", after=before, label="alarm", phase="end")
        return [e for e in self.subscriber.decoded("event")[before:] if e["phase"] == "end"]

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()


def forgeries(managed: Managed) -> Iterator[tuple[str, set[str]]]:
    """Each attempt, and the models that gave events after it. Only `good` may."""
    old, good, bad = (split_model(renamed(name)) for name in ("old", "good", "bad"))
    old_command = managed.signed(old)
    managed.send_model(old_command, old, "applied")
    managed.send_model(managed.signed(good), good, "applied")
    stranger, broken = (
        Signer(Ed25519PrivateKey.generate()),
        split_model(renamed("bad", b"0000TFL3" * 99)),
    )
    signature, body = managed.signed(good).split(b"\n")
    swapped = json.loads(body) | {"model": json.loads(managed.signed(bad).split(b"\n")[1])["model"]}
    attempts: dict[str, Callable[[], tuple[bytes, list[bytes], str]]] = {
        "unsigned": lambda: (managed.signed(bad).split(b"\n")[1], bad, "rejected"),
        "replayed": lambda: (old_command, old, "rejected"),
        "signed by another key": lambda: (managed.signed(bad, signer=stranger), bad, "rejected"),
        "meant for another device": lambda: (managed.signed(bad, "device/van-2"), bad, "rejected"),
        "with a tampered manifest": lambda: (
            signature + b"\n" + json.dumps(swapped).encode(),
            bad,
            "rejected",
        ),
        "with a tampered part": lambda: (
            managed.signed(split_model(renamed("fit"))),
            bad,
            "rejected",
        ),
        "signed, but unable to run": lambda: (managed.signed(broken), broken, "rejected"),
        "half transferred": lambda: (managed.signed([*bad, b"more"]), bad, "receiving"),
    }
    for name, make in attempts.items():
        managed.send_model(*make())
        yield name, {event["model"] for event in managed.listen()}
