"""`earmark backup` and `earmark restore`, on folders that no device is running in."""

import io
import itertools
import json
import os
import random
import shutil
import sqlite3
import zipfile
from contextlib import closing
from pathlib import Path

import pytest

from earmark.backup import choosing, format, live_folder
from earmark.backup.format import Backup
from earmark.cli import earmark
from earmark.delivery.clip_dates import ClipDates
from earmark.delivery.history import History
from earmark.errors import DataError, DeliveryError, EarmarkError, SettingError
from earmark.support import moves
from earmark.support.clock import ClockReading
from earmark.support.state_dir import hold_state_dir
from helpers import invoke, queued_event
from rig.disk import NoMountError, SmallDisk

CLIP = "20261230T000022Z_siren_{}.flac".format
OWED = {"outbox.sqlite": b"owed", "outbox.sqlite-wal": b"owed too", "losses.json": b"{}"}
NOBODY = 65_534
needs_root = pytest.mark.skipif(os.geteuid() != 0, reason="It needs root.")


@pytest.fixture(autouse=True)
def _no_service(monkeypatch, tmp_path):
    monkeypatch.setattr(choosing, "SERVICE_FOLDER", tmp_path / "service")
    monkeypatch.setattr(os, "fsync", lambda _: None)  # on a busy disk, they would take minutes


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


def test_a_device_deletes_what_a_restore_had_staged_when_it_was_killed(
    file, target, tmp_path, monkeypatch, caplog
):
    before, killed, commit = tree(target), tmp_path / "killed", moves.commit
    monkeypatch.setattr(moves, "commit", lambda *x: (shutil.copytree(target, killed), commit(*x)))
    restore(file, target, "--replace")
    assert {name.partition("/")[0] for name in tree(killed).keys() - before} == {
        ".restore.partial",
        "clips",
    }
    with hold_state_dir(killed):
        assert tree(killed) == before
    assert "before it changed anything" in caplog.text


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


def test_a_restore_replaces_only_when_told_and_keeps_what_it_replaces(source, file, target):
    write(target, {"history.sqlite-wal": b"stale", "history.sqlite-shm": b"stale"})
    before = tree(target)
    with pytest.raises(DeliveryError, match=r"history\.sqlite.*--replace"):
        restore(file, target)
    with hold_state_dir(target), pytest.raises(DeliveryError, match="Stop it first"):
        restore(file, target, "--replace")
    assert tree(target) == before
    output = restore(file, target, "--replace")
    (aside,) = target.glob("set-aside/*")
    assert str(aside) in output
    staying = {name: before[name] for name in (*OWED, f"clips/{CLIP('old')}")}
    assert in_use(target) == tree(source) | staying
    assert tree(aside) | staying == before
    restore(back_up(aside), target, "--replace")
    assert event_ids(target / "history.sqlite") == ["old"]


def test_any_flipped_byte_or_cut_is_refused(file, tmp_path):
    whole, rng = file.read_bytes(), random.Random(0)
    for at in range(len(whole)):
        flipped = bytearray(whole)
        flipped[at] ^= rng.randrange(1, 256)
        for damaged in (flipped, whole[:at], whole[:at] + whole[at + 1 :]):
            with pytest.raises(DataError, match="damaged"):
                Backup(io.BytesIO(damaged), "it")
    with zipfile.ZipFile(foreign := io.BytesIO(), "w") as other:
        other.writestr("history.sqlite", "x")
    for content in (whole[:-1], whole + b"\n", foreign.getvalue()):
        file.write_bytes(content)
        with pytest.raises(DataError, match="damaged"):
            restore(file, tmp_path / "a/b")
    assert not (tmp_path / "a").exists()


def sealed(path, members, **manifest):
    """A file with a right checksum, as another program could make."""
    manifest = {"format_version": 1, "device": "a", "made": "", **manifest}
    manifest.setdefault("modified_ns", dict.fromkeys(members, 0))
    with path.open("w+b") as file:
        with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
            for name, content in {**members, "backup.json": json.dumps(manifest)}.items():
                archive.writestr(name, content)
            archive.comment = bytes(64)
        file.write(format._checksum(file))
    return path


@pytest.mark.parametrize(
    ("members", "manifest", "words"),
    [
        *(
            ({name: "x"}, {}, "damaged")
            for name in ("../a", "/a", "clips/../../1.flac", "remote/..", "outbox.sqlite")
        ),
        ({}, {"modified_ns": {"history.sqlite": 0}}, "damaged"),
        ({"history.sqlite": ""}, {"modified_ns": {"history.sqlite": 10**30}}, "damaged"),
        ({}, {"format_version": 2, "modified_ns": None}, "Upgrade"),
        ({"history.sqlite": bytes(63) + b"\x63"}, {}, "Upgrade"),
        ({"page-settings.json": '{"format_version": 99}'}, {}, "Upgrade"),
        ({"remote/state.json": '{"format_version": 99}'}, {}, "Upgrade"),
    ],
)
def test_a_whole_file_of_the_wrong_kind_is_refused(tmp_path, members, manifest, words):
    file = sealed(tmp_path / "a.zip", members, **manifest)
    with pytest.raises(DataError, match=words):
        restore(file, tmp_path / "a/b")
    assert list(tmp_path.iterdir()) == [file]


