"""Lists what is below a folder, and keeps count of all that it leaves out."""

import os
import stat
from collections import Counter, deque
from collections.abc import Collection
from dataclasses import dataclass, field
from pathlib import Path

from earmark.errors import DataError
from earmark.support.names import counted, printable

SOUND_SUFFIXES = frozenset({
    ".wav", ".wave", ".bwf", ".rf64", ".w64", ".aif", ".aiff", ".aifc", ".caf", ".au",
    ".flac", ".ogg", ".oga", ".opus", ".mp3", ".mp2", ".m4a", ".m4b", ".aac", ".mka", ".weba",
    ".wma", ".wv", ".ape", ".amr", ".ac3",
})  # fmt: skip
VIDEO_SUFFIXES = frozenset({
    ".mp4", ".m4v", ".mov", ".3gp", ".mkv", ".webm", ".avi", ".wmv", ".asf", ".flv", ".mpg",
    ".mpeg", ".ts", ".mts", ".m2ts", ".dav",
})  # fmt: skip
AUDIO_SUFFIXES = SOUND_SUFFIXES | VIDEO_SUFFIXES
# Recordings that only their makers' programs can decode, or that do not say their format.
_CLOSED_SUFFIXES = (".w4v", ".wac", ".sud", ".x3", ".zc", ".dss", ".ds2", ".raw", ".pcm")
# Windows, macOS, Android, Synology, QNAP and NetApp leave these, besides names with a dot.
_SYSTEM_NAMES = frozenset({
    "$recycle.bin", "recycler", "recycled", "system volume information", "thumbs.db",
    "desktop.ini", "found.000", "__macosx", "network trash folder", "temporary items", "lost.dir",
    "lost+found", "@eadir", "@tmp", "#recycle", "#snapshot", "@sharesnap", "@recycle",
    "@recently-snapshot", "@transcode", "@__thumb", "~snapshot",
})  # fmt: skip
_FIX = "Check the path and its permissions."


@dataclass
class Listing:
    """`errors` are for the folders and links that could not be followed."""

    paths: list[Path] = field(default_factory=list)
    errors: list[str] = field(default_factory=list)
    closed: Counter[str] = field(default_factory=Counter)  # by suffix
    hidden: int = 0
    repeated: int = 0
    clips: int = 0
    others: int = 0

    def raise_errors(self) -> None:
        if self.errors:
            raise DataError(" ".join(self.errors).removesuffix(_FIX).strip(), _FIX)

    def left_out(self) -> list[str]:
        """A phrase for each reason."""
        suffixes, closed = ", ".join(sorted(self.closed)), self.closed.total()
        reasons = (
            (len(self.errors), "folder or link", "folders or links", " that could not be read"),
            (closed, "recording", "", f" that must first be converted to WAV ({suffixes})"),
            (self.repeated, "link or repeat", "links or repeats", " of what was already listed"),
            (self.clips, "clip", "", " from an earlier run"),
            (self.hidden, "hidden or system item", "", ""),
            (self.others, "other file", "", ""),
        )
        return [counted(count, one, many) + why for count, one, many, why in reasons if count]


def left_out_text(phrases: Collection[str]) -> str:
    """A sentence to add to another, or nothing."""
    return f" Left out: {'; '.join(phrases)}." if phrases else ""


def list_folder(folder: Path, suffixes: Collection[str], into: Listing | None = None) -> Listing:
    """In order. Links are followed last, so what can be reached two ways goes by its own path."""
    listing, found, seen = into or Listing(), list[Path](), set[str]()
    above = {str(parent) for parent in Path(os.path.realpath(folder)).parents}
    # Each path comes with its real one, or with None if it is a link that is yet to be followed.
    waiting = deque[tuple[Path, str | None]]([(folder, None)])
    while waiting:
        path, real = waiting.popleft()
        suffix, real = path.suffix.lower(), real or os.path.realpath(path)
        try:
            mode = path.stat().st_mode
            if stat.S_ISDIR(mode) and real not in seen and real not in above:
                seen.add(real)
                _queue(path, real, waiting, listing)
            elif stat.S_ISDIR(mode) or (suffix in AUDIO_SUFFIXES and real in seen):
                listing.repeated += 1
            elif suffix in suffixes and stat.S_ISREG(mode):
                seen.add(real)
                found.append(path)
            elif suffix in _CLOSED_SUFFIXES:
                listing.closed[suffix] += 1
            else:
                listing.others += 1
        except OSError as error:
            if not _is_link_to_a_file(path):
                cause = f"Cannot read {path}: {error.strerror}"
                listing.errors.append(printable(f"{cause}. {_FIX}"))
            elif suffix in suffixes:
                found.append(path)  # its reader reports it
            else:
                listing.others += 1
    listing.paths += sorted(found)
    return listing


def _queue(
    folder: Path, real: str, waiting: deque[tuple[Path, str | None]], listing: Listing
) -> None:
    with os.scandir(folder) as scan:
        entries = sorted(scan, key=lambda entry: entry.name)
    for entry in entries:
        if entry.name.startswith((".", "~$")) or entry.name.lower() in _SYSTEM_NAMES:
            listing.hidden += 1
        elif entry.is_symlink():
            waiting.append((folder / entry.name, None))
        else:
            waiting.appendleft((folder / entry.name, os.path.join(real, entry.name)))  # noqa: PTH118


def _is_link_to_a_file(path: Path) -> bool:
    """By its name, for one that leads nowhere. The rest may be to a disk that is not mounted."""
    is_broken = os.path.islink(path) and not os.path.isdir(path)  # noqa: PTH112, PTH114
    return is_broken and (path.suffix[1:].isalpha() or path.suffix.lower() in AUDIO_SUFFIXES)


def list_whole_folder(folder: Path, suffixes: Collection[str]) -> Listing:
    """For work whose result would be wrong without one of the folders."""
    listing = list_folder(folder, suffixes)
    listing.raise_errors()
    return listing


def find_audio(folder: Path) -> list[Path]:
    return list_whole_folder(folder, AUDIO_SUFFIXES).paths
