"""One connection to the broker. The one module that imports paho.

A connection is never reopened: paho would send its own copies of old messages, out of order.
"""

import contextlib
import logging
import re
import socket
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

from earmark.delivery.broker import PASSWORD_VARIABLE, Broker
from earmark.delivery.messages import OFFLINE
from earmark.errors import DeliveryError

_log = logging.getLogger(__name__)

_KEEPALIVE_S = 30
_SESSION_S = 30 * 86_400
_LARGEST_PACKET_BYTES = 2**28
_ANSWER_TIMEOUT_S = 10.0
_UNSUPPORTED_PROTOCOL, _BAD_LOGIN, _NOT_AUTHORIZED = 132, 134, 135
_TLS_FIX = "Check broker.cert_file and broker.key_file, and that this port speaks TLS."


class _OldProtocolError(DeliveryError):
    """The broker may not speak MQTT 5."""


@dataclass(frozen=True)
class Intake:
    """What a connection subscribes to. Each message must be acknowledged."""

    topics: tuple[str, ...] = ()
    lasting: bool = False  # the broker keeps what is unacknowledged, and what comes meanwhile
    window: int = 20  # messages that it may send ahead
    max_packet_bytes: int = _LARGEST_PACKET_BYTES  # it drops larger ones


@dataclass(frozen=True, slots=True)
class Incoming:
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
        intake: Intake,
        version_5: bool,
        max_in_flight: int,
    ) -> None:
        self._broker = broker
        self._wake = wake
        self._answered = threading.Event()
        self._answer: ReasonCode | None = None
        self._socket_error = ""
        self._intake = intake
        self.speaks_version_5 = version_5
        self.receive_maximum = max_in_flight
        self.max_packet_bytes = _LARGEST_PACKET_BYTES
        self.inbox: deque[Incoming] = deque()
        self.subscribed = threading.Event()
        self.closed = threading.Event()
        # Each acknowledged message's id, and the reason if the broker refused it.
        self.acknowledgements: deque[tuple[int, str | None]] = deque()

        self._client = client = paho.Client(
            CallbackAPIVersion.VERSION2,
            client_id,
            protocol=paho.MQTTv5 if version_5 else paho.MQTTv311,
            clean_session=None if version_5 else not intake.lasting,
            reconnect_on_failure=False,
            manual_ack=True,
        )
        client.max_inflight_messages = max_in_flight
        client.username_pw_set(broker.username, broker.password)
        if broker.tls:
            client.tls_set_context(broker.tls)
        if will_topic:
            client.will_set(will_topic, OFFLINE, qos=1, retain=True)
        client.on_connect, client.on_disconnect = self._on_connect, self._on_disconnect
        client.on_publish, client.on_log = self._on_publish, self._on_log
        client.on_message, client.on_subscribe = self._on_message, self._on_subscribe
        client.on_socket_open = _send_at_once
        try:
            self._connect()
        except BaseException:
            self.close()
            raise
        client.on_log = None
        self.subscribe(*intake.topics)

    def _connect(self) -> None:
        broker = self._broker
        try:
            self._client.connect(broker.host, broker.port, _KEEPALIVE_S, **self._terms())
        except ssl.SSLCertVerificationError as error:
            raise DeliveryError(
                f"The certificate of the broker {broker} is not trusted: {error.verify_message}",
                "Set broker.ca_file, use the name in the certificate, and check this clock.",
            ) from error
        except ssl.SSLError as error:
            cause = f"TLS with the broker {broker} failed: {error.reason}"
            raise DeliveryError(cause, _TLS_FIX) from error
        except OSError as error:
            raise DeliveryError(
                f"Cannot reach the broker {broker}: {error.strerror or error}",
                "Check its address, that it is running, and the network.",
            ) from error
        self._client.loop_start()
        in_time = self._answered.wait(_ANSWER_TIMEOUT_S)
        if self._answer is None or self._answer.is_failure:
            raise self._refusal(in_time)

    def _terms(self) -> dict[str, Any]:
        # A client that only publishes has no terms to set.
        if not self.speaks_version_5 or self._intake == Intake():
            return {}
        terms: Any = Properties(PacketTypes.CONNECT)  # type: ignore[no-untyped-call]
        terms.ReceiveMaximum = self._intake.window
        terms.MaximumPacketSize = self._intake.max_packet_bytes - 1
        terms.SessionExpiryInterval = _SESSION_S * self._intake.lasting
        return {"clean_start": not self._intake.lasting, "properties": terms}

    def _refusal(self, in_time: bool) -> DeliveryError:
        broker, answer = self._broker, self._answer
        if answer is None and re.search("CERTIFICATE|UNKNOWN_CA", self._socket_error):
            cause = f"The broker {broker} refused this device's certificate, or needs one"
            return DeliveryError(cause, _TLS_FIX)
        if answer is None or answer.value == _UNSUPPORTED_PROTOCOL:
            return _OldProtocolError(
                f"The broker {broker} {'hung up' if in_time else 'does not answer'}",
                "It may want a client certificate." if broker.tls else "It may want mqtts://.",
            )
        if answer.value in (_BAD_LOGIN, _NOT_AUTHORIZED):
            return DeliveryError(
                f"The broker {broker} refused the login ({answer})",
                f"Check broker.username, and broker.password_file or {PASSWORD_VARIABLE}.",
            )
        return DeliveryError(f"The broker {broker} refused to connect: {answer}", "See its log.")

    def _on_connect(self, _client: Any, _data: Any, _flags: Any, code: Any, offer: Any) -> None:
        self.receive_maximum = getattr(offer, "ReceiveMaximum", self.receive_maximum)
        self.max_packet_bytes = getattr(offer, "MaximumPacketSize", self.max_packet_bytes)
        self._answer = code
        self._answered.set()

    def _on_disconnect(self, *_: Any) -> None:
        self.closed.set()
        self._answered.set()
        self._wake()

    def _on_publish(self, _client: Any, _data: Any, message_id: int, code: Any, _: Any) -> None:
        # Without MQTT 5 a refusal looks like success.
        self.acknowledgements.append((message_id, str(code) if code.is_failure else None))
        self._wake()

    def _on_message(self, _client: Any, _data: Any, message: paho.MQTTMessage) -> None:
        self.inbox.append(
            Incoming(
                message.topic,
                bytes(message.payload),
                message.mid,
                message.qos,
                bool(message.retain),
            )
        )
        self._wake()

    def _on_subscribe(self, _client: Any, _data: Any, _id: int, codes: Any, _: Any) -> None:
        if refusals := [str(code) for code in codes if code.is_failure]:
            _log.warning(
                "The broker %s refused a subscription (%s). Check its ACL.",
                self._broker,
                refusals[0],
            )
        self.subscribed.set()
        self._wake()

    def _on_log(self, _client: Any, _data: Any, level: int, text: str) -> None:
        # Under TLS 1.3 a refused certificate shows only here, at the first read or write.
        if level == paho.MQTT_LOG_ERR:
            self._socket_error += text

    def publish(self, topic: str, payload: bytes, retain: bool = False) -> int:
        return self._client.publish(topic, payload, qos=1, retain=retain).mid

    def subscribe(self, *topics: str) -> None:
        if topics:
            self._client.subscribe([(topic, 1) for topic in topics])

    def unsubscribe(self, topic: str) -> None:
        self._client.unsubscribe(topic)

    def acknowledge(self, message: Incoming) -> None:
        self._client.ack(message.message_id, message.qos)

    def close(self, cleanly: bool = True) -> None:
        """An unclean close leaves the broker to publish the last will."""
        sock = self._client.socket()
        if cleanly and self._client.disconnect() == paho.MQTT_ERR_SUCCESS:
            self.closed.wait(1)
        if isinstance(sock, socket.socket):
            # Ends paho's thread even when the network is dead and nothing can be written.
            with contextlib.suppress(OSError):
                socket.socket.shutdown(sock, socket.SHUT_RDWR)
        self.closed.set()


def _send_at_once(_client: Any, _data: Any, sock: Any) -> None:
    sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)


class Dialler:
    """Opens connections, and remembers what the broker turned out to support."""

    def __init__(
        self,
        broker: Broker,
        client_id: str,
        will_topic: str | None,
        wake: Callable[[], None],
        intake: Intake | None = None,
    ) -> None:
        self._arguments = (broker, client_id, will_topic, wake, intake or Intake())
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
    return DeliveryError(
        f"The broker {broker} refused the topic {topic} ({reason})",
        "Allow it in the broker's ACL. With the shipped one, the user name is the device id.",
    )