def test_what_does_not_fit_is_refused_and_clips_may_have_their_own_disk(source, file, target):
    try:
        disk = SmallDisk(source.parent / "disk", 17)
    except NoMountError:
        pytest.skip("It needs root.")
    with disk:
        large = sealed(source.parent / "large.zip", {"history.sqlite": bytes(2 * 10**6)})
        with pytest.raises(DeliveryError, match="MB are needed"):
            restore(large, disk.folder / "large")
        restore(file, disk.folder / "state")
        write(disk.folder / "state", {f"clips/{CLIP('large')}": bytes(600_000)})
        with pytest.raises(DeliveryError, match="MB are needed"):  # the device would delete clips
            back_up(disk.folder / "state", "--clips")
        assert [path.name for path in disk.folder.iterdir()] == ["state"]
    shutil.rmtree(target / "clips")
    with SmallDisk(target / "clips", 1):
        restore(file, target, "--replace")
        assert tree(target / "clips") == tree(source / "clips")


@pytest.mark.parametrize("then", ["restore", "run"])
def test_a_kill_at_any_step_leaves_the_old_state_or_the_new(
    source, file, target, tmp_path, monkeypatch, then
):
    """A copy of the folder before each change to it is what a kill then would have left."""
    old, killed, is_copying = tree(target), [], []

    def copying_first(step):
        def copy_and_step(*arguments, **options):
            if not is_copying:
                is_copying.append(True)
                killed.append(shutil.copytree(target, tmp_path / f"killed-{len(killed)}"))
                is_copying.clear()
            return step(*arguments, **options)

        return copy_and_step

    with monkeypatch.context() as patch:
        for step in ("mkdir", "rename", "unlink", "rmdir", "utime"):
            patch.setattr(os, step, copying_first(getattr(os, step)))
        restore(file, target, "--replace")
    new, outcomes = in_use(target), []
    for folder in killed:
        if (folder / ".restore").exists():
            with pytest.raises(DataError, match="has not finished"):
                back_up(folder, name="never.zip")
        if then == "run":
            with hold_state_dir(folder):
                found = {x: y for x, y in in_use(folder).items() if ".restore" not in x}
            outcomes.append([old, new].index(found))
        else:
            is_committed = (folder / ".restore/plan.json").exists()
            restore(file, folder, *[] if is_committed else ["--replace"])
            assert in_use(folder) == new
            assert not list(folder.rglob(".restore*"))
        assert set(old.values()) <= set(tree(folder).values())
    assert len(killed) > 20
    assert then == "restore" or [key for key, _ in itertools.groupby(outcomes)] == [0, 1]


def test_a_disk_that_fails_before_the_commit_leaves_nothing(file, target, monkeypatch):
    def fail(*_):
        raise OSError(28, "No space left on device")

    before = tree(target)
    monkeypatch.setattr(moves, "commit", fail)
    with pytest.raises(DeliveryError, match="No space"):
        restore(file, target, "--replace")
    assert tree(target) == before


@needs_root
def test_root_gives_the_files_to_the_folder_s_owner_and_the_backup_to_the_sudoer(
    source, target, monkeypatch
):
    monkeypatch.setenv("SUDO_UID", "1234")
    monkeypatch.setenv("SUDO_GID", "1234")
    file = back_up(source, "--clips")
    assert file.stat().st_uid == 1_234
    for path in {target, *target.rglob("*")} - {target / "marks"}:
        os.chown(path, NOBODY, NOBODY)
    before = tree(target)
    with pytest.raises(DeliveryError, match="chown"):
        restore(file, target, "--replace")
    assert tree(target) == before
    os.chown(target / "marks", NOBODY, NOBODY)
    restore(file, target, "--replace")
    restore(file, target / "a/b")
    assert {(x.stat().st_uid, x.stat().st_gid) for x in target.rglob("*")} == {(NOBODY, NOBODY)}
    assert (os.geteuid(), os.getegid()) == (0, 0)


@pytest.mark.parametrize("unset", [("new",), ("old",), ("new", "old"), ()])
def test_clips_keep_their_ages_and_the_doubts_about_their_dates(source, target, unset):
    dates_ns = {CLIP("new"): 1_800_000_000_123_456_789, CLIP("new2"): 5_000_000_000}
    write(source, {f"clips/{CLIP('new2')}": b"saved in 1970"})
    write(target, {f"clips/{CLIP('old2')}": b"x"})
    for name, date_ns in dates_ns.items():
        os.utime(source / "clips" / name, ns=(date_ns, date_ns))
    for tag in unset:
        dates = ClipDates({"new": source, "old": target}[tag], ClockReading(tag, 0, synced=False))
        dates.expect(CLIP(f"{tag}2"), [CLIP(tag)])
    restore(back_up(source, "--clips"), target, "--replace")
    assert {name: (target / "clips" / name).stat().st_mtime_ns for name in dates_ns} == dates_ns
    now, clips = ClockReading("later", 1.9e9, synced=True), os.listdir(target / "clips")  # noqa: PTH208
    moved = ClipDates(target, now).corrections(dict.fromkeys(clips, 5.0), now)
    assert set(moved) == {CLIP(f"{tag}2") for tag in unset}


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
