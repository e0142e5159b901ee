"""Renames many files of a folder as one change, which a kill or a power cut can only delay.

The new files are written to a staging folder with a plan. Renaming that folder commits the change,
and from then on whoever finds it carries out the plan. All paths are relative to the working
folder, which `working_in` sets.
"""

import os
import shutil
from collections.abc import Iterator
from contextlib import ExitStack, chdir, contextmanager
from pathlib import Path

import msgspec

from earmark.errors import DeliveryError
from earmark.support.files import flush

_PLAN = "plan.json"


class Plan(msgspec.Struct, frozen=True):
    """Each round of moves is on the disk before the next begins. `scratch` is deleted last."""

    name: str
    rounds: list[dict[str, str]]
    scratch: list[str]
    format_version: int = 1


@contextmanager
def working_in(folder: Path) -> Iterator[None]:
    """Root works there as the folder's owner, who so gets the files, and can mislead nobody."""
    with ExitStack() as stack:
        stack.enter_context(chdir(folder))
        owner = Path().stat()
        if owner.st_uid and not os.geteuid():
            stack.callback(os.setgroups, os.getgroups())
            os.setgroups([])
            stack.callback(os.setegid, os.getegid())
            os.setegid(owner.st_gid)
            stack.callback(os.seteuid, 0)
            os.seteuid(owner.st_uid)
        yield


def commit(plan: Plan, staging: Path, committed: Path) -> None:
    (staging / _PLAN).write_bytes(msgspec.json.encode(plan))
    flush(staging / _PLAN)
    flush(staging)
    staging.rename(committed)
    flush(Path())


def finish(committed: Path) -> Plan | None:
    """Carry out the plan, if there is one. No move overwrites, so each can be tried again."""
    plan = None
    if (committed / _PLAN).exists():
        try:
            plan = msgspec.json.decode((committed / _PLAN).read_bytes(), type=Plan)
        except msgspec.DecodeError as error:
            cause = f"{committed.absolute() / _PLAN} is damaged"
            raise DeliveryError(cause, "Delete its folder, and restore the backup.") from error
        for moves in plan.rounds:
            _move({Path(source): Path(target) for source, target in moves.items()})
        for name in plan.scratch:
            shutil.rmtree(name, ignore_errors=True)
        (committed / _PLAN).unlink()
    if committed.exists():
        shutil.rmtree(committed)
        flush(Path())
    return plan


def _move(moves: dict[Path, Path]) -> None:
    for source, target in moves.items():
        if os.path.lexists(source) and not os.path.lexists(target):
            target.parent.mkdir(0o750, parents=True, exist_ok=True)
            source.rename(target)
    for folder in {parent for target in moves.values() for parent in target.parents}:
        if folder.exists():
            flush(folder)
