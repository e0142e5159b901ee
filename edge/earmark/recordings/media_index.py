"""Seeks through FFmpeg, by marks that say which time stamp lies where on `MediaSource`'s time line.

An MP4's marks come from its index. Those of any other file come from decoding it once.
"""

import math
from array import array
from bisect import bisect_right
from contextlib import closing
from functools import partial
from itertools import dropwhile
from pathlib import Path

from earmark.audio.ffmpeg import Decoder
from earmark.errors import AudioError
from earmark.recordings.media import (
    LEAST_GAP_S,
    MAX_GAPS_S,
    MediaSource,
    joined_mp4_starts,
    open_media,
)
from earmark.recordings.seekable import Beginning, DecodedSeekable, Measured, Placed, Seekable

_MARK_EVERY_S = 2.0
# A seek may land late, so each further try begins this much earlier.
_LEADS_S = (0.0, 2.0, 30.0)


class _Marks:
    """Time stamps and their frames: one every few seconds, and one after each gap."""

    def __init__(self) -> None:
        self.stamps_s, self.positions = array("d"), array("q")

    def add(self, stamp_s: float, position: int) -> None:
        self.stamps_s.append(stamp_s)
        self.positions.append(position)


def measure_mp4(path: Path) -> Measured | None:
    """None unless it is one recording, whose index lists all its packets, each of one length."""
    if len(joined_mp4_starts(path)) > 1:
        return None
    try:
        with (decoder := open_media(path)).container:
            marks = _marks_from_index(decoder)
        if not marks:
            return None
        with closing(_Seeker(path, marks)) as seeker:
            frames, last_mark = 0, marks.positions[-1]
            for position, piece in seeker.decode_from(last_mark):
                frames = position + len(piece)
                if frames > last_mark + 2 * _MARK_EVERY_S * decoder.rate_hz:
                    return None  # there are fragments that the index does not list yet
    except AudioError:
        return None  # reading it from its start may work all the same, and else says why not
    if frames <= last_mark:
        return None
    return Measured(frames, decoder.rate_hz, partial(_open, path, marks, frames))


def _marks_from_index(decoder: Decoder) -> _Marks | None:
    """As in `MediaSource`, packets follow each other unless their time stamps tell of a gap."""
    if decoder.is_pcm or not (beginning := Beginning.of(decoder)):
        return None
    marks, rate_hz, start_s = _Marks(), decoder.rate_hz, decoder.start_s
    latest_s, gaps_s = beginning.first_s, beginning.first_s - start_s
    position = round(gaps_s * rate_hz) if gaps_s > LEAST_GAP_S else 0
    marks.add(latest_s, position)
    position, due = position + beginning.first_frames, 0
    packets = dropwhile(lambda each: each[1] != beginning.second_offset, decoder.listed_packets())
    for stamp_s, _ in packets:
        gap_s = stamp_s - start_s - position / rate_hz
        if gap_s > LEAST_GAP_S:
            position, due, gaps_s = position + round(gap_s * rate_hz), 0, gaps_s + gap_s
        if stamp_s < latest_s or gaps_s > MAX_GAPS_S:
            return None
        if position >= due and stamp_s > latest_s:
            marks.add(stamp_s, position)
            due = position + round(_MARK_EVERY_S * rate_hz)
        position, latest_s = position + beginning.packet_frames, stamp_s
    return marks if len(marks.positions) > 1 else None


def measure_by_decoding(source: MediaSource, path: Path) -> Measured | None:
    """It reads all of `source`. None if the time stamps ever go back, or a seek fails."""
    if not source.is_one_recording:
        return None
    marks, position, due, latest_s = _Marks(), 0, 0, -math.inf
    for block in source.blocks():
        stamp_s = source.stamp_s
        if block.is_gap:
            due = 0
        elif stamp_s is not None and stamp_s != latest_s:
            if stamp_s < latest_s:
                return None
            if position >= due:
                marks.add(stamp_s, position)
                due = position + round(_MARK_EVERY_S * source.rate_hz)
            latest_s = stamp_s
        position += len(block.frames)
    if not _can_seek(path, marks):
        return None
    return Measured(position, source.rate_hz, partial(_open, path, marks, position))


def _can_seek(path: Path, marks: _Marks) -> bool:
    if not marks.positions:
        return False
    with closing(_Seeker(path, marks)) as seeker:
        tried = {marks.positions[len(marks.positions) * third // 3 - 1] for third in (3, 2, 1)}
        try:
            return all(next(seeker.decode_from(frame), None) for frame in sorted(tried)[::-1])
        except AudioError:
            return False


def _open(path: Path, marks: _Marks, frames: int) -> Seekable:
    seeker = _Seeker(path, marks)
    return DecodedSeekable(seeker.decoder, frames, seeker.decode_from)


class _Seeker:
    def __init__(self, path: Path, marks: _Marks) -> None:
        self._path, self._marks, self.decoder = path, marks, open_media(path)

    def decode_from(self, frame: int) -> Placed:
        frame -= self.decoder.settling_frames
        mark = max(0, bisect_right(self._marks.positions, frame) - 1)
        for lead_s in _LEADS_S if mark else ():
            self.decoder.seek(self._marks.stamps_s[mark] - lead_s)
            if first := next(pieces := self._from_mark(mark), None):
                yield first
                yield from pieces
                return
        if mark and self._marks.stamps_s[mark] - self._marks.stamps_s[0] > 2 * _LEADS_S[-1]:
            raise AudioError(f"Cannot seek in {self._path}", "Convert it with ffmpeg.")
        # Only a fresh decoder trims the beginning as it did the first time.
        self.close()  # first, since each holds a long file's whole index
        self.decoder = open_media(self._path)
        yield from self._from_mark(mark)

    def _from_mark(self, mark: int) -> Placed:
        """Nothing if decoding passes its time stamp by."""
        decoder, stamps_s, position = self.decoder, self._marks.stamps_s, None
        for piece in decoder.decode_as(decoder.rate_hz, decoder.channels):
            if mark < len(stamps_s) and decoder.latest_s is not None:
                if decoder.latest_s == stamps_s[mark]:
                    position, mark = self._marks.positions[mark], mark + 1
                elif decoder.latest_s > stamps_s[mark] and position is None:
                    return
            if position is not None:
                yield position, piece
                position += len(piece)

    def close(self) -> None:
        self.decoder.container.close()
