"""An MP3 of constant bit rate, in which a packet's place follows from its number."""

from collections.abc import Iterator
from fractions import Fraction
from pathlib import Path

import numpy as np

from earmark.recordings.early_end import mp3_states_a_variable_rate
from earmark.recordings.media import MissingExtraError, open_media
from earmark.recordings.raw_file import RawFile
from earmark.recordings.seekable import Beginning, DecodedSeekable

# By the code in a header: for MPEG-1, and for the lower sample rates.
_HIGH_KBITS = (0, 32, 40, 48, 56, 64, 80, 96, 112, 128, 160, 192, 224, 256, 320, 0)
_LOW_KBITS = (0, 8, 16, 24, 32, 40, 48, 56, 64, 80, 96, 112, 128, 144, 160, 0)
_PADDED, _LAYER, _LAYER_3, _MPEG_1 = 0x02, 0x06, 0x02, 0x08
_SLACK_BYTES = 2  # encoders differ in when they pad a packet
_CHECKED_PLACES, _CHECKED_IN_A_ROW, _MOST_DAMAGED_PLACES = 32, 8, 3
# A packet's audio may begin this far back, among the earlier ones' headers.
_RESERVOIR_BYTES, _HEADER_BYTES, _MOST_SETTLING_PACKETS = 511, 38, 64


def open_constant_mp3(path: Path) -> DecodedSeekable | None:
    """None if its bit rate varies, if it has been joined or cut in the middle, or without PyAV."""
    if mp3_states_a_variable_rate(raw := RawFile(path)):
        return None  # long silences would pass for a constant one
    try:
        decoder = open_media(path)
    except MissingExtraError:
        return None
    if not (beginning := Beginning.of(decoder)):
        return None
    packets = _Packets(raw, beginning, decoder.rate_hz)
    if not packets.are_even():
        return None
    frames = beginning.first_frames + packets.count * beginning.packet_frames
    return DecodedSeekable(decoder, frames, lambda x: decoder.decode_packets(packets.from_frame(x)))


class _Packets:
    """Number 0 is the second of those that are heard."""

    def __init__(self, raw: RawFile, beginning: Beginning, rate_hz: int) -> None:
        self._raw, self._beginning = raw, beginning
        header = self._header = raw.read(beginning.second_offset, 3).ljust(3, b"\0")
        kbits = (_HIGH_KBITS if header[1] & _MPEG_1 else _LOW_KBITS)[header[2] >> 4]
        self._mean_bytes = Fraction(125 * kbits * beginning.packet_frames, rate_hz)
        stop = raw.before_padding(beginning.second_offset, raw.before_end_tags())
        self.count = (stop + _SLACK_BYTES - beginning.second_offset) // (self._mean_bytes or 1)

    def are_even(self) -> bool:
        if self._header[1] & _LAYER != _LAYER_3 or not self._mean_bytes:
            return False
        firsts = np.linspace(0, max(0, self.count - _CHECKED_IN_A_ROW), _CHECKED_PLACES, dtype=int)
        numbers = firsts[:, None] + np.arange(min(self.count, _CHECKED_IN_A_ROW))
        are_whole = [all(map(self._packet, row)) for row in numbers.tolist()]
        # After damage the packets are in their places again, and after a cut they are not.
        return are_whole[-1] and are_whole.count(False) <= _MOST_DAMAGED_PLACES

    def _packet(self, number: int) -> bytes:
        """Nothing if there is none at its place."""
        size = int(self._mean_bytes)
        start = self._beginning.second_offset + int(number * self._mean_bytes) - _SLACK_BYTES
        near = self._raw.read(max(0, start), size + 2 * _SLACK_BYTES + 1)
        for padding in (0, _PADDED):
            header = self._header[:2] + bytes([self._header[2] & ~_PADDED | padding])
            if (at := near.find(header, 0, 2 * _SLACK_BYTES + len(header))) >= 0:
                return near[at : at + size + bool(padding)]
        return b""

    def from_frame(self, frame: int) -> Iterator[tuple[int, bytes]]:
        zero, packet_frames = self._beginning.first_frames, self._beginning.packet_frames
        settling = 3 + _RESERVOIR_BYTES // max(1, int(self._mean_bytes) - _HEADER_BYTES)
        first = (frame - zero) // packet_frames - min(settling, _MOST_SETTLING_PACKETS)
        earliest = -(self._beginning.second_offset + _SLACK_BYTES) // self._mean_bytes + 1
        for number in range(max(first, earliest), self.count):
            if packet := self._packet(number):
                yield zero + number * packet_frames, packet
