"""AudioMoth's triggered files, in which one block of 512 bytes stands for each skipped stretch.

The block holds 32 samples of 1 or -1, and then zeros. They are the bits of a count of such blocks,
lowest first.
"""

import re
from collections.abc import Iterator

from earmark.recordings.raw_file import RawFile
from earmark.recordings.wav_header import Chunk

BLOCK_BYTES = 512
_COUNT_BYTES = 64
_ONE, _ZERO = b"\1\0", b"\xff\xff"
_ENDING = _ZERO + bytes(BLOCK_BYTES - _COUNT_BYTES)  # the highest bit is never set
_PIECE_BYTES = 2**20
_NAME = re.compile(r"\d{6}T$")
_COMMENT = re.compile(rb"AudioMoth[^\0]{0,400}(?:threshold|trigger)")


def has_triggered_name(stem: str) -> bool:
    return bool(_NAME.search(stem))


def may_be_triggered(stem: str, metadata: bytes) -> bool:
    return has_triggered_name(stem) or bool(_COMMENT.search(metadata))


def find_skips(raw: RawFile, audio: Chunk) -> Iterator[tuple[int, int]]:
    """Where each such block begins, and how many bytes it stands for."""
    for start in range(audio.start, audio.stop, _PIECE_BYTES):
        piece = raw.read(start, min(_PIECE_BYTES + BLOCK_BYTES - 1, audio.stop - start))
        found = piece.find(_ENDING, _COUNT_BYTES - 2)
        while found >= 0:
            first = found + 2 - _COUNT_BYTES
            bits = [piece[at : at + 2] for at in range(first, found, 2)]
            if first % 2 == 0 and _ONE in bits and set(bits) <= {_ONE, _ZERO}:
                count = sum(1 << place for place, bit in enumerate(bits) if bit == _ONE)
                yield start + first, count * BLOCK_BYTES
            found = piece.find(_ENDING, found + len(_ENDING))
