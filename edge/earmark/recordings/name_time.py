"""The start that a recording's name gives, by the recorders' own habits or by a user's format."""

import contextlib
import re
from datetime import UTC, datetime, timedelta, timezone
from functools import cache
from pathlib import Path

from earmark.errors import SettingError

CLIP_MARGIN_S = 0.25
MAX_FORMAT_LENGTH = 200

# Windows allows no colon in a name, so copying there leaves one of the others.
_COLON = "[-:._\ua789\uf03a\uf022]?"
_CLOCK = rf"(?P<H>\d\d){_COLON}(?P<M>\d\d){_COLON}(?P<S>\d\d)"
_FRACTION = r"(?:(?:[.,](?=\d)|_(?=(?:\d{3}){1,2}(?!\d))|(?=(?:\d{3}){1,2}(?!\d)))(?P<f>\d{1,9}))?"
# With no zone's minutes it would be a counter, as in `-0001`.
_OFFSET = r"(?:0\d|1[0-4])[:_-]?(?:00|30|45)"
_NAMED_OFFSET = r"(?:UTC|GMT)(?:[+-]\d\d?(?::?[034][05])?)?"
_ZONE = rf"(?:[ _(]?(?P<z>{_NAMED_OFFSET}|[+-]{_OFFSET}|\+(?:0\d|1[0-4])|Z)(?![^\W_]))?"
_DATE = r"(?P<Y>(?:19|20)\d\d)(?P<dash>[-_.]?)(?P<m>\d\d)(?P=dash)(?P<d>\d\d)"
_SHORT_DATE = r"(?P<y>\d\d)(?P<m>\d\d)(?P<d>\d\d)"
_USUAL = tuple(
    re.compile(pattern, re.ASCII)
    for pattern in (
        # AudioMoth, Song Meter, Frontier Labs, Swift and phones
        rf"(?<!\d){_DATE}[_$T -]?{_CLOCK}{_FRACTION}(?!\d){_ZONE}",
        rf"(?<!\d){_DATE}-birdnet-(?:RTSP_\d+-)?{_CLOCK}(?!\d)",  # BirdNET-Pi
        rf"\d\.{_SHORT_DATE}(?P<H>\d\d)(?P<M>\d\d)(?P<S>\d\d)(?!\d)",  # SoundTrap
        rf"(?<!\d){_SHORT_DATE}[_-](?P<H>\d\d)(?P<M>\d\d)(?P<S>\d\d)(?!\d)",  # Zoom
    )
)
# Early AudioMoths name a file by its Unix time in hexadecimal. Digits alone are a serial number.
_HEX_NAME = re.compile(r"(?!\d{8})((?:5[89A-F]|6[0-9A-F])[0-9A-F]{6})T?")
# `detect --clips` adds the onset to the recording's whole name.
_CLIP = re.compile(r"(.+)\.\w{2,4}(?:-[0-9a-f]{8})?_(\d{1,8}\.\d{3})", re.ASCII | re.DOTALL)

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_FIELDS = {
    "Y": r"\d{4}", "y": r"\d\d", "m": r"\d\d?", "b": f"(?i:{'|'.join(_MONTHS)})", "d": r"\d\d?",
    "j": r"\d{3}", "H": r"\d\d?", "I": r"\d\d?", "p": "(?i:[ap]m)", "M": r"\d\d", "S": r"\d\d",
    "f": r"\d{1,9}", "z": r"Z|[+-]\d\d(?::?\d\d)?", "s": r"\d{9,10}",
}  # fmt: skip


def usual_start(path: Path) -> datetime | None:
    stem, later = _without_clip_onsets(path.stem)
    matches = (match for pattern in _USUAL for match in pattern.finditer(stem))
    start = next(filter(None, map(_moment, matches)), None)
    if match := _HEX_NAME.fullmatch(stem):
        start = datetime.fromtimestamp(int(match[1], 16), UTC)
    return start and start + later


