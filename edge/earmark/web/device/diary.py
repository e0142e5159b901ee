"""A diary of one class: when it sounded, for how long and how loud, and when nobody listened.

The browser knows the reader's time zone, so it gives the edges of the days and the nights.
"""

from bisect import bisect_right
from collections.abc import Iterable, Iterator, Sequence
from itertools import pairwise

from msgspec import Struct

from earmark.delivery.history import IS_COUNTED, LABEL, History
from earmark.device.level_history import LevelHistory
from earmark.errors import SettingError
from earmark.support.clock import unix_s
from earmark.web.activity import seconds_active

MAX_ENTRIES = 5_000
_SHORTEST_GAP_MS = 5_000  # the minutes' times differ a little from the sum of their lengths
_UNFINISHED_MS = 70_000  # the minute that is going on has no record yet
_OF_CLASS = f"{LABEL} = :label AND :input IN ('', input)"

_Span = tuple[int, int]


class Entry(Struct):
    """One event, or several that were joined. Its levels are the highest of theirs."""

    onset_ms: int
    offset_ms: int
    is_open: bool  # it is still sounding
    is_cut_off: bool  # by a power cut, so that its length is not known
    is_confirmed: bool
    has_unset_clock: bool
    level_dbfs: float | None
    leq_dba: float | None
    max_dba: float | None
    inputs: list[str]
    sounding_ms: int = 0
    count: int = 1

    def add(self, later: "Entry") -> None:
        self.offset_ms = max(self.offset_ms, later.offset_ms)
        self.inputs = sorted({*self.inputs, *later.inputs})
        for name in ("is_open", "is_cut_off", "is_confirmed", "has_unset_clock"):
            setattr(self, name, getattr(self, name) or getattr(later, name))
        for name in ("level_dbfs", "leq_dba", "max_dba"):
            setattr(self, name, _highest(getattr(self, name), getattr(later, name)))


class Total(Struct):
    """A day or a night. A sound's time is split at an edge, and it is counted where it begins."""

    count: int = 0
    sounding_ms: int = 0
    listened_ms: int = 0
    max_dba: float | None = None


class Diary(Struct, kw_only=True):
    """Times are Unix ms."""

    made_ms: int
    totals: list[Total]  # between each edge and the next
    entries: list[Entry] = []
    confirmed: int = 0
    marked_wrong: int = 0
    held_back: int = 0
    undated: int = 0  # events at other times, by a clock that was not set
    complete_since_ms: int | None = None  # if events before this may have been deleted
    listening_known_since_ms: int | None = None
    was_listened_for: bool = True  # else its events are all of other classes, renamed
    not_listening: list[_Span] = []


def diary(
    history: History,
    levels: LevelHistory,
    label: str,
    input_: str,
    edges_ms: Sequence[int],
    joined_ms: int = 0,
) -> Diary:
    """Sounds that are less than `joined_ms` apart share an entry, which changes no total."""
    made = Diary(made_ms=round(1_000 * unix_s()), totals=[Total() for _ in edges_ms[1:]])
    wanted = {"label": label, "input": input_}
    sounds: list[_Span] = []
    for sound in _merged(_events(history, wanted, edges_ms, made.made_ms)):
        sounds.append((sound.onset_ms, sound.offset_ms))
        _enter(made, sound, edges_ms, joined_ms)
    for total, length_ms in zip(made.totals, _lengths(sounds, edges_ms), strict=True):
        total.sounding_ms = length_ms
    _note_left_out(made, history, wanted, edges_ms)
    listened = _listened(levels, input_, label, edges_ms)
    if not listened and (listened := _listened(levels, input_, "", edges_ms)):
        made.was_listened_for = False
    # A power cut loses the last minutes' levels, but not their events.
    listened = _union([*listened, *sounds])
    for total, length_ms in zip(made.totals, _lengths(listened, edges_ms), strict=True):
        total.listened_ms = length_ms
    made.listening_known_since_ms = known_ms = levels.kept_since_ms()
    if known_ms is not None:
        until_ms = min(edges_ms[-1], made.made_ms - _UNFINISHED_MS)
        made.not_listening = _gaps(listened, max(edges_ms[0], known_ms), until_ms)
    return made


def _highest(*levels: float | None) -> float | None:
    return max((each for each in levels if each is not None), default=None)


