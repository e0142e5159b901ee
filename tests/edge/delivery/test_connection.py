import asyncio
import socket
import ssl
import threading
import tracemalloc
from contextlib import closing, contextmanager

import pytest
from hypothesis import given
from hypothesis import strategies as st
from websockets.asyncio.server import serve

from earmark.config.schema import BrokerConfig
from earmark.demo.broker import HOST
from earmark.errors import DeliveryError, SettingError
from earmark.mqtt import broker as broker_module
from earmark.mqtt.broker import Broker, resolve_broker
from earmark.mqtt.connection import Connector, Subscriptions
from earmark.mqtt.paho_client import plain_publish
from rig import raw_mqtt, secure
from rig.mosquitto import Mosquitto
from rig.ports import spare_port
from rig.raw_mqtt import RawPublisher, packet, read_packet, text, with_length
from rig.waiting import wait_for

AWS = "a1b2c3-ats.iot.eu-west-1.amazonaws.com"
ODD_PROPERTIES = [
    raw_mqtt.USER_PROPERTY + text("\ufeff") + text("x"),
    raw_mqtt.CONTENT_TYPE + text("a\ufeff"),
    raw_mqtt.RESPONSE_TOPIC + text("\ufeff"),
    b"\x01\x07",  # a payload format that does not exist
    b"\x09" + text(b""),
    (raw_mqtt.USER_PROPERTY + text("k") + text("v" * 60_000)) * 3,
]


def connect(broker, subscriptions=None):
    return closing(Connector(broker, "tested", None, lambda: None, subscriptions).connect())


def received(connection, count):
    """Acknowledges them as they come."""
    messages = []

    def take():
        while connection.inbox:
            messages.append(connection.inbox.popleft())
            connection.acknowledge(messages[-1])
        return len(messages) >= count

    wait_for(take, f"{count} messages")
    return messages


@contextmanager
def scripted_broker(offer=b""):
    """Accepts one MQTT 5 client. Yields its port, and a list that gets its socket."""
    accepted = []

    def accept():
        sock, _ = server.accept()
        read_packet(sock)
        sock.sendall(packet(0x20, b"\0\0" + with_length(offer)))
        accepted.append(sock)

    with socket.create_server((HOST, 0)) as server:
        threading.Thread(target=accept, daemon=True).start()
        yield server.getsockname()[1], accepted
    accepted[0].close()


@given(st.binary(min_size=1, max_size=30), st.binary(max_size=300), st.binary(max_size=30))
def test_any_topic_and_properties_leave_the_payload_whole(name, properties, payload):
    plain = text(name.decode(errors="replace")) + b"\1\2"
    head = text(name) + b"\1\2"
    assert plain_publish(head + with_length(properties) + payload, True, True) == (
        plain + b"\0" + payload
    )
    assert plain_publish(head + payload, True, False) == plain + payload


def test_no_property_or_topic_that_mosquitto_forwards_drops_the_connection(broker):
    topics = ["a/\ufeff", "a/" + "é" * 30_000, "a" + "/" * 150]
    with connect(Broker(HOST, broker.port), Subscriptions(("a/#",))) as connection:
        assert connection.subscribed.wait(30)
        with RawPublisher(broker.port) as publisher:
            for properties in ODD_PROPERTIES:
                publisher.publish("a/b", b"whole", properties)
            for name in topics:
                publisher.publish(name, b"whole")
        count = len(ODD_PROPERTIES + topics)
        assert [message.payload for message in received(connection, count)] == [b"whole"] * count
        assert not connection.closed.is_set()


@pytest.mark.parametrize("is_old", [False, True])
def test_oversized_messages_take_no_memory_and_hold_up_nothing(broker, is_old):
    subscriptions, huge = Subscriptions(("a",), window=2, max_packet_bytes=1_000), bytes(20_000_000)
    with connect(Broker(HOST, broker.port, is_old=is_old), subscriptions) as connection:
        assert connection.subscribed.wait(30)
        with RawPublisher(broker.port) as publisher:
            # More than a window, so that the huge one waits until memory is being traced.
            for payload in (*[bytes(2_000)] * 25, huge, b"small"):
                publisher.publish("a", payload)
        tracemalloc.start()
        try:
            messages = []
            while not messages or messages[-1].payload != b"small":
                messages += received(connection, 1)
            peak_bytes = tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()
    assert max(len(message.payload) for message in messages) <= 1_000
    assert peak_bytes < 5e6


def test_a_packet_that_breaks_paho_closes_the_connection_instead_of_hanging_it(monkeypatch):
    with scripted_broker() as (port, accepted), connect(Broker(HOST, port)) as connection:
        monkeypatch.setattr(connection._client, "_handle_pingresp", lambda: 1 / 0)
        wait_for(lambda: accepted, "the socket")[0].sendall(packet(0xD0, b""))
        assert connection.closed.wait(30)


