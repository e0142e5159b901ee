"""The state folders of earlier releases back up and restore."""

import shutil
from pathlib import Path

import pytest

from earmark.cli import earmark
from helpers import invoke

HERE = Path(__file__).parent
OWED = ("outbox.sqlite", "outgoing", "unconfirmed.sqlite")


def files_in(folder):
    paths = (path for path in folder.rglob("*") if path.is_file())
    return {str(path.relative_to(folder)): path.read_bytes() for path in paths}


@pytest.mark.parametrize(
    "name", ["released/state", *(f"50cfdc5/{x}" for x in ("delivery", "history", "page", "remote"))]
)
def test_all_comes_back_but_what_was_owed(tmp_path, name):
    old, file = shutil.copytree(HERE / name, tmp_path / "old"), tmp_path / "backup.zip"
    invoke(earmark, "backup", "--state-dir", old, "-o", file, "--clips")
    invoke(earmark, "restore", file, "--state-dir", tmp_path / "new")
    before = files_in(HERE / name)
    assert files_in(old) == before
    assert files_in(tmp_path / "new") == {x: before[x] for x in before if not x.startswith(OWED)}
