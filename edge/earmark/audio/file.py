"""Audio files, read a block at a time through libsndfile."""

import os
from collections.abc import Iterator
from pathlib import Path

import soundfile

from earmark.audio.source import BLOCK_VALUES, Block, check_format
from earmark.errors import AudioError

SUFFIXES = frozenset(
    {".wav", ".rf64", ".w64", ".flac", ".ogg", ".oga", ".opus", ".mp3", ".aif", ".aiff", ".caf"}
)
_CONVERT = "Give a WAV, FLAC, Ogg, Opus, MP3 or AIFF file; ffmpeg converts the rest."


class FileSource:
    live = False

    def __init__(self, path: Path) -> None:
        self.name = str(path)
        try:
            # libsndfile reports every one of these as "System error".
            with path.open("rb") as file:
                if not file.read(1):
                    raise AudioError(f"{path} is empty", "Copy or record it again.")
        except OSError as error:
            raise AudioError(
                f"Cannot read {path}: {error.strerror}", "Check the path and its permissions."
            ) from error
        try:
            self._file = soundfile.SoundFile(os.fsencode(path) if os.name == "posix" else path)
        except (soundfile.LibsndfileError, TypeError) as error:
            raise AudioError(f"{path} is not audio that Earmark reads", _CONVERT) from error
        self.rate_hz: int = self._file.samplerate
        try:
            check_format(self.name, self.rate_hz, self._file.channels)
        except AudioError:
            self.close()
            raise

    def blocks(self) -> Iterator[Block]:
        frames_read = 0
        while True:
            try:
                frames = self._file.read(
                    BLOCK_VALUES // self._file.channels, dtype="float32", always_2d=True
                )
            except soundfile.LibsndfileError as error:
                raise AudioError(
                    f"{self.name} is damaged after {frames_read / self.rate_hz:.1f} s",
                    "Copy it again, or convert it with ffmpeg, which skips damage.",
                ) from error
            if not len(frames):
                break
            frames_read += len(frames)
            yield Block(frames)
        if not frames_read:
            raise AudioError(f"{self.name} holds no audio", "Copy or record it again.")

    def close(self) -> None:
        self._file.close()


def find_audio(folder: Path) -> list[Path]:
    """The audio files below a folder, in order, without hidden ones such as macOS's `._` files."""
    return sorted(
        path
        for path in folder.rglob("*")
        if path.suffix.lower() in SUFFIXES
        and not path.is_dir()
        and not any(part.startswith(".") for part in path.relative_to(folder).parts)
    )
