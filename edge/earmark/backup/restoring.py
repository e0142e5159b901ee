"""Puts a backup into a state folder, and keeps what it replaces.

The outbox, the count of losses and all else that a backup does not hold stay as they are.
"""

import os
import secrets
import time
from collections import deque
from collections.abc import Collection, Iterable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import msgspec

from earmark.backup.format import (
    CLIP_DATES,
    CLIPS,
    CONFIG,
    HISTORY,
    MARKS,
    REMOTE,
    STORES,
    Backup,
)
from earmark.delivery.clip_store import RESERVE_BYTES
from earmark.errors import DeliveryError
from earmark.support import moves
from earmark.support.clock import ClockReading
from earmark.support.files import check_room, flush, nearest_folder
from earmark.support.state_dir import (
    CLIP_STAGING,
    RESTORE_STAGING,
    UNFINISHED_RESTORE,
    StateDirInUseError,
    clear_restore_staging,
    hold_state_dir,
)

_SET_ASIDE = "set-aside"
_JOURNALS = tuple(f"{HISTORY}-{end}" for end in ("wal", "shm", "journal"))
_STAGING, _COMMITTED = Path(RESTORE_STAGING), Path(UNFINISHED_RESTORE)
_BLOCK_BYTES = 4_096


@dataclass(frozen=True)
class Restored:
    """`set_aside` is the folder that holds what was replaced."""

    names: list[str]
    set_aside: Path | None


class _Dates(msgspec.Struct, frozen=True):
    """The clips that are not `trusted` were dated by a clock that was not set."""

    clock: ClockReading
    trusted: set[str]
    format_version: int


def restore_backup(
    backup: Backup, folder: Path, with_clips: bool = True, replace: bool = False
) -> Restored:
    """Whatever can be refused is refused before the first change."""
    names = [x for x in backup.manifest.modified_ns if x != CLIP_DATES]
    names = [x for x in names if with_clips or not _is_clip(x)]
    folder = folder.absolute()
    try:
        if not (folder / _COMMITTED).exists():
            _check_target(backup, folder, names)
        for name in backup.manifest.modified_ns:
            deque(backup.blocks(name), maxlen=0)
        with moves.working_in(above := nearest_folder(folder)):
            folder.relative_to(above).mkdir(0o700, parents=True, exist_ok=True)
        with hold_state_dir(folder, finishes_restore=False):
            with moves.working_in(folder):
                plan = moves.finish(_COMMITTED)
            if not (plan and plan.name == _name(backup, names)):
                _check_may_replace(folder, replace)
                if plan:
                    _check_target(backup, folder, names)
                with moves.working_in(folder):
                    _stage(backup, names)
                    plan = moves.finish(_COMMITTED)
    except StateDirInUseError as error:
        fix = "Stop it first. For the installed service, run `sudo systemctl stop earmark`."
        raise StateDirInUseError(error.cause, fix) from None
    except OSError as error:
        where = f" ({error.filename})" if error.filename else ""
        fix = "Check its permissions and free space, and run this again."
        raise DeliveryError(f"Cannot restore to {folder}: {error.strerror}{where}", fix) from error
    assert plan
    kept = next(iter(plan.rounds[0].values()), None)
    return Restored(names, folder / Path(kept).parent if kept else None)


def _name(backup: Backup, names: Collection[str]) -> str:
    return f"{len(names)} files of {backup.checksum}"


def _is_clip(name: str) -> bool:
    return name.startswith(f"{CLIPS}/")


def _check_target(backup: Backup, folder: Path, names: Collection[str]) -> None:
    if (folder / CLIPS).is_symlink() and any(map(_is_clip, names)):
        cause = f"{folder / CLIPS} is a link, which a restore does not follow"
        raise DeliveryError(cause, "Give --no-clips, or mount that disk there.")
    for path in (folder / name for name in (MARKS, REMOTE, _SET_ASIDE)):
        if path.is_symlink() or path.is_mount() or path.is_file():
            cause = f"{path} is a link, a mount or a file, and a restore needs a plain folder"
            raise DeliveryError(cause, "Move it away first.")
    _check_room(backup, folder, names)


