"""Puts the parts of `earmark run` together, and takes them apart in the right order."""

import contextlib
import threading
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from earmark.config.schema import AlertsConfig, Config
from earmark.delivery.alerts import Alerts
from earmark.delivery.clip_store import ClipStore
from earmark.delivery.losses import Losses
from earmark.delivery.sinks import EventCounter, PrintSink, Sink
from earmark.delivery.worker import DeliveryWorker
from earmark.detectors.lesson import Lesson
from earmark.device.health import HealthMonitor
from earmark.device.listener import Listener
from earmark.device.setup import DeviceSetup, LoadedConfig, device_setup, load_models_of
from earmark.device.supervisor import Supervisor
from earmark.device.systemd import Systemd
from earmark.errors import DeliveryError, EarmarkError
from earmark.messages.health import HealthMessage
from earmark.support.clock import uptime_s
from earmark.support.state_dir import hold_state_dir
from earmark.support.stop import Stop

if TYPE_CHECKING:
    from earmark.delivery.plugins import ConnectionPlugin
    from earmark.delivery.webhook import Webhook

# How long delivery may go without progress: after a recording, and after a stop or a failure.
_DELIVERY_PATIENCE_S = 12.0
_STOP_PATIENCE_S = 1.0
_STOP_DRAIN_S = 3.0


def run_service(config: Config, stop: Stop, meter: bool = False) -> None:
    lesson = None if config.web.port is None else Lesson()
    settings, load, systemd = (
        device_setup(config),
        partial(load_models_of, lesson=lesson),
        Systemd(),
    )
    # The speech guard is made from these, which no later change must weaken.
    input_configs = (loaded := load(config)).input_configs
    with contextlib.ExitStack() as stack:
        has_state = bool(settings.broker or config.clips.enabled or config.alerts.url or lesson)
        if has_state:
            stack.enter_context(hold_state_dir(settings.state_dir))
        wake, page, made_of, changes, plugins = threading.Event(), None, None, None, []
        if lesson:
            from earmark.web.device.parts import PageParts

            page = PageParts(config, load, lesson, settings)
            if restored := page.settings.restore():
                loaded, made_of = restored, (config, page.settings.own)
        if settings.broker and settings.verifier:
            from earmark.remote.changes import Changes
            from earmark.remote.receiver import Receiver

            changes = Changes(loaded, load, settings.device, settings.state_dir, wake.set, made_of)
            plugins.append(Receiver(settings.device, settings.verifier, changes))
            loaded = changes.running
        alerts = _alerts(loaded.alerts, settings.device, settings.state_dir)
        counter = EventCounter(loaded.classes)
        sinks = [*alerts, counter, _main_sink(settings, loaded, wake, plugins)]
        losses = Losses(settings.state_dir if has_state else None)
        worker = DeliveryWorker(
            [*sinks, page.history] if page else sinks,
            wake,
            ClipStore(settings.state_dir, loaded.clips) if config.clips.enabled else None,
            config.broker.health_interval_s,
            losses,
        )
        is_unattended = bool(settings.broker) or systemd.present
        listeners = [
            Listener(*own, worker, settings.device, is_unattended, len(config.inputs) > 1)
            for own in zip(input_configs, settings.inputs, loaded.detector_sets, strict=True)
        ]
        supervisor = Supervisor(listeners, loaded, worker, systemd, changes)
        monitor = HealthMonitor(
            settings.device,
            [each.health for each in listeners],
            supervisor.effective_settings,
            lists_inputs=bool(config.inputs),
            losses=losses,
        )
        worker.start(monitor.health)

        def health() -> HealthMessage:
            return monitor.health(worker.status)

        finished = crashed = False
        try:
            _watch(config, health, counter, listeners, meter, stack)
            if page:
                inputs = [each.health for each in listeners]
                stack.enter_context(page.served(health, inputs, supervisor, changes))
            fault = supervisor.run(stop)
            # Where one of several inputs failed, the others' events are still worth the wait.
            finished = not (stop.requested or (fault and len(listeners) == 1))
        except Exception as error:
            # An expected failure, such as the input's, is not the doing of a new model.
            crashed = not isinstance(error, EarmarkError)
            raise
        finally:
            if changes and not crashed:
                changes.close()
            systemd.notify("STOPPING=1")
            monitor.note_stop()
            undelivered = _deliver_the_rest(worker, alerts, stop, finished)
        if fault and not stop.requested:
            raise fault
        if undelivered and finished and not stop.requested:
            raise undelivered


def _alerts(config: AlertsConfig, device: str, state_dir: Path) -> list["Alerts | Webhook"]:
    if not config.url:
        return [Alerts(config, device)]
    from earmark.delivery.webhook import Webhook

    return [Alerts(config, device), Webhook(config, device, state_dir)]


def _deliver_the_rest(
    worker: DeliveryWorker, alerts: Sequence["Alerts | Webhook"], stop: Stop, finished: bool
) -> DeliveryError | None:
    if finished:
        worker.drain(_DELIVERY_PATIENCE_S, give_up=lambda: stop.requested)
    else:
        deadline_s = uptime_s() + _STOP_DRAIN_S
        worker.drain(_STOP_PATIENCE_S, give_up=lambda: uptime_s() > deadline_s)
    for each in alerts:
        each.finish(None if finished else _STOP_PATIENCE_S)
    return worker.close()


def _main_sink(
    settings: DeviceSetup,
    loaded: LoadedConfig,
    wake: threading.Event,
    plugins: Sequence["ConnectionPlugin"],
) -> Sink:
    if not settings.broker:
        return PrintSink(settings.device)
    from earmark.delivery.home_assistant import HomeAssistant
    from earmark.delivery.outbox import Outbox
    from earmark.delivery.publisher import Publisher
    from earmark.delivery.upload import Uploader

    config, device = loaded.config, settings.device
    discovery = HomeAssistant(config, device, settings.state_dir, loaded.classes)
    outbox = Outbox(settings.state_dir, config.broker.outbox_messages)
    if not config.clips.send:
        return Publisher(settings.broker, device, outbox, wake, discovery, plugins)
    uploader = Uploader(device, settings.state_dir, loaded.clips, config.broker.receipts, wake.set)
    plugins = [*plugins, uploader]
    return Publisher(settings.broker, device, outbox, wake, discovery, plugins, uploader.clips)


def _watch(
    config: Config,
    health: Callable[[], HealthMessage],
    counter: EventCounter,
    listeners: Sequence[Listener],
    meter: bool,
    stack: contextlib.ExitStack,
) -> None:
    if config.metrics.port:
        from earmark.service.metrics import DeviceMetrics, serve_metrics

        server = serve_metrics(config.metrics, DeviceMetrics(health, counter.counts))
        stack.callback(server.server_close)
        stack.callback(server.shutdown)
    if meter:
        from earmark.service.meter import show_meter

        stack.enter_context(show_meter([each.health for each in listeners]))
