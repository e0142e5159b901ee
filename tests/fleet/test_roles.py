"""Hosts and the operator, on the shipped broker files and over WebSockets."""

from contextlib import ExitStack

import numpy as np

from earmark.demo.broker import HOST
from earmark.messages.clips import ClipHeader, pack_clip
from earmark.recordings.flac import ClipAudio, encode_flac
from earmark_host.fleet.signer import Signer
from helpers import earmark
from rig import secure
from rig.device import Device, Program
from rig.mosquitto import Subscriber
from rig.waiting import wait_for


def test_hosts_divide_clips_and_lose_none_to_a_device_or_a_restart(tmp_path):
    flac = encode_flac(ClipAudio(np.zeros(4_000, np.float32), 8_000))
    with secure.shipped_broker(tmp_path, websockets=True) as broker, ExitStack() as stack:
        url = f"wss://{HOST}:{broker.websocket_port}"

        def serve(user, *options):
            config = secure.login_config(tmp_path, url, user)
            return stack.enter_context(
                Program(
                    "serve", "--config", config, "-o", tmp_path / user, "--name", user, *options
                )
            )

        def send(numbers):
            with secure.log_in(tmp_path, url, "van-1") as van:
                for number in numbers:
                    payload = pack_clip(ClipHeader(id=str(number), label="x"), flac)
                    van.publish("earmark/van-1/clip", payload)
                wait_for(lambda: len(van.acknowledgements) == len(numbers), "the broker")

        def wait_for_results(count):
            ids = set(map(str, range(count)))
            wait_for(lambda: {r["id"] for r in reader.decoded("result")} == ids, "results", 300)

        login = ("reader", secure.password_of("reader"))
        reader = stack.enter_context(Subscriber(broker.port, "#", login, tmp_path / "ca.crt"))
        hosts = [serve(user, "--share=hosts") for user in ("host-1", "host-2")]
        for host in hosts:
            host.wait_for_log("has 2 members", timeout_s=300)
        with secure.log_in(tmp_path, url, "van-2", "$share/hosts/earmark/+/clip"):
            send(range(6))
            wait_for_results(6)
        assert [host.stop() for host in hosts] == [0, 0]
        assert all(0 < host.log.count("Separating") < 6 for host in hosts)

        broker.stop()
        broker.start()
        send(range(6, 8))
        serve("host-1")
        wait_for_results(8)


def test_the_operator_changes_a_device_over_websockets(tmp_path, scene):
    key = Signer.create(tmp_path / "operator.key").public_key
    with secure.shipped_broker(tmp_path, websockets=True) as broker:
        url = f"wss://{HOST}:{broker.websocket_port}/mqtt"
        config = secure.login_config(tmp_path, url, "van-1", f'[remote]\npublic_key = "{key}"')
        with Device("--config", config, "--input", "-") as device:
            device.feed(scene[:16_000])
            device.wait_for_log("Connected")
            result = earmark(
                *("fleet", "configure", "--config", secure.login_config(tmp_path, url, "operator")),
                *("--device=van-1", "--classes=dog", "--wait=120"),
                cwd=tmp_path,
            )
    assert result.returncode == 0, result.stderr
    assert "applied" in result.stdout
