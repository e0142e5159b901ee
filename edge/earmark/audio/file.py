"""Audio files, read a block at a time through libsndfile."""

import logging
import os
from collections.abc import Collection, Iterator
from pathlib import Path

import numpy as np
import soundfile

from earmark.audio.source import BLOCK_VALUES, Block, check_format
from earmark.errors import AudioError

SUFFIXES = frozenset(
    {
        ".wav",
        ".rf64",
        ".w64",
        ".flac",
        ".ogg",
        ".oga",
        ".opus",
        ".mp3",
        ".aif",
        ".aiff",
        ".caf",
        ".m4a",
    }
)
_CONVERT = "Give a WAV, FLAC, Ogg, Opus, MP3, M4A or AIFF file; ffmpeg converts the rest."


class _Unseeking(soundfile.SoundFile):  # type: ignore[misc]
    """soundfile seeks after every read, which fails in a FLAC whose length was never written."""

    def seekable(self) -> bool:
        return False


def warn_unclosed(name: object) -> None:
    message = "%s was not closed properly. Reading all the audio that is there."
    logging.getLogger("earmark.audio").warning(message, name)


class FileSource:
    """A recording that libsndfile reads."""

    live = False

    def __init__(self, path: Path) -> None:
        self.name = str(path)
        try:
            # libsndfile would report each of these as "System error".
            self._raw = path.open("rb", buffering=0)
        except OSError as error:
            raise AudioError(
                f"Cannot read {path}: {error.strerror}", "Check the path and its permissions."
            ) from error
        try:
            self._file = _Unseeking(os.dup(self._raw.fileno()))
        except (soundfile.LibsndfileError, TypeError) as error:
            with self._raw:
                if not os.fstat(self._raw.fileno()).st_size:
                    raise AudioError(f"{path} is empty", "Copy or record it again.") from None
            raise AudioError(f"{path} is not audio that Earmark reads", _CONVERT) from error
        self.rate_hz: int = self._file.samplerate
        # libsndfile gives the largest number for a length that it does not know.
        self.stated_frames: int = self._file.frames if self._file.frames < 2**62 else 0
        try:
            check_format(self.name, self.rate_hz, self._file.channels)
        except AudioError:
            self.close()
            raise

    def blocks(self) -> Iterator[Block]:
        frames_read = 0
        while True:
            # libsndfile fills this as far as it can, even when it then reports a fault.
            frames = np.full(
                (BLOCK_VALUES // self._file.channels, self._file.channels), np.nan, "f"
            )
            try:
                frames = self._file.read(out=frames)
            except soundfile.LibsndfileError as error:
                frames = frames[: np.count_nonzero(~np.isnan(frames[:, 0]))]
                if self._raw.tell() < os.fstat(self._raw.fileno()).st_size:
                    raise AudioError(
                        f"{self.name} is damaged after {frames_read / self.rate_hz:.1f} s",
                        "Copy it again, or convert it with ffmpeg, which skips damage.",
                    ) from error
                warn_unclosed(self.name)
                frames_read += len(frames)
                yield Block(frames)
                break
            if not len(frames):
                break
            frames_read += len(frames)
            yield Block(frames)
        if not frames_read:
            raise AudioError(f"{self.name} holds no audio", "Copy or record it again.")

    def close(self) -> None:
        self._file.close()
        self._raw.close()


def find_audio(folder: Path) -> list[Path]:
    return find_files(folder, SUFFIXES)


def find_files(folder: Path, suffixes: Collection[str]) -> list[Path]:
    """Those below a folder, in order, without hidden ones such as macOS's `._` files."""
    return sorted(
        path
        for path in folder.rglob("*")
        if path.suffix.lower() in suffixes
        and not path.is_dir()
        and not any(part.startswith(".") for part in path.relative_to(folder).parts)
    )
