"""Puts the parts of `earmark run` together, and takes them apart in the right order."""

import contextlib
import threading
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

from earmark.config.schema import Config
from earmark.delivery.alerts import Alerts
from earmark.delivery.clip_store import ClipStore
from earmark.delivery.sinks import EventCounter, PrintSink, Sink
from earmark.delivery.worker import DeliveryWorker
from earmark.errors import DeliveryError, EarmarkError
from earmark.listening.listener import Listener
from earmark.messages.health import HealthMessage
from earmark.service.health import HealthMonitor
from earmark.service.setup import DeviceSettings, LoadedConfig, device_settings, load_models_of
from earmark.service.supervisor import Supervisor
from earmark.service.systemd import Systemd
from earmark.support.state_dir import hold_state_dir
from earmark.support.stop import Stop
from earmark.support.uptime import uptime_s

if TYPE_CHECKING:
    from earmark.delivery.plugins import ConnectionPlugin

# How long delivery may go without progress: after a recording, and after a stop or a failure.
_DELIVERY_PATIENCE_S = 12.0
_STOP_PATIENCE_S = 1.0
_STOP_DRAIN_S = 3.0


def run_service(config: Config, stop: Stop, meter: bool = False) -> None:
    settings, loaded, systemd = device_settings(config), load_models_of(config), Systemd()
    with contextlib.ExitStack() as stack:
        if settings.broker or config.clips.enabled:
            stack.enter_context(hold_state_dir(settings.state_dir))
        # From before any remote change, which must not weaken the speech guard.
        input_configs = loaded.input_configs
        wake, changes, plugins = threading.Event(), None, []
        if settings.broker and settings.verifier:
            from earmark.remote.changes import Changes
            from earmark.remote.receiver import Receiver

            changes = Changes(loaded, load_models_of, settings.device, settings.state_dir, wake.set)
            plugins.append(Receiver(settings.device, settings.verifier, changes))
            loaded = changes.running
        alerts, counter = Alerts(config.alerts, settings.device), EventCounter(loaded.classes)
        worker = DeliveryWorker(
            [alerts, counter, _main_sink(settings, loaded, wake, plugins)],
            wake,
            ClipStore(settings.state_dir, config.clips) if config.clips.enabled else None,
            config.broker.health_interval_s,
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
        )
        worker.start(monitor.health)

        finished = crashed = False
        try:
            _watch(config, lambda: monitor.health(worker.status), counter, listeners, meter, stack)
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


def _deliver_the_rest(
    worker: DeliveryWorker, alerts: Alerts, stop: Stop, finished: bool
) -> DeliveryError | None:
    if finished:
        worker.drain(_DELIVERY_PATIENCE_S, give_up=lambda: stop.requested)
    else:
        deadline_s = uptime_s() + _STOP_DRAIN_S
        worker.drain(_STOP_PATIENCE_S, give_up=lambda: uptime_s() > deadline_s)
    alerts.finish(None if finished else _STOP_PATIENCE_S)
    return worker.close()


def _main_sink(
    settings: DeviceSettings,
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

    config, device, discovery = loaded.config, settings.device, None
    if config.home_assistant.enabled:
        prefix = config.home_assistant.discovery_prefix
        names = [each.name or "" for each in config.inputs]
        discovery = HomeAssistant(prefix, device, loaded.classes, names)
    outbox = Outbox(settings.state_dir, config.broker.outbox_messages)
    if config.clips.send:
        plugins = [*plugins, Uploader(device, settings.state_dir, config.clips, wake.set)]
    return Publisher(settings.broker, device, outbox, wake, discovery, plugins)


def _watch(
    config: Config,
    health: Callable[[], HealthMessage],
    counter: EventCounter,
    listeners: Sequence[Listener],
    meter: bool,
    stack: contextlib.ExitStack,
) -> None:
    if config.metrics.port:
        from earmark.service.metrics import render, serve_metrics

        server = serve_metrics(config.metrics, lambda: render(health(), counter.counts()))
        stack.callback(server.server_close)
        stack.callback(server.shutdown)
    if meter:
        from earmark.service.meter import show_meter

        stack.enter_context(show_meter([each.health for each in listeners]))
