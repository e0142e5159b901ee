import os

import pytest

from earmark.errors import DataError
from earmark.support.folders import AUDIO_SUFFIXES, find_audio, list_folder


def make(folder, *names):
    for name in names:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).touch()


def names(folder):
    return [
        path.relative_to(folder).as_posix() for path in list_folder(folder, AUDIO_SUFFIXES).paths
    ]


def test_what_systems_leave_behind_is_passed_over_and_counted(tmp_path):
    make(tmp_path, "day 1/A.WAV", "b.MOV", "day 1/._A.WAV", "notes.txt", "c.w4v", "d.wac")
    for name in ("$RECYCLE.BIN", "System Volume Information", "__MACOSX", "@eaDir", "#recycle"):
        make(tmp_path, f"{name}/a.wav")
    os.mkfifo(tmp_path / "pipe.wav")
    assert names(tmp_path) == ["b.MOV", "day 1/A.WAV"]
    assert list_folder(tmp_path, AUDIO_SUFFIXES).left_out() == [
        "2 recordings that must first be converted to WAV (.w4v, .wac)",
        "6 hidden or system items",
        "2 other files",
    ]


def test_links_are_followed_once_each(tmp_path):
    make(tmp_path, "card/z/a.wav", "disk/b.wav", "disk/deep/c.wav", "beside.wav")
    links = {"a": "z", "a.wav": "z/a.wav", "site": "../disk", "twice": "../disk/deep", "up": ".."}
    for name, target in (links | {"z/back": ".."}).items():
        (tmp_path / "card" / name).symlink_to(target)
    assert names(tmp_path / "card") == ["site/b.wav", "site/deep/c.wav", "z/a.wav"]
    assert list_folder(tmp_path / "card", AUDIO_SUFFIXES).repeated == 5


def test_a_link_that_leads_nowhere(tmp_path):
    for name in ("self.wav", "photo.jpg", "unmounted"):
        (tmp_path / name).symlink_to(name)
    assert names(tmp_path) == ["self.wav"]
    with pytest.raises(DataError, match=r"Cannot read \S+unmounted"):
        find_audio(tmp_path)
