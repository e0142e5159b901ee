import pytest

from earmark_host.commands.fleet import fleet
from helpers import invoke


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """A new fleet, which is also the working folder."""
    invoke(fleet, "init", tmp_path / "fleet", "--host", "127.0.0.1")
    monkeypatch.chdir(tmp_path / "fleet")
    return tmp_path / "fleet"


@pytest.fixture
def van(folder):
    """The folder of van-7, which is enrolled but has not joined."""
    invoke(fleet, "enroll", "van-7", "van-8", "--group=north", "--profile=vehicle")
    return folder.with_name("van")
