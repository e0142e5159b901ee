import json
import re
import threading
from collections import deque
from contextlib import ExitStack

import numpy as np
import pytest

from earmark.demo.sounds import RATE_HZ, to_wav
from earmark.errors import DeliveryError
from earmark.messages.clips import ClipHeader, pack_clip, unpack_clip
from earmark.mqtt.broker import Broker
from earmark.mqtt.connection import Incoming
from earmark.recordings.flac import ClipAudio, encode_flac
from earmark_host.commands.engines import load_engines
from earmark_host.serving.server import Server
from earmark_host.serving.store import MAX_STARTS, StemStore, folder_of
from helpers import earmark, owed_clips
from rig.clip_link import ClipDevice
from rig.device import Program
from rig.disk import NoMountError, SmallDisk
from rig.mosquitto import Mosquitto, Subscriber
from rig.packet_proxy import PoorLink
from rig.waiting import wait_for


def sending(folder, *lines):
    (folder / "a.toml").write_text("\n".join(["[clips]", "enabled = true", *lines]))
    return (
        "run",
        "--config",
        folder / "a.toml",
        "--device-id=van",
        "--state-dir",
        folder / "state",
    )


def clip(event_id, length_s=0.5):
    silence = ClipAudio(np.zeros(round(length_s * 8_000), np.float32), 8_000)
    return pack_clip(ClipHeader(id=event_id, label="x"), encode_flac(silence))


def test_a_clip_survives_a_host_that_is_killed_and_then_down(
    tmp_path, broker, subscriber, scene_wav
):
    serve, publish = (
        ("serve", "--broker", broker.url, "-o", tmp_path / "out"),
        subscriber.client.publish,
    )
    device = (*sending(tmp_path, "send = ['siren']"), "--input", scene_wav, "--broker", broker.url)
    with Program(*serve) as host:
        host.wait_for_log("Subscribed", timeout_s=120)
        assert "Running on the CPU" in host.log
        assert earmark(*device).returncode == 0
        host.wait_for_log("Separating")
    assert not subscriber.under("result")

    earmark(*device)
    bad = [b"", b"{}\n", clip("a")[:60], clip("long", 200), clip("big") + bytes(4_000_000)]
    for payload in (*bad, clip("../../up")):
        publish("earmark/../clip", payload, qos=1)
    with Program(*serve) as host:
        subscriber.wait_for("result", timeout_s=120, id="../../up")
        assert host.stop() == 0
    assert "3 clips done, 5 rejected" in host.log
    session = re.findall(r"Subscribed as (\S+)", host.log)[0]
    report = subscriber.wait_for(session, state="stopped", done=3, rejected=5)
    assert report["last_rejections"][-1]["reason"] == "it is over 4000 kB"
    sirens = [e["id"] for e in subscriber.events() if (e["label"], e["phase"]) == ("siren", "end")]
    results = subscriber.decoded("result")
    assert [result["id"] for result in results] == [*sirens, "../../up"]
    assert "siren" in json.dumps(results[0]["timeline"])
    kept = {path.parent for path in tmp_path.rglob("speech.wav")}
    assert kept == {tmp_path / "out" / result["stems"] for result in results}
    assert all(folder.resolve().parents[1] == tmp_path / "out" for folder in kept)


def test_clips_wait_on_disk_follow_the_events_and_fit_the_limit(tmp_path, scene_wav, scene):
    run = sending(tmp_path, "send = ['siren', 'horn']", "send_max_kb = 50")
    broker = Mosquitto(tmp_path)
    with Program(*run, "--input", scene_wav, "--broker", broker.url):
        wait_for(lambda: owed_clips(tmp_path / "state", "waiting") == 2, "two clips")
    (tmp_path / "quiet.wav").write_bytes(to_wav(scene[:999]))
    with broker, Subscriber(broker.port) as subscriber:
        assert (
            earmark(*run, "--input", tmp_path / "quiet.wav", "--broker", broker.url).returncode == 0
        )
        subscriber.wait_for("health", state="stopped")
    leaves = [
        m.topic.split("/")[2] for m in subscriber.messages if m.topic.endswith(("event", "clip"))
    ]
    assert leaves == sorted(leaves, reverse=True)
    assert [unpack_clip(m.payload)[0].label for m in subscriber.under("clip")] == ["siren", "horn"]
    assert all(35_000 < len(message.payload) <= 50_000 for message in subscriber.under("clip"))
    assert not owed_clips(tmp_path / "state", "waiting")


