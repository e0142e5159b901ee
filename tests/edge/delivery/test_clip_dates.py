import numpy as np
import pytest

from earmark.config.schema import ClipsConfig
from earmark.delivery import clip_store
from earmark.delivery.clip_store import ClipStore
from earmark.recordings.flac import ClipAudio
from earmark.support.clock import ClockReading
from helpers import queued_event

DAY_S = 86_400
TODAY_UNIX_S = 1_800_000_000
AUDIO = ClipAudio(np.zeros(1_600, np.float32), 16_000)


class Board:
    """A device whose clock the test sets. Clips are kept for 30 days."""

    def __init__(self, folder, monkeypatch):
        self._folder, self._boots = folder, 0
        monkeypatch.setattr(clip_store, "read_clock", lambda: self._clock)
        monkeypatch.setattr(clip_store, "uptime_s", lambda: self.up_days * DAY_S)

    def boot(self, day, synced=False):
        self._boots, self.up_days = self._boots + 1, 0
        self.set_clock(day, synced)
        self.restart()

    def set_clock(self, day, synced=True):
        boot_unix_s = TODAY_UNIX_S + (day - self.up_days) * DAY_S
        self._clock = ClockReading(str(self._boots), boot_unix_s, synced)

    def restart(self):
        self.store = ClipStore(self._folder, ClipsConfig(max_age_days=30))

    def save(self, name):
        self.store.save(queued_event(name), AUDIO)

    def kept_after(self, days):
        self.up_days += days
        self.store.expire()
        return sorted(path.stem.rpartition("_")[2] for path in self._folder.glob("clips/*"))


@pytest.fixture
def board(tmp_path, monkeypatch):
    return Board(tmp_path, monkeypatch)


@pytest.mark.parametrize("restart", ["none", "before", "after", "reboot before", "reboot synced"])
@pytest.mark.parametrize("behind_days", [45, 20_000])
def test_a_clip_keeps_its_age_when_a_late_clock_is_set(board, tmp_path, restart, behind_days):
    board.boot(-46, synced=True)
    board.save("old")
    board.boot(-behind_days)
    board.save("fresh")
    if restart == "before":
        board.restart()
    elif restart == "reboot before":
        board.boot(-behind_days)
        board.kept_after(0)
    elif restart == "reboot synced":
        board.boot(0, synced=True)
    board.set_clock(0)
    if restart == "after":
        board.restart()
    assert (board.kept_after(0), board.store.expired) == (["fresh"], 1)
    assert [path.name for path in tmp_path.iterdir()] == ["clips"]
    board.restart()
    assert board.kept_after(29) == ["fresh"]
    assert (board.kept_after(2), board.store.expired) == ([], 1)


def test_clips_expire_on_a_device_that_is_never_synchronized(board):
    board.boot(0)
    board.save("first")
    board.boot(20)
    board.save("second")
    assert board.kept_after(11) == ["second"]


def test_a_clock_that_is_set_by_hand_twice_expires_nothing_early_or_late(board):
    board.boot(0)
    board.save("a")
    for day in (400, -100):
        board.set_clock(day, synced=False)
        assert board.kept_after(10) == ["a"]
        board.restart()
    assert board.kept_after(11) == []


def test_a_damaged_record_is_ignored(board, tmp_path):
    (tmp_path / "clip-dates.json").write_text("{")
    board.boot(-45)
    board.save("a")
    board.set_clock(0)
    board.restart()
    assert board.kept_after(0) == ["a"]
