"""A clip's way from a device to the host, on links and brokers of every kind."""

import threading
from collections import deque

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from earmark.delivery import clip_sender
from earmark.delivery.clip_sender import ClipSender, Transfer
from earmark.errors import DeliveryError
from earmark.messages.clips import (
    MIN_PART_BYTES,
    PartHeader,
    clip_digest,
    pack_clip,
    unpack_part,
)
from earmark_host.serving.parts import MAX_CLIPS_A_DEVICE, PartStore
from helpers import owed_clips
from rig.clip_link import ClipDevice
from rig.mosquitto import Mosquitto, Subscriber
from rig.packet_proxy import PoorLink
from rig.waiting import wait_for

CLIP = np.random.default_rng(0).bytes(417_000)


class SimulatedLink:
    """Carries messages in simulated time. Its shaper lets `burst_bytes` through at once."""

    def __init__(self, monkeypatch, bits_per_s, round_trip_s=0.05, burst_bytes=0, limit=1e9):
        self.bits_per_s, self.round_trip_s, self.limit = bits_per_s, round_trip_s, limit
        self.burst_bytes = self.tokens = burst_bytes
        self.now_s, self.longest_s, self.hang_ups = 100.0, 0.0, 0
        self.passed, self.queue, self.refusal = [], deque(), None
        self.speaks_version_5, self.closed = True, threading.Event()
        monkeypatch.setattr(clip_sender, "uptime_s", lambda: self.now_s)

    def publish(self, topic, payload):
        self.queue.append((topic.split("/", 2)[2], payload))
        return 1

    def carry(self, sender, clip=CLIP):
        """Until the clip is sent, or `send` raises."""
        sender.transfer = Transfer(clip)
        for _ in range(3_000):
            if sender.is_finished(self):
                return sender.drop_clip()
            sender.send(self)
            sender.send(self)
            assert len(self.queue) <= 1
            if not self.queue:
                self.now_s, self.tokens = self.now_s + 6, self.burst_bytes
                continue
            leaf, payload = self.queue.pop()
            free_bytes = min(self.tokens, size_bytes := len(payload) + 150)
            self.tokens -= free_bytes
            busy_s = 8 * (size_bytes - free_bytes) / self.bits_per_s
            self.now_s += busy_s + self.round_trip_s
            self.longest_s = max(self.longest_s, busy_s)
            if len(payload) > self.limit:
                self.hang_ups += 1
                if not self.speaks_version_5:
                    sender.answered(1, None)
                    assert not sender.is_finished(self)
                    sender.send(self)
                    self.queue.clear()
                sender.lose_message()
                continue
            self.passed.append((leaf, payload))
            sender.answered(1, self.refusal)
        raise AssertionError("It neither sent the clip nor gave up")

    def received(self, folder):
        """The clip as a host puts it together."""
        store = PartStore(folder)
        clips = [
            p if leaf == "clip" else store.add("van", *unpack_part(p)) for leaf, p in self.passed
        ]
        return clips[-1]


def sender_for(has_host, always_whole=False):
    sender = ClipSender("van", always_whole)
    sender.note_host(has_host)
    return sender


@pytest.mark.parametrize("burst_bytes", [0, 5_000, 15_000])
@pytest.mark.parametrize("bits_per_s", [40e3, 150e3, 1e6])
def test_no_message_holds_the_link_for_a_second(monkeypatch, tmp_path, bits_per_s, burst_bytes):
    link = SimulatedLink(monkeypatch, bits_per_s, burst_bytes=burst_bytes)
    link.carry(sender_for(has_host=True), CLIP[:150_000])
    assert link.longest_s < 0.9
    assert link.received(tmp_path) == CLIP[:150_000]


@pytest.mark.parametrize("size_bytes", [100, 2_001, 9_000, len(CLIP)])
@pytest.mark.parametrize(
    ("bits_per_s", "has_host", "always_whole"),
    [(20e6, True, False), (20e6, False, False), (300e3, False, False), (40e3, True, True)],
)
def test_older_readers_get_it_whole(monkeypatch, size_bytes, bits_per_s, has_host, always_whole):
    link = SimulatedLink(monkeypatch, bits_per_s, round_trip_s=0.03)
    link.carry(sender_for(has_host, always_whole), CLIP[:size_bytes])
    *parts, last = link.passed
    assert last == ("clip", CLIP[:size_bytes])
    assert sum(len(payload) for _, payload in parts) <= max(17_000, size_bytes / 5) * (
        not always_whole
    )


def test_a_long_round_trip_does_not_keep_a_clip_from_an_older_host(monkeypatch):
    link = SimulatedLink(monkeypatch, 2e6, round_trip_s=0.25)
    link.carry(sender_for(has_host=False))
    assert link.passed[-1] == ("clip", CLIP)


