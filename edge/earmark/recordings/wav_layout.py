"""Finds where a container's audio really ends, from what follows the length that it states."""

import re
from dataclasses import dataclass, field, replace

from earmark.audio.coding import Coding
from earmark.recordings.raw_file import RawFile
from earmark.recordings.wav_header import (
    AUDIO_CHUNKS,
    MAX_CHUNKS,
    Chunk,
    Header,
    Syntax,
    read_header,
    syntax_at,
)

# Any other name may be audio that happens to spell one.
KNOWN_CHUNK = re.compile(
    rb"LIST|guan|wamd|bext|iXML|axml|cue |smpl|id3 |ID3 |JUNK|junk|PAD |FLLR|PEAK|_PMX|fact|data"
    rb"|COMM|COMT|ANNO|MARK|NAME|APPL|free|info|pakt"
)
_SEARCHED_END_BYTES = 2**16
_LEAST_EXTRA_S = 0.05  # less than this beyond the stated length is slack, not audio
_LEAST_EXTRA_BYTES = 2_048  # the same, where the encoding is not known
_NAN = 4 * b"\xff"  # erased flash, as a float
_MAX_PARTS = 10_000


@dataclass
class Layout:
    """`audio` holds the true places of the audio, in order."""

    coding: Coding | None
    audio: list[Chunk] = field(default_factory=list)
    tags: list[Chunk] = field(default_factory=list)  # of the first recording
    recordings: int = 0  # more than one if they were joined end to end
    is_cut: bool = False  # the header states more than there is
    is_understated: bool = False
    is_mixed: bool = False  # another format follows the audio


def read_layout(raw: RawFile) -> Layout | None:
    """None if it is no chunked container."""
    header = read_header(raw, raw.after_id3(0))
    layout = Layout(header.coding) if header else None
    while header and layout:
        if header.coding != layout.coding or layout.recordings == _MAX_PARTS:
            layout.is_mixed = True
            break
        header = read_header(raw, _add_recording(raw, header, layout))
    return layout


def _add_recording(raw: RawFile, header: Header, layout: Layout) -> int:
    """Returns where the next one may begin."""
    audio, end = header.audio, raw.before_end_tags()
    if audio.stop > raw.size:
        layout.is_cut = True
        following, stop = _last_tags(raw, header.syntax, audio.start, end)
        parts, position = [_until(raw, header, audio.start, stop)], raw.size
    else:
        following, position = _chunks_after(raw, header.syntax, audio, end)
        parts = [audio, *(chunk for chunk in following if chunk.kind == b"data")]
        if header.coding and header.coding.kind == "float" and raw.read(audio.stop - 4, 4) == _NAN:
            parts[0] = _until(raw, header, audio.start, audio.stop)
            layout.is_cut = True
        if position < end and not syntax_at(raw, position):
            start = position if following else audio.start
            last, stop = _last_tags(raw, header.syntax, position, end)
            if raw.before_padding(position, stop) - position > _slack_bytes(header):
                parts = [*parts[: len(parts) * bool(following)], _until(raw, header, start, stop)]
                layout.is_understated = True
            following += last
    layout.audio += [replace(x, size=max(0, min(x.size, raw.size - x.start))) for x in parts]
    if not layout.recordings:
        layout.tags = [x for x in header.others + following if x.kind not in AUDIO_CHUNKS]
    layout.recordings += 1
    return position


def _slack_bytes(header: Header) -> float:
    if not header.audio.size:
        return 0
    if not (coding := header.coding):
        return _LEAST_EXTRA_BYTES
    return _LEAST_EXTRA_S * coding.rate_hz * coding.block_bytes / coding.block_frames


def _until(raw: RawFile, header: Header, start: int, stop: int) -> Chunk:
    """The audio between them, without the padding. Its last block may end in zeros of its own."""
    size = max(0, raw.before_padding(start, stop) - start)
    size += -size % (header.coding.block_bytes or 1 if header.coding else 1)
    return Chunk(b"data", start, min(size, stop - start))


def _chunks_after(raw: RawFile, syntax: Syntax, audio: Chunk, end: int) -> tuple[list[Chunk], int]:
    """Those that can be believed, and where they stop."""
    chunks, believed = [audio], 1
    while len(chunks) < MAX_CHUNKS:
        last = chunks[-1]
        for position in (last.stop, syntax.padded_stop(last)):
            position = raw.after_id3(position)
            if position >= end or syntax_at(raw, position):
                return chunks[1:], position
        chunk = syntax.chunk_after(raw, last)
        is_known = chunk and KNOWN_CHUNK.fullmatch(chunk.kind)
        if not chunk or (chunk.stop > raw.size and not is_known):
            break
        chunks.append(chunk)
        believed = len(chunks) if is_known else believed
    if raw.before_padding(chunks[-1].stop, end) == chunks[-1].stop:
        believed = len(chunks)
    last = chunks[believed - 1]
    return chunks[1:believed], syntax.padded_stop(last) if believed > 1 else last.stop


def _last_tags(raw: RawFile, syntax: Syntax, start: int, end: int) -> tuple[list[Chunk], int]:
    """The chunks that end the file after audio of no stated length, and where they begin."""
    first = max(start, end - _SEARCHED_END_BYTES)
    matches = KNOWN_CHUNK.finditer(raw.read(first, end - first))
    for match, _ in zip(matches, range(8), strict=False):
        chunks, chunk = list[Chunk](), syntax.chunk_at(raw, first + match.start())
        while chunk and chunk.stop <= end:
            chunks.append(chunk)
            chunk = syntax.chunk_after(raw, chunk)
        if chunks and end - chunks[-1].stop < syntax.alignment:
            return chunks, first + match.start()
    return [], end
