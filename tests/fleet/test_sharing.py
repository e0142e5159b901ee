import random

import pytest

from earmark.mqtt.connection import Incoming
from earmark_host.fleet.collector import device_key
from earmark_host.sharing import MAX_MISSED_HEARTBEATS, Share


class Member:
    """A share's member, with the session that a broker keeps for it."""

    def __init__(self, name, sessions, share="a"):
        self.name, self.sessions, self.done = name, sessions, []
        self.share, self.connection = Share("collector", share, name, device_key), object()
        self.queue = sessions[name] = []

    def publish_then(self, topic, payload, _):
        publish(self.sessions, topic, payload)

    def beat(self):
        self.share.beat(self, at_once=True)

    def read(self, count=10**9):
        for _ in range(min(count, len(self.queue))):
            if not self.share.claim(self.connection, message := self.queue.pop(0)):
                self.done.append(message.payload)


def publish(sessions, topic, payload):
    for queue in sessions.values():
        queue.append(Incoming(topic, payload, 0, 1, False))


def send(sessions, numbers):
    for number in numbers:
        publish(sessions, f"earmark/{number}/event", number)


@pytest.mark.parametrize("seed", range(30))
def test_no_message_is_left_by_all_however_members_come_lag_and_go(seed):
    rng, sessions = random.Random(seed), {}
    members, retired = [Member("first", sessions)], []
    for step in range(400):
        send(sessions, [step])
        member, chance = rng.choice(members), rng.random()
        if chance < 0.03:
            members.append(Member(str(step), sessions))
        elif chance < 0.05 and len(members) > 1:
            member.share.leave(member)
            del sessions[member.name]
            members.remove(member)
            retired.append(member)
        elif chance < 0.08:
            member.connection = object()
        elif chance < 0.4:
            member.beat()
        else:
            member.read(rng.randrange(12))
    for member in members + retired:
        member.read()
    assert {number for member in members + retired for number in member.done} == set(range(400))


def test_members_divide_evenly_until_one_falls_silent():
    sessions = {}
    members, stranger = [Member(name, sessions) for name in "abc"], Member("d", sessions, "other")
    for member in (*members, stranger):
        member.beat()
    send(sessions, range(300))
    for member in (*members, stranger):
        member.read()
    assert sorted(number for member in members for number in member.done) == list(range(300))
    assert all(70 < len(member.done) < 130 for member in members)
    assert len(stranger.done) == 300

    for _ in range(MAX_MISSED_HEARTBEATS + 1):
        members[0].beat()
    send(sessions, range(300, 400))
    members[0].read()
    assert members[0].done[-100:] == list(range(300, 400))
