"""The work of `detect` and `segment` on one recording."""

import hashlib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import date, datetime
from functools import cached_property, reduce
from operator import or_
from pathlib import Path

from msgspec.structs import replace

from earmark.config.rules import overlaid
from earmark.config.schema import Config, RuleConfig
from earmark.detectors.base import BuildOptions, Detector, Regional, set_day
from earmark.detectors.class_names import class_labels, labels_named, names_model, with_expected
from earmark.detectors.kinds import kind_of
from earmark.detectors.lesson import Example, Lesson
from earmark.detectors.loading import load_detectors, load_models
from earmark.detectors.rules import check_calibrated
from earmark.events import Event
from earmark.inference.card import EVERY_WEEK
from earmark.inference.store import Model
from earmark.pipeline import find_events
from earmark.recordings.read_ahead import ReadAhead
from earmark.recordings.start_time import NO_HINTS, StartHints
from earmark.survey.effort import SilenceWatch
from earmark.survey.sites import hints_at
from earmark.survey.speech import find_speech, without_speech
from earmark.survey.work import Advance, Item, Outcome, Watched, loaded_once, read_recording
from earmark.tables.sites import Site
from earmark.tables.thresholds import NEVER
from earmark.version import VERSION

_LEAST_THRESHOLD, _MOST_THRESHOLD = 0.001, 0.999  # a rule's lies strictly between 0 and 1

Place = tuple[float, float] | None  # None stands for the config's own
Ranges = dict[Place, dict[str, tuple[int, ...]]]  # each model's weeks, by its name


@dataclass(frozen=True)
class Job:
    """The models and settings of one `detect` or `segment`."""

    models: tuple[Model, ...]
    classes: tuple[str, ...] = ()
    accelerator: str = "auto"
    sensitivity: float | None = None
    clips: Path | None = None
    rules: dict[str, RuleConfig] = field(default_factory=dict)
    channel: int | None = None
    day: date | None = None  # of the recordings that do not give theirs
    examples: tuple[Example, ...] = ()  # of a lesson
    hints: StartHints = NO_HINTS
    cores: int = 1  # for each recording
    guard: Model | None = None  # finds the speech that must not be saved
    ranges: Ranges = field(default_factory=dict)  # if the sites have places of their own
    unreported: tuple[str, ...] = ()  # the labels that no score makes precise enough
    calibration_db: float | None = None

    @cached_property
    def fingerprint(self) -> str:
        """Changes with anything that can change a result."""
        cards = [model.card.to_json() for model in self.models]
        # Left out when unset, so that a journal from before they existed still matches.
        later = (sorted(self.rules.items()), self.channel, self.day, self.examples, self.hints)
        guard = self.guard and self.guard.card.to_json()
        optional = filter(None, (*later, guard, self.ranges, self.unreported, self.calibration_db))
        settings = (VERSION, cards, self.classes, self.sensitivity, self.clips, *optional)
        return hashlib.sha256(repr(settings).encode(errors="replace")).hexdigest()

    def detectors(self) -> list[Detector]:
        def load() -> list[Detector]:
            lesson = Lesson(self.examples) if self.examples else None
            options = BuildOptions(
                self.classes, self.accelerator, True, self.sensitivity, lesson, self.cores
            )
            detectors = load_detectors(self.models, options, self.rules)
            check_calibrated((x for each in detectors for x in each.rules), self.calibration_db)
            return detectors

        return list(loaded_once((self.fingerprint, self.accelerator, self.cores), load))

    def _detectors_for(self, item: Item, start: datetime | None) -> list[Detector]:
        detectors, weeks = self.detectors(), self.ranges.get(_place_of(item.site), {})
        set_day(detectors, start.date() if start else self.day)
        for detector in detectors:
            if detector.name in weeks and isinstance(detector, Regional):
                detector.set_weeks(weeks[detector.name])
        return detectors

    def listened_for(self, item: Item, outcome: Outcome) -> list[str]:
        """Returns the labels that this recording's events could have had."""
        start = datetime.fromisoformat(outcome.start) if outcome.start else None
        return [
            label
            for each in self._detectors_for(item, start)
            for label in (each.expected_labels() if isinstance(each, Regional) else each.labels)
            if label not in self.unreported
        ]

    def __call__(self, item: Item, advance: Advance | None = None) -> Outcome:
        self.detectors()  # a fault of the settings ends the run, and is not the recording's

        def detect(source: Watched, start: datetime | None) -> Outcome:
            detectors, watch = self._detectors_for(item, start), SilenceWatch(source, self.channel)
            # A thread that waits for a pipe could not be stopped.
            reads_ahead = self.cores > 1 and item.path.is_file()
            heard = ReadAhead(watch, self.cores) if reads_ahead else watch
            spoken: list[Event] = []
            events = find_events(heard, detectors, self.channel, self.calibration_db, spoken)
            source.check_length()
            speech_s = find_speech(item.path, self.guard, events + spoken) if self.guard else []
            events = [event for event in events if event.label not in self.unreported]
            clipped = without_speech(events, speech_s)
            if self.clips and clipped:
                from earmark.survey.clips import cut_clips

                cut_clips(item.path, item.name, clipped, self.clips, start)
            withheld = len(events) - len(clipped) if self.clips else 0
            dead_s = watch.dead_spans(item.path)
            return Outcome(events, speech_s=speech_s, clips_withheld=withheld, dead_s=dead_s)

        return read_recording(item, hints_at(item.site, self.hints), advance, detect)


