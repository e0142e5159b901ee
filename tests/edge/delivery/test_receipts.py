import json

import pytest

from earmark.delivery import receipts
from earmark.delivery.receipts import MAX_RESENDS, Receipts
from earmark.messages.receipts import COLLECTOR_TOPIC
from earmark.mqtt.connection import Incoming
from earmark.outbox.outbox import Outbox


class Exchange:
    """A device's side of it, with the connection and the clock."""

    device, has_changed, messages = "van", False, ()

    def __init__(self, folder):
        self.now_s, self.requests, self.resent = 0, [], []
        self.outbox, self.connection = Outbox(folder, 10_000), self
        self.copies, self.receipts = self.outbox.copies, Receipts(self, self.outbox, False)

    def allowance(self, wanted):
        return wanted

    def publish_then(self, topic, payload, take_answer):
        if topic == "earmark/van/event":
            self.resent.append(payload.decode())
        else:
            self.requests.append(json.loads(payload))
        take_answer(None)

    def deliver(self, *ids, phase="end"):
        for key in ids:
            self.copies.add(str(key), phase == "start", f"{key} {phase}".encode())
        for _ in range(1 + len(ids) // 400):
            self.outbox.save()

    def hear(self, topic, payload):
        self.messages = [Incoming(topic, payload, 1, 1, False)]
        self.wait(0)
        self.messages = []

    def answer(self, *missing, request=-1):
        receipt = {"request": self.requests[request]["request"], "missing": missing}
        self.hear("earmark/van/receipt", json.dumps(receipt).encode())

    def wait(self, duration_s):
        self.now_s += duration_s
        self.receipts.work({})
        self.outbox.save()

    def kept(self):
        return [copy.id for copy in self.copies.oldest(10**6)]


@pytest.fixture
def device(tmp_path, monkeypatch):
    exchange = Exchange(tmp_path)
    monkeypatch.setattr(receipts, "uptime_s", lambda: exchange.now_s)
    return exchange


@pytest.fixture
def collected(device):
    device.hear(COLLECTOR_TOPIC, b"{}")
    return device


def test_without_a_collector_nothing_is_asked_and_all_is_kept(device):
    device.deliver(*range(2_500))
    device.wait(9_999)
    assert not device.requests
    assert device.kept() == list(map(str, range(2_500)))


def test_a_collector_is_remembered_over_a_restart(collected, tmp_path):
    collected.deliver(*range(2_500))
    collected.outbox.close()
    again = Exchange(tmp_path)
    again.deliver("one more")
    assert (len(again.kept()), again.copies.has_collector) == (2_501, True)


def test_only_what_is_missing_goes_out_again(collected):
    collected.deliver(*range(70))
    collected.wait(2)
    collected.answer()
    collected.answer()
    collected.answer("65", "not asked about")
    assert [len(request["events"]) for request in collected.requests] == [32, 32, 6, 1]
    assert (collected.resent, collected.kept()) == (["65 end"], ["65"])


def test_it_asks_before_its_store_overflows(collected):
    collected.deliver("a")
    collected.wait(2)
    collected.answer()
    collected.deliver(*range(5_000))
    collected.wait(0)
    collected.wait(2)
    assert len(collected.requests) == 2


def test_a_receipt_for_a_start_does_not_confirm_its_end(collected):
    collected.deliver("a", phase="start")
    collected.wait(2)
    collected.deliver("a")
    collected.answer()
    collected.wait(60)
    assert [request["events"] for request in collected.requests] == [{"a": "start"}, {"a": "end"}]


def test_silence_and_late_or_broken_answers_resend_and_confirm_nothing(collected):
    collected.deliver("a")
    for _ in range(8_640):
        collected.wait(10)
    assert 24 < len(collected.requests) < 60
    collected.answer(request=0)
    for payload in (b"", b"\xff", b"[" * 99_999, b'{"request": "\xff", "missing": []}'):
        collected.hear("earmark/van/receipt", payload)
    assert (collected.resent, collected.kept()) == ([], ["a"])

    before = len(collected.requests)
    collected.hear(COLLECTOR_TOPIC, b"{}")
    collected.wait(2)
    assert len(collected.requests) == before + 1


def test_an_event_that_the_collector_refuses_is_given_up_and_counted(collected):
    collected.deliver("a")
    for _ in range(MAX_RESENDS + 1):
        collected.wait(2)
        collected.answer("a")
    assert (len(collected.resent), collected.kept(), collected.outbox.lost) == (10, [], 1)


def test_copies_wait_in_memory_for_a_disk_that_fails(tmp_path):
    device = Exchange(tmp_path / "gone")
    device.deliver("a")
    (tmp_path / "gone").mkdir()
    device.deliver("b")
    assert device.kept() == ["a", "b"]
