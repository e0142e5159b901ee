"""The command line of `earmark-upgrade`, which `install.sh` uses too."""

import argparse
import contextlib
import fcntl
import os
import signal
import sqlite3
from collections.abc import Iterator, Sequence
from pathlib import Path

from earmark_installer import switching
from earmark_installer.building import Release
from earmark_installer.installing import install
from earmark_installer.services import Systemd, TrialRules, installed_services
from earmark_installer.settings import Request, is_set
from earmark_installer.system import File, InstallError, Layout, make_folder, say

_TRIAL_S, _LONGEST_TRIAL_S = 60, 3600
_FAILED, _UNDONE = 1, 3
_LOG_LINES = 40


def main(arguments: Sequence[str]) -> int:
    parser = argparse.ArgumentParser("earmark-upgrade", description="Earmark's installed versions.")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    commands.add_parser("status", help="Show the versions, and what became of each upgrade.")
    commands.add_parser("back", help="Switch to the version that was in use before this one.")
    commands.add_parser("recover", help="Undo an upgrade that was cut short. Each boot does this.")
    installing = commands.add_parser("install")
    installing.add_argument("release", type=Path)
    installing.add_argument("choice", nargs="?", default="home")
    options = parser.parse_args(arguments)
    layout = Layout(Path(os.environ.get("DESTDIR") or "/"))
    os.umask(0o022)
    signal.signal(signal.SIGHUP, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        _dispatch(options, layout, Systemd(layout))
    except (InstallError, OSError, sqlite3.Error, KeyboardInterrupt) as error:
        with contextlib.suppress(OSError):
            os.write(2, f"Error: {str(error) or 'Interrupted.'}\n".encode(errors="replace"))
        return _UNDONE if isinstance(error, switching.UndoneError) else _FAILED
    return 0


def _dispatch(options: argparse.Namespace, layout: Layout, systemd: Systemd) -> None:
    if options.command == "status":
        _show_status(layout)
    elif options.command == "install":
        release, rules = Release(options.release.resolve()), _trial_rules()
        request = Request.parse(options.choice, release.configs, os.environ)
        with _alone(layout, systemd):
            old = layout.current
            try:
                install(layout, systemd, release, request, os.environ, rules)
            except (InstallError, OSError) as error:
                if old and not isinstance(error, switching.UndoneError):
                    layout.note(f"Did not install {release.number}. {error}")
                raise
    else:
        with _alone(layout, systemd):
            if options.command == "back":
                _go_back(layout, systemd, _trial_rules())


def _trial_rules() -> TrialRules:
    text = os.environ.get("TRIAL_S") or str(_TRIAL_S)
    if not (text.isdecimal() and 1 <= int(text) <= _LONGEST_TRIAL_S):
        raise InstallError(f"TRIAL_S must be a number of seconds from 1 to {_LONGEST_TRIAL_S}.")
    return TrialRules(int(text), is_set(os.environ, "OFFLINE"))


@contextlib.contextmanager
def _alone(layout: Layout, systemd: Systemd) -> Iterator[None]:
    """Wait for any other installer, and clear up whatever one has left, before and after."""
    if layout.is_real and os.geteuid():
        raise InstallError("This needs root. Run it with sudo.")
    make_folder(layout.versions)
    # Only root can open it, so no other user can hold up an upgrade or a boot.
    descriptor = os.open(layout.versions / "lock", os.O_RDONLY | os.O_CREAT, 0o600)
    try:
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            say("Waiting for another installer to finish")
            fcntl.flock(descriptor, fcntl.LOCK_EX)
        if layout.trial.exists():
            say(switching.undo(layout, systemd))
        switching.prune(layout)
        try:
            yield
        finally:
            if not layout.trial.exists():
                switching.prune(layout)
    finally:
        os.close(descriptor)


def _go_back(layout: Layout, systemd: Systemd, rules: TrialRules) -> None:
    current, previous = layout.current, layout.previous
    if not (current and previous):
        raise InstallError("There is no earlier version to go back to.")
    kept = [previous / "units" / each.unit for each in installed_services(layout)]
    files = {layout.units / x.name: File(x.read_bytes()) for x in kept if x.exists()}
    switching.switch(layout, systemd, previous, files, [], rules)
    layout.note(report := f"Went from {current.name} to {previous.name}, by hand.")
    say(report)


def _show_status(layout: Layout) -> None:
    on_trial = ", on trial" if layout.trial.exists() else ""
    say(f"In use: {layout.current.name if layout.current else 'none'}{on_trial}")
    say(f"Before: {layout.previous.name if layout.previous else 'none'}")
    if layout.log.exists():
        say("\n".join(["", *layout.log.read_text(errors="replace").splitlines()[-_LOG_LINES:]]))
