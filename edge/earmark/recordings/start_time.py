"""When a recording began, from what recorders write in its metadata or its name."""

import contextlib
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass
from datetime import datetime, timedelta, timezone, tzinfo
from functools import reduce
from pathlib import Path

from earmark.errors import AudioError
from earmark.recordings.media import is_mp4, open_media
from earmark.recordings.metadata import Metadata, iso_moments
from earmark.recordings.name_time import formatted_start, usual_start
from earmark.recordings.raw_file import RawFile
from earmark.recordings.wav_layout import read_layout

_SAME_START = timedelta(seconds=1)
_MATROSKA = b"\x1a\x45\xdf\xa3"
# A clock that was never set counts from New Year in one of these: QuickTime's, Unix's, FAT's, and
# that of most clock chips.
_UNSET_YEARS = (1904, 1970, 1980, 2000)


@dataclass(frozen=True)
class StartHints:
    """`--name-format` and `--timezone`."""

    name_format: str | None = None
    zone: tzinfo | None = None

    def __bool__(self) -> bool:
        return bool(self.name_format or self.zone)


NO_HINTS = StartHints()


def start_time(path: Path, hints: StartHints = NO_HINTS) -> datetime | None:
    """It has a time zone only if the recorder or `hints` gave one."""
    metadata, is_video = Metadata([]), False
    with contextlib.suppress(AudioError, OSError):
        if path.is_file():
            with closing(RawFile(path)) as raw:
                metadata = Metadata.read(raw, read_layout(raw))
                is_video = is_mp4(raw) or raw.read(0, 4) == _MATROSKA
    asked = formatted_start(path, hints.name_format) if hints.name_format else None
    # From the most to the least trusted.
    starts = [asked, *metadata.recorded_starts(), usual_start(path), *metadata.created_starts()]
    starts += _video_starts(path) if is_video else ()
    known = [each for each in starts if each and _is_set(each)]
    if not known:
        return None
    start = reduce(_refined, known)
    if start.tzinfo or not hints.zone:
        return start
    # A fixed offset, so that adding seconds to it stays true over a change of the clocks.
    return start.replace(tzinfo=timezone(hints.zone.utcoffset(start) or timedelta()))


def _is_set(start: datetime) -> bool:
    """West of Greenwich, a clock that was never set begins on New Year's Eve."""
    is_eve = (start.month, start.day) == (12, 31) and start.year + 1 in _UNSET_YEARS
    return not (is_eve or start.year in _UNSET_YEARS)


def _refined(start: datetime, other: datetime) -> datetime:
    """With the zone or the fraction that it lacks, from another account of the same second."""
    has_zones = bool(start.tzinfo and other.tzinfo)
    apart = other - start if has_zones else other.replace(tzinfo=start.tzinfo) - start
    if abs(apart) >= _SAME_START:
        return start
    if other.microsecond and not start.microsecond:
        start += apart
    return start.replace(tzinfo=start.tzinfo or other.tzinfo)


def _video_starts(path: Path) -> Iterator[datetime]:
    try:
        with (decoder := open_media(path)).container as container:
            tags, length_s = dict(container.metadata), decoder.stated_length_s
    except AudioError:
        return
    yield from iso_moments(
        tags.get("com.apple.quicktime.creationdate", "").encode(errors="replace")
    )
    for moment in iso_moments(tags.get("creation_time", "").encode(errors="replace")):
        # Android writes it as it closes the file.
        is_end = "com.android.version" in tags and 0 < length_s < 1e7
        if moment.year > min(_UNSET_YEARS):
            yield moment - timedelta(seconds=round(length_s) * is_end)
