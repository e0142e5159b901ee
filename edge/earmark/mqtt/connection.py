"""One connection to the broker.

A connection is never reopened: paho would send its own copies of old messages, out of order.
"""

import logging
import re
import ssl
import threading
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import paho.mqtt.client as paho
from paho.mqtt.enums import CallbackAPIVersion
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties
from paho.mqtt.reasoncodes import ReasonCode

from earmark.errors import DeliveryError
from earmark.messages.common import OFFLINE
from earmark.mqtt.broker import PASSWORD_VARIABLE, Broker
from earmark.mqtt.paho_client import PahoClient
from earmark.support.clock import uptime_s

_log = logging.getLogger(__name__)

_KEEPALIVE_S = 30
SESSION_S = 30 * 86_400
_LARGEST_PACKET_BYTES = 2**28
_ANSWER_TIMEOUT_S = 10.0
_UNSUPPORTED_PROTOCOL, _BAD_LOGIN, _NOT_AUTHORIZED = 132, 134, 135
_NO_RETAIN, _NO_QOS = 154, 155
# By MQTT 5's reason code: what a broker lacks, and the setting that gives it to Mosquitto.
_NEEDS = {
    _NO_RETAIN: ("retained messages", "retain_available true"),
    _NO_QOS: ("QoS 1", "max_qos 1"),
}
NEEDS_FIX = "It must allow QoS 1 and retained messages."
_TLS_FIX = "Check broker.cert_file and broker.key_file, and that this port speaks TLS."
_RENEW_FIX = "Install a new one, such as the bundle that `earmark fleet renew` makes."
_CLOCK_FIX = "Check this machine's clock, and the certificate's dates."
_NAME_FIX = "Use the name in the certificate, or make one with this name as its subjectAltName."
# By OpenSSL's code: not yet valid, expired, another host's, another address's.
_CERTIFICATE_FIXES = {9: _CLOCK_FIX, 10: _CLOCK_FIX, 62: _NAME_FIX, 64: _NAME_FIX}
# AWS IoT Core's limits. The first does no harm elsewhere.
_FILTERS_PER_SUBSCRIBE = 8
_AWS_PACKET_BYTES = 128 * 1_024
_AWS_PUBLISHES_PER_S = 100
RETAIN_INTERVAL_S = 1.0  # between retained messages on one topic
# Nothing makes a broker wait with messages of QoS 0, so those beyond about this much are dropped.
_INBOX_BYTES = 64_000_000
_SMALLEST_MESSAGE_BYTES = 1_000


class _OldProtocolError(DeliveryError):
    """The broker may not speak MQTT 5."""


@dataclass(frozen=True)
class Subscriptions:
    """What a connection subscribes to. Each message must be acknowledged."""

    topics: tuple[str, ...] = ()
    lasting: bool = False  # the broker keeps what is unacknowledged, and what comes meanwhile
    window: int = 20  # messages that it may send ahead
    # A longer payload is cut to this as it is read. The broker is not asked to drop it: Mosquitto
    # would count it against the window for good, and soon send nothing more.
    max_packet_bytes: int = _LARGEST_PACKET_BYTES
    # Sees each message first, on paho's thread. One that it claims is acknowledged at once, and
    # never reaches the inbox.
    claim: "Callable[[Connection, Incoming], bool] | None" = None


@dataclass(frozen=True, slots=True)
class Incoming:
    """A message from the broker."""

    topic: str
    payload: bytes
    message_id: int
    qos: int
    retained: bool


