"""Switches to another version, and back again.

`/opt/earmark` is a link, so the switch is one rename. Before anything changes, `trial.json` is
given all that is needed to undo it, and it is deleted only once the trial has been passed.
Whoever next holds the installer's lock and finds that file, at the latest the next boot, undoes it.
"""

import contextlib
import ctypes
import json
import os
import shutil
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

from earmark_installer import stores
from earmark_installer.building import check_room, release_of
from earmark_installer.services import (
    DEVICE,
    SERVICES,
    Status,
    Systemd,
    TrialRules,
    installed_services,
)
from earmark_installer.settings import has_broker, state_folders
from earmark_installer.system import (
    UNDONE,
    File,
    InstallError,
    Layout,
    flush,
    point,
    remove,
    run,
    say,
)

_BALLAST_BYTES = 8_000_000  # given up before going back, in case the disk has filled
_AT_FDCWD, _RENAME_EXCHANGE = -100, 2
_CUT_SHORT = "Its trial was cut short, by a power cut, a reboot or the installer's end."


class UndoneError(InstallError):
    """The switch was made, and has been taken back."""


def adopt_plain_environment(layout: Layout) -> None:
    """Move a virtual environment that lies in /opt/earmark itself, and link to it, in one step.

    Its programs name /opt/earmark, so they work whenever it is the version in use.
    """
    if layout.link.is_symlink() or not layout.link.exists():
        return
    if not layout.current:
        if any(layout.link.iterdir()):
            raise InstallError(f"{layout.link} is not an installation of Earmark. Move it away.")
        layout.link.rmdir()
        return
    place = layout.versions / f"{release_of(layout.link)}-first"
    remove(place)
    place.symlink_to(os.path.relpath(place, layout.versions.parent))
    flush(layout.versions)
    exchange = ctypes.CDLL(None, use_errno=True).renameat2
    if exchange(_AT_FDCWD, bytes(place), _AT_FDCWD, bytes(layout.link), _RENAME_EXCHANGE):
        raise InstallError(
            f"Cannot move {layout.link} into {layout.versions}: "
            f"{os.strerror(ctypes.get_errno())}. Both must be on one ordinary file system."
        )
    flush(layout.versions.parent)
    flush(layout.versions)


def prune(layout: Layout) -> None:
    """Keep the version in use and the one before it. No trial may be going on."""
    kept = {layout.current, layout.previous}
    for path in layout.versions.iterdir():
        if path.is_dir() and not path.is_symlink() and path not in kept:
            shutil.rmtree(path)
    layout.ballast.unlink(missing_ok=True)
    for folder in state_folders(layout):
        stores.as_owner(stores.prune, folder, [layout.previous.name] if layout.previous else [])


