"""Builds images with buildah on a Debian base made from packages, and runs them. Needs root.

Containers share one network of their own that has only loopback, and no registry is ever asked.
"""

import json
import os
import shutil
import signal
import ssl
import subprocess
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, Self

from rig.waiting import wait_for

_BASE = "localhost/base"


def can_build() -> bool:
    trial = ["unshare", "--fork", "--mount", "--pid", "--net", "true"]
    has_tools = all(map(shutil.which, ("buildah", "mmdebstrap", "bwrap", "ip")))
    return has_tools and subprocess.run(trial, capture_output=True).returncode == 0


def _run(*command: object, **options: Any) -> str:
    result = subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)
    assert result.returncode == 0, result.stdout[-4_000:] + result.stderr[-4_000:]
    return str(result.stdout)


class Images:
    """A store of images in `folder`. In its containers, each of `hosts` names loopback."""

    def __init__(self, folder: Path, hosts: Sequence[str]) -> None:
        self.folder = folder
        (folder / "hosts").write_text(f"127.0.0.1 localhost {' '.join(hosts)}\n")
        self.started: list[Box] = []
        self.command = [
            *("buildah", "--root", f"{folder}/store", "--runroot", f"{folder}/run"),
            *("--storage-driver", "overlay"),
        ]

    def buildah(self, *arguments: object) -> str:
        return _run(*self.command, *arguments).strip()

    def make_base(self, suite: str) -> None:
        """Stand in for Debian's slim image, with this machine's way to a package index."""
        root = self.folder / "base"
        unwanted = (f"--dpkgopt=path-exclude=/usr/share/{x}/*" for x in ("doc", "man", "locale"))
        _run("mmdebstrap", "--variant=minbase", *unwanted, suite, root)
        shutil.copy(ssl.get_default_verify_paths().cafile or "", root / "etc/index.crt")
        index = os.environ.get("PIP_INDEX_URL")
        settings = "cert = /etc/index.crt\n" + (f"index-url = {index}\n" if index else "")
        (root / "etc/pip.conf").write_text(f"[global]\n{settings}")
        container = self.buildah("from", "scratch")
        self.buildah("add", container, root, "/")
        self.buildah("config", "--env", "PATH=/usr/sbin:/usr/bin", container)
        self.buildah("commit", "--rm", "--format", "docker", container, _BASE)
        shutil.rmtree(root)

    def build(self, context: Path, name: str) -> None:
        self.buildah(
            *("build", "--layers", "--format", "docker", "--pull-never", "--isolation", "chroot"),
            *("--build-arg", f"BASE={_BASE}", "--tag", name, context),
        )

    def config(self, name: str) -> dict[str, Any]:
        return dict(
            json.loads(self.buildah("inspect", "--type", "image", name))["Docker"]["config"]
        )

    def mount(self, name: str) -> str:
        """Return the root of a new container."""
        return self.buildah("mount", self.buildah("from", "--pull-never", name))

    def in_network(self, *command: object) -> str:
        return _run(*self.entering, *command)

    @property
    def entering(self) -> list[str]:
        """The start of a command line that runs the rest in the containers' network."""
        return ["nsenter", f"--net=/proc/{self._network.pid}/ns/net"]

    def __enter__(self) -> Self:
        holding = ["unshare", "--net", "sh", "-c", "ip link set lo up && echo up && exec cat"]
        self._network = subprocess.Popen(holding, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        assert self._network.stdout
        assert self._network.stdout.readline() == b"up\n"
        return self

    def __exit__(self, *_: object) -> None:
        for box in self.started:
            box.kill()
        self._network.communicate()
        self.buildah("rm", "--all")
        self.buildah("rmi", "--all", "--force")


class Box:
    """One container, in bubblewrap, with a read-only root. `volumes` are written as for Docker."""

    def __init__(
        self,
        images: Images,
        image: str,
        command: Iterable[object],
        volumes: Sequence[str] = (),
        environment: Mapping[str, object] = {},
        folder: str = "",
        user: str = "",
    ) -> None:
        config, root = images.config(image), images.mount(image)
        mounts = ["--bind", root, "/", "--proc", "/proc", "--dev", "/dev"]
        for path in ("/dev/shm", "/tmp", "/logins"):
            mounts += ["--perms", "1777", "--tmpfs", path]
        for volume in (f"{images.folder}/hosts:/etc/hosts", *volumes):
            source, target, *mode = volume.split(":")
            mounts += ["--perms", "755", "--dir", str(Path(target).parent)]
            mounts += ["--dev-bind", source, target, *(["--remount-ro", target] if mode else [])]
        user = user or config["User"]
        self._becoming = [
            *("setpriv", f"--reuid={user}", f"--regid={user}", "--init-groups", "--inh-caps=-all"),
            *("env", "-i", *config["Env"], *(f"{x}={value}" for x, value in environment.items())),
        ]
        self._log = images.folder / f"{len(images.started)}.log"
        with self._log.open("w") as log:
            self._process = subprocess.Popen(
                [
                    *(*images.entering, "bwrap", "--unshare-pid", "--as-pid-1", "--unshare-uts"),
                    *("--hostname", os.urandom(6).hex(), *mounts, "--remount-ro", "/"),
                    *("--chdir", folder or config["WorkingDir"], "--cap-add", "ALL"),
                    *self._becoming,
                    *map(str, command),
                ],
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
            )
        images.started.append(self)

    @property
    def log(self) -> str:
        return self._log.read_text()

    def wait(self) -> int:
        return self._process.wait(120)

    def wait_for_log(self, text: str) -> None:
        wait_for(lambda: text in self.log or self._process.poll() is not None, repr(text), 120)
        assert text in self.log, self.log

    def _first_process(self) -> int | None:
        found = subprocess.run(["pgrep", "-P", str(self._process.pid)], capture_output=True).stdout
        return int(found) if found else None

    @property
    def pid(self) -> int:
        """Return the id of its process 1, once that has the container's root."""
        pid = wait_for(self._first_process, "the container")
        wait_for(lambda: Path(f"/proc/{pid}/comm").read_text() != "bwrap\n", "its command")
        return pid

    def execute(self, *command: object) -> "subprocess.CompletedProcess[str]":
        """Run a command as `docker exec` does, and so as a health check is run."""
        shared = ("--mount", "--pid", "--net", "--root", "--wd")
        whole = ["nsenter", f"--target={self.pid}", *shared, *self._becoming, *map(str, command)]
        return subprocess.run(whole, capture_output=True, text=True, timeout=120)

    def stop(self) -> int:
        os.kill(self.pid, signal.SIGTERM)
        return self.wait()

    def kill(self) -> None:
        if self._process.poll() is None and (pid := self._first_process()):
            os.kill(pid, signal.SIGKILL)
        self.wait()