class Connection:
    """Connects or raises. `wake` is called, on paho's thread, whenever there is news."""

    def __init__(
        self,
        broker: Broker,
        client_id: str,
        will_topic: str | None,
        wake: Callable[[], None],
        subscriptions: Subscriptions,
        version_5: bool,
        max_in_flight: int,
    ) -> None:
        self._broker = broker
        self._wake = wake
        self._answered = threading.Event()
        self._answer: ReasonCode | None = None
        self._socket_error = ""
        self._lacking: list[int] = []  # among the keys of _NEEDS
        self._subscriptions = subscriptions
        self.speaks_version_5 = version_5
        self.receive_maximum = max_in_flight
        self.max_packet_bytes = _AWS_PACKET_BYTES if broker.is_aws else _LARGEST_PACKET_BYTES
        self.session_resumed = False
        self.session_expiry_s = SESSION_S * subscriptions.lasting  # as the broker granted it
        self._subscribing = threading.Lock()
        self._unanswered_subscribes = 0
        self._answer_takers: dict[int, Callable[[str | None], None]] = {}
        self._published_at_s: deque[float] = deque(maxlen=_AWS_PUBLISHES_PER_S)
        self.inbox: deque[Incoming] = deque()
        self.subscribed = threading.Event()
        self.closed = threading.Event()
        # Each acknowledged message's id, and the reason if the broker refused it.
        self.acknowledgements: deque[tuple[int, str | None]] = deque()

        self._client = client = PahoClient(
            CallbackAPIVersion.VERSION2,
            client_id,
            protocol=paho.MQTTv5 if version_5 else paho.MQTTv311,
            clean_session=None if version_5 else not subscriptions.lasting,
            reconnect_on_failure=False,
            manual_ack=True,
            transport="websockets" if broker.websocket_path else "tcp",
        )
        if broker.websocket_path:
            client.ws_set_options(broker.websocket_path)
        client.kept_payload_bytes = subscriptions.max_packet_bytes
        client.max_inflight_messages = max_in_flight
        client.username_pw_set(broker.username, broker.password)
        if broker.tls:
            client.tls_set_context(broker.tls)
            client.on_handshake = broker.expiry.note_broker
        if will_topic:
            client.will_set(will_topic, OFFLINE, qos=1, retain=True)
        client.on_connect, client.on_disconnect = self._on_connect, self._on_disconnect
        client.on_publish, client.on_log = self._on_publish, self._on_log
        client.on_message, client.on_subscribe = self._on_message, self._on_subscribe
        try:
            self._connect()
        except BaseException:
            self.close()
            raise
        client.on_log = None
        self.subscribe(*subscriptions.topics)

    def _connect(self) -> None:
        broker = self._broker
        try:
            self._client.connect(broker.host, broker.port, _KEEPALIVE_S, **self._terms())
        except ssl.SSLCertVerificationError as error:
            raise DeliveryError(
                f"The certificate of the broker {broker} is not trusted: {error.verify_message}",
                _CERTIFICATE_FIXES.get(
                    error.verify_code, "Set broker.ca_file to the certificate of its signer."
                ),
            ) from error
        except ssl.SSLError as error:
            cause = f"TLS with the broker {broker} failed: {error.reason}"
            raise DeliveryError(cause, _TLS_FIX) from error
        except (paho.WebsocketConnectionError, ValueError, IndexError) as error:
            # The last two are how paho takes an answer that is not HTTP.
            raise DeliveryError(
                f"The broker {broker} did not open a WebSocket",
                "Check the address's path, and whether this port wants ws://, wss:// or mqtt[s]://.",
            ) from error
        except OSError as error:
            raise DeliveryError(
                f"Cannot reach the broker {broker}: {error.strerror or error}",
                "Check its address, that it is running, and the network.",
            ) from error
        self._client.loop_start()
        in_time = self._answered.wait(_ANSWER_TIMEOUT_S)
        if self._lacking:
            needs, settings = zip(*(_NEEDS[code] for code in self._lacking), strict=True)
            raise DeliveryError(
                f"The broker {broker} does not allow {' or '.join(needs)}, which Earmark needs",
                f"Change its config. For Mosquitto, set {' and '.join(settings)}.",
            )
        if self._answer is None or self._answer.is_failure:
            raise self._refusal(in_time)

    def _terms(self) -> dict[str, Any]:
        # A client that only publishes has no terms to set.
        if not self.speaks_version_5 or self._subscriptions == Subscriptions():
            return {}
        terms: Any = Properties(PacketTypes.CONNECT)  # type: ignore[no-untyped-call]
        terms.ReceiveMaximum = self._subscriptions.window
        terms.SessionExpiryInterval = SESSION_S * self._subscriptions.lasting
        return {"clean_start": not self._subscriptions.lasting, "properties": terms}

    def _refusal(self, in_time: bool) -> DeliveryError:
        broker, answer = self._broker, self._answer
        if why := re.search("CERTIFICATE_(EXPIRED|REVOKED)", self._socket_error):
            cause = f"The broker {broker} refused this login's certificate as {why[1].lower()}"
            return DeliveryError(cause, _RENEW_FIX)
        if answer is None and re.search("CERTIFICATE|UNKNOWN_CA", self._socket_error):
            cause = f"The broker {broker} refused this device's certificate, or needs one"
            return DeliveryError(cause, _TLS_FIX)
        if answer is None or answer.value == _UNSUPPORTED_PROTOCOL:
            wanted = (
                "a client certificate, not expired or revoked"
                if broker.tls
                else "mqtts:// or ws://"
            )
            return _OldProtocolError(
                f"The broker {broker} {'hung up' if in_time else 'does not answer'}",
                f"It may want {wanted}. {NEEDS_FIX}",
            )
        if answer.value in (_BAD_LOGIN, _NOT_AUTHORIZED):
            return DeliveryError(
                f"The broker {broker} refused the login ({answer})",
                f"Check broker.username, and broker.password_file or {PASSWORD_VARIABLE}.",
            )
        return DeliveryError(f"The broker {broker} refused to connect: {answer}", "See its log.")

    def _on_connect(self, _client: Any, _data: Any, flags: Any, code: Any, offer: Any) -> None:
        self.receive_maximum = getattr(offer, "ReceiveMaximum", self.receive_maximum)
        offered_bytes = getattr(offer, "MaximumPacketSize", self.max_packet_bytes)
        self.max_packet_bytes = min(self.max_packet_bytes, offered_bytes)
        self.session_expiry_s = getattr(offer, "SessionExpiryInterval", self.session_expiry_s)
        self.session_resumed = flags.session_present
        # A broker refuses a last will that it cannot keep, and tells other clients its limits.
        offered = {
            _NO_RETAIN: getattr(offer, "RetainAvailable", 1),
            _NO_QOS: getattr(offer, "MaximumQoS", 1),
        }
        self._lacking = [need for need in _NEEDS if code.value == need or not offered[need]]
        self._answer = code
        self._answered.set()

    def _on_disconnect(self, *_: Any) -> None:
        self.closed.set()
        self._answered.set()
        self._wake()

    def _on_publish(self, _client: Any, _data: Any, message_id: int, code: Any, _: Any) -> None:
        # Without MQTT 5 a refusal looks like success.
        refusal = str(code) if code.is_failure else None
        if take_answer := self._answer_takers.pop(message_id, None):
            take_answer(refusal)
        else:
            self.acknowledgements.append((message_id, refusal))
        self._wake()

    def _on_message(self, _client: Any, _data: Any, message: paho.MQTTMessage) -> None:
        payload = bytes(message.payload[: self._subscriptions.max_packet_bytes])
        incoming = Incoming(message.topic, payload, message.mid, message.qos, bool(message.retain))
        waiting_bytes = len(self.inbox) * max(len(payload), _SMALLEST_MESSAGE_BYTES)
        if self._subscriptions.claim and self._subscriptions.claim(self, incoming):
            self.acknowledge(incoming)
        elif incoming.qos or waiting_bytes < _INBOX_BYTES:
            self.inbox.append(incoming)
        self._wake()

    def _on_subscribe(self, _client: Any, _data: Any, _id: int, codes: Any, _: Any) -> None:
        if refusals := [str(code) for code in codes if code.is_failure]:
            _log.warning(
                "The broker %s refused a subscription (%s). Check its ACL.",
                self._broker,
                refusals[0],
            )
        with self._subscribing:
            self._unanswered_subscribes -= 1
            if self._unanswered_subscribes <= 0:
                self.subscribed.set()
        self._wake()

    def _on_log(self, _client: Any, _data: Any, level: int, text: str) -> None:
        # Under TLS 1.3 a refused certificate shows only here, at the first read or write.
        if level == paho.MQTT_LOG_ERR:
            self._socket_error += text

    def publish(self, topic: str, payload: bytes, retain: bool = False) -> int:
        """Returns the id that its answer will have in `acknowledgements`."""
        self._published_at_s.append(uptime_s())
        return self._client.publish(topic, payload, qos=1, retain=retain).mid

    def publish_then(
        self,
        topic: str,
        payload: bytes,
        take_answer: Callable[[str | None], None],
        retain: bool = False,
    ) -> None:
        """The refusal, or None, goes to `take_answer` on paho's thread instead."""
        with self._client.answers_held:
            self._answer_takers[self.publish(topic, payload, retain)] = take_answer

    @property
    def quiet_s(self) -> float:
        """The time since any bytes came from the broker."""
        return uptime_s() - self._client.read_at_s

    def allowance(self, wanted: int) -> int:
        """How many of so many messages the broker's rate limit lets through now."""
        if not self._broker.is_aws:
            return wanted
        since_s = uptime_s() - 1
        recent = sum(at_s > since_s for at_s in self._published_at_s.copy())
        return min(wanted, _AWS_PUBLISHES_PER_S - recent)

    def subscribe(self, *topics: str) -> None:
        """`subscribed` is set once the broker has answered for all of them."""
        starts = range(0, len(topics), _FILTERS_PER_SUBSCRIBE)
        with self._subscribing:
            self._unanswered_subscribes += len(starts)
            if starts:
                self.subscribed.clear()
        for at in starts:
            self._client.subscribe([(each, 1) for each in topics[at : at + _FILTERS_PER_SUBSCRIBE]])

    def unsubscribe(self, topic: str) -> None:
        self._client.unsubscribe(topic)

    def acknowledge(self, message: Incoming) -> None:
        self._client.ack(message.message_id, message.qos)

    def close(self, cleanly: bool = True) -> None:
        """An unclean close leaves the broker to publish the last will."""
        if cleanly and self._client.disconnect() == paho.MQTT_ERR_SUCCESS:
            self.closed.wait(1)
        self._client.cut()
        self.closed.set()


