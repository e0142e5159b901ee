"""Puts the parts of `earmark run` together, and takes them apart in the right order.

A part that the config does not ask for is not even imported, which keeps a small device small.
"""

import threading
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from functools import partial

from earmark.audio.address import is_live
from earmark.config.schema import Config, LampConfig
from earmark.delivery.clip_store import ClipStore
from earmark.delivery.dispatcher import Dispatcher, Locator
from earmark.delivery.losses import Losses
from earmark.delivery.sinks import EventCounter, PrintSink, Sink
from earmark.detectors.lesson import Lesson
from earmark.device.health import HealthMonitor
from earmark.device.input_health import InputHealth
from earmark.device.listener import Listener
from earmark.device.setup import DeviceSetup, device_setup
from earmark.device.supervisor import Supervisor
from earmark.device.systemd import Systemd
from earmark.errors import DeliveryError, EarmarkError
from earmark.messages.health import HealthMessage
from earmark.remote.probation import ProbationTimer
from earmark.service.pause_file import forget_pause
from earmark.settings.owner import SettingsOwner
from earmark.settings.snapshot import load_models_of
from earmark.support.clock import uptime_s
from earmark.support.state_dir import hold_state_dir
from earmark.support.stop import Stop

# How long delivery may go without progress: after a recording, and after a stop or a failure.
_DELIVERY_PATIENCE_S = 12.0
_STOP_PATIENCE_S = 1.0
_STOP_DRAIN_S = 3.0


def run_service(config: Config, stop: Stop, meter: bool = False) -> None:
    lesson = None if config.web.port is None else Lesson()
    setup, load = device_setup(config), partial(load_models_of, lesson=lesson)
    file = load(config)
    with ExitStack() as stack:
        has_url = any(each.url for each in config.all_alerts)
        has_state = bool(setup.broker or config.clips.enabled or has_url or lesson)
        if has_state:
            stack.enter_context(hold_state_dir(setup.state_dir))
        if not setup.broker:
            forget_pause(setup.state_dir, is_held=has_state)
        wake, systemd = threading.Event(), Systemd()
        settings = SettingsOwner(file, load, setup.state_dir, setup.targets, wake.set)
        inputs = [
            InputHealth((), each.input.name, is_live(each.input.source))
            for each in file.input_configs
        ]
        probation = ProbationTimer(settings, inputs)
        losses = Losses(setup.state_dir if has_state else None)
        counter = EventCounter(settings.current.classes)
        is_unattended = bool(setup.broker) or systemd.present
        sinks: list[Sink] = [counter]
        if config.lamps:
            sinks.append(_lamps(settings.current.lamps, is_unattended, stack))
        sinks += _outward_sinks(setup, settings, inputs, probation, losses, wake.set)
        locate: Locator | None = None
        if config.position.gpsd:
            from earmark.delivery.position import Position

            sinks.append(position := Position(config.position.gpsd))
            stack.callback(position.close)
            locate = position.locate
        if lesson:
            from earmark.service.page import Page

            sinks += (page := Page(setup, settings, inputs, lesson)).sinks
        clips = ClipStore(setup.state_dir, settings.current.clips) if config.clips.enabled else None
        dispatcher = Dispatcher(sinks, wake, clips, config.broker.health_interval_s, losses, locate)
        listeners = [
            Listener(number, setup, settings, dispatcher, health, is_unattended)
            for number, health in enumerate(inputs)
        ]
        # The sinks come first, so that they know of a class before it can be heard.
        settings.subscribe(lambda loaded: dispatcher.select(loaded.selection))
        for listener in listeners:
            settings.subscribe(listener.offer)
        monitor = HealthMonitor(
            setup.device, inputs, settings.effective, bool(config.inputs), losses, setup.broker
        )
        dispatcher.start(monitor.health, on_failure=stop.wake)

        def health() -> HealthMessage:
            return monitor.health(dispatcher.backlog())

        finished = crashed = False
        try:
            _watch(config, health, counter, inputs, meter, stack)
            if lesson:
                stack.enter_context(page.serving(health))
            fault = Supervisor(listeners, dispatcher, systemd, stop).run()
            # Where one of several inputs failed, the others' events are still worth the wait.
            finished = not (stop.requested or (fault and len(listeners) == 1))
        except Exception as error:
            # An expected failure, such as the input's, is not the doing of a new model.
            crashed = not isinstance(error, EarmarkError)
            raise
        finally:
            if not crashed:
                probation.close()
            systemd.notify("STOPPING=1")
            monitor.note_stop()
            undelivered = _deliver_the_rest(dispatcher, stop, finished)
        if fault and not stop.requested:
            raise fault
        if undelivered and finished and not stop.requested:
            raise undelivered


