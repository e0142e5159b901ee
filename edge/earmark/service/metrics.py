"""Health and event counts for Prometheus."""

import socket
from collections.abc import Callable, Iterator, Mapping
from socketserver import BaseServer
from typing import get_args
from wsgiref.types import StartResponse

from prometheus_client import CollectorRegistry, Metric, make_wsgi_app, start_http_server
from prometheus_client.registry import Collector

from earmark.config.schema import MetricsConfig
from earmark.errors import DeliveryError
from earmark.messages.health import HealthMessage, InputReport, State

# Each metric's field in `health`, and its help text.
_METRICS = {
    "healthy": ("healthy", "1 while the device hears and has no problem."),
    "paused": ("paused", "1 while the pause switch is on."),
    "clock_synced": ("clock_synced", "1 while the clock is synchronized."),
    "input_level_dbfs": ("input_level_dbfs", "RMS level. Absent while the input is dead."),
    "silence_seconds": ("silence_s", "Time since the input last moved."),
    "load_ratio": ("load", "Time spent detecting, as a share of the audio's length."),
    "outbox_messages": ("outbox_depth", "Messages that the broker has not acknowledged."),
    "overruns_total": ("overruns", "Times that audio was dropped."),
    "lost_audio_seconds_total": ("lost_audio_s", "Audio that a model did not hear."),
    "outbox_lost_total": ("outbox_lost", "Event messages that were dropped."),
    "clips_lost_total": ("clips_lost", "Clips, or their results, that were dropped."),
    "clips_waiting": ("clips_waiting", "Clips that no host has confirmed."),
    "alerts_lost_total": ("alerts_lost", "Posts that were dropped, and commands that failed."),
    "alerts_waiting": ("alerts_waiting", "Posts that have not reached alerts.url."),
    "clips_withheld_total": ("clips_withheld", "Clips not stored because of speech."),
    "clips_expired_total": ("clips_expired", "Clips deleted for their age or the quota."),
}


_Sample = tuple[Mapping[str, str | None], float | None]  # its labels and its value


class DeviceMetrics(Collector):
    """With `[[inputs]]`, what belongs to an input has its name as the label `input`."""

    def __init__(
        self,
        health: Callable[[], HealthMessage],
        event_counts: Callable[[], Mapping[tuple[str | None, str], int]],
    ) -> None:
        self._health, self._event_counts = health, event_counts

    def collect(self) -> Iterator[Metric]:
        health = self._health()
        by_input: Mapping[str | None, InputReport] = {x.input: x for x in health.inputs or ()}
        device: Mapping[str | None, HealthMessage] = {None: health}
        samples: list[_Sample]
        for name, (field, text) in _METRICS.items():
            is_own = field != "healthy" and field in InputReport.__struct_fields__
            reports = by_input if is_own and by_input else device
            samples = [({"input": key}, getattr(each, field)) for key, each in reports.items()]
            yield from _metric(name, text, samples)
        samples = [({"input": name}, each.healthy) for name, each in by_input.items()]
        yield from _metric("input_healthy", "1 while the input hears and has no problem.", samples)
        samples = [
            ({"input": name, "state": state}, state == report.state)
            for name, report in (by_input or device).items()
            for state in get_args(State)
        ]
        yield from _metric("state", "1 for the present state.", samples)
        samples = [
            ({"input": name if by_input else None, "label": label}, count)
            for (name, label), count in self._event_counts().items()
        ]
        yield from _metric("events_total", "Events started.", samples)
        about = {key: getattr(health, key) for key in ("device", "model", "accelerator", "version")}
        yield from _metric("info", "What is running.", [(about, 1)])


def _metric(name: str, text: str, samples: list[_Sample]) -> Iterator[Metric]:
    """Labels and values that are not known are left out, and so is a metric with no values."""
    kind = "counter" if name.endswith("_total") else "gauge"
    metric = Metric(f"earmark_{name.removesuffix('_total')}", text, kind)
    for labels, value in samples:
        if value is not None:
            metric.add_sample(f"earmark_{name}", {k: x for k, x in labels.items() if x}, value)
    if metric.samples:
        yield metric


def _not_found(_: object, start: StartResponse) -> list[bytes]:
    start("404 Not Found", [("Content-Type", "text/plain")])
    return [b"The metrics are at /metrics.\n"]


def serve_metrics(config: MetricsConfig, metrics: DeviceMetrics) -> BaseServer:
    registry = CollectorRegistry()
    registry.register(metrics)
    try:
        # A name such as localhost means its IPv4 address, though the library may prefer IPv6.
        address = config.host if ":" in config.host else socket.gethostbyname(config.host)
        server, _ = start_http_server(config.port or 0, address, registry)
    except (OSError, TypeError, UnicodeError) as error:
        raise DeliveryError(
            f"Cannot serve metrics on {config.host} port {config.port}: {error}",
            "Change metrics.port or metrics.host.",
        ) from error
    # The library's own application answers every path.
    apps = {"/metrics": make_wsgi_app(registry)}
    server.set_app(lambda asked, start: apps.get(asked["PATH_INFO"], _not_found)(asked, start))
    return server