def _events(
    history: History, wanted: dict[str, str], edges_ms: Sequence[int], now_ms: int
) -> Iterator[Entry]:
    """Read them in order and a period at a time, so that the history is never held for long."""
    sql = f"""SELECT onset_ms, COALESCE(offset_ms, MAX(onset_ms, :now)), offset_ms IS NULL,
        offset_ms IS onset_ms, mark NOT NULL, boot_id NOT NULL, level_dbfs, leq_dba, max_dba, input
        FROM events WHERE onset_ms >= :start AND onset_ms < :stop
        AND (onset_ms >= :first OR offset_ms > :first OR offset_ms IS NULL)
        AND {_OF_CLASS} AND {IS_COUNTED} ORDER BY onset_ms"""
    for start_ms, stop_ms in pairwise([-(2**62), *edges_ms]):
        limits = {"start": start_ms, "stop": stop_ms, "first": edges_ms[0], "now": now_ms}
        with history.transaction() as database:
            rows = database.execute(sql, {**wanted, **limits}).fetchall()
        for *fields, input_ in rows:
            yield Entry(*fields, inputs=[input_] if input_ else [])  # type: ignore[misc]


def _merged(events: Iterable[Entry]) -> Iterator[Entry]:
    """Events that overlap are one sound, which two inputs or two models have heard."""
    sound = None
    for event in events:
        if sound and event.onset_ms <= sound.offset_ms:
            sound.add(event)
            continue
        if sound:
            yield sound
        sound = event
    if sound:
        yield sound


def _enter(made: Diary, sound: Entry, edges_ms: Sequence[int], joined_ms: int) -> None:
    total = made.totals[max(0, bisect_right(edges_ms, sound.onset_ms) - 1)]
    total.count, total.max_dba = total.count + 1, _highest(total.max_dba, sound.max_dba)
    made.confirmed += sound.is_confirmed
    sound.sounding_ms = sound.offset_ms - sound.onset_ms
    if made.entries and sound.onset_ms - (last := made.entries[-1]).offset_ms < joined_ms:
        last.add(sound)
        last.count, last.sounding_ms = last.count + 1, last.sounding_ms + sound.sounding_ms
    elif len(made.entries) < MAX_ENTRIES:
        made.entries.append(sound)
    else:
        cause = f"The diary would have more than {MAX_ENTRIES:,} entries"
        raise SettingError(cause, "Choose fewer days, or join sounds that are close together.")


def _note_left_out(
    made: Diary, history: History, wanted: dict[str, str], edges_ms: Sequence[int]
) -> None:
    within = "onset_ms >= :start AND onset_ms < :stop"
    counts = f"""SELECT COUNT(*) FILTER (WHERE {within} AND mark = 'wrong' AND true_label IS NULL),
        COUNT(*) FILTER (WHERE {within} AND mark IS NULL AND held_back),
        COUNT(*) FILTER (WHERE NOT ({within}) AND boot_id NOT NULL AND {IS_COUNTED})
        FROM events WHERE {_OF_CLASS}"""
    # Events are numbered from 1, so a hole in the numbers is where the quota has deleted some.
    after_hole = """SELECT onset_ms FROM events WHERE number >= (
        SELECT number FROM events AS own WHERE number > 1
        AND NOT EXISTS (SELECT 1 FROM events WHERE number = own.number - 1)
        ORDER BY number DESC LIMIT 1) ORDER BY boot_id NOT NULL, number LIMIT 1"""
    with history.transaction() as database:
        row = database.execute(counts, {**wanted, "start": edges_ms[0], "stop": edges_ms[-1]})
        made.marked_wrong, made.held_back, made.undated = row.fetchone()
    with history.transaction() as database:
        oldest = database.execute(after_hole).fetchone()
    if oldest and oldest[0] > edges_ms[0]:
        made.complete_since_ms = oldest[0]


def _listened(
    levels: LevelHistory, input_: str, label: str, edges_ms: Sequence[int]
) -> list[_Span]:
    return [
        span
        for period in pairwise(edges_ms)
        for span in _union(
            (x.start_ms, x.start_ms + x.heard_ms) for x in levels.minutes(*period, input_, label)
        )
    ]


def _union(spans: Iterable[_Span]) -> list[_Span]:
    joined: list[_Span] = []
    for start_ms, stop_ms in sorted(spans):
        if joined and start_ms - joined[-1][1] < _SHORTEST_GAP_MS:
            joined[-1] = (joined[-1][0], max(joined[-1][1], stop_ms))
        else:
            joined.append((start_ms, stop_ms))
    return joined


def _gaps(spans: Sequence[_Span], since_ms: int, until_ms: int) -> list[_Span]:
    ends = [(since_ms, since_ms), *spans, (until_ms, until_ms)]
    gaps = ((max(since_ms, a[1]), min(until_ms, b[0])) for a, b in pairwise(ends))
    return [gap for gap in gaps if gap[1] - gap[0] >= _SHORTEST_GAP_MS]


def _lengths(spans: Iterable[_Span], edges_ms: Sequence[int]) -> list[int]:
    seconds = seconds_active((("", *span) for span in spans), edges_ms)
    return [round(1_000 * each) for each in seconds.get("", [0.0] * (len(edges_ms) - 1))]
