import os

import pytest

from earmark.backup import choosing
from state_folders import OWED, back_up, make_state, write


@pytest.fixture(autouse=True)
def _no_service(monkeypatch, tmp_path):
    monkeypatch.setattr(choosing, "SERVICE_FOLDER", tmp_path / "service")
    monkeypatch.setattr(os, "fsync", lambda _: None)  # on a busy disk, they would take minutes


@pytest.fixture
def source(tmp_path):
    return make_state(tmp_path / "source", "new")


@pytest.fixture
def target(tmp_path):
    write(folder := make_state(tmp_path / "target", "old"), OWED)
    return folder


@pytest.fixture
def file(source):
    return back_up(source, "--clips")
