"""When a recording began, from what recorders write in its metadata or its name."""

import contextlib
import re
import struct
from collections.abc import Iterator
from datetime import UTC, datetime, timedelta, timezone
from pathlib import Path

_MAX_CHUNKS, _MAX_CHUNK_BYTES = 64, 2**16
_ISO = rb"(\d{4}-\d\d-\d\d[T ]\d\d:\d\d:\d\d(?:\.\d+)?(?:Z|[+-]\d\d?:\d\d)?)"
_AUDIOMOTH = re.compile(
    rb"Recorded at (\d\d:\d\d:\d\d)(?:\.\d+)? (\d\d/\d\d/\d{4}) \(UTC(?:([+-])(\d+)(?::(\d\d))?)?\)"
)
_NAME = re.compile(
    r"(?<!\d)((?:19|20)\d\d)-?(\d\d)-?(\d\d)[_$T -](\d\d)[-:.]?(\d\d)[-:.]?(\d\d)(?!\d)"
)
# Early AudioMoths name a file by its Unix time in hexadecimal.
_HEX_NAME = re.compile(r"(?:5[89A-F]|6[0-9A-F])[0-9A-F]{6}")


def start_time(path: Path) -> datetime | None:
    """It has a time zone only if the recorder gave one. A name never does."""
    with contextlib.suppress(OSError):
        for kind, content in _metadata(path):
            with contextlib.suppress(ValueError, OverflowError):
                if (found := _from_chunk(kind, content)) and 1900 < found.year < 2200:
                    return found
    if match := _NAME.search(path.stem):
        with contextlib.suppress(ValueError):
            return datetime.strptime("".join(match.groups()), "%Y%m%d%H%M%S")
    # Eight digits alone are more likely a serial number.
    if _HEX_NAME.fullmatch(path.stem) and not path.stem.isdigit():
        return datetime.fromtimestamp(int(path.stem, 16), UTC)
    return None


def _metadata(path: Path) -> Iterator[tuple[bytes, bytes]]:
    """A WAV's small chunks, before or after its audio."""
    if not path.is_file():
        return
    with path.open("rb") as file:
        if file.read(12)[8:] != b"WAVE":
            return
        for _ in range(_MAX_CHUNKS):
            if len(header := file.read(8)) < 8:
                return
            kind, size = struct.unpack("<4sI", header)
            following = file.tell() + size + size % 2
            if kind != b"data":
                yield kind, file.read(min(size, _MAX_CHUNK_BYTES))
            file.seek(following)


def _from_chunk(kind: bytes, content: bytes) -> datetime | None:
    if kind == b"LIST" and (match := _AUDIOMOTH.search(content)):
        clock, day, sign, hours, minutes = (part.decode() for part in match.groups(b"0"))
        offset = timedelta(hours=int(hours), minutes=int(minutes)) * (-1 if sign == "-" else 1)
        moment = datetime.strptime(f"{day} {clock}", "%d/%m/%Y %H:%M:%S")
        return moment.replace(tzinfo=timezone(offset))
    # GUANO, and Wildlife Acoustics' own chunk, whose offset may have a one-digit hour.
    pattern = {b"guan": rb"(?m)^Timestamp: *" + _ISO, b"wamd": _ISO}.get(kind)
    if pattern and (match := re.search(pattern, content)):
        return datetime.fromisoformat(re.sub(r"([+-])(\d:\d\d)$", r"\g<1>0\2", match[1].decode()))
    return None
