"""Writes files so that a failure or a power cut never leaves half of one."""

import glob
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from earmark.errors import DeliveryError


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A path to write to, which takes the place of `path` only if all goes well."""
    target = path.resolve()
    partial = target.with_name(f".{target.name[:180]}.{os.getpid()}.partial")
    try:
        if path.exists() and not path.is_file():
            # A device or a pipe must be written to, not replaced.
            yield path
            return
        target.parent.mkdir(parents=True, exist_ok=True)
        try:
            yield partial
            flush(partial)
            partial.replace(target)
        finally:
            partial.unlink(missing_ok=True)
    except OSError as error:
        raise DeliveryError(
            f"Cannot write {path}: {error.strerror}",
            "Check the path, its permissions and the free space.",
        ) from error


def remove_abandoned(path: Path) -> None:
    """Delete what a killed process left of this file, before writing it. It reads the whole folder.

    That includes scratch folders of files, which are named as `replacing` names its own file.
    """
    target = path.resolve()
    for other in target.parent.glob(f".{glob.escape(target.name[:180])}.*.partial"):
        if not _has_ended(other.name.rsplit(".", 2)[1]):
            continue
        if other.is_dir() and not other.is_symlink():
            import shutil

            shutil.rmtree(other, ignore_errors=True)
        else:
            other.unlink(missing_ok=True)


def _has_ended(process_id: str) -> bool:
    try:
        os.kill(int(process_id), 0)
    except (OSError, ValueError, OverflowError) as error:
        return isinstance(error, ProcessLookupError)
    return int(process_id) == os.getpid()  # in a container, each run can have the same id


def nearest_folder(path: Path) -> Path:
    """Return the folder itself, or else the closest one above it that exists."""
    return next(each for each in (path, *path.absolute().parents) if each.exists())


def check_room(folder: Path, size_bytes: int) -> None:
    """Refuse to begin what cannot fit. The folder need not exist yet."""
    disk = os.statvfs(nearest_folder(folder))
    free_bytes = disk.f_bavail * disk.f_frsize
    # Some network disks give no size at all.
    if disk.f_blocks and size_bytes > free_bytes:
        cause = f"{size_bytes / 1e6:,.1f} MB are needed in {folder}, but {free_bytes / 1e6:,.1f}"
        raise DeliveryError(f"{cause} are free", "Free some space, or use another disk.")


def flush(path: Path) -> None:
    """Make a file's content, or a folder's names, outlive a power cut."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def write_atomically(path: Path, content: bytes) -> None:
    with replacing(path) as partial:
        partial.write_bytes(content)
