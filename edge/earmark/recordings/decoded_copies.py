"""Recordings that can only be read from their start, decoded to a temporary file."""

import os
import shutil
import tempfile
from contextlib import closing, suppress
from functools import partial
from pathlib import Path
from typing import IO

import numpy as np

from earmark.audio.source import held_warnings, warn
from earmark.errors import DeliveryError
from earmark.recordings.opening import open_file
from earmark.recordings.seekable import Measured, Seekable
from earmark.support.arrays import Floats

_FULL_SCALE, _VALUE_BYTES = 32_767, 2
_ON_DISK = "/var/tmp"  # many systems keep /tmp in memory
_FIX = "Set TMPDIR to a folder with more room, or convert it to FLAC."


class Copies:
    """They lie end to end in one file. It has no name, and so is never left behind."""

    def __init__(self, share_of_room: float = 0.5) -> None:
        self._share_of_room, self._most_bytes = share_of_room, 0.0
        self._file: IO[bytes] | None = None
        self._end_bytes = 0

    def measure(self, path: Path) -> Measured:
        """One that finds no room is decoded again each time that it is opened."""
        frames, rate_hz, copy = self._decode(path)
        if not copy:
            warn(f"There is no room to keep a copy of {path}, so it is slow to show. {_FIX}")
            return Measured(frames, rate_hz, partial(_copy_alone, path))
        return Measured(frames, rate_hz, lambda: copy)

    def _decode(self, path: Path) -> tuple[int, int, Seekable | None]:
        start_bytes, frames, channels, has_room, copy = self._end_bytes, 0, 1, True, None
        try:
            with closing(open_file(path)) as source:
                for block in source.blocks():
                    frames, channels = frames + len(block.frames), block.frames.shape[1]
                    has_room = has_room and self._append(block.frames)
            if has_room and self._file:
                copy = _Copy(self._file, start_bytes, frames, channels)
        finally:
            if self._file and not copy:
                self._end_bytes = self._file.truncate(start_bytes)
        return frames, source.rate_hz, copy

    def _append(self, frames: Floats) -> bool:
        content = (frames.clip(-1, 1) * _FULL_SCALE).round().astype(np.int16).tobytes()
        with suppress(OSError):
            if not self._file:
                folder = _folder()
                self._most_bytes = self._share_of_room * shutil.disk_usage(folder).free
                self._file = tempfile.TemporaryFile(buffering=0, dir=folder)  # noqa: SIM115
            start_bytes, self._end_bytes = self._end_bytes, self._end_bytes + len(content)
            if self._end_bytes <= self._most_bytes:
                return os.pwrite(self._file.fileno(), content, start_bytes) == len(content)
        return False


def _folder() -> str:
    is_free_to_choose = "TMPDIR" not in os.environ and os.access(_ON_DISK, os.W_OK)
    return _ON_DISK if is_free_to_choose else tempfile.gettempdir()


def _copy_alone(path: Path) -> Seekable:
    with held_warnings():  # they were given when it was measured
        *_, copy = Copies(share_of_room=1)._decode(path)
    if not copy:
        raise DeliveryError(f"There is no room to decode {path}", _FIX)
    return copy


class _Copy:
    def __init__(self, file: IO[bytes], start_bytes: int, frames: int, channels: int) -> None:
        self._file, self._start_bytes = file, start_bytes
        self.frames, self.channels = frames, channels

    def read(self, first: int, count: int) -> Floats:
        frame_bytes, count = _VALUE_BYTES * self.channels, max(0, min(count, self.frames - first))
        offset = self._start_bytes + first * frame_bytes
        values = np.frombuffer(os.pread(self._file.fileno(), count * frame_bytes, offset), np.int16)
        return values.reshape(-1, self.channels).astype(np.float32) / np.float32(_FULL_SCALE)
