"""Decides which of a table's events count, and in which audio they were listened for.

A class counts as absent only from audio that was read, was not dead, and was searched for it.
"""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime, tzinfo
from pathlib import Path

from earmark.errors import SettingError
from earmark.events import Event
from earmark.support.names import counted, duration_text, printable, suggest
from earmark.survey.effort import Span, sample_of
from earmark.survey.effort_record import (
    SUFFIX,
    Analysed,
    EffortRecord,
    read_record,
    record_path,
    table_checksum,
)
from earmark.survey.reviewed import ReviewedEvents
from earmark.survey.sites import on_clock, some_names
from earmark.survey.work import Item, Outcome
from earmark.tables.gather import essence
from earmark.tables.labels import labelled, species_in, species_spellings, tidy_label
from earmark.tables.names import NameIndex, mention_of
from earmark.tables.review import Reviewed, is_search_table
from earmark.tables.sites import Site
from earmark.tables.thresholds import NEVER

_ROUNDING_S = 0.001  # of a table's times


@dataclass(frozen=True)
class Selection:
    """The options that choose events. A name may be a label or a scientific name."""

    threshold: float = 0.0
    table_thresholds: Mapping[str, float] = field(default_factory=dict)
    flag_thresholds: Mapping[str, float] = field(default_factory=dict)
    only_confirmed: bool = False
    classes: tuple[str, ...] = ()


@dataclass
class Heard:
    """One recording that could be read."""

    item: Item
    site: Site
    outcome: Outcome
    start: datetime | None  # on the site's clock
    zone: tzinfo | None
    # A site's dated recordings share a time line. An undated one shares it only with its copies.
    time_line: tuple[object, ...]
    origin_ms: int  # its start on that line
    live_s: list[Span] = field(default_factory=list)  # the audio that is effort
    listened_for: frozenset[str] | None = None  # None stands for every class
    events: list[Reviewed] = field(default_factory=list)  # those that count, by onset
    repeats: list[Event] = field(default_factory=list)  # those that count in another recording
    unchecked: list[Event] = field(default_factory=list)  # those that `only_confirmed` left out

    def span_ms(self, start_s: float, stop_s: float) -> tuple[int, int]:
        """Returns the part of a span that lies within the recording, on its time line."""
        start_s, stop_s = (min(each, self.outcome.length_s) for each in (start_s, stop_s))
        return self.origin_ms + round(1_000 * start_s), self.origin_ms + round(1_000 * stop_s)


@dataclass(frozen=True)
class Survey:
    """`notes` say what a reader of the results should know."""

    sites: list[Site]
    recordings: list[Heard]
    labels: list[str]
    scientific_names: dict[str, str]
    untrusted: frozenset[str]  # the labels whose absence says nothing
    record: EffortRecord | None
    notes: list[str]
    errors: list[str] = field(default_factory=list)  # of the files that could not be read


