"""What the host publishes on `earmark/<device>/result`."""

from msgspec import Struct

from earmark.delivery.messages import SCHEMA
from earmark_host.transcription.timeline import Timeline


class ResultMessage(Struct, frozen=True, kw_only=True):
    schema: int = SCHEMA
    id: str
    device: str
    label: str
    stems: str  # their folder, within the host's
    timeline: Timeline
