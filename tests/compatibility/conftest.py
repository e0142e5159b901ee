import json
import shutil
from pathlib import Path
from unittest import mock

import pytest

from earmark.demo import sounds
from helpers import smoke_alarm

RELEASED = Path(__file__).parent / "released"


@pytest.fixture
def released(tmp_path):
    """A copy of what make_released.py made, since opening a file may migrate it."""
    return shutil.copytree(RELEASED, tmp_path / "released")


@pytest.fixture(scope="session")
def expected():
    return json.loads((RELEASED / "expected.json").read_text())


@pytest.fixture(scope="session")
def released_scene():
    """The demo's scene as those releases heard it. Its alarm was a smoke alarm."""
    with mock.patch.dict(sounds._MAKERS, alarm=smoke_alarm):
        return sounds.make_scene()


@pytest.fixture(scope="session")
def released_wav(released_scene, tmp_path_factory):
    path = tmp_path_factory.mktemp("audio") / "scene.wav"
    path.write_bytes(sounds.to_wav(released_scene))
    return path