def switch(
    layout: Layout,
    systemd: Systemd,
    version: Path,
    files: Mapping[Path, File],
    units: Collection[str],
    rules: TrialRules,
) -> None:
    """Put the version and the files in place, and try them out.

    `units` must come up, and so must all that are up now. A device that is connected to its
    broker must connect again, since nobody could reach it to put that right.
    """
    old = layout.current
    assert old
    present = [each.unit for each in installed_services(layout)]
    folders = state_folders(layout) if version != old else []
    for folder in folders:
        check_room(folder, 2 * stores.size_bytes(folder) + _BALLAST_BYTES)
    systemd.start([unit for unit in units if unit in present])
    before = {unit: systemd.settled(unit) for unit in present}
    running = [unit for unit, status in before.items() if not status.is_stopped]
    wanted = {x: status.inputs_heard for x, status in before.items() if status.state == "active"}
    wanted = dict.fromkeys(units, 0) | wanted
    was_online = has_broker(layout) and not before.get(DEVICE.unit, Status()).is_offline
    online = [DEVICE.unit] if was_online and not rules.allows_offline else []
    for unit in present:
        File((layout.units / unit).read_bytes()).write(old / "units" / unit)
    File(bytes(_BALLAST_BYTES)).write(layout.ballast)
    originals = {str(path): file and file.encode() for path in files for file in [File.read(path)]}
    trial = {
        "old": str(old),
        "new": str(version),
        "previous": layout.previous and str(layout.previous),
        "files": originals,
        "folders": [str(folder) for folder in folders],
        "running": running,
    }
    systemd.watch_installer()
    try:
        File(json.dumps(trial).encode(), 0o600).write(layout.trial)
        systemd.stop(present)
        for folder in folders:
            stores.as_owner(stores.save, folder, old.name)
            # There are copies of a version's stores only if it has been in use before.
            stores.as_owner(stores.restore, folder, version.name, old.name, True)
        _put_in_place(layout, systemd, version, files, units)
        systemd.start(sorted({*running, *units}))
        if systemd.is_running:
            say(f"Trying {version.name} for {rules.length_s:g} s")
        systemd.try_out(wanted, rules.length_s, online)
        if version != old:
            point(layout.previous_link, old)
    except BaseException as error:
        is_interrupt = isinstance(error, KeyboardInterrupt)
        reason = "The installer was interrupted." if is_interrupt else str(error)
        if not layout.trial.exists():
            raise
        report = undo(layout, systemd, reason)
        try:
            systemd.try_out({x: wanted[x] for x in running if x in wanted}, min(rules.length_s, 5))
        except InstallError as fault:
            layout.note(sequel := f"{old.name} has not come up either: {fault}")
            report += f"\n{sequel}"
        raise UndoneError(report) from error
    remove(layout.trial)
    remove(version / UNDONE)
    for folder in folders:
        stores.as_owner(stores.empty, folder, old.name)


def start_first(
    layout: Layout,
    systemd: Systemd,
    version: Path,
    files: Mapping[Path, File],
    units: Collection[str],
    trial_s: float,
) -> None:
    """There is nothing to go back to, so a version that fails stays, for its config to be fixed."""
    _put_in_place(layout, systemd, version, files, units)
    systemd.stop(list(units))
    systemd.start(list(units))
    try:
        systemd.try_out(dict.fromkeys(units, 0), min(trial_s, 5))
    except InstallError as error:
        layout.note(report := f"Installed {version.name}, but {error}")
        raise InstallError(report) from error


def _put_in_place(
    layout: Layout,
    systemd: Systemd,
    version: Path,
    files: Mapping[Path, File],
    units: Collection[str],
) -> None:
    for path, file in files.items():
        file.write(path)
    point(layout.link, version)
    systemd.reload()
    for unit in units:
        systemd.control("enable", unit)
    run("sync", "--file-system", layout.units)


def undo(layout: Layout, systemd: Systemd, reason: str = _CUT_SHORT) -> str:
    """Take back the switch that `trial.json` describes. Return what was done, and why."""
    trial = json.loads(layout.trial.read_bytes())
    # They are stopped first, so that none of them takes the room that the ballast leaves.
    systemd.stop([each.unit for each in SERVICES])
    try:
        report = _put_back(layout, systemd, trial, reason)
        systemd.reload()
        remove(layout.trial)
    finally:
        # If a step fails, the next installer or boot tries again. Meanwhile the device must listen.
        systemd.start(trial["running"])
    return report


def _put_back(layout: Layout, systemd: Systemd, trial: Mapping[str, Any], reason: str) -> str:
    old, new = Path(trial["old"]).name, Path(trial["new"]).name
    layout.ballast.unlink(missing_ok=True)
    what = "the change of settings" if old == new else f"the switch to {new}"
    layout.note(report := f"Undid {what}, and went back to {old}. {reason}")
    point(layout.link, Path(trial["old"]))
    if trial["previous"]:
        point(layout.previous_link, Path(trial["previous"]))
    for name, original in trial["files"].items():
        path = Path(name)
        if original:
            File.decode(*original).write(path)
            continue
        if path.parent == layout.units:
            systemd.control("disable", path.name, check=False)
        remove(path)
    for folder in trial["folders"]:
        for note in stores.as_owner(stores.restore, Path(folder), old, new, False):
            layout.note(note)
            report += f"\n{note}"
    with contextlib.suppress(OSError):
        File(f"The installer undid {what}.".encode()).write(Path(trial["old"], UNDONE))
    return report
