import os
import threading
import time

import numpy as np
import pytest

from earmark.audio.source import Block
from earmark.config.schema import ClipsConfig
from earmark.delivery import dispatcher, losses
from earmark.delivery.clip_store import ClipStore
from earmark.delivery.sinks import Backlog, Sink
from earmark.device.health import HealthMonitor
from earmark.device.input_health import InputHealth
from earmark.errors import DeliveryError
from earmark.recordings.flac import ClipAudio
from earmark.support.clock import uptime_s
from helpers import queued_event
from rig.waiting import wait_for

AUDIO = ClipAudio(np.random.default_rng(0).uniform(-1, 1, 50_000).astype(np.float32), 16_000)


def kept(folder):
    return sorted(path.stem.rpartition("_")[2] for path in folder.glob("clips/*.flac"))


def test_clips_keep_to_their_size_across_restarts_and_spare_other_files(tmp_path):
    (tmp_path / "clips").mkdir()
    (tmp_path / "clips/my_own.flac").write_bytes(bytes(10**6))
    for number in range(5):
        store = ClipStore(tmp_path, ClipsConfig(max_total_mb=0.25))
        name = store.save(queued_event(number, label="../a/#"), AUDIO)
        assert (tmp_path / name).resolve().parent == tmp_path / "clips"
    assert kept(tmp_path) == ["3", "4", "own"]


def test_old_clips_expire_but_not_those_saved_under_an_unset_clock(tmp_path):
    store = ClipStore(tmp_path, ClipsConfig())
    for name, saved_unix_s in {"new": time.time(), "old": time.time() - 3e6, "unset": 60}.items():
        os.utime(tmp_path / store.save(queued_event(name), AUDIO), (saved_unix_s, saved_unix_s))
    ClipStore(tmp_path, ClipsConfig(max_age_days=30)).expire()
    assert kept(tmp_path) == ["new", "unset"]


def started(sink):
    delivery = dispatcher.Dispatcher([sink], threading.Event(), None, 30)
    delivery.start(HealthMonitor("van", [InputHealth([])], lambda: None).health)
    return delivery


def test_a_hung_disk_drops_whole_events_and_never_blocks(monkeypatch):
    monkeypatch.setattr(dispatcher, "MAX_WAITING_EVENTS", 4)
    unstuck, taken = threading.Event(), []

    class Hung(Sink):
        def put(self, each):
            taken.append(each)

        def work(self, heard_until):
            unstuck.wait()

    delivery = started(Hung())
    sent = [queued_event(number, 1, offset_s) for number in range(20) for offset_s in (None, 2)]
    for each in sent:
        delivery.send(each)
    unstuck.set()
    delivery.close()
    assert len(taken) + delivery.backlog().events_lost == len(sent) > len(taken)
    assert [each.id for each in taken[::2]] == [each.id for each in taken[1::2]]


def test_dropped_audio_is_a_problem_for_an_hour(monkeypatch):
    heard, samples = InputHealth([]), AUDIO.samples[:1_600]
    heard.note_open("microphone", 16_000)
    monitor = HealthMonitor("van", [heard], lambda: None)

    def hear(lost_frames):
        heard.note_block(Block(samples[:, None], lost_frames), samples, 0.001, resting=False)
        report = monitor.health(Backlog())
        return report.healthy, report.lost_audio_s, "Audio was dropped" in str(report.problems)

    assert [hear(0), hear(8_000), hear(0)] == [(True, 0, False), *[(False, 0.5, True)] * 2]
    monkeypatch.setattr(losses, "uptime_s", lambda: uptime_s() + 3_601)
    assert hear(0) == (True, 0.5, False)


def test_a_pause_is_reported_at_once_even_if_no_audio_comes():
    heard, reports = InputHealth([]), []

    class Reader(Sink):
        def report(self, health):
            reports.append(health.paused)

    delivery = dispatcher.Dispatcher([Reader()], threading.Event(), None, 3_600)
    delivery.start(HealthMonitor("van", [heard], lambda: None).health)
    wait_for(lambda: reports, "the first report")
    heard.set_paused(True)
    delivery.wake()
    wait_for(lambda: reports[-1], "the pause")
    delivery.close()


def test_a_failure_on_its_thread_reaches_the_caller():
    class Broken(Sink):
        def put(self, each):
            raise DeliveryError("No", "Fix it.")

    delivery = started(Broken())
    delivery.send(queued_event("a"))
    with pytest.raises(DeliveryError):
        delivery.close()
