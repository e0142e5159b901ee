"""Opens what `--input` names."""

import os
import sys
from pathlib import Path

from earmark.audio.address import looks_like_address, redact
from earmark.audio.raw_file import unreadable
from earmark.audio.source import Source
from earmark.audio.wav_pipe import WavPipeSource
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
    from earmark.audio.opening import open_file

    if str(path) == "-":
        return WavPipeSource(sys.stdin.buffer, "standard input")
    if _is_stream(str(path)):
        fix = "Listen to a stream with `earmark run --input`."
        raise AudioError(f"Cannot read {redact(str(path))} as a recording", fix)
    try:
        if path.is_fifo():
            return WavPipeSource(path.open("rb"), str(path))
    except OSError as error:
        raise unreadable(path, error) from error
    return open_file(path)