def _place_of(site: Site | None) -> Place:
    if site and site.latitude is not None and site.longitude is not None:
        return site.latitude, site.longitude
    return None


def load_for_sites(config: Config, items: Sequence[Item]) -> tuple[tuple[Model, ...], Ranges]:
    """Returns models that expect the species of all the sites, and the weeks of each site.

    One loaded network then serves every site.
    """
    places = list(dict.fromkeys(_place_of(item.site) for item in items))
    models, ranges = load_models(config.models, _moved(config, places[0])), Ranges()
    for number, model in enumerate(models if places != [None] else ()):
        card, by_place = model.card, dict[Place, tuple[int, ...]]()
        if not (card.classifier and card.scientific_names):
            continue
        named = labels_named((x for x in config.classes if not names_model(x, card)), [card])
        for place in places:
            own = kind_of(card).configure(model, _moved(config, place)).card
            classifier = with_expected(own, named).classifier or card.classifier
            by_place[place] = classifier.weeks or (EVERY_WEEK,) * len(card.classes)
            ranges.setdefault(place, {})[card.name] = by_place[place]
        anywhere = tuple(reduce(or_, each) for each in zip(*by_place.values(), strict=True))
        card = replace(card, classifier=replace(card.classifier, weeks=anywhere))
        models[number] = model.with_card(card)
    return tuple(models), ranges


def _moved(config: Config, place: Place) -> Config:
    if not place:
        return config
    return replace(config, hours=replace(config.hours, latitude=place[0], longitude=place[1]))


def with_thresholds(
    rules: Mapping[str, RuleConfig],
    thresholds: Mapping[str, float],
    flags: Mapping[str, RuleConfig],
    models: Iterable[Model],
) -> tuple[dict[str, RuleConfig], tuple[str, ...]]:
    """Lays a table's thresholds over the rules, but for the classes that `flags` give their own.

    It also returns the labels that are never to be reported.
    """
    cards = [model.card for model in models if kind_of(model.card).has_thresholds]
    labels = {x.casefold(): label for card in cards for x, label in class_labels(card).items()}
    flagged = {labels.get(name.casefold()) for name, rule in flags.items() if rule.threshold}
    changed, unreported = dict(rules), []
    for name, threshold in thresholds.items():
        if not (label := labels.get(name.casefold())) or label in flagged:
            continue
        if threshold == NEVER:
            unreported.append(label)
        else:
            rule = RuleConfig(min(max(threshold, _LEAST_THRESHOLD), _MOST_THRESHOLD))
            # It goes last, since of two names for one class the later wins.
            changed[label] = overlaid(changed.pop(label, RuleConfig()), rule)
    return changed, tuple(unreported)
