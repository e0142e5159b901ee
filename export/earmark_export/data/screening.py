"""Reads the training audio once beforehand, to list every bad file and go on without them."""

import logging
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import groupby

import numpy as np
from tqdm import tqdm

from earmark.audio.convert import to_mono
from earmark.audio.signal_check import CheckedSource
from earmark.audio.source import held_warnings
from earmark.errors import AudioError, EarmarkError, SettingError
from earmark.recordings.inputs import open_recording
from earmark.recordings.spans import stream_spans
from earmark.support.folders import left_out_text
from earmark.support.names import counted, duration_text
from earmark_export.data.entries import ClipEntry

_log = logging.getLogger(__name__)

_SHORTEST_S = 0.021  # so that it is 20 ms at any rate
_WHOLE_S = (0.0, 1e9)


@dataclass
class DataTally:
    """What was read of the training data, and what was left out. A bad file is logged at once."""

    read: int = 0
    length_s: float = 0.0
    bad_files: int = 0
    phrases: list[str] = field(default_factory=list)

    def add(self, error: EarmarkError) -> None:
        self.bad_files += 1
        _log.warning("Warning: %s It is left out.", error)

    def log(self) -> None:
        bad = [counted(self.bad_files, "bad file")] if self.bad_files else []
        read = f"Read {counted(self.read, 'recording')}, {duration_text(self.length_s)} in all."
        _log.info("%s%s", read, left_out_text(bad + self.phrases))


def screened(entries: list[ClipEntry], tally: DataTally) -> list[ClipEntry]:
    """Those that can be learned from."""
    kept: list[ClipEntry] = []
    by_path = [(path, list(own)) for path, own in groupby(entries, lambda entry: entry.path)]
    for path, own in tqdm(by_path, "Checking", leave=False, disable=None, delay=2):
        try:
            with held_warnings() as warnings:
                usable = list(_usable(own))
            if not usable:
                why = next((x for x in warnings if "cancel" in x), "").removeprefix("Warning: ")
                raise AudioError(f"{path} is silent or under 20 ms long", why or "Remove it.")
        except (AudioError, SettingError) as error:
            tally.add(error)
            continue
        for warning in dict.fromkeys(warnings):
            _log.warning("%s", warning)
        if mute := sum(bool(x.events) for x in own) - sum(bool(x.events) for x, _ in usable):
            _log.warning("Warning: %s is silent in %s.", path, counted(mute, "labelled part"))
        kept += [entry for entry, _ in usable]
        tally.length_s += sum(own_s for _, own_s in usable)
    tally.read = len({entry.path for entry in kept})
    return kept


def _usable(entries: list[ClipEntry]) -> Iterator[tuple[ClipEntry, float]]:
    """Of one file's entries, with their lengths in seconds."""
    channel = entries[0].channel
    source = CheckedSource(open_recording(entries[0].path), channel)
    counts, lows, highs = ([start] * len(entries) for start in (0, np.inf, -np.inf))
    for index, frames, _ in stream_spans(source, [x.span_s or _WHOLE_S for x in entries]):
        if len(frames):
            samples = to_mono(frames, source.name, channel)
            counts[index] += len(samples)
            lows[index] = min(lows[index], float(samples.min()))
            highs[index] = max(highs[index], float(samples.max()))
    for entry, count, low, high in zip(entries, counts, lows, highs, strict=True):
        if count >= _SHORTEST_S * source.rate_hz and high > low:
            yield entry, count / source.rate_hz
