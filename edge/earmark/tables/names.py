"""Which recording a table means by a name, though it has moved or changed its case or format.

Two recorders on one schedule write the same names, so folders that disagree keep two names apart.
"""

import posixpath
import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

from earmark.errors import DataError
from earmark.support.folders import AUDIO_SUFFIXES, VIDEO_SUFFIXES

# Folders that say what a file is, and not where it was recorded.
_BY_KIND = re.compile(
    r"(?:audio|wav|flac|recording|sound|clip|label|annotation|table|selection|result|detection"
    r"|output|raven|audacity|birdnet|data|metadata|reference|ref|txt|csv)s?"
)
# What tools add to a recording's name, before the table's own suffix.
_TOOL_ENDING = re.compile(
    r"(?i)(?:\.table\.\d+)?\.selections$|\.birdnet\.[a-z.]+$|\.audacity$"
    r"|[-_. ](?:labels?|annotations?)$"
)
# How alike two paths' folders are.
MOVED, NESTED, SAME_PLACE, SAME = range(4)


@dataclass(frozen=True)
class Name:
    """A path as it is compared. Its suffix is empty unless it is a recording's."""

    folders: tuple[str, ...]
    stem: str
    suffix: str

    @classmethod
    def of(cls, text: str) -> "Name":
        *folders, last = unicodedata.normalize("NFC", text).casefold().split("/")
        stem, suffix = posixpath.splitext(last)
        stem, suffix = (stem, suffix) if suffix in AUDIO_SUFFIXES else (last, "")
        return cls(tuple(x for x in folders if x not in ("", ".", "..")), stem, suffix)

    @cached_property
    def places(self) -> tuple[str, ...]:
        return tuple(folder for folder in self.folders if not _BY_KIND.fullmatch(folder))


@dataclass(frozen=True)
class Mention:
    """A table's word for one recording. `paths` are what it may mean, the likeliest first."""

    table: Path
    written: str  # empty if only the table's own name says it
    paths: tuple[str, ...]
    is_foreign: bool = False  # written as an absolute path, from outside the folder

    @property
    def shown(self) -> str:
        return self.paths[0]


def mention_of(table: Path, folder: Path, written: str, is_alone: bool) -> Mention:
    """`is_alone` if the table names no other. One outside `folder` counts as being at its top."""
    place = table.relative_to(folder) if table.is_relative_to(folder) else Path(table.name)
    if not written:
        own = ((place.parent / stem).as_posix() for stem in _stems_of(place.name))
        return Mention(table, "", tuple(own))
    if not re.match(r"/|[A-Za-z]:/", written):
        beside = posixpath.normpath((place.parent / written).as_posix())
        return Mention(
            table, written, tuple(dict.fromkeys([beside, *([written] if "/" in written else [])]))
        )
    for root in (folder.absolute(), folder.resolve()):
        if Path(written).is_relative_to(root):
            return Mention(table, written, (Path(written).relative_to(root).as_posix(),))
    stem = Name.of(written).stem
    is_its_own = is_alone and any(Name.of(x).stem == stem for x in _stems_of(place.name))
    beside = (place.parent / posixpath.basename(written)).as_posix()
    return Mention(table, written, (written, *([beside] if is_its_own else [])), is_foreign=True)


def _stems_of(table_name: str) -> list[str]:
    """`a.txt`, `a_labels.txt` and `a.Table.2.selections.txt` mean `a`, and so may `a.mine.txt`."""
    whole = posixpath.splitext(table_name)[0]
    stems = [stem := _TOOL_ENDING.sub("", whole) or whole, whole]
    # A number after a dot is part of the name, as in a SoundTrap's.
    while re.search(r".\.\d*[^\d.][^.]*$", stem) and not Name.of(stem).suffix:
        stems.append(stem := stem.rpartition(".")[0])
    return list(dict.fromkeys(stems))


class _Candidate(NamedTuple):
    """A recording that a mention may mean. In each fit, the weightiest point comes first."""

    place_fit: tuple[int, ...]  # last folders in common, likeness, and the paths' order
    file_fit: tuple[bool, ...]  # the very same path, the same suffix, and not a video
    key: str
    name: Name  # the mention's path that fits
    known: Name  # the recording's

    @property
    def fit(self) -> tuple[int, ...]:
        return self.place_fit + self.file_fit


@dataclass
class Matches:
    keys: dict[Mention, str] = field(default_factory=dict)
    doubts: dict[Mention, DataError] = field(default_factory=dict)  # it fits two equally well


