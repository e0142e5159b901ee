"""Chooses how to measure a recording and to seek in it."""

from contextlib import closing, suppress
from functools import partial
from pathlib import Path

from earmark.audio.chunked.source import ChunkedSource
from earmark.audio.file import FileSource
from earmark.audio.media import MediaSource
from earmark.audio.mp4.boxes import is_mp4
from earmark.audio.opening import open_as_stored, open_file
from earmark.audio.raw_file import RawFile
from earmark.audio.seeking.libsndfile import LibsndfileSeekable
from earmark.audio.seeking.mp3 import open_constant_mp3
from earmark.audio.seeking.mp4 import measure_mp4
from earmark.audio.seeking.seekable import Measured, Seekable, has_changed
from earmark.audio.seeking.stamped import measure_by_stamps
from earmark.audio.source import held_warnings, no_audio
from earmark.audio.unread import mp3_states_its_length
from earmark.errors import AudioError


def measure(path: Path) -> Measured:
    """Only a file that cannot be trusted is decoded for it."""
    with closing(RawFile(path)) as raw:
        if is_mp4(raw) and (mp4 := measure_mp4(path)):
            return mp4
    source, expansion = open_as_stored(path)
    with closing(source):
        if isinstance(source, MediaSource):
            return measure_by_stamps(source, path)
        if isinstance(source, ChunkedSource):
            found = Measured(source.frames, source.rate_hz, partial(_open_chunked, path))
        else:
            found = _measure_compressed(source, path)
    if not found.frames:
        raise no_audio(str(path))
    return found._replace(rate_hz=found.rate_hz * expansion)


def true_length(path: Path) -> tuple[int, int]:
    """In frames, with their rate."""
    return measure(path)[:2]


def _open_chunked(path: Path) -> Seekable:
    source, _ = open_as_stored(path)
    if not isinstance(source, ChunkedSource):
        source.close()
        raise has_changed(path)
    return source


def _measure_compressed(source: FileSource, path: Path) -> Measured:
    is_mp3 = source.format_name == "MP3"
    if source.has_true_length():
        opener = _open_mp3 if is_mp3 else LibsndfileSeekable
        return Measured(source.stated_frames, source.rate_hz, partial(opener, path))
    with closing(RawFile(path)) as raw:
        is_untagged = is_mp3 and mp3_states_its_length(raw) is None
    with suppress(AudioError):
        if is_untagged and (file := open_constant_mp3(path)):
            return Measured(file.frames, file.rate_hz, partial(_open_mp3, path))
        if is_untagged or source.format_name == "FLAC":
            with held_warnings() as faults, closing(MediaSource(path)) as media:
                found = measure_by_stamps(media, path)
            if found.open and not faults:  # the two decoders differ in what they make of damage
                return found
    with closing(open_file(path)) as whole:
        return Measured(sum(len(block.frames) for block in whole.blocks()), source.rate_hz, None)


def _open_mp3(path: Path) -> Seekable:
    return open_constant_mp3(path) or LibsndfileSeekable(path)
