"""Starts `capture.py`, talks to it and ends it."""

import contextlib
import json
import logging
import subprocess
import sys
import threading
from collections.abc import Iterator
from typing import IO, Any, cast

from earmark.errors import AudioError
from earmark.sources import capture

_log = logging.getLogger(__name__)

MAX_LOGGED_LINES = 200
_ANSWER_TIMEOUT_S = 30.0
_EXIT_TIMEOUT_S = 2.0
_FIX = "Plug the microphone in again. `earmark -v devices` shows what the driver says."


class CaptureProcess:
    """One life of PortAudio. Each lists the devices anew."""

    def __init__(self) -> None:
        is_verbose = _log.isEnabledFor(logging.DEBUG)
        try:
            self._process = subprocess.Popen(
                [sys.executable, "-P", capture.__file__],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=subprocess.PIPE if is_verbose else subprocess.DEVNULL,
            )
        except OSError as error:
            cause = f"Cannot start the process that records: {error.strerror}"
            raise AudioError(cause, "Free some memory, or raise the limit on processes.") from None
        self._requests = cast(IO[bytes], self._process.stdin)
        self._output = cast(IO[bytes], self._process.stdout)
        self._relay = threading.Thread(target=_log_some, args=[self._process.stderr], daemon=True)
        if is_verbose:
            self._relay.start()

    def ask(self, **request: object) -> dict[str, Any]:
        with contextlib.suppress(BrokenPipeError):
            self._requests.write(json.dumps(request).encode() + b"\n")
            self._requests.flush()
        return self.answer()

    def answer(self) -> dict[str, Any]:
        deadline = threading.Timer(_ANSWER_TIMEOUT_S, self._process.kill)
        deadline.daemon = True
        deadline.start()
        try:
            line = self._output.readline()
        finally:
            deadline.cancel()
        if not line.endswith(b"\n"):
            raise AudioError("The sound driver crashed or hung as it started", _FIX)
        return dict(json.loads(line))

    def packets(self) -> Iterator[tuple[bytes, bool]]:
        """Frames, and whether audio was lost before them, for as long as the process lives."""
        header_bytes = capture.PACKET_HEADER.size
        while len(header := self._output.read(header_bytes)) == header_bytes:
            size_bytes, has_lost = capture.PACKET_HEADER.unpack(header)
            if len(data := self._output.read(size_bytes)) == size_bytes:
                yield data, has_lost

    def close(self, reader: threading.Thread | None = None) -> None:
        """`reader` is the thread that takes the packets."""
        with contextlib.suppress(BrokenPipeError):
            self._requests.close()
        try:
            self._process.wait(_EXIT_TIMEOUT_S)
        except subprocess.TimeoutExpired:
            self._process.kill()
            # One that is stuck in the kernel is left behind.
            with contextlib.suppress(subprocess.TimeoutExpired):
                self._process.wait(_EXIT_TIMEOUT_S)
        for thread in (self._relay, reader):
            if thread and thread.is_alive():
                thread.join(_EXIT_TIMEOUT_S)
        if not (reader and reader.is_alive()):
            self._output.close()


def _log_some(lines: IO[bytes]) -> None:
    with lines:
        for _, line in zip(range(MAX_LOGGED_LINES), lines, strict=False):
            _log.debug("%s", line.decode(errors="replace").rstrip())
        if lines.read(1):
            _log.debug("The rest of what the sound driver prints is left out.")
        while lines.read(65_536):
            pass
