"""Confirms with a host that clips reached it, and has those that did not sent again.

A request travels behind the clips that it names, so what the host lacks by then has been lost.
It is retained, so a host that the broker has forgotten, or has never seen, answers on connecting.
"""

import math
import uuid

import msgspec

from earmark.messages.clips import CLIP_REQUEST_LEAF, ClipReceipt, ClipRequest
from earmark.messages.common import topic
from earmark.mqtt.connection import Connection
from earmark.outbox.clips import OwedClips
from earmark.support.backoff import Backoff
from earmark.support.clock import uptime_s

_CLIPS_PER_REQUEST = 32
# The device asks this long after connecting, and after each full answer. With no answer it backs
# off, to once in ten minutes. AWS IoT Core takes one retained message a second on a topic.
_PAUSE_S = 1.0


class ClipReceipts:
    """Repeats one request until it is answered, as a busy host may take hours to reach it."""

    def __init__(self, device: str, clips: OwedClips) -> None:
        self._topic, self._clips = topic(device, CLIP_REQUEST_LEAF), clips
        self._request, self._asked = "", list[str]()
        self._backoff = Backoff(10, 600)
        self._ask_at_s = 0.0
        self._is_retained = False

    @property
    def due_at_s(self) -> float:
        return self._ask_at_s if self._is_retained or self._clips.count("sent") else math.inf

    def ask_soon(self) -> None:
        self._backoff.reset()
        self._ask_at_s = uptime_s() + _PAUSE_S

    def work(self, connection: Connection) -> None:
        asked = self._clips.among("sent", self._asked)
        if self._asked and not asked:
            self.ask_soon()
        self._asked = [clip.id for clip in asked]
        if uptime_s() < self._ask_at_s or not connection.allowance(1):
            return
        if not asked:
            asked = self._clips.oldest("sent", _CLIPS_PER_REQUEST)
            self._request, self._asked = uuid.uuid4().hex[:16], [clip.id for clip in asked]
        if asked:
            results = [clip.id for clip in asked if clip.lacks_result]
            request = ClipRequest(request=self._request, clips=self._asked, results=results)
            self._publish(connection, msgspec.json.encode(request))
            self._ask_at_s = uptime_s() + self._backoff.next_s()
        elif self._is_retained:
            self._publish(connection, b"")
            self.ask_soon()

    def _publish(self, connection: Connection, payload: bytes) -> None:
        connection.publish_then(self._topic, payload, lambda _: None, retain=True)
        self._is_retained = bool(payload)

    def take(self, receipt: ClipReceipt) -> None:
        """Take one host's answer. Hosts that share the work each answer for some of the clips."""
        if receipt.request == self._request:
            clips, asked = self._clips, set(self._asked)
            for clip in clips.among("sent", filter(asked.__contains__, receipt.stored)):
                clips.move(clip, "processed")
            clips.send_again(clips.among("sent", filter(asked.__contains__, receipt.missing)))
            self._asked = [clip.id for clip in clips.among("sent", self._asked)]
            if asked and not self._asked:
                self.ask_soon()