class SurveyTable:
    """A table with its review and its record. It is read first, so that a fault shows at once."""

    def __init__(
        self,
        folder: Path,
        table: Path,
        names: Sequence[str],
        label_column: str | None,
        selection: Selection,
    ) -> None:
        self._table, self._selection = table, selection
        folder, real = folder.resolve(), table.resolve()
        tables = ReviewedEvents(folder, names, real, label_column)
        events, self._is_review = tables.read(), tables.path == real
        # Leaving these events out would turn them into absences.
        for doubt in tables.doubts.values():
            raise doubt
        # A review has no record, but that of the one run beside it tells what was never analysed.
        runs = list(real.parent.glob(f"*{SUFFIX}")) if self._is_review else []
        runs = [each.with_name(each.name.removesuffix(SUFFIX)) for each in runs]
        source = runs[0] if len(runs) == 1 else real
        self._named = set(tables.detected or events)
        # A search lists its best matches even where the sound is not, and leaves the rest out.
        self._is_search = is_search_table(real)
        self._record = None if self._is_search else read_record(source)
        self._analysed = _by_recording(self._record, folder, source, names)
        every = [each.event for own in events.values() for each in own]
        every[:0] = (event for own in tables.detected.values() for event in own)
        self._learn_names(every)
        self._events = {
            name: self._spelled(
                own if self._is_review else _of_table(own, tables.detected.get(name, []))
            )
            for name, own in events.items()
        }
        self._thresholds = {
            self._spellings.get(name.casefold(), name): threshold
            for name, threshold in selection.table_thresholds.items()
        } | {self.label_of(name): value for name, value in selection.flag_thresholds.items()}
        heard = {each.event.label for own in self._events.values() for each in own}
        self._labels = {self.label_of(name) for name in selection.classes} or heard

    def _learn_names(self, events: Sequence[Event]) -> None:
        record = self._record
        species = species_in(events)
        species += [(y, x) for x, y in record.scientific_names.items()] if record else []
        self._spellings = species_spellings(species)
        listened = [label for each in record.class_lists for label in each] if record else []
        for label in (*(event.label for event in events), *listened):
            self._spellings.setdefault(label.casefold(), label)
        self._species = {self._spellings[label.casefold()]: name for name, label in species}

    def label_of(self, name: str) -> str:
        """Returns the label that a user's name for a class stands for."""
        if label := self._spellings.get(tidy_label(name).casefold()):
            return label
        known = list(dict.fromkeys([*self._spellings.values(), *self._species.values()]))
        how = "that `detect` listened for" if self._record else f"of {self._table}"
        fix = suggest(name, known) if known else "The table has no events."
        raise SettingError(f"{name!r} is not a class {how}", fix)

    def _spelled(self, events: Iterable[Reviewed]) -> list[Reviewed]:
        """A review keeps no scientific names, so they are put back."""
        spelled = []
        for each in events:
            event = labelled(each.event, self._spellings[each.event.label.casefold()])
            if event.scientific_name != (species := self._species.get(event.label)):
                event = Event(event.label, event.onset_s, event.offset_s, event.score, species)
            spelled.append(Reviewed(event, each.review, each.detected))
        return spelled

    def survey(
        self, found: Iterable[tuple[Item, Outcome]], sites: Collection[Site], zone: tzinfo | None
    ) -> Survey:
        """`found` are the recordings that could be read. Those without a site are left out."""
        recordings = [
            _heard(item, item.site, outcome, zone) for item, outcome in found if item.site
        ]
        notes = [*self._find_effort(recordings), *self._choose_events(recordings)]
        _set_repeats_apart(recordings)
        untrusted = frozenset(
            x for x in self._labels if self._is_search or self._threshold_of(x) == NEVER
        )
        if self._is_search:
            notes.append(
                f"{self._table.name} is a search's, so only confirmed matches count unless you "
                "give a threshold, and its class is never absent."
            )
        elif untrusted:
            notes.append(
                "No threshold makes these classes precise enough, so only their confirmed events "
                f"count, and they are never absent: {some_names(sorted(untrusted))}."
            )
        return Survey(
            sorted(sites, key=lambda site: site.name),
            recordings,
            sorted(self._labels, key=str.casefold),
            self._species,
            untrusted,
            self._record,
            list(map(printable, notes)),
        )

    def _find_effort(self, recordings: Sequence[Heard]) -> Iterable[str]:
        record, table = self._record, self._table.name
        lists = [
            frozenset(self._spellings[label.casefold()] for label in each)
            for each in (record.class_lists if record else ())
        ]
        missed, dead, dead_s = [], [], 0.0
        for each in recordings:
            length_s, spans = each.outcome.length_s, each.outcome.dead_s
            analysed = self._analysed.get(each.item.name)
            if analysed and analysed.describes(each.item.path, length_s):
                each.listened_for, spans = lists[analysed.listened_for], analysed.dead_s or spans
            elif record:
                each.listened_for = frozenset()
                missed.append(each.item.name)
            each.live_s = _without(length_s, spans)
            if spans:
                dead.append(each.item.name)
                dead_s += sum(stop_s - start_s for start_s, stop_s in spans)
        if dead:
            yield (
                f"{duration_text(dead_s)} of digital silence is not counted as recorded. Check "
                f"the microphone of {some_names(dead)}."
            )
        if missed:
            yield (
                f"`detect` did not analyse {counted(len(missed), 'recording')} as now stored, "
                f"so that audio is not counted as recorded: {some_names(missed)}. Run it again."
            )
        if record and not self._is_review and record.table_sha256 != table_checksum(self._table):
            yield (
                f"{table} has changed since `detect` wrote it. Only the recordings and classes of "
                f"that run count as recorded. If it now holds another run, delete "
                f"{record_path(self._table).name}."
            )
        if not (record or self._is_search):
            named = {each.site.name for each in recordings if each.item.name in self._named}
            unnamed = sorted({each.site.name for each in recordings} - named)
            yield (
                f"{table} does not say what was analysed, so every recording counts as searched "
                "for every class."
                + (f" It has no row for the sites {some_names(unnamed)}." if unnamed else "")
                + (
                    " Give `detect`'s own table, and the review still counts."
                    if self._is_review
                    else ""
                )
            )

    def _threshold_of(self, label: str) -> float:
        unset = NEVER if self._is_search else 0.0
        return self._thresholds.get(label, self._selection.threshold or unset)

    def _choose_events(self, recordings: Sequence[Heard]) -> Iterable[str]:
        # What a person said of an event also holds for that event in a copy of the recording.
        def moment(heard: Heard, event: Event) -> tuple[object, ...]:
            label = self._spellings.get(event.label.casefold())
            return heard.time_line, label, heard.span_ms(event.onset_s, event.offset_s)

        checked = {
            moment(heard, event)
            for heard in recordings
            for each in self._events.get(heard.item.name, ())
            if each.review != "unchecked"
            for event in (each.event, each.detected or each.event)
        }
        late, silent = list[str](), list[str]()
        for heard in recordings:
            for each in self._events.get(heard.item.name, ()):
                event = each.event
                if each.review == "rejected" or event.label not in self._labels:
                    continue
                if event.onset_s > heard.outcome.length_s + _ROUNDING_S:
                    late.append(heard.item.name)
                elif each.review != "unchecked":
                    heard.events.append(each)
                elif (
                    event.score < self._threshold_of(event.label) or moment(heard, event) in checked
                ):
                    continue
                elif event.score < 1 and not _touches(event, heard.live_s):
                    silent.append(heard.item.name)
                elif self._selection.only_confirmed:
                    heard.unchecked.append(event)
                else:
                    heard.events.append(each)
        read = {each.item.name for each in recordings}
        unread = [
            name
            for name, own in self._events.items()
            for each in own
            if name not in read and each.review != "rejected" and each.event.label in self._labels
        ]
        for names, why in (
            (late, "after the end of the recording"),
            (silent, "that a model found in digital silence"),
            (unread, "of recordings that are missing, unreadable or without a site"),
        ):
            if names:
                shown = some_names(list(dict.fromkeys(names)))
                yield f"Left out {counted(len(names), 'event')} {why}: {shown}."


