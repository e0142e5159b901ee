"""Sends the outbox to the broker, in order."""

import logging
import threading
from collections import OrderedDict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import msgspec

from earmark.delivery.home_assistant import HomeAssistant
from earmark.delivery.outbox import Outbox
from earmark.delivery.owed_clips import OwedClips
from earmark.delivery.plugins import DEVICE_SUBSCRIPTIONS, ConnectionPlugin
from earmark.delivery.queued_event import QueuedEvent
from earmark.delivery.receipts import Receipts
from earmark.delivery.retained import RetainedTopics
from earmark.delivery.sinks import Backlog, ModelClasses, Sink
from earmark.delivery.unconfirmed import UnconfirmedEvents
from earmark.errors import DeliveryError
from earmark.messages.common import topic
from earmark.messages.health import HealthMessage
from earmark.mqtt.broker import Broker
from earmark.mqtt.connection import Connection, topic_refusal
from earmark.mqtt.reconnector import Reconnector
from earmark.support.clock import read_clock, uptime_s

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
    queued: QueuedEvent
    payload: bytes
    acknowledged: bool = False


class Publisher(Sink):
    """The device's one connection, which events and plug-ins share."""

    def __init__(
        self,
        broker: Broker,
        device: str,
        outbox: Outbox,
        wake: threading.Event,
        home_assistant: HomeAssistant,
        plugins: Sequence[ConnectionPlugin] = (),
        clips: OwedClips | None = None,
    ) -> None:
        self._plugins, self._clips = plugins, clips
        self._broker = broker
        self._device = device
        self._outbox = outbox
        self._retained = RetainedTopics(broker, device, home_assistant)
        self._connection: Connection | None = None
        self._in_flight: OrderedDict[int, _Sent] = OrderedDict()  # by message id, as they were sent
        self._sent_through = 0
        self._refusals: dict[str, DeliveryError] = {}
        self._paused_until_s = self._extended_at_s = self._progress_at_s = 0.0
        subscriptions = next(
            (plugin.subscriptions for plugin in plugins if plugin.subscriptions),
            DEVICE_SUBSCRIPTIONS,
        )
        self._receipts = None
        if broker.receipts:
            copies = UnconfirmedEvents(outbox.folder, outbox.max_messages)
            self._receipts = Receipts(device, copies, clips)
            subscriptions = replace(subscriptions, claim=self._receipts.claim)
        self._reconnector = Reconnector(
            broker, f"earmark-{device}", topic(device, "status"), wake.set, subscriptions
        )

    def put(self, queued: QueuedEvent) -> None:
        self._outbox.put(queued)
        for plugin in self._plugins:
            plugin.hear(queued)
        self._retained.hear(queued)

    def relabel(self, classes: Sequence[ModelClasses]) -> None:
        self._retained.relabel(classes)

    def choose(self, alerted: Sequence[str], sent: Sequence[str]) -> None:
        for plugin in self._plugins:
            plugin.choose(sent)

    def report(self, health: HealthMessage) -> None:
        self._retained.report(health)

    def work(self, heard_uptimes_s: Mapping[str | None, float]) -> None:
        outbox, now_s = self._outbox, uptime_s()
        self._take_acknowledgements()
        if self._reconnector.connection is not self._connection:
            self._connection = self._reconnector.connection
            self._rewind()
            if self._connection and self._receipts:
                self._receipts.connected(self._connection)
            for plugin in self._plugins:
                if self._connection:
                    plugin.connected(self._connection)
        self._retained.work(self._connection)
        if now_s - self._extended_at_s >= _EXTEND_EVERY_S:
            self._extended_at_s = now_s
            outbox.extend_open_events(heard_uptimes_s)
        outbox.note_clock(read_clock())
        # Saved before it is sent, so that no subscriber sees a start whose end could be lost.
        outbox.save()
        if self._connection and now_s >= self._paused_until_s:
            self._send(self._connection)
        if self._connection and self._receipts:
            self._receipts.work(self._connection, events_waiting=outbox.depth > 0)
        plugins = self._plugins
        while self._connection and self._connection.inbox:
            message = self._connection.inbox.popleft()
            for plugin in plugins:
                plugin.receive(message)
            self._connection.acknowledge(message)
        for plugin in plugins:
            if self._connection:
                plugin.work(self._connection, events_waiting=outbox.depth > 0)
        self._note_backlog()

    def _note_backlog(self) -> None:
        outbox, receipts, plugins = self._outbox, self._receipts, self._plugins
        problems = (
            outbox.problem or outbox.room_problem(),
            receipts.copies.problem if receipts else None,
            *self._refusals.values(),
            *self._retained.problems,
            *(plugin.problem for plugin in plugins),
        )
        self.backlog = Backlog(
            depth=outbox.depth,
            lost=outbox.lost - outbox.lost_before + (receipts.lost if receipts else 0),
            problems=tuple(map(str, filter(None, problems))),
            disk_is_full=bool(outbox.problem),
            is_offline=not self._connection,
            lost_before=outbox.lost_before,
            unsaved=outbox.unsaved,
            clips_owed=sum(plugin.owed for plugin in plugins),
            clips_waiting=self._clips.count("waiting", "sent") if self._clips else 0,
            clips_lost=self._clips.lost if self._clips else 0,
        )

    def _rewind(self) -> None:
        self._in_flight.clear()
        self._sent_through = 0

    def _send(self, connection: Connection) -> None:
        if not self._in_flight:
            self._progress_at_s = uptime_s()
        elif uptime_s() - self._progress_at_s > _ACKNOWLEDGEMENT_TIMEOUT_S:
            connection.close(cleanly=False)
            return
        name, now = topic(self._device, "event"), read_clock()
        # After a refusal one message is enough to ask again with.
        window = 1 if name in self._refusals else _WINDOW_MESSAGES
        for sequence, queued in self._outbox.peek(
            self._sent_through, connection.allowance(window - len(self._in_flight))
        ):
            later = self._outbox.synced_clock(queued.clock.boot_id) or now
            payload = msgspec.json.encode(queued.to_message(self._device, later))
            self._in_flight[connection.publish(name, payload)] = _Sent(sequence, queued, payload)
            self._sent_through = sequence

    def _take_acknowledgements(self) -> None:
        while self._connection and self._connection.acknowledgements:
            message_id, refusal = self._connection.acknowledgements.popleft()
            if message_id in self._in_flight:
                self._note_answer(topic(self._device, "event"), refusal)
                self._progress_at_s = uptime_s()
                self._in_flight[message_id].acknowledged = True
                if refusal:
                    self._rewind()
                    self._paused_until_s = uptime_s() + _RETRY_REFUSED_S
            else:
                for plugin in self._plugins:
                    plugin.answered(message_id, refusal)
        while self._in_flight and next(iter(self._in_flight.values())).acknowledged:
            _, sent = self._in_flight.popitem(last=False)
            self._outbox.acknowledge(sent.sequence)
            if self._receipts:
                self._receipts.copies.add(sent.queued.id, sent.queued.is_start, sent.payload)
        if self._receipts:
            self._receipts.copies.save()

    def _note_answer(self, name: str, refusal: str | None) -> None:
        if not refusal:
            self._refusals.pop(name, None)
        elif name not in self._refusals:
            self._refusals[name] = topic_refusal(self._broker, name, refusal)
            _log.warning("%s", self._refusals[name])

    def undelivered(self) -> DeliveryError | None:
        depth, unsaved = self._outbox.depth, self._outbox.unsaved
        if not depth and self._connection:
            return None
        why = self._reconnector.error or self._refusals.get(topic(self._device, "event"))
        why = why or DeliveryError(f"The broker {self._broker} does not answer", "See its log.")
        kept = f" {depth - unsaved} messages are kept, and go out on the next run." if depth else ""
        return DeliveryError(why.cause, why.fix + kept)

    def close(self) -> None:
        has_said_offline = self._retained.close()
        self._take_acknowledgements()
        self._reconnector.close(cleanly=has_said_offline)
        self._outbox.close()
        if self._receipts:
            self._receipts.copies.close()
        self._note_backlog()
