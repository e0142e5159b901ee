"""Opens what `--input` names."""

import os
import sys
from pathlib import Path

from earmark.audio.address import looks_like_address, redact
from earmark.audio.source import BLOCK_VALUES, Source
from earmark.audio.wav_pipe import WavPipeSource, parse_header
from earmark.errors import AudioError


def is_microphone(name: str) -> bool:
    return name == "mic" or name.startswith("mic:")


def is_live(name: str) -> bool:
    return is_microphone(name) or _is_stream(name)


def _is_stream(name: str) -> bool:
    """Also a mistyped address, which as a missing file would be shown with its password."""
    return "://" in name or (looks_like_address(name) and not os.path.lexists(name))


def open_recording(path: Path) -> Source:
    """A file, a named pipe, or standard input for `-`."""
    from earmark.audio.file import FileSource

    if str(path) == "-":
        return WavPipeSource(sys.stdin.buffer, "standard input")
    if _is_stream(str(path)):
        fix = "Listen to a stream with `earmark run --input`."
        raise AudioError(f"Cannot read {redact(str(path))} as a recording", fix)
    try:
        if path.is_fifo():
            return WavPipeSource(path.open("rb"), str(path))
        with path.open("rb") as file:
            head = file.read(BLOCK_VALUES)
        if head[4:8] == b"ftyp":
            from earmark.audio.ffmpeg import Mp4Source

            return Mp4Source(path)
        if _has_no_length(path, head):
            return WavPipeSource(path.open("rb"), str(path))
    except OSError as error:
        raise AudioError(
            f"Cannot read {path}: {error.strerror}", "Check the path and its permissions."
        ) from error
    return FileSource(path)


def _has_no_length(path: Path, head: bytes) -> bool:
    """Whether this is a WAV whose recorder stopped before it could write the length."""
    from earmark.audio.file import warn_unclosed

    try:
        header = parse_header(head, str(path))
    except AudioError:
        return False
    if not header or len(head) <= header.data_start:
        return False
    stated_bytes = int.from_bytes(head[header.data_start - 4 : header.data_start], "little")
    if head[12:16] == b"ds64":
        stated_bytes = int.from_bytes(head[28:36], "little")
    if not stated_bytes or header.data_start + stated_bytes > path.stat().st_size:
        warn_unclosed(path)
    return not stated_bytes