class Connector:
    """Opens connections, and remembers what the broker turned out to support."""

    def __init__(
        self,
        broker: Broker,
        client_id: str,
        will_topic: str | None,
        wake: Callable[[], None],
        subscriptions: Subscriptions | None = None,
    ) -> None:
        self._arguments = (broker, client_id, will_topic, wake, subscriptions or Subscriptions())
        self._max_in_flight = 20
        self.speaks_version_5 = False

    def connect(self) -> Connection:
        if self._arguments[0].is_old:
            return Connection(*self._arguments, False, self._max_in_flight)
        try:
            connection = Connection(*self._arguments, True, self._max_in_flight)
        except _OldProtocolError:
            if self.speaks_version_5:
                raise
            return Connection(*self._arguments, False, self._max_in_flight)
        self.speaks_version_5 = True
        if connection.receive_maximum < self._max_in_flight:
            # paho ignores the broker's limit, and cannot change its own once connected.
            self._max_in_flight = connection.receive_maximum
            connection.close()
            return self.connect()
        return connection


def topic_refusal(broker: Broker, topic: str, reason: str) -> DeliveryError:
    if reason == "Quota exceeded":
        cause = f"The broker {broker} refused a message on {topic} ({reason})"
        return DeliveryError(cause, "Raise its limits on the rate and number of messages.")
    return DeliveryError(
        f"The broker {broker} refused the topic {topic} ({reason})",
        "Allow it in the broker's ACL. With the shipped one, the user name is the device id.",
    )
