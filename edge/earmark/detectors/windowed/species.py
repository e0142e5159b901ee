"""Which species to expect: by a list, or by BirdNET's model of their ranges through the year."""

import logging
import re
import unicodedata
from collections.abc import Sequence
from datetime import date
from functools import lru_cache
from pathlib import Path

import numpy as np

from earmark.errors import DataError, SettingError
from earmark.inference import birdnet_files
from earmark.inference.card import EVERY_WEEK, WEEKS
from earmark.inference.waveform import WaveformNetwork
from earmark.support.names import suggest
from earmark.tables.text import read_text

_log = logging.getLogger(__name__)

_ANY_WEEK_INPUT = -1
_MAX_LIST_BYTES = 4 * 2**20
# BirdNET 2.4's frogs and toads, insects, and mammals. Its range model learned from lists of birds,
# and expects these nowhere. Its scores cannot tell them from birds with a very small range.
_GENERA_WITHOUT_RANGE = frozenset({
    "Acris", "Anaxyrus", "Dryophytes", "Eleutherodactylus", "Gastrophryne", "Hyliola", "Incilius",
    "Lithobates", "Pseudacris", "Scaphiopus", "Spea",
    "Allonemobius", "Amblycorypha", "Anaxipha", "Apis", "Atlanticus", "Conocephalus", "Cyrtoxipha",
    "Eunemobius", "Gryllus", "Microcentrum", "Miogryllus", "Neoconocephalus", "Neonemobius",
    "Oecanthus", "Orchelimum", "Orocharis", "Phyllopalpus", "Pterophylla", "Scudderia",
    "Alouatta", "Canis", "Odocoileus", "Sciurus", "Tamias", "Tamiasciurus",
})  # fmt: skip


def week_of(day: date | None) -> int:
    """BirdNET has four weeks in each month."""
    return 0 if day is None else 4 * (day.month - 1) + min(4, (day.day + 6) // 7)


def has_range(scientific_name: str) -> bool:
    """Whether the range model knows one of BirdNET's classes. A gun or an engine has no name."""
    return bool(scientific_name) and scientific_name.split()[0] not in _GENERA_WITHOUT_RANGE


@lru_cache(maxsize=2)
def weeks_by_range(
    range_model: Path, latitude: float, longitude: float, threshold: float
) -> tuple[int, ...]:
    """For each of BirdNET's classes."""
    try:
        content = range_model.read_bytes()
    except OSError as error:
        raise SettingError(
            f"Cannot read {range_model}: {error.strerror}", "Copy it again."
        ) from None
    network = WaveformNetwork(content, str(range_model), 3, birdnet_files.CLASSES)
    weeks = np.zeros(birdnet_files.CLASSES, np.int64)
    for week in range(WEEKS + 1):
        shares = network.run(np.array([latitude, longitude, week or _ANY_WEEK_INPUT], np.float32))
        weeks[shares >= threshold] |= 1 << week
    return tuple(weeks.tolist())


def weeks_by_list(
    path: Path, labels: Sequence[str], scientific_names: Sequence[str]
) -> tuple[int, ...]:
    """A line names a species as BirdNET does, or by either of its names alone."""
    try:
        lines = read_text(path, _MAX_LIST_BYTES).split("\n")
    except DataError as error:
        raise SettingError(error.cause, error.fix) from error
    columns = {
        _folded(name): column
        for names in (labels, scientific_names)
        for column, name in enumerate(names)
        if name
    }
    listed, unknown = set(), []
    for line in lines:
        text = line.partition("#")[0]
        if parts := [part for part in map(_folded, (text, *re.split(r"[_,;\t]", text))) if part]:
            found = next((columns[part] for part in parts if part in columns), None)
            unknown.append(text.strip()) if found is None else listed.add(found)
    if not listed:
        fix = "Write one on each line, such as Turdus merula or Eurasian Blackbird."
        raise SettingError(f"{path} names none of the model's species", fix)
    if unknown:
        message = "The model lacks %d of the species in %s, such as %r. %s"
        _log.warning(message, len(unknown), path, unknown[0][:80], suggest(unknown[0][:80], labels))
    return tuple(EVERY_WEEK * (column in listed) for column in range(len(labels)))


def _folded(name: str) -> str:
    """Without what typing and spreadsheets change: case, accents, quotes, hyphens and spaces."""
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKD", name).casefold())
