"""A real systemd as process 1 of its own namespaces, with only a loopback network. Needs root."""

import os
import subprocess
import tempfile
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Self

from rig.waiting import wait_for

_NAMESPACES = ("--mount", "--pid", "--net", "--uts", "--ipc", "--cgroup")
_PATH = "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin"


def _own_cgroup() -> Path | None:
    """This process's place in the unified hierarchy, if it may make groups there."""
    mounts = (line.split() for line in Path("/proc/mounts").read_text().splitlines())
    mount = next((fields[1] for fields in mounts if fields[2] == "cgroup2"), None)
    place = Path("/proc/self/cgroup").read_text().rpartition("0::/")[2].strip()
    return Path(mount, place) if mount and os.access(Path(mount, place), os.W_OK) else None


def can_boot() -> bool:
    if os.geteuid() or not _own_cgroup():
        return False
    trial = subprocess.run(["unshare", "--fork", *_NAMESPACES, "true"], capture_output=True)
    return trial.returncode == 0


def make_disk(path: Path, size_mb: int) -> Path:
    subprocess.run(["mkfs.ext4", "-q", path, f"{size_mb}M"], check=True, capture_output=True)
    return path


class Container:
    """`shared` maps folders of this machine to where they appear inside, read-only.

    With a `disk`, which `make_disk` makes, its files outlast it and its power can be cut.
    """

    def __init__(self, folder: Path, shared: Mapping[Path, str], disk: Path | None = None) -> None:
        self._folder, self._shared, self._disk = folder, shared, disk
        self._boot()

    def _boot(self) -> None:
        self._cgroup = Path(tempfile.mkdtemp(prefix="earmark-test-", dir=_own_cgroup()))
        self._cgroup.chmod(0o755)
        joining = ("sh", "-c", 'echo $$ >"$0/cgroup.procs" && exec "$@"', self._cgroup)
        script = Path(__file__).with_suffix(".sh")
        pairs = [f"{outside}:{inside}" for outside, inside in self._shared.items()]
        root = (self._folder, self._disk or "")
        self._unshare = subprocess.Popen(
            [*joining, "unshare", "--kill-child", *_NAMESPACES, script, *root, *pairs],
            stdin=subprocess.DEVNULL,
        )

    def _first_process(self) -> int | None:
        pid = self._unshare.pid
        assert self._unshare.poll() is None, "The container has ended"
        children = subprocess.run(["pgrep", "-P", str(pid)], capture_output=True).stdout
        return int(children) if children else None

    def path(self, inside: str) -> Path:
        return Path(f"/proc/{self._pid}/root{inside}")

    @property
    def entering(self) -> list[str]:
        """The start of a command line that runs the rest inside, as its root."""
        nsenter = ["nsenter", "--target", str(self._pid), *_NAMESPACES, "--root", "--wd"]
        return [*nsenter, "env", "-i", f"PATH={_PATH}", "HOME=/root"]

    def cut_power(self) -> None:
        """Boot again from what had reached the disk, without what was only in the page cache."""
        assert self._disk
        # This keeps the disk mounted, since unmounting would write the cache to it.
        root = os.open(self.path("/"), os.O_RDONLY)
        self.__exit__()
        copy = self._disk.with_suffix(".cut")
        subprocess.run(["cp", "--sparse=always", self._disk, copy], check=True)
        os.close(root)
        copy.replace(self._disk)
        self._boot()
        self.__enter__()

    def run(self, *command: object, check: bool = True) -> str:
        """As its root. Gives the output and the errors together."""
        result = subprocess.run(
            [*self.entering, *map(str, command)],
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            timeout=600,
        )
        assert not (check and result.returncode), result.stdout
        return result.stdout

    def show(self, unit: str, name: str) -> str:
        return self.run("systemctl", "show", "--value", "--property", name, unit).strip()

    def journal(self, unit: str) -> str:
        return self.run("journalctl", "--output=cat", "--unit", unit, check=False)

    def wait_for_log(self, unit: str, text: str, count: int = 1) -> None:
        def is_logged() -> bool:
            time.sleep(0.2)  # each look starts a process
            return self.journal(unit).count(text) >= count

        try:
            wait_for(is_logged, f"{text!r} from {unit}", 180)
        except TimeoutError as error:
            error.add_note(self.journal(unit))
            raise

    def __enter__(self) -> Self:
        try:
            self._pid = wait_for(self._first_process, "the container")
            wait_for(self._is_booted, "systemd")
        except BaseException:
            self.__exit__()
            raise
        return self

    def _is_booted(self) -> bool:
        is_systemd = Path(f"/proc/{self._first_process()}/comm").read_text() == "systemd\n"
        return is_systemd and self.path("/run/systemd/journal/socket").exists()

    def __exit__(self, *_: object) -> None:
        # Its death kills process 1, and that ends all the rest.
        self._unshare.kill()
        self._unshare.wait()
        events = self._cgroup / "cgroup.events"
        wait_for(lambda: "populated 0" in events.read_text(), "the container's end")
        for group, _folders, _files in os.walk(self._cgroup, topdown=False):
            Path(group).rmdir()