def _lamps(configs: Sequence[LampConfig], is_unattended: bool, stack: ExitStack) -> Sink:
    """Someone at a terminal wants the error. A device in the field must go on reporting."""
    from earmark.delivery.lamps import Lamps

    lamps = Lamps(configs)
    stack.callback(lamps.finish)
    if lamps.faults and not is_unattended:
        raise lamps.faults[0]
    return lamps


def _outward_sinks(
    setup: DeviceSetup,
    settings: SettingsOwner,
    inputs: Sequence[InputHealth],
    probation: ProbationTimer,
    losses: Losses,
    wake: Callable[[], None],
) -> list[Sink]:
    """List the sinks that take events off the device, in the order in which they must work."""
    loaded, config = settings.current, settings.current.config
    sinks: list[Sink] = []
    for number, alert in enumerate(loaded.alerts):
        if alert.command:
            from earmark.delivery.alert_choice import AlertChoice
            from earmark.delivery.alerts import Alerts

            sinks.append(Alerts(AlertChoice(alert, number, config.hours), setup.device))
    posted = {number: alert for number, alert in enumerate(loaded.alerts) if alert.url}
    if not setup.broker:
        sinks.append(PrintSink(setup.device))
    if not (setup.broker or posted):
        return sinks
    from earmark.delivery.outbox_saver import OutboxSaver
    from earmark.outbox.outbox import Outbox

    outbox = Outbox(setup.state_dir, config.broker.outbox_messages)
    losses.include_old("events", outbox.lost_before)
    if posted:
        from earmark.delivery.alert_choice import AlertChoice
        from earmark.delivery.notices import Notices

        choices = [AlertChoice(alert, number, config.hours) for number, alert in posted.items()]
        sinks.append(Notices(choices, loaded.selection, setup.device, outbox, wake))
    if setup.broker:
        from earmark.service.broker_sinks import broker_sinks

        sinks += broker_sinks(setup, settings, inputs, probation, outbox, wake)
    return [*sinks, OutboxSaver(outbox)]


def _deliver_the_rest(dispatcher: Dispatcher, stop: Stop, finished: bool) -> DeliveryError | None:
    if finished:
        dispatcher.drain(_DELIVERY_PATIENCE_S, give_up=lambda: stop.requested)
    else:
        deadline_s = uptime_s() + _STOP_DRAIN_S
        dispatcher.drain(_STOP_PATIENCE_S, give_up=lambda: uptime_s() > deadline_s)
    return dispatcher.close(None if finished else _STOP_PATIENCE_S)


def _watch(
    config: Config,
    health: Callable[[], HealthMessage],
    counter: EventCounter,
    inputs: Sequence[InputHealth],
    meter: bool,
    stack: ExitStack,
) -> None:
    if config.metrics.port:
        from earmark.service.metrics import DeviceMetrics, serve_metrics

        server = serve_metrics(config.metrics, DeviceMetrics(health, counter.counts))
        stack.callback(server.server_close)
        stack.callback(server.shutdown)
    if meter:
        from earmark.service.meter import show_meter

        stack.enter_context(show_meter(inputs))
