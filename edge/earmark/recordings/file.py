"""Audio files that libsndfile decodes. Where it stops before the end, FFmpeg goes on."""

import os
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path

import numpy as np
import soundfile

from earmark.audio.source import (
    BLOCK_VALUES,
    Block,
    check_format,
    held_warnings,
    no_audio,
    warn,
    warn_unclosed,
)
from earmark.errors import AudioError
from earmark.recordings.early_end import (
    has_unread_audio,
    is_joined_flac,
    mp3_states_its_length,
    unread_bytes,
)
from earmark.recordings.media import MediaSource, MissingExtraError, silence
from earmark.recordings.mp3 import open_constant_mp3
from earmark.recordings.ogg import DamagedOgg, may_lack_pages
from earmark.recordings.raw_file import RawFile
from earmark.recordings.seekable import FLAC_END_FRAMES, DecodedSeekable, Seekable, Unseeking
from earmark.support.arrays import Floats

_MP3_FRAMES_PER_BYTE = 24  # at 8 kbit/s and 24 kHz
_SLACK_S = 0.15  # decoders differ by this much in what they trim from the ends


class UnknownFormatError(AudioError):
    """libsndfile cannot open it."""


class FileSource:
    """`stated_frames` is 0 if there is no stated length, and may be wrong."""

    live = False

    def __init__(self, path: Path) -> None:
        self.name, self._raw = str(path), RawFile(path)
        try:
            self._file = Unseeking(os.dup(self._raw.file.fileno()))
        except (soundfile.LibsndfileError, TypeError) as error:
            self._raw.close()
            if not self._raw.size:
                raise AudioError(f"{path} is empty", "Copy or record it again.") from None
            fix = "Copy it again, or convert it to WAV or FLAC."
            raise UnknownFormatError(f"{path} is not audio that Earmark reads", fix) from error
        self.rate_hz: int = self._file.samplerate
        self.format_name: str = self._file.format
        # libsndfile gives the largest number for a length that it does not know.
        self.stated_frames: int = self._file.frames if self._file.frames < 2**62 else 0
        self._frames_read, self._has_failed = 0, False
        try:
            check_format(self.name, self.rate_hz, self._file.channels)
        except AudioError:
            self.close()
            raise

    def blocks(self) -> Iterator[Block]:
        if ogg := self._as_damaged_ogg():
            lost_s = ogg.lost_frames / ogg.rate_hz
            warn(f"{self.name} is damaged. It lacks {lost_s:.1f} s, which count as silence.")
            yield from self._rest_of(ogg)
            return
        yield from map(Block, self._decoded())
        kind, slack = self.format_name, _SLACK_S * self._file.samplerate
        is_guess = kind == "MP3" and mp3_states_its_length(self._raw) is None
        has_stopped_early = self._frames_read < self.stated_frames - slack
        is_short = has_stopped_early and not is_guess
        if self._has_failed:
            has_more = unread_bytes(self._raw) > 0
        else:
            has_more = has_unread_audio(self._raw, kind, self._frames_read)
        is_damaged_mp3 = kind == "MP3" and has_more and (self._has_failed or has_stopped_early)
        if is_damaged_mp3 and (constant := self._as_constant_mp3()):
            yield from self._rest_in_place(constant)
        elif has_more:
            yield from self._rest(is_guess)
        elif is_short and kind == "OGG":
            warn(f"{self.name} holds less audio than it states, so some times may be early.")
        elif is_short or self._has_failed:
            warn_unclosed(self.name)
        if not self._frames_read:
            raise no_audio(self.name)

    def has_true_length(self) -> bool:
        """Without decoding it all. The source cannot be read afterwards."""
        if self.format_name == "MP3" and (is_true := mp3_states_its_length(self._raw)) is not None:
            return is_true
        if self.format_name == "FLAC" and is_joined_flac(self._raw):
            return False
        # Without its first pages of audio, an Ogg states the length of the rest.
        if self.format_name == "OGG" and may_lack_pages(self._raw, 0, 0) and self._as_damaged_ogg():
            return False
        first = max(0, self.stated_frames - (FLAC_END_FRAMES if self.format_name == "FLAC" else 1))
        try:
            self._frames_read = self._file.seek(first)
        except soundfile.LibsndfileError:
            return False
        frames = first + sum(map(len, self._decoded()))
        if self._has_failed or not frames or frames != self.stated_frames:
            return False
        return not has_unread_audio(self._raw, self.format_name, frames)

    def _decoded(self) -> Iterator[Floats]:
        channels = self._file.channels
        while not self._has_failed:
            # Asked for more than the stated length, it would decode that and throw it away.
            count = min(BLOCK_VALUES // channels, self._file.frames - self._frames_read)
            # It fills this as far as it can, even when it then reports a fault.
            frames = np.full((count, channels), np.nan, "f")
            try:
                frames = self._file.read(out=frames)
            except soundfile.LibsndfileError:
                frames, self._has_failed = frames[: np.count_nonzero(~np.isnan(frames[:, 0]))], True
            if not len(frames):
                return
            self._frames_read += len(frames)
            yield frames

    def _as_damaged_ogg(self) -> DamagedOgg | None:
        if self.format_name != "OGG":
            return None
        return DamagedOgg.of(self._raw, self._file.samplerate, self._file.channels)

    def _as_constant_mp3(self) -> DecodedSeekable | None:
        try:
            return open_constant_mp3(self._raw.path)
        except AudioError:
            return None  # `_rest` says why

    def _rest_in_place(self, file: DecodedSeekable) -> Iterator[Block]:
        """FFmpeg alone would skip the damage, and so make all later times early."""
        after_s = self._frames_read / file.rate_hz
        warn(f"{self.name} is damaged after {after_s:.1f} s. What is lost counts as silence.")
        yield from self._rest_of(file)

    def _rest_of(self, file: Seekable) -> Iterator[Block]:
        while len(frames := file.read(self._frames_read, BLOCK_VALUES // file.channels)):
            self._frames_read += len(frames)
            yield Block(frames)

    def _lost_from_mp3(self) -> int:
        """Count the frames that an MP3 has lost, from the length in its tag.

        The tag does not say where they were lost, so all the silence is put at the first damage
        that stops the decoder. Times between two damaged places are then late. With no tag, or
        if the decoder skips a few packets without stopping, later times are early.
        """
        if self.format_name != "MP3" or not mp3_states_its_length(self._raw):
            return 0
        with held_warnings(), closing(MediaSource(self._raw.path)) as source:
            lost = self.stated_frames - sum(len(block.frames) for block in source.blocks())
        # No packet has more frames for each of its bytes, so a larger count is itself damaged.
        return lost if 0 < lost < _MP3_FRAMES_PER_BYTE * self._raw.size else 0

    def _rest(self, is_expected: bool) -> Iterator[Block]:
        rate_hz, heard = self._file.samplerate, self._frames_read
        stop = f"{self.name} is {'damaged' if self._has_failed else 'cut short by its header'}"
        stop += f" after {heard / rate_hz:.1f} s"
        try:
            source = MediaSource(self._raw.path)
        except MissingExtraError as error:
            raise AudioError(f"{stop}. {error.cause}", error.fix) from error
        except AudioError as error:
            raise AudioError(stop, "Copy it again.") from error
        source.rate_hz, source.channels, position = rate_hz, self._file.channels, 0
        with closing(source):
            if lost := self._lost_from_mp3():
                warn(f"{self.name} lacks {lost / rate_hz:.1f} s, which count as silence.")
                self._frames_read += lost
                yield from silence(lost, source.channels)
            for block in source.blocks():
                frames = block.frames[max(0, heard - position) :]
                position += len(block.frames)
                if len(frames):
                    self._frames_read += len(frames)
                    yield Block(frames, is_gap=block.is_gap)
        has_gained = self._frames_read > heard + _SLACK_S * rate_hz
        if self._has_failed and has_gained:
            warn(f"{stop}. Reading all the audio that is there.")
        elif self._has_failed or (has_gained and not is_expected):
            warn_unclosed(self.name)

    def close(self) -> None:
        self._file.close()
        self._raw.close()