def formatted_start(path: Path, name_format: str) -> datetime | None:
    """Each `/` in the format takes in one more of the file's folders."""
    stem, later = _without_clip_onsets(path.stem)
    folders = path.absolute().parent.parts[::-1][: name_format.count("/")][::-1]
    name = "/".join((*folders, stem + path.suffix))
    start = next(filter(None, map(_moment, compile_format(name_format).finditer(name))), None)
    return start and start + later


@cache
def compile_format(name_format: str) -> re.Pattern[str]:
    """The fields of `strftime`, in any part of a name. `*` stands for any text."""
    pieces = re.findall(r"(?s)%.?|\*+|.", name_format)
    fields = [piece[1:] for piece in pieces if piece[0] == "%" and piece != "%%"]
    fix = "Write it as in %d%m%Y_%H%M%S, with " + " ".join(f"%{x}" for x in _FIELDS) + " and *."
    if len(name_format) > MAX_FORMAT_LENGTH or sum(piece[0] == "*" for piece in pieces) > 3:
        raise SettingError("--name-format is too long, or has over three *", fix)
    if wrong := [x for x in fields if x not in _FIELDS or fields.count(x) > 1]:
        raise SettingError(f"--name-format has %{wrong[0]}, which is unknown or repeated", fix)
    given = set(fields)
    has_day = "j" in given or ("d" in given and bool(given & {"m", "b"}))
    if not ("s" in given or (has_day and given & {"Y", "y"})):
        raise SettingError("--name-format does not give a whole date", fix)

    def translated(piece: str) -> str:
        if piece[0] == "%" and piece != "%%":
            return f"(?P<{piece[1]}>{_FIELDS[piece[1]]})"
        return "[^/]*?" if piece[0] == "*" else re.escape(piece[0])

    # Digits beside it would mean that a longer number was cut.
    edge = r"(?:(?<!\d)|(?!\d))"
    return re.compile(edge + "".join(map(translated, pieces)) + edge, re.ASCII)


def parse_offset(text: str) -> timezone | None:
    """From `Z`, `UTC+2`, `-03:30` or `+1000`."""
    pattern = r"(?:Z|UTC|GMT)|(?:UTC|GMT)?([+-])([01]?\d)(?:[:_-]?([0-5]\d))?"
    if not (match := re.fullmatch(pattern, text, re.ASCII | re.IGNORECASE)):
        return None
    offset = timedelta(hours=int(match[2] or 0), minutes=int(match[3] or 0))
    return timezone(-offset if match[1] == "-" else offset)


def _without_clip_onsets(stem: str) -> tuple[str, timedelta]:
    """A clip's recording, and how far into that the clip begins."""
    later_s = 0.0
    while match := _CLIP.fullmatch(stem):
        stem, later_s = match[1], later_s + max(0, float(match[2]) - CLIP_MARGIN_S)
    return stem, timedelta(seconds=later_s)


def _moment(match: re.Match[str]) -> datetime | None:
    """None if there is no such time."""
    text = {name: value for name, value in match.groupdict().items() if value}
    number = {name: int(value) for name, value in text.items() if value.isdigit()}
    fraction = timedelta(seconds=float(f"0.{text.get('f', 0)}"))
    if "s" in number:
        return datetime.fromtimestamp(number["s"], UTC) + fraction
    year = number["Y"] if "Y" in number else 2000 + number["y"] - 100 * (number["y"] >= 70)
    month = _MONTHS.index(text["b"].lower()) + 1 if "b" in text else number.get("m", 1)
    hour = number.get("H", number.get("I", 0))
    if "p" in text:
        hour = hour % 12 + 12 * (text["p"].lower() == "pm")
    with contextlib.suppress(ValueError, OverflowError):
        clock = (hour, number.get("M", 0), number.get("S", 0))
        zone = parse_offset(text.get("z", ""))
        moment = datetime(year, month, number.get("d", 1), *clock, tzinfo=zone)
        moment += timedelta(days=number.get("j", 1) - 1) + fraction
        if 1900 < moment.year == year < 2200:
            return moment
    return None
