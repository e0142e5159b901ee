import os
import shutil
import threading
import time
from types import SimpleNamespace

import numpy as np
import pytest

from earmark.config.schema import ClipsConfig
from earmark.delivery import clip_store, worker
from earmark.delivery.clip_store import ClipAudio, ClipStore
from earmark.delivery.sinks import Sink
from earmark.errors import DeliveryError
from earmark.listening.input_health import InputHealth
from earmark.service.health import HealthMonitor
from helpers import queued_event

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


def test_clips_give_way_on_a_full_disk_and_are_counted(tmp_path, monkeypatch):
    store = ClipStore(tmp_path, ClipsConfig())
    store.save(queued_event("a"), AUDIO)
    monkeypatch.setattr(
        shutil, "disk_usage", lambda _: SimpleNamespace(free=clip_store.RESERVE_BYTES)
    )
    assert store.save(queued_event("b"), AUDIO) is None
    assert (kept(tmp_path), store.lost) == ([], 2)


def started(sink):
    delivery = worker.DeliveryWorker([sink], threading.Event(), None, 30)
    delivery.start(HealthMonitor("van", [InputHealth([])], lambda: None).health)
    return delivery


def test_a_hung_disk_drops_whole_events_and_never_blocks(monkeypatch):
    monkeypatch.setattr(worker, "MAX_WAITING_EVENTS", 4)
    unstuck, taken = threading.Event(), []

    class Hung(Sink):
        def put(self, each):
            taken.append(each)

        def work(self, heard_uptime_s):
            unstuck.wait()

    delivery = started(Hung())
    sent = [queued_event(number, 1, offset_s) for number in range(20) for offset_s in (None, 2)]
    for each in sent:
        delivery.send(each)
    unstuck.set()
    delivery.close()
    assert len(taken) + delivery.status.events_lost == len(sent) > len(taken)
    assert [each.id for each in taken[::2]] == [each.id for each in taken[1::2]]


def test_a_failure_on_its_thread_reaches_the_caller():
    class Broken(Sink):
        def put(self, each):
            raise DeliveryError("No", "Fix it.")

    delivery = started(Broken())
    delivery.send(queued_event("a"))
    with pytest.raises(DeliveryError):
        delivery.close()