def _check_room(backup: Backup, folder: Path, names: Iterable[str]) -> None:
    """What a killed restore had staged counts as free, since it is about to be deleted."""
    clips_folder = folder / CLIPS if (folder / CLIPS).is_mount() else folder
    needed_bytes = {clips_folder: 0} | {folder: RESERVE_BYTES}
    for name in names:
        if not (_is_clip(name) and (folder / name).exists()):
            staged = folder / _staged(name, _STAGING)
            size_bytes = backup.size_bytes(name) - (staged.stat().st_size if staged.exists() else 0)
            needed_bytes[clips_folder if _is_clip(name) else folder] += size_bytes + _BLOCK_BYTES
    for place, size_bytes in needed_bytes.items():
        check_room(place, size_bytes)


def _check_may_replace(folder: Path, replace: bool) -> None:
    if (held := [name for name in STORES if os.path.lexists(folder / name)]) and not replace:
        fix = f"Give --replace to move them to {folder / _SET_ASIDE} and restore the backup."
        raise DeliveryError(f"{folder} already holds files of its own: {', '.join(held)}", fix)


def _staged(name: str, staging: Path) -> Path:
    return Path(CLIP_STAGING, Path(name).name) if _is_clip(name) else staging / name


def _stage(backup: Backup, names: Collection[str]) -> None:
    """Write the new files beside the old ones, and commit the plan that exchanges them."""
    for name in filter(os.path.isdir, (MARKS, REMOTE, _SET_ASIDE)):
        # After the commit, a move that is not allowed would keep the device from starting.
        if not os.access(name, os.W_OK | os.X_OK, effective_ids=True):
            cause = f"The state folder's owner may not change {Path(name).absolute()}"
            raise DeliveryError(cause, "Give it to that user with `chown -R`.")
    clear_restore_staging()
    new = [name for name in names if not (_is_clip(name) and os.path.lexists(name))]
    clips = [name for name in new if _is_clip(name)]
    tops = dict.fromkeys(name.partition("/")[0] for name in new if not _is_clip(name))
    try:
        _STAGING.mkdir(0o700)
        for name in new:
            path, modified_ns = _staged(name, _STAGING), backup.manifest.modified_ns[name]
            _write(path, backup.blocks(name), modified_ns)
        if dates := _merged_dates(backup, {Path(name).name for name in clips}):
            _write(_STAGING / CLIP_DATES, [msgspec.json.encode(dates)], time.time_ns())
            tops[CLIP_DATES] = None
        for folder in {_staged(name, _STAGING).parent for name in new}:
            flush(folder)
        stamp = f"{time.strftime('%Y%m%dT%H%M%SZ', time.gmtime())}-{secrets.token_hex(2)}"
        old = filter(os.path.lexists, dict.fromkeys((*STORES, *_JOURNALS, *tops)))
        away = {name: f"{_SET_ASIDE}/before-restore-{stamp}/{name}" for name in old}
        into = {str(_staged(name, _COMMITTED)): name for name in (*tops, *clips)}
        plan = moves.Plan(_name(backup, names), [away, into], [CLIP_STAGING] if clips else [])
        moves.commit(plan, _STAGING, _COMMITTED)
    finally:
        if not _COMMITTED.exists():
            clear_restore_staging()


def _write(path: Path, blocks: Iterable[bytes], modified_ns: int) -> None:
    path.parent.mkdir(0o750, parents=True, exist_ok=True)
    path.touch(0o600 if path.name == CONFIG else 0o640, exist_ok=False)
    with path.open("wb") as file:
        file.writelines(blocks)
    os.utime(path, ns=(modified_ns, modified_ns))
    flush(path)


def _merged_dates(backup: Backup, added: set[str]) -> _Dates | None:
    """Each clip keeps the trust that it had, so that setting the clock moves the right dates."""
    own = theirs = None
    with suppress(OSError, msgspec.DecodeError):
        own = msgspec.json.decode(Path(CLIP_DATES).read_bytes(), type=_Dates)
    if CLIP_DATES in backup.manifest.modified_ns:
        with suppress(msgspec.DecodeError):
            theirs = msgspec.json.decode(b"".join(backup.blocks(CLIP_DATES)), type=_Dates)
    if not (added and (record := own or theirs)):
        return None
    present = {path.name for path in Path(CLIPS).glob("*.flac")}
    trusted = (present & own.trusted if own else present) | (
        added & theirs.trusted if theirs else added
    )
    return msgspec.structs.replace(record, trusted=trusted)
