"""Puts together the sinks that share the device's connection to the broker."""

from collections.abc import Callable, Sequence

from earmark.delivery.home_assistant import HomeAssistant
from earmark.delivery.link import Link
from earmark.delivery.publisher import Publisher
from earmark.delivery.receipts import Receipts
from earmark.delivery.sinks import Sink
from earmark.device.input_health import InputHealth
from earmark.device.setup import DeviceSetup
from earmark.outbox.outbox import Outbox
from earmark.remote.probation import ProbationTimer
from earmark.settings.owner import SettingsOwner


def broker_sinks(
    setup: DeviceSetup,
    settings: SettingsOwner,
    inputs: Sequence[InputHealth],
    probation: ProbationTimer,
    outbox: Outbox,
    wake: Callable[[], None],
) -> list[Sink]:
    """List them in the order in which they must work."""
    assert setup.broker
    loaded, config = settings.current, settings.current.config
    discovery = HomeAssistant(config, setup.device, setup.state_dir, loaded.classes)
    link = Link(setup.broker, setup.device, discovery, wake)
    sinks = [link, Publisher(link, outbox)]
    if config.broker.receipts:
        sinks.append(Receipts(link, outbox, follows_clips=bool(config.clips.send)))
    if config.clips.send:
        from earmark.delivery.upload import Uploader

        sinks.append(Uploader(link, outbox, setup.state_dir, loaded.clips))
    if setup.verifier:
        from earmark.remote.receiver import Receiver

        sinks.append(Receiver(link, setup.verifier, settings, probation))
    return sinks
