"""A recording's bytes, and where the tags and padding around its audio lie."""

import os
from pathlib import Path

from earmark.errors import AudioError

_PIECE_BYTES = 2**20
_LEAST_PADDING_BYTES = 2_048
_ID3V1_BYTES, _APE_FOOTER_BYTES = 128, 32


def unreadable(path: Path, error: OSError) -> AudioError:
    return AudioError(
        f"Cannot read {path}: {error.strerror}", "Check the path and its permissions."
    )


def id3_bytes(head: bytes) -> int:
    """The size of the ID3 tag that `head` begins with, or 0."""
    if len(head) < 10 or head[:3] != b"ID3" or head[3] > 4 or max(head[6:10]) > 127:
        return 0
    size = sum(byte << 7 * place for place, byte in enumerate(reversed(head[6:10])))
    has_footer = bool(head[5] & 0x10)
    return 10 + size + 10 * has_footer


class RawFile:
    """Reading does not move `file`'s position, so a decoder can share it."""

    def __init__(self, path: Path) -> None:
        self.path = path
        try:
            self.file = path.open("rb", buffering=0)
            self.size = os.fstat(self.file.fileno()).st_size
        except OSError as error:
            raise unreadable(path, error) from error

    def read(self, start: int, count: int) -> bytes:
        """Fewer at the end."""
        count = min(count, self.size - start)
        try:
            return os.pread(self.file.fileno(), count, start) if start >= 0 < count else b""
        except OSError as error:
            raise unreadable(self.path, error) from error

    def after_id3(self, start: int) -> int:
        """Where the ID3 tag at `start` ends. `start` if there is none."""
        return start + id3_bytes(self.read(start, 10))

    def before_end_tags(self) -> int:
        """Where the ID3 and APE tags at the end begin."""
        stop = self.size
        if self.read(stop - _ID3V1_BYTES, 3) == b"TAG":
            stop -= _ID3V1_BYTES
        footer = self.read(stop - _APE_FOOTER_BYTES, _APE_FOOTER_BYTES)
        if footer.startswith(b"APETAGEX"):
            has_header = footer[23] >> 7
            size = int.from_bytes(footer[12:16], "little") + _APE_FOOTER_BYTES * has_header
            stop -= size if size <= stop else 0
        return stop

    def before_padding(self, start: int, stop: int) -> int:
        """Where the zeros of space that was set aside begin, or the 0xFF of erased flash."""
        fill, end = self.read(stop - 1, 1), stop
        while fill in (b"\0", b"\xff") and end > start:
            count = min(_PIECE_BYTES, end - start)
            piece = self.read(end - count, count)
            if piece != fill * count:
                end -= count - len(piece.rstrip(fill))
                break
            end -= count
        return end if end == start or stop - end >= _LEAST_PADDING_BYTES else stop

    def close(self) -> None:
        self.file.close()

    def __del__(self) -> None:
        if hasattr(self, "file"):
            self.close()