@pytest.mark.parametrize("lines", [(), ("send = ['speech']",)])
def test_nothing_is_sent_by_default_or_against_the_privacy_rule(
    tmp_path, broker, subscriber, scene, speech, lines
):
    (tmp_path / "a.wav").write_bytes(to_wav(np.concatenate([scene[: 8 * RATE_HZ], speech])))
    earmark(*sending(tmp_path, *lines), "--input", tmp_path / "a.wav", "--broker", broker.url)
    assert subscriber.wait_for("health", state="stopped")["clips_withheld"] >= 1
    assert not subscriber.under("clip")


def test_the_oldest_stems_go_and_nothing_else(tmp_path):
    (tmp_path / "van" / "mine").mkdir(parents=True)
    for number in range(4):
        store = StemStore(tmp_path, 2_500)
        store.finish(store.begin("van", str(number), bytes(1_000)), b"{}")
    assert sorted(path.name for path in (tmp_path / "van").iterdir()) == ["2", "3", "mine"]
    assert folder_of(tmp_path, "..", "/etc").resolve().parents[1] == tmp_path


@pytest.fixture(scope="module")
def engines():
    return load_engines(None, None, None, 17.5)


class Wire:
    """A connection that answers every message the same way. "hang up" is no answer."""

    def __init__(self, answer=None, max_packet_bytes=2**28):
        self.answer, self.max_packet_bytes = answer, max_packet_bytes
        self.inbox, self.closed, self.sent, self.acknowledged = deque(), threading.Event(), [], 0

    def publish_then(self, topic, payload, take_answer, retain):
        self.sent.append(topic)
        self.closed.set() if self.answer == "hang up" else take_answer(self.answer)

    def acknowledge(self, message):
        self.acknowledged += 1

    def deliver(self, server, payload, name="van/clip"):
        self.inbox.append(Incoming(f"earmark/{name}", payload, 1, 1, False))
        server.take(self)
        return self


def server_in(folder, engines):
    return Server(Broker("hub", 1883), StemStore(folder, 1e9), *engines)


def test_odd_clips_are_done_or_rejected(tmp_path, engines):
    server, rng = server_in(tmp_path, engines), np.random.default_rng(0)
    (tmp_path / "taken").write_text("a file where the device's folder would be")
    Wire().deliver(server, clip("kept"))

    def audio(event_id, count, rate_hz):
        noise = ClipAudio(rng.uniform(-1, 1, count).astype(np.float32), rate_hz)
        return pack_clip(ClipHeader(id=event_id, label="\0\n"), encode_flac(noise))

    odd = [audio("one", 1, 8_000), audio("slow", 9, 1), audio("fast", 99, 655_350)]
    for number in range(12):
        damaged = bytearray(audio(f"{number:02}", 4_000, 8_000))
        damaged[rng.integers(44, 150)] ^= 1 << rng.integers(8)
        odd.append(bytes(damaged))
    messages = [*((p, "van/clip") for p in odd), (clip("a"), "taken/clip"), (clip("a"), "/clip")]
    messages += [(payload, "van/clip/part") for payload in (b"", b"[" * 9_999, clip("a"))]
    assert all(Wire().deliver(server, *message).acknowledged for message in messages)
    assert server.tally.done + server.tally.rejected == len(messages) + 1
    assert (tmp_path / "van" / "kept" / "result.json").exists()
    assert len(list(tmp_path.glob("van/*"))) == server.tally.done


def test_a_clip_that_raises_or_crashes_is_rejected(tmp_path, engines):
    class Failing:
        def timeline(self, folder):
            raise RuntimeError if folder.name == "raises" else SystemExit

    server = server_in(tmp_path, (engines[0], Failing()))
    assert Wire().deliver(server, clip("raises")).acknowledged
    for _ in range(MAX_STARTS):
        with pytest.raises(SystemExit):
            Wire().deliver(server, clip("crashes"))
    assert Wire().deliver(server, clip("crashes")).acknowledged
    assert (server.tally.rejected, list(tmp_path.glob("van/*"))) == (2, [])


