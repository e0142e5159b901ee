"""Confirms with a collector that events reached its database, and sends again those that did not.

The broker's acknowledgement is not enough: a crash loses all that it had not saved. A request
travels behind the events that it names, so what the collector lacks by then has been lost.
The same request asks after the results that a host has published.
"""

import logging
import math
import random
import uuid
from collections import deque

import msgspec

from earmark.delivery.link import Link
from earmark.delivery.sinks import HeardUntil, Sink
from earmark.messages.common import topic
from earmark.messages.receipts import (
    COLLECTOR_TOPIC,
    MAX_RESENDS,
    RECEIPT_LEAF,
    REQUEST_LEAF,
    Receipt,
    ReceiptRequest,
)
from earmark.mqtt.connection import Connection
from earmark.outbox.copies import Copy
from earmark.outbox.outbox import Outbox
from earmark.support.backoff import Backoff
from earmark.support.clock import uptime_s

_log = logging.getLogger(__name__)

# The device asks within the shorter time after it or a collector connects, and within the longer
# one after an answer. Jitter may halve either. With no answer it backs off, to once an hour.
_ASK_EVERY_S = 60.0
_ASK_SOON_S = 2.0
# Each is about 2 kB at most, so that a new event does not wait behind it on a slow link.
_EVENTS_PER_REQUEST, _RESULTS_PER_REQUEST, _RESENDS_IN_FLIGHT = 32, 16, 4


class Receipts(Sink):
    """The device's side of the exchange."""

    def __init__(self, link: Link, outbox: Outbox, follows_clips: bool) -> None:
        self._link, self._device, self._outbox = link, link.device, outbox
        self._copies, self._clips = outbox.copies, outbox.clips if follows_clips else None
        self._asked_results: list[str] = []
        self._request, self._asked = "", list[Copy]()
        self._to_resend: deque[Copy] = deque()
        self._resends_in_flight: list[None] = []
        self._backoff = Backoff(10, 3_600)
        self._ask_at_s = 0.0

    def work(self, heard_until: HeardUntil) -> None:
        self.due_at_s = math.inf
        if not (connection := self._link.connection):
            return
        if self._link.has_changed:
            self._to_resend.clear()
            self._resends_in_flight = []
            self._ask_soon()
            connection.subscribe(topic(self._device, RECEIPT_LEAF), COLLECTOR_TOPIC)
        for message in self._link.messages:
            if message.topic == COLLECTOR_TOPIC and message.payload:
                self._copies.note_collector()
                self._ask_soon()
            elif message.topic == topic(self._device, RECEIPT_LEAF):
                self._take(message.payload)
        self._outbox.clips.has_collector = self._copies.has_collector
        if self._copies.has_collector:
            self._resend(connection)
            self._ask_if_due(connection)
            self.due_at_s = 0 if self._to_resend else self._ask_at_s

    def _ask_soon(self) -> None:
        self._backoff.reset()
        self._ask_at_s = uptime_s() + random.uniform(0.5, 1) * _ASK_SOON_S

    def _resend(self, connection: Connection) -> None:
        events_waiting = self._outbox.events.depth > 0
        in_flight = self._resends_in_flight
        room = 0 if events_waiting else connection.allowance(_RESENDS_IN_FLIGHT - len(in_flight))
        for _ in range(min(room, len(self._to_resend))):
            in_flight.append(None)
            payload = self._to_resend.popleft().payload
            connection.publish_then(
                topic(self._device, "event"), payload, lambda _: in_flight.pop()
            )

    def _ask_if_due(self, connection: Connection) -> None:
        if self._copies.is_half_full and not self._request:
            # Else a small store would drop, and count as lost, what the collector already has.
            self._ask_at_s = min(self._ask_at_s, uptime_s() + _ASK_SOON_S)
        if uptime_s() >= self._ask_at_s and not self._to_resend and connection.allowance(1):
            self._ask(connection)

    def _ask(self, connection: Connection) -> None:
        self._asked = self._copies.oldest(_EVENTS_PER_REQUEST)
        processed = self._clips.oldest("processed", _RESULTS_PER_REQUEST) if self._clips else []
        self._request, self._asked_results = "", [clip.id for clip in processed]
        if not (self._asked or processed):
            self._ask_at_s = uptime_s() + _ASK_SOON_S
            return
        self._request = uuid.uuid4().hex[:16]
        events = {copy.id: copy.phase for copy in self._asked}
        results = self._asked_results or msgspec.UNSET
        request = ReceiptRequest(request=self._request, events=events, results=results)
        payload = msgspec.json.encode(request)
        connection.publish_then(topic(self._device, REQUEST_LEAF), payload, lambda _: None)
        self._ask_at_s = uptime_s() + self._backoff.next_s()

    def _take(self, payload: bytes) -> None:
        try:
            receipt = msgspec.json.decode(payload, type=Receipt)
        except (ValueError, RecursionError, msgspec.MsgspecError):
            return
        if receipt.request != self._request or not self._request:
            return  # a late answer, or a second collector's
        asked, self._request, missing = self._asked, "", set(receipt.missing)
        again = [copy for copy in asked if copy.id in missing and copy.resends < MAX_RESENDS]
        refused = [copy for copy in asked if copy.id in missing and copy.resends >= MAX_RESENDS]
        self._copies.confirm(copy for copy in asked if copy.id not in missing)
        self._copies.note_resent(again)
        self._to_resend.extend(again)
        if again:
            _log.info("The database lacks %d events, which go out again", len(again))
        if refused:
            self._copies.give_up(refused)
            _log.warning("The collector does not store %d events. See its log.", len(refused))
        has_more_results = self._follow_clips(receipt, again)
        self._ask_soon()
        if again and not any(copy.resends for copy in again):
            self._ask_at_s = 0  # the request goes behind them, so a long backlog need not pause
        elif not again:
            is_more = len(asked) == _EVENTS_PER_REQUEST or has_more_results
            self._ask_at_s = uptime_s() + (0 if is_more else random.uniform(0.5, 1) * _ASK_EVERY_S)

    def _follow_clips(self, receipt: Receipt, lost_events: list[Copy]) -> bool:
        """Act on what the receipt tells of the clips. Say whether to ask after more at once."""
        if not (clips := self._clips):
            return False
        if not clips.has_host:
            # With no host to ask, this is the only sign that the broker has lost their clips too.
            ids = (copy.id for copy in lost_events if copy.had_collector)
            clips.send_again(clips.among("sent", ids))
        if receipt.missing_results is msgspec.UNSET:
            return False
        missing = set(receipt.missing_results).intersection(self._asked_results)
        clips.ask_for_results(clips.among("processed", missing))
        for clip in clips.among("processed", self._asked_results):
            clips.forget(clip)
        return len(self._asked_results) == _RESULTS_PER_REQUEST
