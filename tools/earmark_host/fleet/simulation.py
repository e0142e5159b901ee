"""Made-up messages, for the demo, the tests and the benchmark."""

import time
import uuid
from typing import Any

import msgspec

from earmark.messages.common import timestamp
from earmark.messages.event import EventMessage
from earmark.messages.health import HealthMessage
from earmark.version import VERSION


def event_pair(
    device: str, label: str, onset_s: float, length_s: float = 2, **fields: Any
) -> list[bytes]:
    """A start and its end."""
    usual = {"id": uuid.uuid4().hex, "score": 0.9, "model": "general", "clock_synced": True}
    shared: dict[str, Any] = (
        usual | {"device": device, "label": label, "onset": timestamp(onset_s)} | fields
    )
    start = EventMessage(phase="start", offset=None, **shared)
    end = EventMessage(phase="end", offset=timestamp(onset_s + length_s), **shared)
    return [msgspec.json.encode(start), msgspec.json.encode(end)]


def health(device: str, **fields: Any) -> bytes:
    counts = (
        "silence_s",
        "overruns",
        "lost_audio_s",
        "outbox_depth",
        "outbox_lost",
        "clips_lost",
        "clips_withheld",
    )
    usual: dict[str, Any] = {
        **dict.fromkeys(counts, 0),
        **{
            "device": device,
            "time": timestamp(time.time()),
            "clock_synced": True,
            "version": VERSION,
        },
        **{"state": "listening", "healthy": True, "problems": [], "input": "simulated"},
        **{"input_level_dbfs": -42.0, "load": 0.02, "model": "general", "accelerator": "cpu"},
    }
    return msgspec.json.encode(HealthMessage(**usual | fields))
