"""FLAC clips on disk, under their size and age quotas."""

import contextlib
import logging
import os
import shutil
from collections import deque
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path

from earmark.config.schema import ClipsConfig
from earmark.delivery.clip_dates import ClipDates
from earmark.delivery.sinks import Backlog, problems_among
from earmark.detection import Detection
from earmark.errors import DeliveryError
from earmark.messages.common import timestamp
from earmark.recordings.flac import ClipAudio, encode_flac
from earmark.support.clock import read_clock, uptime_s
from earmark.support.files import write_atomically
from earmark.support.identity import slug

_log = logging.getLogger(__name__)

FOLDER_NAME = "clips"
# Clips leave this much to the outbox and the history, or a little on a disk of their own.
RESERVE_BYTES, _OWN_DISK_RESERVE_BYTES = 16 * 10**6, 10**5
_EXPIRE_EVERY_S = 3_600.0
# Only files named as clips are ever deleted.
_PATTERN = "[0-9]*T*Z_*.flac"
# A clip dated before this was saved under a clock that was not set, so its age is unknown.
_PLAUSIBLE_UNIX_S = 1_700_000_000


@dataclass(slots=True)
class _Stored:
    name: str
    size_bytes: int
    saved_unix_s: float


class ClipStore:
    """Saves and deletes the clips.

    `lost` counts those that the disk had no room for, and `expired` those that a quota removed.
    """

    def __init__(self, state_dir: Path, config: ClipsConfig) -> None:
        self._state_dir = state_dir
        self._folder = state_dir / FOLDER_NAME
        self._max_bytes = config.max_total_mb * 1e6
        self._max_age_s = config.max_age_days * 86_400
        for unfinished in self._folder.glob(".*.partial"):
            unfinished.unlink(missing_ok=True)
        found = ((path.name, path.stat()) for path in self._folder.glob(_PATTERN))
        stored = (_Stored(name, stat.st_size, stat.st_mtime) for name, stat in found)
        self._clips = deque(sorted(stored, key=lambda clip: (clip.saved_unix_s, clip.name)))
        self._total_bytes = sum(clip.size_bytes for clip in self._clips)
        self._dates = ClipDates(state_dir, read_clock())
        self._failing = False
        self._futile_at_bytes = -1  # deleting a clip left the free space at this
        self.lost = self.expired = 0
        self._problem: str | None = None
        self._expiry_due_s = 0.0

    @property
    def backlog(self) -> Backlog:
        problems = problems_among(self._problem)
        return Backlog(clips_lost=self.lost, clips_expired=self.expired, problems=problems)

    def save(self, event: Detection, audio: ClipAudio) -> str | None:
        """The clip's path within the state folder, or None if there was no room for it."""
        onset = timestamp(onset_unix_s := event.clock.boot_unix_s + event.onset_s)
        subject = "_".join(map(slug, filter(None, (event.input, event.label))))
        name = f"{onset[:19].replace('-', '').replace(':', '')}Z_{subject}_{event.id}.flac"
        now_unix_s = self._follow_clock()
        try:
            content = encode_flac(audio, datetime.fromtimestamp(onset_unix_s - audio.onset_s, UTC))
            if len(content) > self._max_bytes:
                raise DeliveryError("A clip is larger than clips.max_total_mb", "Raise that.")
            if self._can_fit(len(content)):
                self._keep_to_quota(len(content))
                self._make_room(len(content))
            if self._lacking_bytes(len(content)) > 0:
                raise DeliveryError("There is no room for a clip", "Free some of the disk.")
            self._dates.expect(name, [clip.name for clip in self._clips])
            write_atomically(self._folder / name, content)
        except DeliveryError as error:
            if not self._failing:
                _log.warning("%s Events go on without clips.", error)
            self._failing = True
            self.lost += 1
            return None
        self._failing = False
        self._clips.append(_Stored(name, len(content), now_unix_s))
        self._set_date(self._clips[-1], now_unix_s)
        self._total_bytes += len(content)
        return f"{FOLDER_NAME}/{name}"

    def tidy(self, state_needs_room: bool) -> None:
        """Expire clips when that is due, and give way to the outbox if that helps it."""
        if uptime_s() >= self._expiry_due_s:
            self._expiry_due_s = uptime_s() + _EXPIRE_EVERY_S
            self.expire()
        if state_needs_room and self._shares_disk():
            self._make_room(0)
        is_full = self._lacking_bytes(0) > 0
        problem = f"The disk that holds {self._folder} is too full for clips. Free some of it."
        self._problem = problem if is_full else None

    def _keep_to_quota(self, size_bytes: int) -> None:
        while self._clips and self._total_bytes + size_bytes > self._max_bytes:
            self._delete(self._clips.popleft())
            self.expired += 1

    def _can_fit(self, size_bytes: int) -> bool:
        """Say whether the disk would have room for so much, if need be without the clips."""
        can_free_bytes = self._total_bytes if self._free_bytes() > self._futile_at_bytes else 0
        return self._lacking_bytes(size_bytes) <= can_free_bytes

    def _make_room(self, size_bytes: int) -> None:
        """Delete the oldest clips until so much fits the disk, or none if it never would."""
        while self._lacking_bytes(size_bytes) > 0 and self._can_fit(size_bytes):
            before_bytes = self._free_bytes()
            self._delete(clip := self._clips.popleft())
            self.lost += 1
            _log.warning("The disk is full, so %s was deleted", clip.name)
            # A snapshot may hold its blocks, or they may go to what is kept for root.
            self._futile_at_bytes = before_bytes if self._free_bytes() <= before_bytes else -1

    def expire(self) -> None:
        oldest_unix_s = self._follow_clock() - self._max_age_s
        for clip in list(self._clips):
            if _PLAUSIBLE_UNIX_S < clip.saved_unix_s < oldest_unix_s:
                self._clips.remove(clip)
                self._delete(clip)
                self.expired += 1
        self._keep_to_quota(0)

    def _follow_clock(self) -> float:
        """Move the clips' dates along with a clock that has been set. Returns its time."""
        clock = read_clock()
        now_unix_s = clock.boot_unix_s + uptime_s()
        dates_unix_s = {clip.name: clip.saved_unix_s for clip in self._clips}
        if corrections := self._dates.corrections(dates_unix_s, clock):
            for clip in self._clips:
                if clip.name in corrections:
                    self._set_date(clip, min(corrections[clip.name], now_unix_s))
            self._clips = deque(sorted(self._clips, key=lambda clip: clip.saved_unix_s))
        self._dates.settle(dates_unix_s, clock)
        return now_unix_s

    def _set_date(self, clip: _Stored, unix_s: float) -> None:
        clip.saved_unix_s = unix_s
        with contextlib.suppress(OSError):
            os.utime(self._folder / clip.name, (unix_s, unix_s))

    def _lacking_bytes(self, size_bytes: int) -> int:
        reserve_bytes = RESERVE_BYTES if self._shares_disk() else _OWN_DISK_RESERVE_BYTES
        return reserve_bytes + size_bytes - self._free_bytes()

    def _shares_disk(self) -> bool:
        """The clips' folder may be a link to another disk than the state folder's, or a mount."""
        try:
            return self._folder.stat().st_dev == self._state_dir.stat().st_dev
        except OSError:
            return True

    def _free_bytes(self) -> int:
        try:
            return shutil.disk_usage(
                self._folder if self._folder.exists() else self._state_dir
            ).free
        except OSError:
            return 0

    def _delete(self, clip: _Stored) -> None:
        self._total_bytes -= clip.size_bytes
        with contextlib.suppress(OSError):
            (self._folder / clip.name).unlink()
