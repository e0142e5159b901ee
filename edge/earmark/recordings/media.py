"""Camera and phone files, and whatever else libsndfile cannot read, on their own time line."""

import struct
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path

import numpy as np

from earmark.audio.ffmpeg import Decoder, DecoderError
from earmark.audio.source import BLOCK_VALUES, Block, no_audio, warn
from earmark.errors import AudioError, EarmarkError
from earmark.recordings.raw_file import RawFile

# Only these, so that a playlist in disguise cannot lead to other files or to the network.
_FORMATS = (
    "mov,matroska,avi,asf,flv,mpeg,mpegts,dhav,ogg,flac,mp3,aac,ac3,eac3,amr,ape,wv,tta,"
    "wav,w64,aiff,caf,au"
)
# These have no stated length, so FFmpeg guesses one.
_GUESSED_LENGTH = ("mp3", "aac", "ac3", "eac3", "amr", "ogg", "flac", "wav", "mpeg", "mpegts")
LEAST_GAP_S = 0.1  # less is the jitter of a camera's time stamps
_LEAST_NOTED_S = 1.0
MAX_GAPS_S = 86_400
_MAX_BOXES = 1_000


def open_media(path: Path, start: int = 0, stop: int = 0) -> Decoder:
    """Of the bytes from `start` to `stop`, if either is given."""
    part = f"subfile,,start,{start},end,{stop},,:" if start or stop else ""
    target = f"{part}file:{path}"
    fix = "Copy it again. An MP4 or M4A that was never closed has no index, and cannot be read."
    options = {"format_whitelist": _FORMATS, "protocol_whitelist": "file,subfile"}
    try:
        return Decoder(target, str(path), f"Reading {path}", fix, container_options=options)
    except AudioError:
        raise
    except EarmarkError as error:
        raise MissingExtraError(error.cause, error.fix) from error


class MissingExtraError(AudioError):
    """PyAV is not installed. It costs one recording, and not the whole run."""


def is_mp4(raw: RawFile) -> bool:
    return raw.read(4, 4) == b"ftyp"


def joined_mp4_starts(path: Path) -> list[int]:
    """Where each MP4 begins, of several that were joined end to end.

    FFmpeg reads only one and does not tell of the others, so this walks the outermost boxes.
    """
    starts, position = [0], 0
    with closing(RawFile(path)) as raw:
        for _ in range(_MAX_BOXES if is_mp4(raw) else 0):
            header = raw.read(position, 16).ljust(16, b"\0")
            size, kind, long_size = struct.unpack(">I4sQ", header)
            size = long_size if size == 1 else size
            if size < 8:
                break
            if kind == b"ftyp" and position:
                starts.append(position)
            position += size
    return starts


def silence(count: int, channels: int) -> Iterator[Block]:
    """Make the blocks that stand in for this many missing frames."""
    most = BLOCK_VALUES // channels
    for first in range(0, count, most):
        yield Block(np.zeros((min(most, count - first), channels), np.float32), is_gap=True)


class MediaSource:
    """Time 0 is where a player starts, and audio that is missing counts as silence."""

    live = False

    def __init__(self, path: Path) -> None:
        self.name, self._path = str(path), path
        self._starts = joined_mp4_starts(path)
        self._decoder = open_media(path, 0, [*self._starts, 0][1])
        self.rate_hz, self.channels = self._decoder.rate_hz, self._decoder.channels
        self._position, self._gaps_s = 0, 0.0

    @property
    def is_one_recording(self) -> bool:
        return len(self._starts) == 1

    @property
    def stamp_s(self) -> float | None:
        """The file's own time stamp of the latest block."""
        return self._decoder.latest_s

    def blocks(self) -> Iterator[Block]:
        if (tracks := len(self._decoder.container.streams.audio)) > 1:
            warn(f"{self.name} has {tracks} sound tracks, and only the first is read.")
        if len(self._starts) > 1:
            warn(f"{self.name} is {len(self._starts)} recordings, which are timed as one.")
        for start, stop in zip(self._starts, [*self._starts[1:], 0], strict=True):
            if start:
                self.close()
                self._decoder = open_media(self._path, start, stop)
            yield from self._part()
        if not self._position:
            raise no_audio(self.name)
        if self._gaps_s:
            warn(f"{self.name} lacks {self._gaps_s:.1f} s of audio, which counts as silence.")

    def _part(self) -> Iterator[Block]:
        decoder, first, is_broken = self._decoder, self._position, False
        # Added to a time stamp, it gives the place in what is yielded.
        shift_s = self._position / self.rate_hz - decoder.start_s
        stamp_s, ahead_s = None, 0.0
        try:
            for frames in decoder.decode_as(self.rate_hz, self.channels):
                if decoder.latest_s is not None:
                    before_s, stamp_s = stamp_s, decoder.latest_s
                    gap_s = stamp_s + shift_s - self._position / self.rate_hz
                    has_restarted = before_s is not None and stamp_s < before_s - _LEAST_NOTED_S
                    if has_restarted or self._gaps_s + gap_s > MAX_GAPS_S:
                        at_s = self._position / self.rate_hz
                        warn(f"The time stamps of {self.name} start anew after {at_s:.1f} s.")
                        shift_s, gap_s = shift_s - gap_s, 0
                    elif gap_s > LEAST_GAP_S:
                        self._gaps_s += gap_s * (before_s is not None)
                        yield from self._silence(round(gap_s * self.rate_hz))
                    ahead_s = -gap_s
                self._position += len(frames)
                yield Block(frames)
        except DecoderError:
            if self._position == first:
                raise
            is_broken = True
        self._report((self._position - first) / self.rate_hz, ahead_s, is_broken)

    def _silence(self, count: int) -> Iterator[Block]:
        self._position += count
        yield from silence(count, self.channels)

    def _report(self, length_s: float, ahead_s: float, is_broken: bool) -> None:
        container = self._decoder.container
        stated_s = 0 if container.format.name in _GUESSED_LENGTH else self._decoder.stated_length_s
        if is_broken:
            warn(f"{self.name} cannot be read beyond {length_s:.1f} s. Convert it with ffmpeg.")
        elif length_s < stated_s - _LEAST_NOTED_S:
            warn(f"The audio of {self.name} ends after {length_s:.1f} of its {stated_s:.1f} s.")
        elif self._decoder.damaged_packets > 1:  # a file that was cut begins or ends with one
            warn(f"{self.name} has damaged parts, which were skipped.")
        if ahead_s > _LEAST_NOTED_S:
            warn(f"By its end, the audio of {self.name} is {ahead_s:.1f} s later than in a player.")

    def close(self) -> None:
        self._decoder.container.close()
