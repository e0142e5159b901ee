"""Puts together the sinks that share the device's connection to the broker."""

from collections.abc import Callable, Sequence

from earmark.config.schema import Config
from earmark.delivery.home_assistant import HomeAssistant
from earmark.delivery.link import Link
from earmark.delivery.publisher import Publisher
from earmark.delivery.receipts import Receipts
from earmark.delivery.sinks import Sink
from earmark.device.input_health import InputHealth
from earmark.device.setup import DeviceSetup
from earmark.messages.common import topic
from earmark.mqtt.broker import Broker
from earmark.outbox.outbox import Outbox
from earmark.remote.probation import ProbationTimer
from earmark.service.pause_file import PAUSE_FILE, forget_pause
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
    wants_switch = config.home_assistant.pause_switch
    refusal = _why_no_switch(config, setup.broker) if wants_switch else None
    has_switch = wants_switch and not refusal
    discovery = HomeAssistant(config, setup.device, setup.state_dir, loaded.classes, has_switch)
    topics = (topic(setup.device, "pause"),) if has_switch else ()
    link = Link(setup.broker, setup.device, discovery, wake, topics)
    sinks = [link, Publisher(link, outbox)]
    if wants_switch:
        from earmark.delivery.pause_switch import PauseSwitch, RefusedSwitch

        def pause(is_on: bool) -> None:
            for each in inputs:
                each.set_paused(is_on)

        path = setup.state_dir / PAUSE_FILE
        sinks.append(RefusedSwitch(refusal) if refusal else PauseSwitch(link, path, pause))
    if not has_switch:
        forget_pause(setup.state_dir, is_held=True)
    if config.broker.receipts:
        sinks.append(Receipts(link, outbox, follows_clips=bool(config.clips.send)))
    if config.clips.send:
        from earmark.delivery.upload import Uploader

        sinks.append(Uploader(link, outbox, setup.state_dir, loaded.clips))
    if setup.verifier:
        from earmark.remote.receiver import Receiver

        sinks.append(Receiver(link, setup.verifier, settings, probation))
    return sinks


def _why_no_switch(config: Config, broker: Broker) -> str | None:
    if not config.home_assistant.enabled:
        return "Set home_assistant.enabled too."
    if not (broker.username or config.broker.cert_file):
        return "The device has no login, so anyone on its broker could use the switch. Give it one."
    return None
