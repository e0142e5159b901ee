"""A real PostgreSQL on a free loopback port, and a PgBouncer to put before it."""

import os
import shutil
import subprocess
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Self

from earmark.demo.broker import HOST
from rig.ports import spare_port
from rig.waiting import wait_for


class Postgres:
    def __init__(self) -> None:
        self._folder, self._port = Path(tempfile.mkdtemp(prefix="earmark-postgres-")), spare_port()
        # It refuses to run as root.
        self._user = "nobody" if os.geteuid() == 0 else None
        if self._user:
            shutil.chown(self._folder, self._user)
        self._databases = 0

    def _run(self, program: str, *arguments: object) -> None:
        debian = ":".join(map(str, Path("/usr/lib/postgresql").glob("*/bin")))
        found = shutil.which(program, path=f"{debian}:{os.environ['PATH']}") or program
        command = [found, *map(str, arguments)]
        subprocess.run(
            command, user=self._user, cwd=self._folder, check=True, stdout=subprocess.DEVNULL
        )

    def start(self) -> None:
        options = f"-h {HOST} -p {self._port} -k {self._folder}"
        self._run("pg_ctl", "start", "--wait", "-D", "data", "-l", "log", "-o", options)

    def stop(self) -> None:
        self._run("pg_ctl", "stop", "--wait", "-D", "data", "-m", "immediate")

    @property
    def pid(self) -> int:
        """The process whose children are all the server's others."""
        return int((self._folder / "data" / "postmaster.pid").read_text().split()[0])

    def new_database(self) -> str:
        self._databases += 1
        self._run(
            "createdb", "-h", HOST, "-p", self._port, "-U", "earmark", f"fleet{self._databases}"
        )
        return f"postgresql://earmark@{HOST}:{self._port}/fleet{self._databases}"

    @contextmanager
    def pooled(self, url: str) -> Iterator[str]:
        """Gives that database's address behind a PgBouncer in transaction mode."""
        port, folder = spare_port(), self._folder
        (folder / "users").write_text('"earmark" ""\n')
        (folder / "pgbouncer.ini").write_text(
            f"[databases]\n* = host={HOST} port={self._port}\n[pgbouncer]\n"
            f"listen_addr = {HOST}\nlisten_port = {port}\nunix_socket_dir =\n"
            "pool_mode = transaction\nauth_type = trust\nauth_file = users\n"
        )
        program = shutil.which("pgbouncer", path=f"{os.environ['PATH']}:/usr/sbin") or "pgbouncer"
        log, command = folder / "pgbouncer.log", [program, "pgbouncer.ini"]
        with (
            log.open("w") as file,
            subprocess.Popen(command, user=self._user, cwd=folder, stderr=file) as pooler,
        ):
            try:
                wait_for(lambda: "process up" in log.read_text(), "PgBouncer")
                yield url.replace(f":{self._port}/", f":{port}/")
            finally:
                pooler.kill()

    def __enter__(self) -> Self:
        self._run(
            "initdb",
            "-D",
            "data",
            "-U",
            "earmark",
            "-A",
            "trust",
            "-E",
            "UTF8",
            "--no-locale",
            "--no-sync",
        )
        self.start()
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()
        shutil.rmtree(self._folder)
