"""`earmark run`, or another of its commands, as its own process."""

import contextlib
import json
import os
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Iterator, Mapping
from typing import IO, Any, Self

from earmark.demo import player
from earmark.demo.sounds import RATE_HZ
from earmark.support.arrays import Floats
from rig.waiting import wait_for

EARMARK = (sys.executable, "-m", "earmark")


class Program:
    def __init__(self, *arguments: object, environment: Mapping[str, str] | None = None) -> None:
        self.launched_s = time.monotonic()
        self.process = subprocess.Popen(
            [*EARMARK, *map(str, arguments)],
            env={**os.environ, **(environment or {})},
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            bufsize=0,
        )
        self._out: list[bytes] = []
        self._err: list[bytes] = []
        self._readers = [
            threading.Thread(target=_collect, args=pair, daemon=True)
            for pair in ((self.process.stdout, self._out), (self.process.stderr, self._err))
        ]
        for reader in self._readers:
            reader.start()

    @property
    def log(self) -> str:
        return b"".join(self._err).decode(errors="replace")

    @property
    def printed(self) -> list[dict[str, Any]]:
        return [json.loads(line) for line in b"".join(self._out).split(b"\n")[:-1]]

    def first_line(self, timeout_s: float = 40) -> str:
        wait_for(lambda: b"\n" in b"".join(self._out), "its first line", timeout_s)
        return b"".join(self._out).decode().partition("\n")[0]

    def wait_for_log(self, text: str, count: int = 1, timeout_s: float = 60) -> None:
        def is_there() -> bool:
            has_ended = not self._readers[1].is_alive()
            if not (found := self.log.count(text) >= count) and has_ended:
                raise TimeoutError(f"It ended without {text!r}")
            return found

        try:
            wait_for(is_there, repr(text), timeout_s)
        except TimeoutError as error:
            error.add_note(self.log)
            raise

    def finish(self, timeout_s: float = 60) -> int:
        """Close its input and wait for its exit status."""
        if self.process.stdin:
            with contextlib.suppress(BrokenPipeError):
                self.process.stdin.close()
        status = self.process.wait(timeout_s)
        for reader in self._readers:
            reader.join(5)
        return status

    @contextlib.contextmanager
    def paused(self) -> Iterator[None]:
        """So that its files stay as they are."""
        self.process.send_signal(signal.SIGSTOP)
        try:
            with contextlib.suppress(ChildProcessError):  # it has ended
                os.waitid(os.P_PID, self.process.pid, os.WSTOPPED | os.WEXITED | os.WNOWAIT)
            yield
        finally:
            self.process.send_signal(signal.SIGCONT)

    def stop(self) -> int:
        self.process.terminate()
        self.process.wait(30)
        return self.finish()

    def kill(self) -> None:
        self.process.kill()
        self.finish()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.kill()


class Device(Program):
    def __init__(self, *arguments: object, environment: Mapping[str, str] | None = None) -> None:
        super().__init__("run", *arguments, environment=environment)
        self._header_sent = False

    def feed(self, samples: Floats, paced: bool = False) -> None:
        """For `--input -`."""
        if not self._header_sent:
            self._header_sent = True
            player.open_stream(self.process, RATE_HZ)
        player.play(self.process, [samples], RATE_HZ, paced)


def _collect(stream: IO[bytes], chunks: list[bytes]) -> None:
    with stream:
        while chunk := stream.read(65_536):
            chunks.append(chunk)
