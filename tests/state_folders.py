"""State folders to back up and restore, and what they hold."""

import sqlite3
from contextlib import closing

from earmark.cli import earmark
from earmark.delivery.history import History
from helpers import invoke, queued_event

CLIP = "20261230T000022Z_siren_{}.flac".format
OWED = {"outbox.sqlite": b"owed", "outbox.sqlite-wal": b"owed too", "losses.json": b"{}"}


def write(folder, files):
    for name, content in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(content)


def make_state(folder, tag):
    names = ("page-settings.json", "remote/state.json", f"remote/model-{tag}.tflite")
    names += (f"marks/{CLIP(tag)}", f"clips/{CLIP(tag)}")
    write(folder, {name: f"{name} of {tag}".encode() for name in names})
    with closing(History(folder, 100)) as history:
        history.put(queued_event(tag))
    return folder


def tree(folder):
    paths = (path for path in folder.rglob("*") if path.is_file())
    return {str(path.relative_to(folder)): path.read_bytes() for path in paths}


def in_use(folder):
    return {name: x for name, x in tree(folder).items() if not name.startswith("set-aside")}


def event_ids(path):
    with closing(sqlite3.connect(path)) as database:
        assert database.execute("PRAGMA integrity_check").fetchall() == [("ok",)]
        return [key for (key,) in database.execute("SELECT id FROM events ORDER BY number")]


def back_up(folder, *flags, name="backup.zip"):
    invoke(earmark, "backup", "--state-dir", folder, "-o", folder.parent / name, *flags)
    return folder.parent / name


def restore(file, folder, *flags):
    return invoke(earmark, "restore", file, "--state-dir", folder, *flags)
