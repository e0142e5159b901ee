"""paho's client, mended where a message or a WebSocket server could stop it.

Nothing else in the project touches paho's private parts. Any release may change them, so
pyproject.toml allows only the versions that have passed the tests.
"""

import contextlib
import logging
import socket
import ssl
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any

import paho.mqtt.client as paho
from paho.mqtt.enums import MQTTErrorCode

from earmark.support.clock import uptime_s

_log = logging.getLogger(__name__)

MAX_TOPIC_BYTES = 1_000
_READ_BYTES = 2**18
_HEADER_ROOM_BYTES = 2**18
_QOS_BITS = 0b110
_MORE_DIGITS = 0x80


def plain_publish(body: bytes | bytearray, has_id: bool, has_properties: bool) -> bytearray:
    """A PUBLISH packet's body with no properties, and a topic that is short and valid UTF-8.

    Brokers forward what paho refuses, such as U+FEFF in a property. It then drops the connection
    without an acknowledgement, so the message comes first on every later connection too.
    """
    id_at = 2 + int.from_bytes(body[:2])
    rest_at = id_at + 2 * has_id
    name = body[2:id_at][:MAX_TOPIC_BYTES].decode(errors="replace").encode() or b"?"
    head = bytearray(len(name).to_bytes(2)) + name + body[id_at:rest_at]
    if not has_properties:
        return head + memoryview(body)[rest_at:]
    length = 0
    for place, digit in enumerate(body[rest_at : rest_at + 4]):
        length += digit % _MORE_DIGITS << 7 * place
        rest_at += 1
        if digit < _MORE_DIGITS:
            break
    return head + b"\0" + memoryview(body)[rest_at + length :]


class _MaskingWebSocket(paho._WebsocketWrapper):
    """paho answers a ping without the mask that RFC 6455 demands, and the server hangs up."""

    def _create_frame(self, opcode: int, data: bytearray, do_masking: int = 1) -> bytearray:
        return super()._create_frame(opcode, data, 1)


class PahoClient(paho.Client):
    """Takes any message, and calls `on_disconnect` however its thread ends."""

    tcp_socket: socket.socket | None = None  # beneath the WebSocket, if there is one
    kept_payload_bytes = 2**28  # the rest of a message is read and dropped
    read_at_s = 0.0
    on_handshake: Callable[[ssl.SSLSocket], None] | None = None  # of TLS, before paho sends

    @property
    def answers_held(self) -> AbstractContextManager[Any]:
        """Inside it no `on_publish` runs, so that a new message's id can be noted first."""
        return self._out_message_mutex

    def _create_socket(self) -> Any:
        sock: Any = super()._create_socket()
        self.tcp_socket = tcp_socket = getattr(sock, "_socket", sock)
        tcp_socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        if self.on_handshake and isinstance(tcp_socket, ssl.SSLSocket):
            # If the broker has hung up already, paho's next read finds out why.
            with contextlib.suppress(OSError):
                self.on_handshake(tcp_socket)
        if tcp_socket is not sock:
            sock.__class__ = _MaskingWebSocket
        return sock

    def _sock_recv(self, bufsize: int) -> bytes:
        self.read_at_s = uptime_s()
        del self._in_packet["packet"][self.kept_payload_bytes + _HEADER_ROOM_BYTES :]
        return super()._sock_recv(min(bufsize, _READ_BYTES))

    def _handle_publish(self) -> MQTTErrorCode:
        incoming = self._in_packet
        incoming["packet"] = plain_publish(
            incoming["packet"], bool(incoming["command"] & _QOS_BITS), self.protocol == paho.MQTTv5
        )
        return super()._handle_publish()

    def loop_forever(self, *arguments: Any, **options: Any) -> MQTTErrorCode:
        try:
            return super().loop_forever(*arguments, **options)
        except Exception as error:
            _log.warning("Cannot read what the broker sent: %r", error)
            return MQTTErrorCode.MQTT_ERR_PROTOCOL
        finally:
            self.cut()
            on_disconnect: Any = self.on_disconnect
            on_disconnect()

    def cut(self) -> None:
        """Ends paho's thread even when the network is dead and nothing can be written."""
        if self.tcp_socket:
            with contextlib.suppress(OSError):
                socket.socket.shutdown(self.tcp_socket, socket.SHUT_RDWR)
