"""Whether a compressed file holds audio beyond the point at which libsndfile stopped."""

import contextlib
import re
from collections import Counter
from collections.abc import Iterator
from itertools import pairwise

from earmark.recordings.raw_file import RawFile

_READ_AHEAD_BYTES = 2**15  # the most that a decoder has taken and not yet used
_MP3_SLACK_BYTES = 3_000  # up to two frames at the end are only the encoder's padding
_FIRST_PAGES_BYTES = 128
_NEW_STREAM = {"FLAC": rb"fLaC[\0\x80]\0\0\x22", "OGG": rb"OggS\x00\x02"}
# FLAC writes a frame's number as UTF-8 does a character.
_FLAC_FRAME = re.compile(rb"(?s)\xff\xf8(.).([\0-\x7f]|[\xc2-\xdf].|[\xe0-\xef]..|[\xf0-\xf4]...)")
_SAMPLED_SHARES = (0, 0.13, 0.3, 0.47, 0.56, 0.74, 0.91)
_MP3_TAG = re.compile(
    rb"(?s)\xff[\xe2-\xff].{11,36}(?:Xing|Info)\0\0\0[\x03\x07\x0b\x0f]....(....)"
)


def has_unread_audio(raw: RawFile, format_name: str, frames_read: int) -> bool:
    """`format_name` is libsndfile's, which shares the file's position."""
    position = raw.file.tell()
    if format_name == "MP3":
        size = unread_bytes(raw)
        return size > _MP3_SLACK_BYTES and _is_mp3(raw.read(position, min(size, _READ_AHEAD_BYTES)))
    if format_name not in _NEW_STREAM:
        return False
    start = max(raw.after_id3(0) + _FIRST_PAGES_BYTES, position - _READ_AHEAD_BYTES)
    near = raw.read(start, position + 2 * _READ_AHEAD_BYTES - start)
    if re.search(_NEW_STREAM[format_name], near):
        return True
    if format_name == "OGG":
        return b"OggS\0" in near[position - start :]
    return unread_bytes(raw) > _READ_AHEAD_BYTES or _has_flac_frame(raw, near, frames_read)


def unread_bytes(raw: RawFile) -> int:
    position = raw.file.tell()
    return max(0, raw.before_padding(position, max(position, raw.before_end_tags())) - position)


def mp3_states_its_length(raw: RawFile) -> bool | None:
    """Whether its tag counts all of its bytes. None if it has no tag, so the length is a guess."""
    start = raw.after_id3(0)
    if not (match := _MP3_TAG.match(raw.read(start, 64))):
        return None
    return abs(raw.before_end_tags() - start - int.from_bytes(match[1])) < _MP3_SLACK_BYTES


def mp3_states_a_variable_rate(raw: RawFile) -> bool:
    match = _MP3_TAG.match(raw.read(raw.after_id3(0), 64))
    return match is not None and b"Xing" in match[0]


def _is_mp3(data: bytes) -> bool:
    """As against lyrics or a picture: a tag leads it, or frames of one kind recur throughout."""
    kinds = Counter((x[0], x[1] & 0x0C) for x in re.findall(rb"(?s)\xff([\xe2-\xfd].)", data))
    has_frames = max(kinds.values(), default=0) > len(data) / _MP3_SLACK_BYTES
    return has_frames or b"ID3" in data[:_MP3_SLACK_BYTES]


def is_joined_flac(raw: RawFile) -> bool:
    """Whether its frames are numbered anew, as far as a few places in it show."""
    latest = -1
    for share in _SAMPLED_SHARES:
        numbers = _flac_frame_numbers(raw.read(int(share * raw.size), _READ_AHEAD_BYTES))
        # Audio can look like one header, but not like two in a row.
        for number, following in pairwise(numbers):
            if following == number + 1:
                if number < latest:
                    return True
                latest = number
                break
    return False


def _has_flac_frame(raw: RawFile, data: bytes, first_sample: int) -> bool:
    """Whether `data` holds the header of the first frame from that sample on."""
    block_samples = int.from_bytes(raw.read(raw.after_id3(0) + 10, 2)) or 1
    return -(-first_sample // block_samples) in _flac_frame_numbers(data)


def _flac_frame_numbers(data: bytes) -> Iterator[int]:
    for match in _FLAC_FRAME.finditer(data):
        size_code, rate_code = divmod(match[1][0], 16)
        extra = {6: 1, 7: 2}.get(size_code, 0) + {12: 1, 13: 2, 14: 2}.get(rate_code, 0)
        if not _crc8(data[match.start() : match.end() + extra + 1]):
            with contextlib.suppress(UnicodeError, TypeError):
                yield ord(match[2].decode(errors="surrogatepass"))


def _crc8(data: bytes) -> int:
    crc = 0
    for byte in data:
        crc ^= byte
        for _ in range(8):
            crc = crc << 1 ^ (0x107 if crc & 0x80 else 0)
    return crc