class NameIndex:
    """Recordings by their keys, each with the paths that it goes by."""

    def __init__(self, names: Iterable[str] = ()) -> None:
        self._by_stem: dict[str, list[tuple[str, int, Name]]] = defaultdict(list)
        self._by_place: dict[tuple[str, ...], list[tuple[str, int, Name]]] = defaultdict(list)
        self._places: set[str] = set()
        for name in names:
            self.add(name, [name])

    def add(self, key: str, paths: Sequence[str]) -> None:
        for order, name in enumerate(map(Name.of, paths)):
            self._by_stem[name.stem].append((key, order, name))
            if not order:
                self._by_place[(*name.places, name.stem)].append((key, order, name))
                self._places.update(name.places)

    def match(self, mentions: Sequence[Mention], least: int = NESTED) -> Matches:
        """Those that are at least so alike. One recording never goes to two different places."""
        matches, best = Matches(), dict[Mention, _Candidate]()
        own_places = {x for each in mentions if least > MOVED for x in Name.of(each.shown).places}
        for mention in mentions:
            if not (candidates := self._candidates(mention, least)):
                continue
            first, *others = candidates
            if rival := next((x for x in others if _is_tie(first, x, first.known, x.known)), None):
                cause = f"In {mention.table}, {mention.shown} could mean {first.key} or {rival.key}"
                matches.doubts[mention] = DataError(cause, "Give its folder too.")
            elif not _lies_in(first.known, first.place_fit[0], own_places):
                best[mention] = first
        claims: dict[str, list[Mention]] = defaultdict(list)
        for mention in sorted(best, key=lambda each: best[each].fit, reverse=True):
            own, earlier = best[mention], claims[best[mention].key]
            other = next(
                (x for x in earlier if _are_apart(mention, own.name, x, best[x].name)), None
            )
            if not other:
                earlier.append(mention)
            elif _is_tie(own, best[other], own.name, best[other].name):
                cause = f"{own.key} could be {other.shown} or {mention.shown}"
                fix = "Give the folders on both sides, or move one of the tables away."
                matches.doubts[mention] = matches.doubts[other] = DataError(cause, fix)
        claimed = {each for own in claims.values() for each in own} - matches.doubts.keys()
        matches.keys = {each: best[each].key for each in mentions if each in claimed}
        return matches

    def _candidates(self, mention: Mention, least: int) -> list[_Candidate]:
        """The best first."""
        is_written_out = "/" in mention.written and not mention.is_foreign
        found, ruled_out = [], set()
        # Nothing beats one in the very place, so a hundred sites' namesakes need not be weighed.
        shown = Name.of(mention.shown)
        in_place = self._by_place.get((*shown.places, shown.stem), [])
        for order, path in enumerate(mention.paths[:1] if in_place else mention.paths):
            name = Name.of(path)
            for key, its_order, known in in_place or self._by_stem.get(name.stem, []):
                likeness, shared = _likeness(name, known)
                if _lies_in(name, shared, self._places):
                    ruled_out |= {key} if mention.is_foreign and not order else set()
                elif likeness >= max(least, NESTED * is_written_out) and not (order and its_order):
                    place_fit = (shared, likeness, -order - its_order)
                    suffixes = (name.suffix == known.suffix, known.suffix not in VIDEO_SUFFIXES)
                    found.append(_Candidate(place_fit, (key == path, *suffixes), key, name, known))
        by_key = {x.key: x for x in sorted(found, key=lambda x: x.fit) if x.key not in ruled_out}
        return sorted(by_key.values(), key=lambda each: each.fit, reverse=True)


def _likeness(name: Name, known: Name) -> tuple[int, int]:
    """With the number of last folders that they share."""
    pairs = zip(reversed(name.places), reversed(known.places), strict=False)
    shared = [*(a == b for a, b in pairs), False].index(False)
    if name.places == known.places:
        return SAME if name.folders == known.folders else SAME_PLACE, shared
    return NESTED if shared == min(len(name.places), len(known.places)) else MOVED, shared


def _lies_in(name: Name, shared: int, places: set[str]) -> bool:
    """Whether its next folder up is one that the other side knows, and so would have named."""
    return shared < len(name.places) and name.places[-1 - shared] in places


def _is_tie(one: _Candidate, other: _Candidate, name: Name, its: Name) -> bool:
    """A suffix decides between two files, but not between two places."""
    return one.fit == other.fit or (one.place_fit == other.place_fit and name.places != its.places)


def _are_apart(one: Mention, name: Name, other: Mention, its: Name) -> bool:
    """Whether two mentions, by the paths that matched, must be of different recordings."""
    if one.table == other.table:
        return Name.of(one.shown) != Name.of(other.shown)
    return _likeness(name, its)[0] == MOVED