def _heard(item: Item, site: Site, outcome: Outcome, zone: tzinfo | None) -> Heard:
    zone = site.zone or zone
    if not outcome.start:
        return Heard(item, site, outcome, None, zone, (site.name, *sample_of(item.path)), 0)
    start = on_clock(datetime.fromisoformat(outcome.start), zone)
    # A clock that names no zone never changes, as UTC's does not.
    origin_ms = round(1_000 * start.replace(tzinfo=start.tzinfo or UTC).timestamp())
    return Heard(item, site, outcome, start, zone, (site.name,), origin_ms)


def _set_repeats_apart(recordings: Sequence[Heard]) -> None:
    """An event that overlaps one of its class in another of the site's recordings repeats it."""
    found = [
        (*heard.span_ms(each.event.onset_s, each.event.offset_s), number, each)
        for number, heard in enumerate(recordings)
        for each in heard.events
    ]
    for heard in recordings:
        heard.events = []
    latest: dict[object, tuple[int, int]] = {}  # the last counted event's recording and end
    for start_ms, stop_ms, number, each in sorted(found, key=lambda x: (x[0], x[2])):
        heard = recordings[number]
        key = (heard.time_line, each.event.label)
        counted_in, until_ms = latest.get(key, (number, start_ms))
        if counted_in == number or start_ms >= until_ms:
            heard.events.append(each)
            latest[key] = number, max(until_ms, stop_ms, start_ms + 1)
        else:
            heard.repeats.append(each.event)


def _touches(event: Event, spans: Iterable[Span]) -> bool:
    return any(start_s <= event.offset_s and event.onset_s <= stop_s for start_s, stop_s in spans)


def _without(length_s: float, dead_s: Sequence[Span]) -> list[Span]:
    edges_s = [0.0, *(min(edge_s, length_s) for span in dead_s for edge_s in span), length_s]
    return [(a, b) for a, b in zip(edges_s[::2], edges_s[1::2], strict=True) if b > a]


def _by_recording(
    record: EffortRecord | None, folder: Path, table: Path, names: Sequence[str]
) -> dict[str, Analysed]:
    """Pairs the record's names with the folder's, as the table's own are paired."""
    listed = (
        {mention_of(table, folder, x.name, False): x for x in record.recordings} if record else {}
    )
    return {name: listed[x] for x, name in NameIndex(names).match(list(listed)).keys.items()}


def _of_table(standing: Sequence[Reviewed], detected: Sequence[Event]) -> list[Reviewed]:
    """Returns a recording's checked events, and the unchecked ones that the table itself has.

    The review may be of an earlier run, which had other events and other edges to the same ones.
    """
    own = {essence(event): event for event in detected}
    checked = [each for each in standing if each.review != "unchecked"]
    earlier = [each for each in checked if essence(each.detected or each.event) not in own]
    unchecked = (own.get(essence(x.event)) for x in standing if x.review == "unchecked")
    return checked + [
        Reviewed(event)
        for event in unchecked
        if event and not any(_settles(each, event) for each in earlier)
    ]


def _settles(checked: Reviewed, event: Event) -> bool:
    """A rejection must cover most of the event, since the rest of it may be a true call."""
    known = checked.detected or checked.event
    if known.label.casefold() != event.label.casefold():
        return False
    shared_s = min(known.offset_s, event.offset_s) - max(known.onset_s, event.onset_s)
    length_s = event.offset_s - event.onset_s
    if checked.review != "rejected" and checked.event.label == known.label:
        length_s = min(length_s, known.offset_s - known.onset_s)
    return shared_s > length_s / 2
