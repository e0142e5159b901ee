"""Where things are on the machine, and how to change them so that a power cut leaves no half."""

import base64
import contextlib
import os
import stat
import subprocess
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Self

_LAST_LINES = 12
UNDONE = "upgrade-undone.txt"  # in a version that was gone back to, for the device's health


class InstallError(Exception):
    """Its text names the cause and the fix."""


def say(text: str) -> None:
    """The terminal may have gone with an SSH session, which must not stop the work."""
    with contextlib.suppress(OSError):
        os.write(1, f"{text}\n".encode(errors="replace"))


def run(*command: object, check: bool = True) -> str:
    """Return what the command prints, with its errors."""
    words = [str(each) for each in command]
    result = subprocess.run(
        words,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        errors="replace",
    )
    if check and result.returncode:
        ending = "\n".join(result.stdout.splitlines()[-_LAST_LINES:])
        raise InstallError(f"`{' '.join(words)}` failed with status {result.returncode}.\n{ending}")
    return result.stdout


def flush(path: Path) -> None:
    """Bring a file's contents, or a folder's names, to the disk."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def rename(source: Path, target: Path) -> None:
    source.replace(target)
    flush(target.parent)


def remove(path: Path) -> None:
    if os.path.lexists(path):
        path.unlink()
        flush(path.parent)


def make_folder(folder: Path) -> None:
    if not folder.is_dir():
        make_folder(folder.parent)
        folder.mkdir(exist_ok=True)
        flush(folder.parent)


def _partial(path: Path) -> Path:
    make_folder(path.parent)
    partial = path.with_name(f".{path.name}.partial")
    partial.unlink(missing_ok=True)
    return partial


def point(link: Path, target: Path) -> None:
    partial = _partial(link)
    partial.symlink_to(os.path.relpath(target, link.parent.resolve()))
    rename(partial, link)


@dataclass(frozen=True)
class File:
    """A small file's contents and rights. An id of -1 is the installer's own."""

    content: bytes
    mode: int = 0o644
    uid: int = -1
    gid: int = -1

    @classmethod
    def read(cls, path: Path) -> Self | None:
        if not path.exists():
            return None
        status = path.stat()
        return cls(path.read_bytes(), stat.S_IMODE(status.st_mode), status.st_uid, status.st_gid)

    def is_at(self, path: Path) -> bool:
        there = File.read(path)
        if not there or (there.content, there.mode) != (self.content, self.mode):
            return False
        return self.gid in (-1, there.gid)

    def write(self, path: Path) -> None:
        path = path.resolve()  # a config may be a link to one that is kept elsewhere
        partial = _partial(path)
        partial.touch(0o600)
        partial.write_bytes(self.content)
        os.chown(partial, self.uid, self.gid)
        partial.chmod(self.mode)
        flush(partial)
        rename(partial, path)

    def encode(self) -> tuple[str, int, int, int]:
        return base64.b64encode(self.content).decode(), self.mode, self.uid, self.gid

    @classmethod
    def decode(cls, content: str, mode: int, uid: int, gid: int) -> Self:
        return cls(base64.b64decode(content), mode, uid, gid)


class Layout:
    """The paths below a root, which is `/` unless DESTDIR names another."""

    def __init__(self, root: Path) -> None:
        self.root = root = root.resolve()
        self.is_real = root == Path("/")
        self.link = root / "opt/earmark"  # to the version in use
        self.versions = (root / "opt").resolve() / "earmark-versions"
        self.previous_link = self.versions / "previous"
        self.trial = self.versions / "trial.json"  # exists while a switch may have to be undone
        self.ballast = self.versions / "ballast"
        self.log = self.versions / "log"
        self.etc = root / "etc/earmark"
        self.units = root / "etc/systemd/system"
        self.program = root / "usr/local/sbin/earmark-upgrade"

    @property
    def current(self) -> Path | None:
        return self.link.resolve() if (self.link / "pyvenv.cfg").exists() else None

    @property
    def previous(self) -> Path | None:
        found = self.previous_link.resolve()
        return found if found.exists() and found != self.current else None

    def note(self, text: str) -> None:
        """Add to the log. A full disk must not keep a version from being put back."""
        stamp = time.strftime("%Y-%m-%d %H:%M:%SZ", time.gmtime())
        with contextlib.suppress(OSError):
            os.close(os.open(self.log, os.O_CREAT, 0o600))  # it quotes the journal and pip
            with self.log.open("a", errors="replace") as log:
                log.write(f"{stamp} {text}".replace("\n", "\n    ") + "\n")
            flush(self.log)
            flush(self.versions)
