"""Chooses how to measure a recording and to seek in it."""

from collections.abc import Callable
from contextlib import closing, suppress
from functools import partial
from pathlib import Path

from earmark.audio.source import held_warnings, no_audio, repeat_warnings
from earmark.errors import AudioError
from earmark.recordings.early_end import mp3_states_its_length
from earmark.recordings.file import FileSource
from earmark.recordings.media import MediaSource, is_mp4
from earmark.recordings.media_index import measure_by_decoding, measure_mp4
from earmark.recordings.mp3 import open_constant_mp3
from earmark.recordings.ogg import OggSeekable
from earmark.recordings.opening import open_as_stored, open_file
from earmark.recordings.raw_file import RawFile
from earmark.recordings.seekable import LibsndfileSeekable, Measured, Seekable, has_changed
from earmark.recordings.wav import ChunkedSource


def measure(path: Path) -> Measured | None:
    """None if it can only be read from its start. Only a file that cannot be trusted is decoded."""
    return _first_of(path, _by_headers, _by_stamps)


def true_length(path: Path) -> tuple[int, int]:
    """In frames, with their rate."""
    if found := _first_of(path, _by_headers):
        return found.frames, found.rate_hz
    with closing(open_file(path)) as source:
        return sum(len(block.frames) for block in source.blocks()), source.rate_hz


def _first_of(path: Path, *ways: Callable[[Path], Measured | None]) -> Measured | None:
    """Only the way that succeeds gives its warnings, so that none is given twice."""
    for way in ways:
        with held_warnings() as warnings:
            found = way(path)
        if found:
            repeat_warnings(warnings)
            if not found.frames:
                raise no_audio(str(path))
            return found
    return None


def _by_headers(path: Path) -> Measured | None:
    with closing(RawFile(path)) as raw:
        if is_mp4(raw):
            return measure_mp4(path)
    source, expansion = open_as_stored(path)
    with closing(source):
        rate_hz = source.rate_hz * expansion
        if isinstance(source, ChunkedSource):
            return Measured(source.frames, rate_hz, partial(_open_chunked, path))
        if isinstance(source, MediaSource):
            return None
        if source.has_true_length():
            is_mp3 = source.format_name == "MP3"
            openers = {"MP3": _open_mp3, "OGG": _open_ogg}
            opener = partial(openers.get(source.format_name, LibsndfileSeekable), path)
            return Measured(source.stated_frames, rate_hz, opener, may_need_index=is_mp3)
    with suppress(AudioError):
        if _is_untagged_mp3(source, path) and (file := open_constant_mp3(path)):
            return Measured(file.frames, rate_hz, partial(_open_mp3, path))
    return None


def _by_stamps(path: Path) -> Measured | None:
    source, expansion = open_as_stored(path)
    with closing(source):
        if isinstance(source, MediaSource):
            return measure_by_decoding(source, path)
    if isinstance(source, FileSource) and (
        source.format_name == "FLAC" or _is_untagged_mp3(source, path)
    ):
        with suppress(AudioError), held_warnings() as faults, closing(MediaSource(path)) as media:
            found = measure_by_decoding(media, path)
            if found and not faults:  # the two decoders differ in what they make of damage
                return found._replace(rate_hz=found.rate_hz * expansion)
    return None


def _is_untagged_mp3(source: FileSource, path: Path) -> bool:
    with closing(RawFile(path)) as raw:
        return source.format_name == "MP3" and mp3_states_its_length(raw) is None


def _open_chunked(path: Path) -> Seekable:
    source, _ = open_as_stored(path)
    if not isinstance(source, ChunkedSource):
        source.close()
        raise has_changed(path)
    return source


def _open_mp3(path: Path) -> Seekable:
    return open_constant_mp3(path) or LibsndfileSeekable(path)


def _open_ogg(path: Path) -> Seekable:
    return OggSeekable(RawFile(path))
