import json
import time
from types import SimpleNamespace

import pytest

from earmark.mqtt.broker import Broker
from earmark.mqtt.connection import Subscriptions
from earmark.support.stop import Stop
from earmark_host import reporting
from earmark_host.consumer import consume
from earmark_host.reporting import Reporter, Tally


class Link:
    def __init__(self, answers=()):
        self.inbox, self.quiet_s, self.sent, self.answers = ["a clip"], 0, [], answers

    def publish_then(self, topic, payload, take_answer, retain):
        self.sent.append(payload)
        for answer in self.answers:
            take_answer(answer)


@pytest.fixture
def clock(monkeypatch):
    clock = SimpleNamespace(now_s=0.0)
    monkeypatch.setattr(reporting, "uptime_s", lambda: clock.now_s)
    return clock


def test_the_backlog_rises_until_a_report_is_back_and_a_lost_one_does_not_stick(clock):
    link, reporter = Link([None]), Reporter("a", tally := Tally())

    def backlog_after(clips):
        reporter.tick(link)
        sent = json.loads(link.sent[-1])
        clock.now_s, tally.done = clock.now_s + 10, tally.done + clips
        return sent["backlog_s"], sent["backlog_clips"]

    assert [backlog_after(3) for _ in range(3)] == [(0, 0), (10, 3), (20, 6)]
    reporter.hear(b"from an earlier run")
    reporter.hear(link.sent[1])
    assert backlog_after(1) == (10, 3)
    link.inbox, link.quiet_s = [], 5
    assert backlog_after(0) == (20, 4)  # the next clip may be on its way
    assert backlog_after(0) == (0, 0)


def test_a_broker_that_hangs_up_on_reports_gets_three_and_one_that_refuses_one_warning(
    clock, caplog
):
    for answers, count in (((), 3), (["Not authorized"], 6)):
        reporter, links = Reporter("a", Tally()), [Link(answers) for _ in range(6)]
        caplog.clear()
        for link in links:
            reporter.tick(link)
            clock.now_s += 10
        assert sum(len(link.sent) for link in links) == count
        assert caplog.text.count("Allow it in the ACL") == 1


def test_rejections_are_few_short_and_valid_text():
    link, reporter = Link(), Reporter("a", tally := Tally())
    for number in range(50):
        tally.reject(f"earmark/{number}/clip", '\udc80"\n' * 9_999)
    reporter.tick(link)
    sent = json.loads(link.sent[0])
    assert (sent["rejected"], sent["last_rejections"][0]["topic"]) == (50, "earmark/40/clip")
    assert len(link.sent[0]) < 5_000


def test_a_real_queue_is_measured(broker, subscriber, monkeypatch):
    monkeypatch.setattr(reporting, "PERIOD_S", 0.1)
    reporter, stop, seen = Reporter("a", tally := Tally()), Stop(), []

    def send():
        for _ in range(20):
            sent = subscriber.client.publish("earmark/van/clip", b"", qos=1)
        sent.wait_for_publish(10)

    def take(connection):
        time.sleep(0.03)
        tally.done += 1
        connection.acknowledge(connection.inbox.popleft())

    def watch(_client, _data, message):
        seen.append(json.loads(message.payload))
        if len(seen) > 100 or (seen[-1]["done"], seen[-1]["backlog_clips"]) == (20, 0):
            stop.requested = True

    subscriber.client.message_callback_add(reporter.topic, watch)
    subscriber.client.subscribe(reporter.topic, 1)
    clips = Subscriptions(("earmark/+/clip",), lasting=True, window=1)
    consume(
        Broker("127.0.0.1", broker.port), "a", clips, take, stop, False, send, reporter=reporter
    )
    assert len(seen) < 100
    assert 10 <= max(each["backlog_clips"] for each in seen) <= 20
    assert max(each["backlog_s"] for each in seen) >= 0.3
