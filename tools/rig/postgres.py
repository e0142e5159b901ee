"""A real PostgreSQL on a free loopback port."""

import os
import shutil
import subprocess
import tempfile
from pathlib import Path
from typing import Self

from earmark.demo.broker import HOST, free_port


class Postgres:
    def __init__(self) -> None:
        self._folder, self._port = Path(tempfile.mkdtemp(prefix="earmark-postgres-")), free_port()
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

    def new_database(self) -> str:
        self._databases += 1
        self._run(
            "createdb", "-h", HOST, "-p", self._port, "-U", "earmark", f"fleet{self._databases}"
        )
        return f"postgresql://earmark@{HOST}:{self._port}/fleet{self._databases}"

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