def test_a_subscribe_holds_eight_filters_and_the_granted_expiry_is_read():
    subscriptions = Subscriptions(tuple(f"t/{n:02}" for n in range(19)), lasting=True)
    with (
        scripted_broker(b"\x11" + (3_600).to_bytes(4)) as (port, accepted),
        connect(Broker(HOST, port), subscriptions) as connection,
    ):
        sock = wait_for(lambda: accepted, "the socket")[0]
        bodies = [read_packet(sock)[1] for _ in range(3)]
        assert [body.count(b"t/") for body in bodies] == [8, 8, 3]
        for body in bodies:
            # A message behind each answer shows that the answer has been read.
            assert not connection.subscribed.is_set()
            sock.sendall(packet(0x90, body[:2] + b"\0" + b"\1" * body.count(b"t/")))
            sock.sendall(packet(0x30, text(b"t/\xff") + b"\0"))
            assert received(connection, 1)[0].topic == "t/\ufffd"
        assert connection.subscribed.is_set()
        assert connection.session_expiry_s == 3_600


def test_aws_limits_apply_to_its_endpoints_alone(broker, monkeypatch):
    assert [Broker(host, 1).is_aws for host in (AWS, "ec2.amazonaws.com", "pi")] == [1, 0, 0]
    monkeypatch.setattr("earmark.mqtt.connection.uptime_s", lambda: now_s)
    monkeypatch.setattr(Broker, "is_aws", True)
    now_s = 0
    with connect(Broker(HOST, broker.port)) as connection:
        assert connection.max_packet_bytes == 131_072
        for _ in range(70):
            connection.publish("a", b"")
        assert connection.allowance(200) == 30
        now_s = 1.1
        assert connection.allowance(200) == 100


@pytest.mark.parametrize(
    ("url", "port", "path", "tls"),
    [
        ("ws://pi", 80, "/mqtt", False),
        ("wss://pi/", 443, "/", True),
        ("wss://pi:9/a/b?token=hunter2", 9, "/a/b?token=hunter2", True),
    ],
)
def test_websocket_addresses(url, port, path, tls):
    broker = resolve_broker(BrokerConfig(url=url))
    assert (broker.port, broker.websocket_path, bool(broker.tls)) == (port, path, tls)
    assert "hunter2" not in f"{broker} {broker!r}"


@pytest.mark.parametrize("url", ["ws://pi/a b", "ws://pi/é", "ws://me:12/hunter2@pi", "ws://pi#a"])
def test_a_bad_websocket_address_is_refused(url):
    with pytest.raises(SettingError, match="not valid"):
        resolve_broker(BrokerConfig(url=url))


def test_the_wrong_transport_is_named(broker):
    with pytest.raises(DeliveryError, match="did not open a WebSocket"):
        connect(resolve_broker(BrokerConfig(url=broker.url.replace("mqtt", "ws"))))


def test_a_websocket_servers_ping_is_answered():
    """A proxy before the broker sends them, and hangs up on a wrong answer."""
    port, listening, outcome = spare_port(), threading.Event(), []

    async def talk(client):
        await client.recv()
        await client.send(packet(0x20, b"\0\0\0"))
        await (await client.ping())
        outcome.append(client.request.path)

    async def run():
        async with serve(talk, HOST, port, subprotocols=["mqtt"]):
            listening.set()
            await asyncio.to_thread(wait_for, lambda: outcome, "the answer to the ping")

    threading.Thread(target=asyncio.run, args=[run()], daemon=True).start()
    assert listening.wait(30)
    with connect(resolve_broker(BrokerConfig(url=f"ws://{HOST}:{port}/a?b"))):
        assert wait_for(lambda: outcome, "the answer to the ping") == ["/a?b"]


@pytest.mark.slow
def test_certificates_by_mosquittos_recipe_pass_python_3_13s_defaults(tmp_path, monkeypatch):
    def strict_context(**options):
        context = default_context(**options)
        context.verify_flags |= ssl.VERIFY_X509_STRICT | ssl.VERIFY_X509_PARTIAL_CHAIN
        return context

    default_context = ssl.create_default_context
    monkeypatch.setattr(broker_module.ssl, "create_default_context", strict_context)
    settings = secure.certificates_by_mosquittos_recipe(tmp_path, "localhost")
    ca_file = str(tmp_path / "ca.crt")
    with Mosquitto(tmp_path, f"allow_anonymous true\n{settings}") as server:
        with pytest.raises(DeliveryError, match="not trusted"):
            connect(Broker("localhost", server.port, strict_context(cafile=ca_file)))

        def reach(host, ca_file):
            config = BrokerConfig(url=f"mqtts://{host}:{server.port}", ca_file=ca_file)
            return connect(resolve_broker(config))

        with reach("localhost", ca_file) as connection:
            assert connection.speaks_version_5
        with pytest.raises(DeliveryError, match="Use the name in the certificate"):
            reach(HOST, ca_file)
        with pytest.raises(DeliveryError, match="ca_file"):
            reach("localhost", None)


def test_aws_is_told_the_protocol_on_port_443(tmp_path, monkeypatch):
    named = []
    monkeypatch.setattr(ssl.SSLContext, "set_alpn_protocols", lambda _, names: named.extend(names))
    secure.make_certificate(tmp_path, "van")
    files = {"cert_file": str(tmp_path / "van.crt"), "key_file": str(tmp_path / "van.key")}
    for url in (f"mqtts://{AWS}", f"wss://{AWS}", "mqtts://pi:443", f"mqtts://{AWS}:443"):
        assert not named
        resolve_broker(BrokerConfig(url=url, **files))  # it connects to nothing
    assert named == ["x-amzn-mqtt-ca"]
