"""`earmark backup`, on folders that no device is running in."""

import itertools
import os
import random
import zipfile
from pathlib import Path

import pytest

from earmark.backup import choosing, format, live_folder
from earmark.cli import earmark
from earmark.delivery.history import History
from earmark.errors import DataError, DeliveryError, EarmarkError, SettingError
from helpers import invoke, queued_event
from state_folders import CLIP, OWED, back_up, event_ids, make_state, restore, tree, write


def test_it_holds_what_a_person_made_and_nothing_that_is_owed_or_passing(source, tmp_path):
    wanted = tree(source)
    passing = ("home-assistant.json", "paused", "remote/chunks-v1/a", "marks/.a.1.partial")
    write(source, OWED | dict.fromkeys(passing, b"x"))
    before = tree(source)
    restore(file := back_up(source), tmp_path / "a/b")
    assert tree(source) == before
    assert file.stat().st_mode & 0o777 == 0o600
    assert tree(tmp_path / "a/b") == {x: wanted[x] for x in wanted if not x.startswith("clips")}
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a", "backup.zip", "source"]
    restore(file := back_up(source, "--clips", "--replace"), tmp_path / "c")
    assert tree(tmp_path / "c") == wanted
    restore(file, tmp_path / "d", "--no-clips")
    assert tree(tmp_path / "d") == tree(tmp_path / "a/b")


def test_the_config_names_the_folder_and_is_saved_but_never_put_in_force(source, tmp_path):
    (config := tmp_path / "a.toml").write_text("state_dir = 'source'\ndevice_id = 'porch'")
    write(tmp_path, {"environment": b"EARMARK_MQTT_PASSWORD=secret"})
    invoke(earmark, "backup", "--config", config, "-o", file := tmp_path / "b.zip")
    output = invoke(earmark, "restore", file, "--device-id=shed")
    folder = Path(os.environ["XDG_STATE_HOME"], "earmark/shed")
    assert (folder / format.CONFIG).read_text() == config.read_text()
    assert (folder / format.CONFIG).stat().st_mode & 0o777 == 0o600
    assert b"secret" not in b"".join(tree(folder).values())
    assert "'porch'" in output
    assert "'porch'" not in restore(file, tmp_path / "c", "--device-id=porch")
    choosing.SERVICE_FOLDER.mkdir()
    with pytest.raises(SettingError, match=f"--state-dir {choosing.SERVICE_FOLDER}"):
        invoke(earmark, "restore", file)


def test_a_backup_overwrites_nothing_unasked_and_a_failed_one_nothing_at_all(source, file):
    before = tree(source.parent)
    with pytest.raises(DeliveryError, match="--replace"):
        back_up(source)
    with pytest.raises(DeliveryError, match="the device uses"):
        back_up(source, "--replace", name="source/history.sqlite")
    with pytest.raises(DeliveryError, match="not a plain file"):
        back_up(source, "--replace", name="source")
    for wrong in (source.parent / "typo", source / "clips"):
        with pytest.raises(DataError, match="No device"):
            back_up(wrong)
    assert tree(source.parent) == before
    with (source / "history.sqlite").open("r+b") as history:
        history.seek(4_096)
        history.write(bytes(4_096))
    before = tree(source.parent)
    with pytest.raises(DataError, match="is damaged"):
        back_up(source, "--replace")
    assert tree(source.parent) == before


def test_a_backup_deletes_what_a_killed_one_left_even_with_its_process_id(source, monkeypatch):
    copy_history, left = live_folder.LiveFolder.copy_history, {}

    def copy_and_look(self, scratch):
        copy = copy_history(self, scratch)
        left.update({name: x for name, x in tree(source.parent).items() if name.startswith(".")})
        return copy

    monkeypatch.setattr(live_folder.LiveFolder, "copy_history", copy_and_look)
    back_up(source)
    assert any(name.endswith("/history.sqlite") for name in left)
    running = f".backup.zip.{os.getppid()}.partial"
    write(source.parent, left | {running: b""})
    back_up(source, "--replace")
    assert {path.name for path in source.parent.iterdir()} == {running, "backup.zip", "source"}


