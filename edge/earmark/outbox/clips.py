"""The clips whose results are not yet known to be in the fleet's database."""

import logging
from collections.abc import Iterable
from itertools import islice
from typing import Literal

import msgspec

from earmark.detection import Detection
from earmark.messages.receipts import MAX_RESENDS
from earmark.outbox.records import Records

_log = logging.getLogger(__name__)

MAX_OWED = 10_000

# A clip is "sent" once the broker has it, and "processed" once a host has published its result.
Stage = Literal["waiting", "sent", "processed"]
_FURTHEST_FIRST: tuple[Stage, ...] = ("processed", "sent", "waiting")


class OwedClip(msgspec.Struct):
    """One event's clip, and how far it has got."""

    id: str
    path: str  # within the state folder
    label: str
    input: str | None
    stage: Stage
    resends: int = 0
    lacks_result: bool = False


class OwedClips:
    """Follows each clip from the disk to the host, and its result on to the database.

    Some devices never meet a host or a collector, so a step that none is there for is no loss.
    """

    def __init__(self, records: Records[OwedClip]) -> None:
        self._records = records
        self._clips: dict[Stage, dict[str, OwedClip]] = {stage: {} for stage in _FURTHEST_FIRST}
        for clip in records.by_id.values():
            self._clips[clip.stage][clip.id] = clip
        self.has_host = self.has_collector = False
        self._last_loss = ""

    @property
    def lost(self) -> int:
        return self._records.lost

    @property
    def unsaved(self) -> int:
        return self._records.unsaved

    def count(self, *stages: Stage) -> int:
        return sum(len(self._clips[stage]) for stage in stages)

    def oldest(self, stage: Stage, count: int) -> list[OwedClip]:
        return list(islice(self._clips[stage].values(), count))

    def among(self, stage: Stage, ids: Iterable[str]) -> list[OwedClip]:
        """Return those of the events' clips that are at this stage."""
        return [self._clips[stage][key] for key in dict.fromkeys(ids) if key in self._clips[stage]]

    def add(self, end: Detection, path: str) -> None:
        clip = self._clips["waiting"][end.id] = OwedClip(
            end.id, path, end.label, end.input, "waiting"
        )
        self._records.put(clip.id, clip)
        if self.count(*self._clips) > MAX_OWED:
            # The one that has got furthest is the least likely to be missed.
            oldest = next(each for stage in self._clips for each in self.oldest(stage, 1))
            is_expected = {"waiting": True, "sent": self.has_host, "processed": self.has_collector}
            if is_expected[oldest.stage]:
                self.give_up(oldest, f"Over {MAX_OWED} are unconfirmed.")
            else:
                self.forget(oldest)

    def move(self, clip: OwedClip, stage: Stage) -> None:
        del self._clips[clip.stage][clip.id]
        clip.stage, clip.lacks_result, self._clips[stage][clip.id] = stage, False, clip
        self._records.put(clip.id, clip)

    def send_again(self, clips: list[OwedClip]) -> None:
        """Queue clips that have not reached a host."""
        self._go_back(clips, "waiting", "The host does not take it. See its log.")
        if clips:
            _log.info("The host lacks %d clips, which go out again", len(clips))

    def ask_for_results(self, clips: list[OwedClip]) -> None:
        """Have the host publish again the results that have not reached the database."""
        self._go_back(clips, "sent", "The collector does not store its result. See its log.")
        for clip in clips:
            clip.lacks_result = True
        if clips:
            _log.info("The database lacks %d results, which the host is asked for", len(clips))

    def _go_back(self, clips: list[OwedClip], stage: Stage, why_not: str) -> None:
        for clip in clips:
            clip.resends += 1
            if clip.resends > MAX_RESENDS:
                self.give_up(clip, why_not)
            else:
                self.move(clip, stage)

    def give_up(self, clip: OwedClip, why: str) -> None:
        self._records.lost += 1
        if why != self._last_loss:
            _log.warning("Gave up sending a clip. %s", why)
        self.forget(clip)
        self._last_loss = why

    def forget(self, clip: OwedClip) -> None:
        self._last_loss = ""
        del self._clips[clip.stage][clip.id]
        self._records.remove(clip.id)
