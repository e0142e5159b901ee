"""Any part of a recording as a picture or as sound, without reading the rest."""

import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import soundfile
from numpy.lib.stride_tricks import sliding_window_view

from earmark.audio.convert import to_mono
from earmark.audio.inputs import open_recording
from earmark.audio.source import BLOCK_VALUES
from earmark.audio.spans import stated_frames
from earmark.audio.start_time import start_time
from earmark.errors import AudioError, DeliveryError
from earmark.support.arrays import Floats
from earmark.web.sound import playable, slowing
from earmark.web.spectrogram import Analyser

ROWS = 256
MAX_PLAYED_S = 15.0
# A wider view is first sketched from a sample of each column, for as long as this.
_WHOLE_VALUES, _SKETCH_S = 2_000_000, 0.2
_KEPT_COPIES = 2


@dataclass(frozen=True)
class Recording:
    """What the header of a recording says."""

    path: Path
    rate_hz: int
    frames: int
    start: str | None  # ISO 8601
    can_seek: bool

    @property
    def length_s(self) -> float:
        return self.frames / self.rate_hz


def describe(path: Path) -> Recording:
    if not path.is_file():
        raise AudioError(f"{path} is not a file", "Move it out of the folder.")
    with closing(open_recording(path)) as source:
        stated = stated_frames(source)
        frames = stated or sum(len(block.frames) for block in source.blocks())
    start = start_time(path)
    return Recording(
        path, source.rate_hz, frames, start.isoformat() if start else None, bool(stated)
    )


class Reader:
    """What cannot be read from the middle, such as an M4A, is first decoded to a temporary file."""

    def __init__(self, channel: int | None) -> None:
        self._channel = channel
        self._copies: dict[Path, Any] = {}  # the temporary files, oldest first
        self._copying = threading.Lock()

    def levels(
        self,
        recording: Recording,
        span_s: tuple[float, float],
        high_hz: float,
        columns: int,
        is_wanted: Callable[[], bool] | None,
    ) -> tuple[Floats, bool]:
        """(columns, rows), and whether they are only a sketch. With `is_wanted` they never are."""
        first, count = _frames(recording, span_s)
        analyser = Analyser(recording.rate_hz, high_hz, ROWS, count)
        with self._opened(recording) as file:
            if is_wanted or count * file.channels <= _WHOLE_VALUES:
                pieces = self._pieces(file, first, count, is_wanted or (lambda: True))
                return analyser.columns(pieces, count, columns), False
            return self._sketch(file, analyser, first, count, columns), True

    def sound(self, recording: Recording, span_s: tuple[float, float], high_hz: float) -> bytes:
        stop_s = min(span_s[1], span_s[0] + MAX_PLAYED_S / slowing(high_hz))
        with self._opened(recording) as file:
            pieces = self._pieces(file, *_frames(recording, (span_s[0], stop_s)), lambda: True)
            samples = np.concatenate([np.zeros(0, np.float32), *pieces])
        return playable(samples, recording.rate_hz, high_hz, "WAV")

    def _sketch(
        self, file: Any, analyser: Analyser, first: int, count: int, columns: int
    ) -> Floats:
        """Ever finer, so that a slow file is coarse all over and not blank at one end."""
        size, deadline_s = analyser.window_samples, time.monotonic() + _SKETCH_S
        levels, done = np.zeros((columns, ROWS), np.float32), np.zeros(columns, bool)
        for stride in (64, 16, 4, 2, 1):
            for column in np.flatnonzero(~done[::stride]) * stride:
                if done.any() and time.monotonic() > deadline_s:
                    break
                file.seek(first + column * count // columns)
                samples = self._read(file, 2 * size)
                windows = sliding_window_view(np.resize(samples, 2 * size), size)[:: size // 2]
                loudest = analyser.magnitudes(windows).max(axis=0, keepdims=True)
                levels[column], done[column] = analyser.levels_db(loudest)[0], True
        return levels[np.maximum.accumulate(np.arange(columns) * done)]

    def _pieces(
        self, file: Any, first: int, count: int, is_wanted: Callable[[], bool]
    ) -> Iterator[Floats]:
        file.seek(first)
        most = 4 * BLOCK_VALUES // file.channels
        while count and is_wanted() and len(samples := self._read(file, min(count, most))):
            count -= len(samples)
            yield samples

    def _read(self, file: Any, count: int) -> Floats:
        return to_mono(file.read(count, "float32", always_2d=True), str(file.name), self._channel)

    @contextmanager
    def _opened(self, recording: Recording) -> Iterator[Any]:
        try:
            with self._open(recording) as file:
                yield file
        except soundfile.LibsndfileError as error:
            cause = f"This part of {recording.path} cannot be read"
            raise AudioError(cause, "Check that the file is still there, and whole.") from error

    def _open(self, recording: Recording) -> Any:
        if recording.can_seek:
            return soundfile.SoundFile(recording.path)
        with self._copying:
            copy = self._copies.pop(recording.path, None) or _decoded(recording)
            self._copies[recording.path] = copy
            while len(self._copies) > _KEPT_COPIES:
                self._copies.pop(next(iter(self._copies))).close()
            return soundfile.SoundFile(copy.name)


def _frames(recording: Recording, span_s: tuple[float, float]) -> tuple[int, int]:
    """The first frame and their count, within the recording."""
    first, stop = (min(round(each * recording.rate_hz), recording.frames) for each in span_s)
    first = min(first, recording.frames - 1)
    return first, max(1, stop - first)


def _decoded(recording: Recording) -> Any:
    try:
        copy = tempfile.NamedTemporaryFile(suffix=".rf64")  # noqa: SIM115 (the reader closes it)
        with closing(open_recording(recording.path)) as source:
            blocks = (block.frames for block in source.blocks() if len(block.frames))
            frames = next(blocks)
            with soundfile.SoundFile(copy.name, "w", source.rate_hz, frames.shape[1]) as file:
                file.write(frames.clip(-1, 1))
                for frames in blocks:
                    file.write(frames.clip(-1, 1))
    except (OSError, soundfile.LibsndfileError, StopIteration) as error:
        cause = f"Cannot decode {recording.path} to a temporary file"
        raise DeliveryError(cause, "Set TMPDIR to a folder with room, or convert it.") from error
    return copy