def test_no_link_is_followed(source, tmp_path, caplog):
    write(tmp_path / "outside", {CLIP("a"): b"secret"})
    (source / "marks" / CLIP("a")).symlink_to(tmp_path / "outside" / CLIP("a"))
    os.mkfifo(source / "clips" / CLIP("b"))
    file = back_up(source, "--clips")
    assert not {f"marks/{CLIP('a')}", f"clips/{CLIP('b')}"} & {*zipfile.ZipFile(file).namelist()}
    assert caplog.text.count(f"{CLIP('a')} is not a plain file") == 1
    for name in ("clips", "marks", "history.sqlite", "history.sqlite-wal"):
        linked = make_state(tmp_path / f"with-{name}", "a")
        if (linked / name).exists():
            (linked / name).rename(linked / "moved")
        (linked / name).symlink_to(tmp_path / "outside" / ("" if "." not in name else CLIP("a")))
        with pytest.raises(EarmarkError, match="link"):
            back_up(linked, "--clips", name="other.zip")
        if "." in name:
            restore(file, linked, "--replace")
        else:
            with pytest.raises(DeliveryError, match="is a link"):
                restore(file, linked, "--replace")
    assert tree(tmp_path / "outside") == {CLIP("a"): b"secret"}


@pytest.mark.parametrize("seed", range(8))
def test_the_history_is_whole_whatever_is_written_while_it_is_copied(tmp_path, monkeypatch, seed):
    """The device writes, checkpoints and restarts between any two blocks of the copy."""
    rng, ids, folder = random.Random(seed), [], tmp_path / "state"
    folder.mkdir()
    history = History(folder, 10_000)

    def hear():
        ids.append(f"{len(ids)}-{'x' * 500}")
        history.put(queued_event(ids[-1]))
        history.work(None)

    def copy_slowly(file, into):
        nonlocal history
        for block in iter(lambda: file.read(4_096), b""):
            into.write(block)
            step = steps.pop() if steps else None
            if step == "hear":
                hear()
            elif step == "checkpoint":
                with history.transaction() as database:
                    database.execute("PRAGMA wal_checkpoint")
            elif step == "restart":
                history.close()
                history = History(folder, 10_000)

    monkeypatch.setattr(live_folder.shutil, "copyfileobj", copy_slowly)
    monkeypatch.setattr(live_folder, "_PAUSE_S", 0)
    steps = rng.choices(["hear", "checkpoint", "restart"], [10, 2, seed % 2], k=40)
    for _ in range(20):
        hear()
    history.close()
    history = History(folder, 10_000)
    for _ in range(seed % 3):
        hear()
    heard_before = len(ids)
    copied = event_ids(live_folder.LiveFolder(folder).copy_history(tmp_path))
    history.close()
    assert not steps
    assert len(copied) >= heard_before
    assert copied == ids[: len(copied)]


def test_a_clip_may_expire_and_a_model_be_deployed_meanwhile(source, tmp_path, monkeypatch):
    sizes_in, deployed = live_folder.LiveFolder.sizes_in, {"remote/model-next.tflite": b"next"}
    deployed["remote/state.json"], looks = b"names the next", itertools.count()

    def list_and_change(self, name):
        found = sizes_in(self, name)
        if name == "clips":
            (source / "clips" / CLIP("new")).unlink()
        if name == "remote" and next(looks) == 1:  # the first look is for the size
            write(source, deployed)
            (source / "remote/model-new.tflite").unlink()
        return found

    monkeypatch.setattr(live_folder.LiveFolder, "sizes_in", list_and_change)
    restore(back_up(source, "--clips"), tmp_path / "a")
    assert deployed.items() < tree(tmp_path / "a").items()
    assert tree(tmp_path / "a") == tree(source)
