"""Chooses a file's reader by its content, whatever its name."""

from contextlib import ExitStack
from pathlib import Path

from earmark.audio.ffmpeg import DecoderError
from earmark.audio.source import warn, warn_unclosed
from earmark.errors import AudioError
from earmark.recordings.audiomoth import has_triggered_name, may_be_triggered
from earmark.recordings.file import FileSource, UnknownFormatError
from earmark.recordings.media import MediaSource, MissingExtraError, is_mp4
from earmark.recordings.metadata import Metadata
from earmark.recordings.raw_file import RawFile
from earmark.recordings.wav import ChunkedSource
from earmark.recordings.wav_layout import read_layout

OpenFile = ChunkedSource | FileSource | MediaSource


def open_file(path: Path) -> OpenFile:
    """Its `rate_hz` is the true one, if it is time-expanded."""
    source, expansion = open_as_stored(path)
    if expansion > 1:
        source.rate_hz *= expansion
        warn(f"{path} is slowed {expansion} times, so it is read at {source.rate_hz} Hz.")
    return source


def open_as_stored(path: Path) -> tuple[OpenFile, int]:
    """At the rate that its header states, with its time expansion."""
    source: OpenFile
    with ExitStack() as stack:
        stack.callback((raw := RawFile(path)).close)
        layout, needs_ffmpeg = read_layout(raw), is_mp4(raw)
        metadata = Metadata.read(raw, layout)
        if layout and layout.coding:
            is_triggered = may_be_triggered(path.stem, metadata.text)
            source = ChunkedSource(raw, layout, layout.coding, is_triggered)
            stack.pop_all()
            return source, metadata.expansion(source.rate_hz)
    source = MediaSource(path) if needs_ffmpeg else _open_compressed(path)
    if layout and (layout.is_understated or layout.is_mixed or layout.recordings > 1):
        source.close()
        cause = f"{path} holds more audio than its header states, in a rare encoding"
        raise AudioError(cause, "Import it in Audacity, and export it as 16-bit WAV.")
    if layout and layout.is_cut:
        warn_unclosed(str(path))
    if has_triggered_name(path.stem) and b"AudioMoth" in metadata.text:
        warn(f"{path} was converted from a triggered WAV, so its times may be early. Use the WAV.")
    return source, 1 if isinstance(source, MediaSource) else metadata.expansion(source.rate_hz)


def _open_compressed(path: Path) -> FileSource | MediaSource:
    try:
        return FileSource(path)
    except UnknownFormatError as unknown:
        try:
            return MediaSource(path)
        except MissingExtraError as error:
            raise MissingExtraError(f"{unknown.cause} without PyAV", error.fix) from None
        except DecoderError:
            raise unknown from None
