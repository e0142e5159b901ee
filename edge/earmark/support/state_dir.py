"""The folder that holds the outbox and the clips."""

import fcntl
import logging
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from earmark.errors import DeliveryError
from earmark.support.identity import slug

# A restore writes its files to staging folders, and is committed when it renames the main one. The
# clips have their own, since they may be on another disk.
RESTORE_STAGING, CLIP_STAGING, UNFINISHED_RESTORE = ".restore.partial", "clips/.restore", ".restore"


class StateDirInUseError(DeliveryError):
    """Another process holds the folder."""


def default_state_dir(device: str) -> Path:
    if from_systemd := os.environ.get("STATE_DIRECTORY"):
        return Path(from_systemd.partition(":")[0])
    return user_state_dir() / slug(device)


def user_state_dir() -> Path:
    base = os.environ.get("XDG_STATE_HOME") or os.path.expanduser("~/.local/state")  # noqa: PTH111
    return Path(base) / "earmark"


@contextmanager
def hold_state_dir(folder: Path, finishes_restore: bool = True) -> Iterator[None]:
    """Create the folder, keep other processes out of it, and finish an interrupted restore."""
    fix = "Give a folder that this user can write to, with --state-dir."
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        descriptor = os.open(folder, os.O_RDONLY)
    except OSError as error:
        raise DeliveryError(f"Cannot use {folder} for state: {error.strerror}", fix) from error
    try:
        if not os.access(folder, os.W_OK):
            raise DeliveryError(f"The state folder {folder} is read-only", fix)
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise StateDirInUseError(
                f"Another Earmark is using {folder}", "Stop it, or give another --state-dir."
            ) from None
        if finishes_restore and any(
            (folder / name).exists() for name in (UNFINISHED_RESTORE, RESTORE_STAGING)
        ):
            _finish_restore(folder)
        yield
    finally:
        os.close(descriptor)


def clear_restore_staging() -> None:
    """Delete, in the working folder, what a restore has written but not committed."""
    import shutil

    for name in (CLIP_STAGING, RESTORE_STAGING):
        shutil.rmtree(name, ignore_errors=True)


def _finish_restore(folder: Path) -> None:
    """A device must never run on half of one state and half of another."""
    from earmark.support import moves

    try:
        with moves.working_in(folder):
            is_committed = Path(UNFINISHED_RESTORE).exists()
            moves.finish(Path(UNFINISHED_RESTORE))
            clear_restore_staging()
    except OSError as error:
        cause = f"Cannot finish the restore that was interrupted in {folder}: {error.strerror}"
        raise DeliveryError(cause, "Check its permissions and free space.") from error
    message = "Finished the restore that was interrupted in %s."
    if not is_committed:
        message = "A restore into %s was interrupted before it changed anything. Run it again."
    logging.getLogger(__name__).warning(message, folder)
