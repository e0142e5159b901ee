"""Cuts each event out of its recording, into a folder for each class."""

import hashlib
import os
import re
from collections.abc import Sequence
from contextlib import ExitStack
from datetime import datetime, timedelta
from pathlib import Path

import soundfile

from earmark.audio.coding import wav_chunk
from earmark.audio.convert import Limiter, peak_of
from earmark.errors import DeliveryError
from earmark.events import Event
from earmark.recordings.inputs import open_recording
from earmark.recordings.metadata import guano_text
from earmark.recordings.name_time import CLIP_MARGIN_S
from earmark.recordings.spans import stream_spans
from earmark.support.files import replacing

_MAX_NAME_BYTES = 120


def safe_name(text: str) -> str:
    """The text if any system would take it as a file's name; else a unique stand-in."""
    safe = re.sub(r'[\x00-\x1f/\\:*?"<>|]|^[. -]|[. ]$', "_", text)
    safe = safe.encode(errors="replace")[-_MAX_NAME_BYTES:].decode(errors="ignore")
    digest = hashlib.sha256(text.encode(errors="backslashreplace")).hexdigest()[:8]
    return safe if safe == text else f"{safe}-{digest}"


def cut_clips(
    path: Path, name: str, events: Sequence[Event], folder: Path, start: datetime | None = None
) -> None:
    """At the recording's own rate and channels, as 24-bit WAV. `start` is the recording's."""
    source = open_recording(path)
    spans_s = [(max(0, e.onset_s - CLIP_MARGIN_S), e.offset_s + CLIP_MARGIN_S) for e in events]
    writing: dict[int, tuple[ExitStack, soundfile.SoundFile, Limiter]] = {}
    with ExitStack() as unfinished:
        try:
            for index, frames, is_last in stream_spans(source, spans_s):
                if index not in writing:
                    event, own = events[index], unfinished.enter_context(ExitStack())
                    target = (
                        folder
                        / safe_name(event.label)
                        / f"{safe_name(name)}_{event.onset_s:.3f}.wav"
                    )
                    partial = own.enter_context(replacing(target))
                    if start:
                        own.callback(_add_start, partial, start + timedelta(0, spans_s[index][0]))
                    shape = (source.rate_hz, frames.shape[1])
                    file = soundfile.SoundFile(bytes(partial), "w", *shape, "PCM_24", format="WAV")
                    writing[index] = own, own.enter_context(file), Limiter(source.rate_hz)
                _, file, limiter = writing[index]
                file.write(limiter.push(frames, peak_of(frames, source.name)).clip(-1, 1))
                if is_last:
                    writing.pop(index)[0].close()
        except (
            soundfile.LibsndfileError,
            AssertionError,
        ) as error:  # its way to report a short write
            cause = f"Cannot write clips in {folder}"
            raise DeliveryError(cause, "Check its permissions and the free space.") from error


def _add_start(path: Path, start: datetime) -> None:
    """As GUANO, which other programs read too."""
    with path.open("r+b") as file:
        file.write(bytes(file.seek(0, os.SEEK_END) % 2))
        file.write(wav_chunk(b"guan", guano_text(start).encode()))
        riff_bytes = min(file.tell() - 8, 0xFFFF_FFFF)
        file.seek(4)
        file.write(riff_bytes.to_bytes(4, "little"))
