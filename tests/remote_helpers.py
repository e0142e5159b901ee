"""What the tests of remote change share."""

import threading
from contextlib import contextmanager

from earmark.config.schema import Config
from earmark.device.setup import load_models_of
from earmark.remote.changes import Changes
from helpers import earmark
from rig.device import Device
from rig.forgery import DEVICE


def operate(managed, *arguments, url=None):
    key = managed.folder / "operator.key"
    return earmark("fleet", *arguments, "--broker", url or managed.broker.url, "--key", key)


def deaf_device(managed, url=None, name=DEVICE, config="device.toml"):
    """It has no input, so it costs little and takes a change at once."""
    return Device(
        *("--config", managed.folder / config, "--broker", url or managed.broker.url),
        *("--device-id", name, "--state-dir", managed.folder / name, "--input=mic:no such card"),
    )


@contextmanager
def running_changes(folder, **settings):
    """`Changes`, with a thread in the supervisor's place. It ends as a killed device does."""
    local = load_models_of(Config(**settings))
    changes = Changes(local, load_models_of, DEVICE, folder, on_report=lambda: None)
    done = threading.Event()

    def take_offers():
        while not done.wait(0.01):
            if changes.offer:
                changes.take()

    threading.Thread(target=take_offers, daemon=True).start()
    try:
        yield changes
    finally:
        done.set()
