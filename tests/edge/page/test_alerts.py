"""What the device tells an open page of urgent sounds, and the test of its notices."""

import threading
from contextlib import closing

import msgspec
import pytest
from msgspec.structs import replace

from earmark.config.schema import Config
from earmark.delivery.dispatcher import Dispatcher
from earmark.delivery.history import History
from earmark.device.input_health import InputHealth
from earmark.errors import SettingError
from earmark.events import LessonMatch
from earmark.settings.owner import SettingsOwner
from earmark.settings.snapshot import load_models_of
from earmark.web.device.notice_tests import NoticeTests
from earmark.web.device.urgent import UrgentSounds
from helpers import CLOCK, queued_event
from rig.hook import Hook
from rig.waiting import wait_for


def owner_of(folder, **config):
    loaded = load_models_of(msgspec.convert({"models": ["general-lite"], **config}, Config))
    return SettingsOwner(loaded, load_models_of, folder)


def labels(news):
    return [each["label"] for each in news["sounds"]]


def test_a_page_hears_once_of_each_urgent_sound_since_it_opened(tmp_path):
    owner, porch = owner_of(tmp_path), InputHealth((), "porch")
    with closing(History(tmp_path, 10)) as history:
        urgent = UrgentSounds(owner, [porch], history)
    dispatcher = Dispatcher([urgent], threading.Event(), None, 30)

    def hear(label, ends=True, **fields):
        for offset_s in (None, 2.0)[: 1 + ends]:
            dispatcher.send(replace(queued_event(label, 1.0, offset_s, label), **fields))

    hear("scream")
    hear("siren", ends=False)
    assert labels(opened := urgent.news("")) == ["siren"]
    hear("smoke_alarm")
    hear("gunshot", lesson_match=LessonMatch("0", (), True))
    for _ in range(100):
        hear("dog")
        hear("glass_break")
    assert labels(later := urgent.news(opened["next"])) == ["smoke_alarm", "glass_break"]
    assert (labels(urgent.news(later["next"])), later["deaf"], later["paused"]) == ([], [], False)
    assert "scream" in labels(urgent.news("another_999_0_0"))
    porch.note_fault("It is unplugged.")
    porch.is_paused = True
    assert [urgent.news("")[name] for name in ("deaf", "paused")] == [["porch"], True]


def test_a_page_hears_of_what_it_missed_before_a_restart(tmp_path, monkeypatch):
    monkeypatch.setattr("earmark.web.device.urgent.unix_s", lambda: CLOCK.boot_unix_s + 61)
    owner = owner_of(tmp_path)

    def hear(label, onset_s=1.0, **fields):
        history.put(replace(queued_event(label, onset_s, onset_s + 1, label), **fields))
        history.work({})

    with closing(History(tmp_path, 10)) as history:
        hear("scream")
        told = UrgentSounds(owner, [], history).news("")["next"]
        hear("smoke_alarm", input="hall")
        hear("dog")
        hear("gunshot", lesson_match=LessonMatch("0", (), True))
        hear("glass_break", -86_400)  # as from a backup
    with closing(History(tmp_path, 10)) as history:
        urgent = UrgentSounds(owner, [], history)
        urgent.put(queued_event("siren", 1.0, None))
        hear("siren")
        assert labels(news := urgent.news(told)) == ["smoke_alarm", "siren"]
        assert news["sounds"][0] == {"label": "smoke_alarm", "input": "hall", "ago_s": 60}
        assert labels(urgent.news(news["next"])) == []


def test_a_test_notice_shows_each_outcome_and_no_secret_and_is_rationed(tmp_path, monkeypatch):
    now_s = 0
    monkeypatch.setattr("earmark.web.device.notice_tests.uptime_s", lambda: now_s)

    def outcomes():
        tests.start()
        wait_for(lambda: not tests.view()["is_running"], "the test's end")
        return tests.view()["outcomes"]

    with Hook() as good, Hook() as bad:
        bad.usual_status = 403
        alerts = [{"url": f"{hook.url}/hush?token=hush"} for hook in (good, bad)]
        tests = NoticeTests(owner_of(tmp_path, alerts=alerts), "shed")
        sent, refused = outcomes()
        assert (sent["failure"], len(good.accepted)) == (None, 1)
        assert "403" in refused["failure"]
        assert "hush" not in str(tests.view())
        with pytest.raises(SettingError, match="in 10 s"):
            tests.start()
        for now_s in (10, 20, 30, 40):  # noqa: B007
            outcomes()
        now_s = 600
        with pytest.raises(SettingError, match="in 50 min"):
            tests.start()
        assert len(good.accepted) == 5
