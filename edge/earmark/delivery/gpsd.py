"""Reads the fixes that gpsd reports, over its JSON protocol."""

import contextlib
import re
import socket
import threading
from collections.abc import Iterator
from datetime import datetime
from typing import Annotated, NamedTuple

import msgspec

from earmark.errors import SettingError

MAX_LINE_BYTES = 65_536  # gpsd's own limit is about 10 kB
_SILENCE_S = 10.0
# A flood is read no faster than this, so that it cannot take the CPU from detection.
_MOST_BYTES_PER_S, _MOST_LINES_PER_S = 500_000, 1_000
_DEFAULT_PORT = 2947
_WATCH = b'?WATCH={"enable":true,"json":true,"nmea":true};\n'
_RMC_YEAR = re.compile(rb"\$..RMC,(?:[^,]*,){8}[0-9]{4}([0-9]{2}),")


class Place(NamedTuple):
    """A point on the Earth, in degrees north and east."""

    latitude: float
    longitude: float


class Report(NamedTuple):
    """What a receiver said. It has no place without a fix."""

    receiver: str = ""
    place: Place | None = None
    unix_s: float | None = None
    is_date_guessed: bool = False  # by gpsd, which adds 1,024 weeks to one that looks too old


class _Message(msgspec.Struct, frozen=True):
    """The fields of gpsd's messages that are used. A fix comes in the class `TPV`."""

    kind: str = msgspec.field(name="class")
    device: str = ""
    mode: int = 0
    time: Annotated[datetime, msgspec.Meta(tz=True)] | float | None = None
    lat: float | None = None
    lon: float | None = None


_DECODER = msgspec.json.Decoder(_Message)


def parse_report(line: bytes, sent_year: int | None = None) -> Report | None:
    """Return None for a line that is no `TPV`. One that makes no sense counts as having no fix.

    `sent_year` is the two digits that the receiver itself gave, if they are known.
    """
    try:
        message = _DECODER.decode(line)
    except (ValueError, RecursionError):
        return Report() if b'"TPV"' in line else None
    if message.kind != "TPV":
        return None
    latitude, longitude, time = message.lat, message.lon, message.time
    if message.mode not in (2, 3) or latitude is None or longitude is None:
        return Report(message.device)
    # Some receivers give zeros until they know better.
    if abs(latitude) > 90 or abs(longitude) > 180 or latitude == longitude == 0:
        return Report(message.device)
    place = Place(round(latitude, 6), round(longitude, 6))
    if not isinstance(time, datetime):
        return Report(message.device, place, time)
    is_guessed = sent_year is not None and (time.year - sent_year) % 100 > 1
    return Report(message.device, place, time.timestamp(), is_guessed)


def parse_gpsd_address(text: str) -> tuple[str, int]:
    pattern = r"(?:\[([0-9a-fA-F:.]+)\]|((?:[\w-]{1,63}\.)*[\w-]{1,63}\.?))(?::([0-9]{1,5}))?"
    match = re.fullmatch(pattern, text.strip(), re.ASCII)
    if not match or text.strip().isdigit() or not 0 < int(match[3] or _DEFAULT_PORT) < 65_536:
        fix = f'Write a host and a port, such as "localhost:{_DEFAULT_PORT}".'
        raise SettingError(f"position.gpsd is {text[:80]!r}, which is not an address", fix)
    return match[1] or match[2], int(match[3] or _DEFAULT_PORT)


def read_reports(address: tuple[str, int], stopping: threading.Event) -> Iterator[Report | None]:
    """Yield the reports of one connection until `stopping` is set. Any other end is an OSError.

    None is any other sign of a receiver's life. In a tunnel, gpsd may send no `TPV` at all.
    """
    with socket.create_connection(address, _SILENCE_S) as connection:
        with contextlib.suppress(BrokenPipeError):  # reading says so, after what was sent
            connection.sendall(_WATCH)
        unfinished, sent_year = b"", None
        while not stopping.is_set():
            try:
                chunk = connection.recv(MAX_LINE_BYTES)
            except TimeoutError:
                raise TimeoutError(f"it sent nothing for {_SILENCE_S:.0f} s") from None
            if not chunk:
                raise ConnectionError("it hung up")
            *lines, unfinished = (unfinished + chunk).split(b"\n")
            if len(unfinished) > MAX_LINE_BYTES:
                raise ConnectionError(f"it sent a line of over {MAX_LINE_BYTES} bytes")
            for line in filter(None, lines):
                if sentence := _RMC_YEAR.match(line):
                    sent_year = int(sentence[1])
                if line.startswith(b"$") or b'"SKY"' in line:
                    yield None
                elif report := parse_report(line, sent_year):
                    yield report
            stopping.wait(max(len(chunk) / _MOST_BYTES_PER_S, len(lines) / _MOST_LINES_PER_S))
