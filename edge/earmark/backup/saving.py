"""Writes a state folder's backup."""

import os
import tempfile
from collections.abc import Iterable
from contextlib import closing, suppress
from pathlib import Path

from earmark.backup.format import (
    CLIP_DATES,
    CLIPS,
    CONFIG,
    HISTORY,
    MARKS,
    MAX_FILES,
    PAGE_SETTINGS,
    REMOTE,
    STORES,
    BackupWriter,
    Manifest,
)
from earmark.backup.live_folder import LiveFolder
from earmark.delivery import losses
from earmark.delivery.clip_store import RESERVE_BYTES
from earmark.errors import DataError, DeliveryError
from earmark.messages.common import timestamp
from earmark.outbox import file as outbox_file
from earmark.support.clock import unix_s
from earmark.support.files import check_room, flush, nearest_folder, remove_abandoned, replacing
from earmark.support.state_dir import UNFINISHED_RESTORE

_SIGNS_OF_A_DEVICE = (*STORES, CLIPS, outbox_file.FILE_NAME, losses.FILE_NAME)
_BYTES_PER_ENTRY = 1_000  # for its headers and its line in the manifest


def save_backup(
    folder: Path,
    output: Path,
    device: str,
    config: Path | None = None,
    with_clips: bool = False,
    replace: bool = False,
) -> Manifest:
    live = LiveFolder(folder)
    try:
        _check_folder(folder, with_clips)
        _check_output(output, folder, replace)
        remove_abandoned(output)  # first, since it may take the room that is needed
        # The list comes before the dates' record, which then knows of every clip in it.
        clips = live.sizes_in(CLIPS) if with_clips else {}
        _check_size(live, clips, folder, output.resolve().parent)
    except OSError as error:
        raise _unusable(error, folder) from error
    with replacing(output) as partial:
        with (
            open(partial, "x+b", opener=lambda path, flags: os.open(path, flags, 0o600)) as file,
            closing(BackupWriter(file)) as writer,
        ):
            _give_to_sudoer(file.fileno())
            try:
                _add_stores(writer, live, partial)
                _add(writer, live, [CLIP_DATES, *clips] if clips else [])
                if config:
                    with config.open("rb") as content:
                        writer.add(CONFIG, content)
            except OSError as error:
                raise _unusable(error, output) from error
            manifest = writer.seal(device, timestamp(unix_s()))
        _check_folder(folder, with_clips)
        _check_output(output, folder, replace)
    with suppress(OSError):  # some network disks cannot
        flush(output.resolve().parent)
    return manifest


def _unusable(error: OSError, place: Path) -> DeliveryError:
    fix = "A service's folder needs sudo." if isinstance(error, PermissionError) else ""
    cause = f"Cannot use {error.filename or place}: {error.strerror}"
    return DeliveryError(cause, fix or "Check the path, the disk and its free space.")


def _check_folder(folder: Path, with_clips: bool) -> None:
    if not folder.is_dir() or set(os.listdir(folder)).isdisjoint(_SIGNS_OF_A_DEVICE):  # noqa: PTH208
        fix = "Give the device's --state-dir. That of the installed service is /var/lib/earmark."
        raise DataError(f"No device has stored anything in {folder}", fix)
    if (folder / UNFINISHED_RESTORE).exists():
        cause = f"A restore into {folder} has not finished"
        raise DataError(cause, "If it was interrupted, run it again, or start the device.")
    for name in (*STORES, CLIPS, CLIP_DATES) if with_clips else STORES:
        if (folder / name).is_symlink():
            fix = "Leave out --clips, and copy them by hand." if name == CLIPS else ""
            cause = f"{folder / name} is a link, which a backup does not follow"
            raise DataError(cause, fix or "Put what it leads to in its place.")


def _check_output(output: Path, folder: Path, replace: bool) -> None:
    if output.exists() and not output.is_file():
        raise DeliveryError(f"{output} is not a plain file", "Give -o a name like earmark.zip.")
    if os.path.lexists(output) and not replace:
        raise DeliveryError(f"{output} exists already", "Give another name, or --replace.")
    if any(output.resolve().is_relative_to(folder.resolve() / x) for x in _SIGNS_OF_A_DEVICE):
        raise DeliveryError(f"{output} is a place that the device uses", "Give -o another.")


def _check_size(live: LiveFolder, clips: dict[str, int], folder: Path, destination: Path) -> None:
    sizes = [*(clips | live.sizes_in(MARKS) | live.sizes_in(REMOTE)).values()]
    if clips and len(sizes) > MAX_FILES - 100:
        cause = f"{folder} has too many clips, since a backup holds {MAX_FILES:,} files"
        raise DataError(cause, "Leave out --clips, and copy them by hand.")
    history_bytes = live.size_bytes(HISTORY) + live.size_bytes(f"{HISTORY}-wal")
    needed_bytes = sum(sizes) + _BYTES_PER_ENTRY * len(sizes) + 2 * history_bytes
    # With less than its reserve left, the device would delete clips to make room.
    shares_disk = nearest_folder(destination).stat().st_dev == folder.stat().st_dev
    check_room(destination, needed_bytes + (RESERVE_BYTES if shares_disk else 0))


def _give_to_sudoer(descriptor: int) -> None:
    """Only its owner can read the backup, and whoever ran sudo will want to copy it away."""
    with suppress(KeyError, ValueError, OSError):  # FAT has no owners
        os.fchown(descriptor, int(os.environ["SUDO_UID"]), int(os.environ["SUDO_GID"]))


def _add_stores(writer: BackupWriter, live: LiveFolder, partial: Path) -> None:
    # Not in /tmp, which may be a small device's memory. `remove_abandoned` knows it by its name.
    ending = f".{os.getpid()}.partial"
    with tempfile.TemporaryDirectory(ending, f"{partial.name}.", partial.parent) as scratch:
        if copy := live.copy_history(Path(scratch)):
            with copy.open("rb") as content:
                writer.add(HISTORY, content)
    # A mark's clip is kept before the mark is, so the copy's marks all have theirs by now.
    _add(writer, live, [*live.sizes_in(MARKS), PAGE_SETTINGS])
    for name, file in live.remote_files():
        writer.add(name, file)


def _add(writer: BackupWriter, live: LiveFolder, names: Iterable[str]) -> None:
    for name in names:
        with live.opened(name) as file:
            if file:
                writer.add(name, file)
