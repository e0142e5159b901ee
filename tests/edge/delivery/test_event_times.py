"""The times in messages, against the wall clock."""

import time

import pytest

from helpers import assert_scene_events, message_events
from rig.device import Device

pytestmark = pytest.mark.slow


def test_times_count_from_the_moment_that_the_audio_began(broker, subscriber, scene):
    # A zone far from UTC shows any use of local time.
    with Device("--input", "-", "--broker", broker.url, environment={"TZ": "XXX-9:30"}) as device:
        device.wait_for_log("Connected")
        before_unix_s = time.time()
        device.feed(scene[:8_000])
        device.wait_for_log("Listening")
        after_unix_s = time.time()
        device.feed(scene[8_000:])
        assert device.finish() == 0
    subscriber.wait_for("event", label="alarm", phase="end")
    events = message_events(subscriber.events(), began_between=(before_unix_s, after_unix_s))
    assert_scene_events(events)

    with pytest.raises(AssertionError, match="clock is wrong"):
        message_events(subscriber.events(), began_between=(after_unix_s + 0.5, time.time() + 9))
