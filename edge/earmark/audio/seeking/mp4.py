"""MP4 and M4A, on `MediaSource`'s time line, in memory that does not grow with the length."""

from bisect import bisect_right
from collections.abc import Iterator
from contextlib import closing
from functools import partial
from itertools import chain, islice
from pathlib import Path

import numpy as np

from earmark.audio.ffmpeg import Decoder
from earmark.audio.media import LEAST_GAP_S, MAX_GAPS_S, joined_mp4_starts, open_mp4_head
from earmark.audio.mp4.boxes import UnusualMp4Error, require
from earmark.audio.mp4.sound_track import SoundTrack, Start
from earmark.audio.raw_file import RawFile
from earmark.audio.seeking.seekable import (
    Beginning,
    DecodedSeekable,
    Measured,
    Placed,
    Seekable,
    has_changed,
)
from earmark.errors import AudioError


def measure_mp4(path: Path) -> Measured | None:
    """None unless it is one recording, whose packets are of one length."""
    try:
        require(len(joined_mp4_starts(path)) == 1)
        with closing(RawFile(path)) as raw, (head := open_mp4_head(raw)).container:
            index = _Index(raw, head)
    except (UnusualMp4Error, AudioError):
        return None  # FFmpeg may read it all the same, and else says why not
    return Measured(index.frames, index.rate_hz, partial(_open, path, index))


class _Index:
    """Where each piece of the track's own index begins, in the file and in time."""

    def __init__(self, raw: RawFile, head: Decoder) -> None:
        track = self._track = SoundTrack(raw)
        beginning, self.rate_hz = Beginning.of(head), head.rate_hz
        if not beginning:
            raise UnusualMp4Error
        # The first piece may be of one packet.
        offsets, _, ticks = np.hstack([packets for _, packets in islice(track.pieces(raw), 2)])
        require(beginning.second_offset in offsets)
        second = int((offsets == beginning.second_offset).argmax())
        self._packet_frames = beginning.packet_frames
        self._known_ticks, self._known_s = int(ticks[second]), beginning.second_s
        is_late = beginning.first_s > LEAST_GAP_S
        self.first_frame = round(beginning.first_s * self.rate_hz) * is_late
        self.frames = self.first_frame + beginning.first_frames - second * self._packet_frames
        self._starts: list[Start] = []
        self._positions: list[int] = []
        self._settling_packets = -(-head.settling_frames // self._packet_frames)
        self._walk(raw)
        # The last packet may be a short one.
        for position, piece in head.decode_packets(self.packets_from(raw, self.frames - 1)):
            self.frames = position + len(piece)
        require(self.frames > 0)

    def _walk(self, raw: RawFile) -> None:
        latest_ticks, count = 0, 0
        for start, (_, _, ticks) in self._track.pieces(raw):
            self._starts.append(start)
            self._positions.append(self.frames)
            if len(ticks):
                count += len(ticks)
                last_s = (int(ticks[-1]) - self._known_ticks) / self._track.ticks_hz + self._known_s
                gaps_s = last_s - count * self._packet_frames / self.rate_hz
                is_in_order = np.diff(ticks, prepend=latest_ticks).min() >= 0
                require(is_in_order and gaps_s < MAX_GAPS_S and count <= raw.size)
                self.frames = int(self._placed(ticks, self.frames)[-1]) + self._packet_frames
                latest_ticks = ticks[-1]

    def _placed(self, ticks: np.ndarray, position: int) -> np.ndarray:
        """Packets follow each other, unless their time stamps tell of a gap."""
        stamps = ((ticks - self._known_ticks) / self._track.ticks_hz + self._known_s) * self.rate_hz
        positions, gap = position + self._packet_frames * np.arange(len(ticks)), 0
        while (is_late := stamps[gap:] - positions[gap:] > LEAST_GAP_S * self.rate_hz).any():
            gap += int(is_late.argmax())
            positions[gap:] += round(stamps[gap] - positions[gap])
        return positions

    def packets_from(self, raw: RawFile, frame: int) -> Iterator[tuple[int, bytes]]:
        """From early enough for the codec to settle. That may be before a gap."""
        piece = max(0, bisect_right(self._positions, frame) - 1)
        packets = self._piece(raw, piece)
        first = int(packets[0].searchsorted(frame, "right")) - 1 - self._settling_packets
        while first < 0 < piece:
            packets = self._piece(raw, piece := piece - 1)
            first += packets.shape[1]
        later = (self._piece(raw, each) for each in range(piece + 1, len(self._starts)))
        for each in chain([packets[:, max(0, first) :]], later):
            for position, offset, size in map(np.ndarray.tolist, each.T):
                yield position, raw.read(offset, size)

    def _piece(self, raw: RawFile, number: int) -> np.ndarray:
        """Three rows: its packets' first frames, offsets and sizes."""
        offsets, sizes, ticks = self._track.read(raw, self._starts[number])[0]
        return np.stack([self._placed(ticks, self._positions[number]), offsets, sizes])


def _open(path: Path, index: _Index) -> Seekable:
    def decode_from(frame: int) -> Placed:
        try:
            for position, piece in decoder.decode_packets(index.packets_from(raw, frame)):
                delay = max(0, index.first_frame - position)  # the encoder's
                yield position + delay, piece[delay:]
        except UnusualMp4Error:
            raise has_changed(path) from None

    try:
        decoder = open_mp4_head(raw := RawFile(path))
    except UnusualMp4Error:
        raise has_changed(path) from None
    Beginning.of(decoder)  # a codec may trim its first output
    return DecodedSeekable(decoder, index.frames, decode_from)
