"""Plays audio into a real `earmark run`, as a recorder at the other end of a pipe would."""

import contextlib
import subprocess
import sys
import time
from collections.abc import Iterable, Sequence

import numpy as np

from earmark.demo.sounds import to_wav
from earmark.support.arrays import Floats

_BLOCK_S = 0.032
_HEADER_BYTES = 44


def start_run(arguments: Sequence[str], quiet: bool) -> "subprocess.Popen[bytes]":
    command = [sys.executable, "-P", "-m", "earmark", "run", "--input", "-", *arguments]
    pipe = subprocess.PIPE
    return subprocess.Popen(
        command, stdin=pipe, stdout=pipe, stderr=pipe if quiet else None, bufsize=0
    )


def open_stream(run: "subprocess.Popen[bytes]", rate_hz: int) -> None:
    """Send a header of unknown length."""
    _write(run, to_wav(np.zeros(0, np.float32), rate_hz))


def play(
    run: "subprocess.Popen[bytes]", pieces: Iterable[Floats], rate_hz: int, paced: bool
) -> None:
    """Each block is sent when its last sample would have been recorded."""
    block_samples, began_s, sent = round(_BLOCK_S * rate_hz), time.monotonic(), 0
    for piece in pieces:
        for start in range(0, len(piece), block_samples):
            block = piece[start : start + block_samples]
            sent += len(block)
            if paced:
                time.sleep(max(0, began_s + sent / rate_hz - time.monotonic()))
            if run.poll() is not None:
                return
            _write(run, to_wav(block, rate_hz)[_HEADER_BYTES:])


def _write(run: "subprocess.Popen[bytes]", data: bytes) -> None:
    # If the run has failed, it says why itself.
    with contextlib.suppress(BrokenPipeError):
        while data and run.stdin:
            data = data[run.stdin.write(data) :]
