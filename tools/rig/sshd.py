"""A real sshd on loopback, whose sessions run in a container. Needs root."""

import shlex
import subprocess
from pathlib import Path
from typing import Self

from rig.container import Container
from rig.ports import spare_port
from rig.waiting import wait_for


class Sshd:
    """Its keys and its config are in `folder`. It reads nothing of this machine's own."""

    def __init__(self, folder: Path, container: Container) -> None:
        folder.mkdir(parents=True)
        self._folder = folder
        for key in ("host", "user"):
            subprocess.run(
                ["ssh-keygen", "-qN", "", "-t", "ed25519", "-f", folder / key], check=True
            )
        self.port = spare_port()
        (folder / "known").write_text(
            f"[127.0.0.1]:{self.port} {(folder / 'host.pub').read_text()}"
        )
        # While the file `hang-up` exists, a session ends as one does whose network has gone.
        (folder / "config").write_text(
            f"ListenAddress 127.0.0.1:{self.port}\nHostKey {folder}/host\nPidFile none\n"
            f"AuthorizedKeysFile {folder}/user.pub\nAuthenticationMethods publickey\n"
            "StrictModes no\nPermitUserRC no\nDisableForwarding yes\n"
            f"ForceCommand [ -e {folder}/hang-up ] && exit 255; "
            f"mv {folder}/last-session {folder}/hang-up 2>/dev/null; "
            f'exec {shlex.join(container.entering)} sh -c "$SSH_ORIGINAL_COMMAND"\n'
        )
        # sshd wants /run/sshd, which it gets in a mount namespace of its own.
        start = 'mount -t tmpfs tmpfs /run && mkdir /run/sshd && exec /usr/sbin/sshd -D "$@"'
        options = ("-f", folder / "config", "-E", folder / "log")
        self._process = subprocess.Popen(["unshare", "--mount", "sh", "-c", start, "sh", *options])

    @property
    def variables(self) -> dict[str, object]:
        """Return its entry in an Ansible inventory."""
        known = f"-o UserKnownHostsFile={self._folder}/known -o GlobalKnownHostsFile=/dev/null"
        return {
            "ansible_host": "127.0.0.1",
            "ansible_port": self.port,
            "ansible_user": "root",
            "ansible_ssh_private_key_file": str(self._folder / "user"),
            "ansible_ssh_args": f"-F /dev/null -o IdentitiesOnly=yes -o IdentityAgent=none {known}",
            "ansible_ssh_transfer_method": "piped",
            "ansible_pipelining": True,
            "ansible_python_interpreter": "/usr/bin/python3",
        }

    def go_offline(self, after_one_session: bool = False) -> None:
        (self._folder / ("last-session" if after_one_session else "hang-up")).touch()

    def __enter__(self) -> Self:
        log = self._folder / "log"
        try:
            wait_for(lambda: log.exists() and "Server listening" in log.read_text(), "sshd")
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        self._process.terminate()
        self._process.wait()
