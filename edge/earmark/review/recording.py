"""Any part of a recording as a picture or as sound, without reading the rest."""

import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import soundfile
from numpy.lib.stride_tricks import sliding_window_view

from earmark.audio.convert import to_mono
from earmark.audio.inputs import open_recording
from earmark.audio.seeking.libsndfile import LibsndfileSeekable
from earmark.audio.seeking.opening import measure
from earmark.audio.seeking.seekable import Seekable
from earmark.audio.source import BLOCK_VALUES
from earmark.audio.start_time import NO_HINTS, StartHints, start_time
from earmark.errors import AudioError, DeliveryError
from earmark.support.arrays import Floats
from earmark.web.sound import playable, slowing
from earmark.web.spectrogram import Analyser

ROWS = 256
MAX_PLAYED_S = 15.0
# A wider view is first sketched from a sample of each column, for as long as this.
_WHOLE_VALUES, _SKETCH_S = 2_000_000, 0.2
_KEPT_OPEN = 2
_INDEXED_AT_ONCE_S = 600


@dataclass(frozen=True)
class Recording:
    """What is known of a recording without listening to it."""

    path: Path
    rate_hz: int
    frames: int
    start: str | None  # ISO 8601
    open: Callable[[], Seekable]

    @property
    def length_s(self) -> float:
        return self.frames / self.rate_hz


def describe(path: Path, hints: StartHints = NO_HINTS) -> Recording:
    frames, rate_hz, opener = measure(path)
    start = start_time(path, hints)
    opener = opener or partial(_decoded, path)
    return Recording(path, rate_hz, frames, start.isoformat() if start else None, opener)


class _MonoFile:
    """An open recording, which the requests take turns to read."""

    def __init__(self, recording: Recording, channel: int | None) -> None:
        self._path, self._channel, self._lock = recording.path, channel, threading.Lock()
        with self._errors():
            self._file = recording.open()
        self.channels, self.has_failed = self._file.channels, False
        if self._path.suffix.lower() == ".mp3":
            hop = _INDEXED_AT_ONCE_S * recording.rate_hz
            threading.Thread(target=self._index, args=[hop], name="mp3-index", daemon=True).start()

    def _index(self, hop_frames: int) -> None:
        """If an MP3's bit rate varies, a first jump reads all that lies before. Do it ahead."""
        with suppress(AudioError):
            for first in range(hop_frames, self._file.frames, hop_frames):
                time.sleep(0.002)  # for a request to take its turn
                self.read(first, 1)

    @contextmanager
    def _errors(self) -> Iterator[None]:
        try:
            yield
        except (OSError, soundfile.LibsndfileError, AudioError) as error:
            self.has_failed = True
            cause = f"This part of {self._path} cannot be read"
            raise AudioError(cause, "Check that the file is still there, and whole.") from error

    def read(self, first: int, count: int) -> Floats:
        with self._errors(), self._lock:
            frames = self._file.read(first, count)
        return to_mono(frames, str(self._path), self._channel)

    def pieces(self, first: int, count: int, is_wanted: Callable[[], bool]) -> Iterator[Floats]:
        most, stop = 4 * BLOCK_VALUES // self.channels, first + count
        for start in range(first, stop, most):
            if not is_wanted():
                return
            yield self.read(start, min(most, stop - start))


class Reader:
    """The last recordings stay open, since a long compressed one is slow to index."""

    def __init__(self, channel: int | None) -> None:
        self._channel = channel
        self._files: dict[Path, _MonoFile] = {}  # oldest first
        self._opening = threading.Lock()

    def levels(
        self,
        recording: Recording,
        span_s: tuple[float, float],
        high_hz: float,
        columns: int,
        is_wanted: Callable[[], bool] | None,
    ) -> tuple[Floats, bool]:
        """(columns, rows), and whether they are only a sketch. With `is_wanted` they never are."""
        (first, count), file = _frames(recording, span_s), self._opened(recording)
        analyser = Analyser(recording.rate_hz, high_hz, ROWS, count)
        if is_wanted or count * file.channels <= _WHOLE_VALUES:
            pieces = file.pieces(first, count, is_wanted or (lambda: True))
            return analyser.columns(pieces, count, columns), False
        return _sketch(file, analyser, first, count, columns), True

    def sound(self, recording: Recording, span_s: tuple[float, float], high_hz: float) -> bytes:
        stop_s = min(span_s[1], span_s[0] + MAX_PLAYED_S / slowing(high_hz))
        file = self._opened(recording)
        pieces = file.pieces(*_frames(recording, (span_s[0], stop_s)), lambda: True)
        return playable(np.concatenate(list(pieces)), recording.rate_hz, high_hz, "WAV")

    def _opened(self, recording: Recording) -> _MonoFile:
        with self._opening:
            file = self._files.pop(recording.path, None)
            if not file or file.has_failed:  # its card may have been put back since
                file = _MonoFile(recording, self._channel)
            self._files[recording.path] = file
            if len(self._files) > _KEPT_OPEN:
                del self._files[next(iter(self._files))]
            return file


def _sketch(file: _MonoFile, analyser: Analyser, first: int, count: int, columns: int) -> Floats:
    """Ever finer, so that a slow file is coarse all over and not blank at one end."""
    size, deadline_s = analyser.window_samples, time.monotonic() + _SKETCH_S
    levels, done = np.zeros((columns, ROWS), np.float32), np.zeros(columns, bool)
    for stride in (64, 16, 4, 2, 1):
        for column in (np.flatnonzero(~done[::stride]) * stride).tolist():
            if done.any() and time.monotonic() > deadline_s:
                break
            samples = file.read(first + column * count // columns, 2 * size)
            windows = sliding_window_view(np.resize(samples, 2 * size), size)[:: size // 2]
            loudest = analyser.magnitudes(windows).max(axis=0, keepdims=True)
            levels[column], done[column] = analyser.levels_db(loudest)[0], True
    return levels[np.maximum.accumulate(np.arange(columns) * done)]


def _frames(recording: Recording, span_s: tuple[float, float]) -> tuple[int, int]:
    """The first frame and their count, within the recording."""
    first, stop = (min(round(each * recording.rate_hz), recording.frames) for each in span_s)
    first = min(first, recording.frames - 1)
    return first, max(1, stop - first)


def _decoded(path: Path) -> Seekable:
    """A temporary copy. It has no name, and so goes when it is closed."""
    try:
        with (
            tempfile.NamedTemporaryFile(suffix=".rf64") as copy,
            closing(open_recording(path)) as source,
        ):
            blocks = (block.frames for block in source.blocks() if len(block.frames))
            frames = next(blocks)
            with soundfile.SoundFile(copy.name, "w", source.rate_hz, frames.shape[1]) as file:
                file.write(frames.clip(-1, 1))
                for frames in blocks:
                    file.write(frames.clip(-1, 1))
            return LibsndfileSeekable(Path(copy.name))
    except (OSError, soundfile.LibsndfileError, StopIteration) as error:
        cause = f"Cannot decode {path} to a temporary file"
        raise DeliveryError(cause, "Set TMPDIR to a folder with room, or convert it.") from error