def test_on_a_slow_link_a_clip_waits_for_a_host_that_takes_parts(monkeypatch, tmp_path):
    link, sender = SimulatedLink(monkeypatch, 40e3), sender_for(has_host=False)
    with pytest.raises(AssertionError, match="neither sent"):
        link.carry(sender)
    assert "upgrade the host" in sender.problem
    assert link.longest_s < 0.5
    link.passed.clear()
    sender.note_host(True)
    link.carry(sender)
    assert link.received(tmp_path) == CLIP


def test_a_clip_waits_for_a_refused_topic_to_be_allowed(monkeypatch):
    link, sender = SimulatedLink(monkeypatch, 20e6), sender_for(has_host=True)
    link.refusal = "Not authorized"
    with pytest.raises(AssertionError, match="neither sent"):
        link.carry(sender)
    assert "refused the topic earmark/van/clip " in sender.problem
    link.refusal = None
    link.carry(sender)
    assert (link.passed[-1], sender.problem) == (("clip", CLIP), None)


@pytest.mark.parametrize("limit", [10_000, 131_072])
@pytest.mark.parametrize("version_5", [True, False])
def test_a_size_limit_is_learned(monkeypatch, tmp_path, limit, version_5):
    link, sender = SimulatedLink(monkeypatch, 20e6, 0.001, limit=limit), sender_for(has_host=True)
    link.speaks_version_5 = version_5
    for number in range(3):
        link.hang_ups, link.passed = 0, []
        link.carry(sender)
        assert link.received(tmp_path / str(number)) == CLIP
    assert link.hang_ups == 0


def test_a_broker_that_hangs_up_on_every_part_costs_a_few_connections(monkeypatch):
    link = SimulatedLink(monkeypatch, 20e6, limit=1_000)
    with pytest.raises(DeliveryError, match="send_whole"):
        link.carry(sender_for(has_host=True))
    assert link.hang_ups == 5


def part(clip, start, stop):
    return PartHeader(digest=clip_digest(clip), size=len(clip), offset=start), clip[start:stop]


@given(st.permutations([(0, 4_000), (0, 2_000), (0, 2_000), (3_000, 7_000), (6_000, 9_001)]))
def test_parts_add_up_in_any_order_over_restarts(tmp_path_factory, spans):
    folder, clip, seen = tmp_path_factory.mktemp("parts"), CLIP[:9_001], set()
    for start, stop in spans:
        seen |= set(range(start, stop))
        got = PartStore(folder).add("van", *unpack_part(pack_clip(*part(clip, start, stop))))
        assert got == (clip if len(seen) == len(clip) else None)


def test_a_device_cannot_fill_the_host_or_crowd_out_another(tmp_path):
    store, clip = PartStore(tmp_path), CLIP[:4_000]
    store.add("other", *part(clip, 0, 2_000))
    for number in range(9):
        store.add("../van", *part(CLIP[number:], 0, 2_000))
    assert len(list(tmp_path.glob(".parts-v1/*/*"))) == MAX_CLIPS_A_DEVICE + 1
    assert store.add("other", *part(clip, 2_000, 4_000)) == clip
    with pytest.raises(ValueError, match="do not add up"):
        [store.add("van", *part(clip, start, start + 2_000)) for start in range(1, 20)]
    with pytest.raises(ValueError, match="do not add up"):
        store.add("van", part(clip, 0, 4_000)[0], bytes(4_000))
    for header, data in [part(clip, 0, 5), part(clip, 4_000, 4_000), (part(clip, 1, 2)[0], clip)]:
        with pytest.raises(ValueError, match="is under 2000 bytes"):
            unpack_part(pack_clip(header, data))


def test_on_a_real_slow_link_events_go_between_small_parts(tmp_path, broker, subscriber):
    with PoorLink(broker.port, 40e3) as link, ClipDevice(tmp_path, link.url, subscriber) as device:
        device.offer_parts()
        device.hear_siren()
        wait_for(lambda: len(subscriber.under("clip/part")) > 9, "ten parts")
        device.hear_siren()
        assert not subscriber.under("clip")
        link.up_bits_per_s = 1e12
        slow = [size for name, size in link.published if name.endswith("/clip/part")]
        wait_for(lambda: not owed_clips(tmp_path / "state", "waiting"), "both clips")
    assert max(slow) < MIN_PART_BYTES + 150
    assert subscriber.decoded("health")[-1]["clips_lost"] == 0


@pytest.mark.parametrize("protocol", ["auto", "3.1.1"])
def test_a_clip_over_the_brokers_limit_is_given_up_and_counted(tmp_path, protocol):
    settings = f"broker.protocol = '{protocol}'\nbroker.health_interval_s = 1"
    with (
        Mosquitto(tmp_path, "allow_anonymous true\nmessage_size_limit 100000") as broker,
        Subscriber(broker.port) as subscriber,
        ClipDevice(tmp_path, broker.url, subscriber, settings) as device,
    ):
        device.hear_siren()
        subscriber.wait_for("health", 120, clips_lost=1)
        assert "lower clips.send_max_kb" in device.log
    assert not owed_clips(tmp_path / "state", "waiting")
