"""Opens what `--input` names."""

import sys
from pathlib import Path

from earmark.audio.address import is_stream, redact
from earmark.audio.source import Source
from earmark.errors import AudioError
from earmark.recordings.raw_file import unreadable
from earmark.recordings.wav_pipe import WavPipeSource


def open_recording(path: Path) -> Source:
    """A file, a named pipe, or standard input for `-`."""
    from earmark.recordings.opening import open_file

    if str(path) == "-":
        return WavPipeSource(sys.stdin.buffer, "standard input")
    if is_stream(str(path)):
        fix = "Listen to a stream with `earmark run --input`."
        raise AudioError(f"Cannot read {redact(str(path))} as a recording", fix)
    try:
        if path.is_fifo():
            return WavPipeSource(path.open("rb"), str(path))
    except OSError as error:
        raise unreadable(path, error) from error
    return open_file(path)
