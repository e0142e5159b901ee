"""Puts the parts of `earmark run` together, and takes them apart in the right order."""

import contextlib
import threading
from collections import Counter
from collections.abc import Sequence
from typing import TYPE_CHECKING

from earmark.delivery.alerts import Alerts
from earmark.delivery.clip_store import ClipStore
from earmark.delivery.sinks import PrintSink, Sink
from earmark.delivery.worker import DeliveryWorker
from earmark.errors import EarmarkError
from earmark.listening.listener import Listener
from earmark.listening.session import Outlets
from earmark.messages.settings import effective_settings
from earmark.service.plan import Plan
from earmark.service.systemd import Systemd
from earmark.service.vitals import Vitals
from earmark.support.state_dir import hold_state_dir
from earmark.support.stop import Stop, Stopped
from earmark.support.uptime import uptime_s

if TYPE_CHECKING:
    from earmark.delivery.plugins import ConnectionPlugin

# How long delivery may go without progress: after a recording, and after a stop or a failure.
_DELIVERY_PATIENCE_S = 12.0
_STOP_PATIENCE_S = 1.0
_STOP_DRAIN_S = 3.0


def run_service(plan: Plan, stop: Stop, meter: bool = False) -> None:
    config, systemd = plan.config, Systemd()
    with contextlib.ExitStack() as stack:
        if plan.broker or config.clips.enabled:
            stack.enter_context(hold_state_dir(plan.state_dir))
        wake, changes, plugins = threading.Event(), None, []
        if plan.broker and plan.verifier:
            from earmark.remote.changes import Changes
            from earmark.remote.receiver import Receiver

            changes = Changes(plan)
            plugins.append(Receiver(plan.device, plan.verifier, changes, wake))
            plan = changes.plan
        clips = ClipStore(plan.state_dir, config.clips) if config.clips.enabled else None
        worker = DeliveryWorker(
            _sink(plan, wake, plugins), wake, clips, config.broker.health_interval_s
        )
        vitals = Vitals(plan.device, plan.detectors, worker)
        if changes:
            vitals.settings, vitals.on_listened = changes.effective_settings, changes.count_audio
            changes.is_idle = vitals.is_idle
        else:
            vitals.settings = lambda: effective_settings(config, {})
        counts = Counter(dict.fromkeys(plan.labels, 0))
        outlets = Outlets(worker, Alerts(config.alerts), vitals, counts)
        worker.start(vitals.health)

        finished = crashed = False
        try:
            _watch(plan, outlets, meter, stack)
            with contextlib.suppress(Stopped):
                Listener(plan, outlets, systemd, stop, changes).run()
            finished = not stop.requested
        except Exception as error:
            # An expected failure, such as the input's, is not the doing of a new model.
            crashed = not isinstance(error, EarmarkError)
            raise
        finally:
            if changes and not crashed:
                changes.close()
            systemd.notify("STOPPING=1")
            vitals.stopped = True
            if finished:
                worker.drain(_DELIVERY_PATIENCE_S, give_up=lambda: stop.requested)
            else:
                deadline_s = uptime_s() + _STOP_DRAIN_S
                worker.drain(_STOP_PATIENCE_S, give_up=lambda: uptime_s() > deadline_s)
            outlets.alerts.close(config.alerts.timeout_s if finished else _STOP_PATIENCE_S)
            undelivered = worker.close()
        if undelivered and finished and not stop.requested:
            raise undelivered


def _sink(plan: Plan, wake: threading.Event, plugins: Sequence["ConnectionPlugin"]) -> Sink:
    if not plan.broker:
        return PrintSink(plan.device)
    from earmark.delivery.home_assistant import HomeAssistant
    from earmark.delivery.outbox import Outbox
    from earmark.delivery.publisher import Publisher
    from earmark.delivery.upload import Uploader

    config, discovery = plan.config, None
    if config.home_assistant.enabled:
        prefix = config.home_assistant.discovery_prefix
        discovery = HomeAssistant(prefix, plan.device, plan.labels, plan.unused_labels)
    outbox = Outbox(plan.state_dir, config.broker.outbox_messages)
    if config.clips.send:
        plugins = [*plugins, Uploader(plan.device, plan.state_dir, config.clips, wake.set)]
    return Publisher(plan.broker, plan.device, outbox, wake, discovery, plugins)


def _watch(plan: Plan, outlets: Outlets, meter: bool, stack: contextlib.ExitStack) -> None:
    health = outlets.vitals.health
    if plan.config.metrics.port:
        from earmark.service.metrics import render, serve_metrics

        server = serve_metrics(plan.config.metrics, lambda: render(health(), outlets.event_counts))
        stack.callback(server.server_close)
        stack.callback(server.shutdown)
    if meter:
        from earmark.service.meter import show_meter

        stack.enter_context(show_meter(health, lambda: outlets.vitals.detectors))
