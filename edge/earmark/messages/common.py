"""The version, topics and times that all messages share."""

from datetime import UTC, datetime

SCHEMA = 1
ONLINE, OFFLINE = b"online", b"offline"


def topic(device: str, leaf: str) -> str:
    return f"earmark/{device}/{leaf}"


def timestamp(unix_s: float) -> str:
    moment = datetime.fromtimestamp(round(unix_s, 3), UTC)
    return moment.isoformat(timespec="milliseconds").replace("+00:00", "Z")
