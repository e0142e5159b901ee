"""`earmark restore`, on folders that no device is running in."""

import io
import itertools
import json
import os
import random
import shutil
import zipfile

import pytest

from earmark.backup import format
from earmark.backup.format import Backup
from earmark.delivery.clip_dates import ClipDates
from earmark.errors import DataError, DeliveryError
from earmark.support import moves
from earmark.support.clock import ClockReading
from earmark.support.state_dir import hold_state_dir
from rig.disk import NoMountError, SmallDisk
from state_folders import CLIP, OWED, back_up, event_ids, in_use, restore, tree, write

NOBODY = 65_534
needs_root = pytest.mark.skipif(os.geteuid() != 0, reason="It needs root.")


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
