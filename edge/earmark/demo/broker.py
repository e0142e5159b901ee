"""An MQTT broker inside this process, on loopback, and a subscriber to it."""

import asyncio
import logging
import socket
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import paho.mqtt.client as paho
from paho.mqtt.enums import CallbackAPIVersion

from earmark.errors import DeliveryError
from earmark.support.extras import needs_extra

HOST = "127.0.0.1"
_TIMEOUT_S = 20


def free_port() -> int:
    with socket.socket() as probe:
        probe.bind((HOST, 0))
        return int(probe.getsockname()[1])


@contextmanager
def embedded_broker() -> Iterator[int]:
    """Yields its port."""
    with needs_extra("demo", "The demo"):
        from amqtt.broker import Broker
    # It speaks only MQTT 3.1.1, and would log each client that first asks for 5, and each task
    # that it leaves behind.
    for name in ("amqtt", "asyncio", "transitions"):
        logging.getLogger(name).setLevel(logging.CRITICAL)
    port, loop = free_port(), asyncio.new_event_loop()
    config = {
        "listeners": {"default": {"type": "tcp", "bind": f"{HOST}:{port}"}},
        "plugins": {"amqtt.plugins.authentication.AnonymousAuthPlugin": {"allow_anonymous": True}},
    }
    broker = Broker(config, loop=loop)
    threading.Thread(target=loop.run_forever, name="broker", daemon=True).start()
    asyncio.run_coroutine_threadsafe(broker.start(), loop).result(_TIMEOUT_S)
    try:
        yield port
    finally:
        asyncio.run_coroutine_threadsafe(broker.shutdown(), loop).result(_TIMEOUT_S)
        loop.call_soon_threadsafe(loop.stop)


@contextmanager
def subscription(port: int, topic: str, on_message: Callable[[str, bytes], None]) -> Iterator[None]:
    client, subscribed = paho.Client(CallbackAPIVersion.VERSION2), threading.Event()
    client.on_subscribe = lambda *_: subscribed.set()
    client.on_message = lambda _client, _data, message: on_message(
        message.topic, bytes(message.payload)
    )
    client.connect(HOST, port)
    client.subscribe(topic, qos=1)
    client.loop_start()
    try:
        if not subscribed.wait(_TIMEOUT_S):
            raise DeliveryError("The demo's broker does not answer", "Try again.")
        yield
    finally:
        client.disconnect()
        client.loop_stop()
