"""Sends the outbox's events to the broker, in order."""

import logging
from collections import OrderedDict
from dataclasses import dataclass

import msgspec

from earmark.delivery.link import Link
from earmark.delivery.sinks import Backlog, HeardUntil, Sink, problems_among
from earmark.detection import Detection
from earmark.errors import DeliveryError
from earmark.messages.common import topic
from earmark.mqtt.connection import Connection, topic_refusal
from earmark.outbox.outbox import Outbox
from earmark.support.clock import uptime_s

_log = logging.getLogger(__name__)

_WINDOW_MESSAGES = 200
_RETRY_REFUSED_S = 5.0
_ACKNOWLEDGEMENT_TIMEOUT_S = 30.0
# While an event is open, how often the disk learns that it still is.
_EXTEND_EVERY_S = 10.0


@dataclass(slots=True)
class _Sent:
    """A message of the outbox on its way to the broker."""

    sequence: int
    event: Detection
    payload: bytes
    acknowledged: bool = False


class Publisher(Sink):
    """Queues each event, and takes it out of the queue when the broker has acknowledged it."""

    def __init__(self, link: Link, outbox: Outbox) -> None:
        self._link, self._outbox, self._topic = link, outbox, topic(link.device, "event")
        self._in_flight: OrderedDict[int, _Sent] = OrderedDict()  # by message id, as they were sent
        self._sent_through = 0
        self._refusal: DeliveryError | None = None
        self._paused_until_s = self._extend_at_s = self._progress_at_s = 0.0

    def put(self, event: Detection) -> None:
        self._outbox.events.put(event)

    def work(self, heard_until: HeardUntil) -> None:
        connection, events = self._link.connection, self._outbox.events
        self._take_answers()
        if self._link.has_changed:
            self._rewind()
        if uptime_s() >= self._extend_at_s:
            self._extend_at_s = uptime_s() + _EXTEND_EVERY_S
            events.extend_open_events(heard_until)
        # Saved before it is sent, so that no subscriber sees a start whose end could be lost.
        self._outbox.save()
        if connection and uptime_s() >= self._paused_until_s:
            self._send(connection)
        self.due_at_s = self._paused_until_s if connection and events.depth else self._extend_at_s
        self._note_backlog()

    def _note_backlog(self) -> None:
        depth = self._outbox.events.depth
        self.backlog = Backlog(events_waiting=depth, problems=problems_among(self._refusal))

    def _rewind(self) -> None:
        self._in_flight.clear()
        self._sent_through = 0

    def _send(self, connection: Connection) -> None:
        if not self._in_flight:
            self._progress_at_s = uptime_s()
        elif uptime_s() - self._progress_at_s > _ACKNOWLEDGEMENT_TIMEOUT_S:
            connection.close(cleanly=False)
            return
        # After a refusal one message is enough to ask again with.
        window = 1 if self._refusal else _WINDOW_MESSAGES
        room = connection.allowance(window - len(self._in_flight))
        for sequence, event in self._outbox.events.peek(self._sent_through, room):
            message = self._outbox.with_true_clock(event).to_message(self._link.device)
            sent = _Sent(sequence, event, msgspec.json.encode(message))
            self._in_flight[connection.publish(self._topic, sent.payload)] = sent
            self._sent_through = sequence

    def _take_answers(self) -> None:
        for message_id, refusal in self._link.answers:
            if message_id in self._in_flight:
                self._progress_at_s, self._in_flight[message_id].acknowledged = uptime_s(), True
                self._note_refusal(refusal)
        while self._in_flight and next(iter(self._in_flight.values())).acknowledged:
            _, sent = self._in_flight.popitem(last=False)
            self._outbox.events.acknowledge(sent.sequence)
            if self._link.broker.receipts:
                self._outbox.copies.add(sent.event.id, sent.event.is_start, sent.payload)

    def _note_refusal(self, refusal: str | None) -> None:
        if not refusal:
            self._refusal = None
            return
        if not self._refusal:
            self._refusal = topic_refusal(self._link.broker, self._topic, refusal)
            _log.warning("%s", self._refusal)
        self._rewind()
        self._paused_until_s = uptime_s() + _RETRY_REFUSED_S

    def undelivered(self) -> DeliveryError | None:
        link, events = self._link, self._outbox.events
        if link.connection and not events.depth:
            return None
        why = link.error or self._refusal
        why = why or DeliveryError(f"The broker {link.broker} does not answer", "See its log.")
        kept = f" {events.depth - events.unsaved} messages are kept, and go out on the next run."
        return DeliveryError(why.cause, why.fix + kept if events.depth else why.fix)

    def close(self) -> None:
        self._take_answers()
        self._note_backlog()