def test_a_result_that_the_broker_will_not_take_holds_nothing_up(tmp_path, engines):
    server = server_in(tmp_path, engines)
    wires = [Wire("Not authorized"), Wire(max_packet_bytes=450)]
    wires += [Wire("hang up") for _ in range(4)]
    assert [wire.deliver(server, clip("a")).acknowledged for wire in wires] == [1, 1, 0, 0, 0, 1]
    assert (server.tally.unpublished, (tmp_path / "van/a/result.json").exists()) == (3, True)


def test_a_folder_that_cannot_be_written_leaves_the_clip_with_the_broker(tmp_path, engines):
    server, wire = server_in(tmp_path / "out", engines), Wire()
    (tmp_path / "out").rmdir()
    (tmp_path / "out").write_text("")
    with pytest.raises(DeliveryError, match="Cannot write"):
        wire.deliver(server, clip("a"))
    assert not wire.acknowledged


def test_stems_go_on_a_full_disk_only_if_that_makes_room(tmp_path, engines):
    try:
        disk = SmallDisk(tmp_path / "disk", 20)
    except NoMountError:
        pytest.skip("Mounting a small disk needs root")

    def kept():
        return sorted(path.parent.name for path in disk.folder.glob("van/*/result.json"))

    with disk:
        server = server_in(disk.folder, engines)
        for name in "abc":
            Wire().deliver(server, clip(name))
        disk.fill()
        with pytest.raises(DeliveryError):
            Wire().deliver(server, clip("long", 10))
        assert kept() == ["a", "b", "c"]
        Wire().deliver(server, clip("d"))
        left = kept()
        assert (left[-2:], len(left) + server.tally.deleted) == (["c", "d"], 4)


def test_a_host_answers_only_for_its_own_part_of_a_share(tmp_path, engines):
    class Keeping(Wire):
        def publish_then(self, topic, payload, take_answer, retain):
            super().publish_then(topic, payload, take_answer, retain)
            self.last = json.loads(payload)

    server = Server(Broker("hub", 1883), StemStore(tmp_path, 1e9), *engines, b"mine".__eq__)
    Wire().deliver(server, clip("done"))
    ids = ["done", "mine", "other's"]
    request = json.dumps({"request": "r", "clips": ids, "results": ids}).encode()
    wire = Keeping().deliver(server, request, "van/clip/unconfirmed")
    assert wire.sent == ["earmark/van/result", "earmark-fleet/device/van/host"]
    assert wire.last["receipt"] == {"request": "r", "stored": ["done"], "missing": ["mine"]}
    for payload in (b"", b"[" * 9_999, b'{"request": 1}'):
        assert Wire().deliver(server, payload, "van/clip/unconfirmed").acknowledged
    assert server.tally.rejected == 2


def test_a_clip_comes_in_parts_over_a_cut_link_and_a_killed_host(tmp_path, broker, subscriber):
    serve = ("serve", "--broker", broker.url, "-o", tmp_path / "out")
    with PoorLink(broker.port, 40e3) as link, ExitStack() as stack:
        host = stack.enter_context(Program(*serve))
        host.wait_for_log("Subscribed", timeout_s=120)
        stack.enter_context(ClipDevice(tmp_path, link.url, subscriber)).hear_siren()
        wait_for(lambda: len(list(tmp_path.glob("out/.parts-v1/*/*/[0-9]*"))) > 9, "ten parts")
        host.kill()
        link.cut()
        link.up_bits_per_s = 1e6
        stack.enter_context(Program(*serve))
        result = subscriber.wait_for("result", timeout_s=180)
        wait_for(lambda: not list(tmp_path.glob("out/.parts-v1/*/*")), "the parts to be deleted")
    (saved,) = tmp_path.glob("state/clips/*.flac")
    assert (tmp_path / "out" / result["stems"] / "clip.flac").read_bytes() == saved.read_bytes()
    assert (link.connections, subscriber.under("clip")) == (2, [])
    assert sum(size for name, size in link.published) < saved.stat().st_size + 60_000
