"""Health and event counts for Prometheus."""

import socket
import threading
from collections.abc import Callable, Mapping
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import get_args

from earmark.config.schema import MetricsConfig
from earmark.errors import DeliveryError
from earmark.messages.health import HealthMessage, State

# Each metric's field in `health`, and its help text.
_METRICS = {
    "healthy": ("healthy", "1 while the device hears and has no problem."),
    "clock_synced": ("clock_synced", "1 while the clock is synchronized."),
    "input_level_dbfs": ("input_level_dbfs", "RMS level. Absent while the input is dead."),
    "silence_seconds": ("silence_s", "Time since the input last moved."),
    "load_ratio": ("load", "Time spent detecting, as a share of the audio's length."),
    "outbox_messages": ("outbox_depth", "Messages that the broker has not acknowledged."),
    "overruns_total": ("overruns", "Times that audio was dropped."),
    "lost_audio_seconds_total": ("lost_audio_s", "Audio dropped because detection fell behind."),
    "outbox_lost_total": ("outbox_lost", "Messages dropped for want of room."),
    "clips_lost_total": ("clips_lost", "Clips that could not be saved or sent."),
    "clips_withheld_total": ("clips_withheld", "Clips not stored because of speech."),
    "clips_expired_total": ("clips_expired", "Clips deleted for their age."),
}


def render(health: HealthMessage, event_counts: Mapping[str, int]) -> str:
    lines = []

    def add(name: str, text: str, samples: Mapping[str, float]) -> None:
        kind = "counter" if name.endswith("_total") else "gauge"
        lines.extend([f"# HELP earmark_{name} {text}", f"# TYPE earmark_{name} {kind}"])
        lines.extend(f"earmark_{name}{labels} {float(value)}" for labels, value in samples.items())

    for name, (field, text) in _METRICS.items():
        if (value := getattr(health, field)) is not None:
            add(name, text, {"": value})
    states = {_labels(state=state): state == health.state for state in get_args(State)}
    add("state", "1 for the present state.", states)
    add("events_total", "Events started.", {_labels(label=k): n for k, n in event_counts.items()})
    about = {key: getattr(health, key) for key in ("device", "model", "accelerator", "version")}
    add("info", "What is running.", {_labels(**about): 1})
    return "\n".join(lines) + "\n"


def _labels(**values: str) -> str:
    escapes = str.maketrans({"\\": r"\\", '"': r"\"", "\n": r"\n"})
    return "{" + ",".join(f'{k}="{text.translate(escapes)}"' for k, text in values.items()) + "}"


def serve_metrics(config: MetricsConfig, page: Callable[[], str]) -> ThreadingHTTPServer:
    class Handler(BaseHTTPRequestHandler):
        timeout = 5

        def do_GET(self) -> None:
            if self.path.partition("?")[0] != "/metrics":
                self.send_error(404, "The metrics are at /metrics")
                return
            body = page().encode()
            self.send_response(200)
            self.send_header("Content-Type", "text/plain; version=0.0.4; charset=utf-8")
            self.send_header("Content-Length", str(len(body)))
            self.end_headers()
            self.wfile.write(body)

        def log_message(self, *_: object) -> None:
            """Each scrape would otherwise be a write to the card."""

    class Server(ThreadingHTTPServer):
        address_family = socket.AF_INET6 if ":" in config.host else socket.AF_INET

    try:
        server = Server((config.host, config.port or 0), Handler)
    except (OSError, TypeError, UnicodeError) as error:
        raise DeliveryError(
            f"Cannot serve metrics on {config.host} port {config.port}: {error}",
            "Change metrics.port or metrics.host.",
        ) from error
    threading.Thread(target=server.serve_forever, name="metrics", daemon=True).start()
    return server
