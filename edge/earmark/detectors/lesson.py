"""What marks teach: which events lie nearer to a false one than to a true one."""

import math
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Annotated, NamedTuple

import msgspec
import numpy as np
from msgspec import Meta, Struct

from earmark.errors import DataError
from earmark.formats.text import read_text
from earmark.inference.store import Model
from earmark.support.arrays import Floats

LESSON_VERSION = 1
FILE_NAME = "lesson.json"
MAX_MARKS = 2_000

# The cosine with a false mark that holds an event back. While few true events of a class are
# marked, nothing shows what they are like, so it must be almost the same sound.
_LIKENESS, _LIKENESS_UNGUIDED, _GUIDING_MARKS = 0.6, 0.85, 4
# In log odds. A false mark says nothing of an event that scores much higher than it did.
_SCORE_MARGIN = 1.0


class Example(Struct, frozen=True):
    """A marked event, as a model heard it."""

    model_sha256: str
    label: str
    is_right: bool
    score: Annotated[float, Meta(ge=0, le=1)]
    embeddings: Annotated[tuple[bytes, ...], Meta(max_length=8)]  # each from `pack`


class _Versioned(Struct):
    format_version: int


class _Stored(_Versioned):
    examples: Annotated[list[Example], Meta(max_length=2 * MAX_MARKS)] = []


class _Marks(NamedTuple):
    embeddings: Floats  # of unit length
    log_odds: Floats
    events: int


def pack(embedding: Floats) -> bytes:
    """Only its direction counts."""
    return bytes(np.rint(127 * embedding / (np.abs(embedding).max() + 1e-9)).astype(np.int8))


def _unit(packed: bytes) -> Floats:
    values = np.frombuffer(packed, np.int8).astype(np.float32)
    return np.asarray(values / (np.linalg.norm(values) + 1e-9), np.float32)


def _log_odds(score: float) -> float:
    return math.log((score + 1 / 512) / (1 + 1 / 512 - score))


class Lesson:
    """One thread may `learn` while others ask."""

    def __init__(self, examples: Iterable[Example] = ()) -> None:
        self.learn(examples)

    def learn(self, examples: Iterable[Example]) -> None:
        """In place of all that it knew."""
        self.examples = tuple(examples)
        groups: dict[tuple[str, str, bool, int], list[tuple[bytes, Example]]] = {}
        for each in self.examples:
            for packed in each.embeddings:
                key = (each.model_sha256, each.label, each.is_right, len(packed))
                groups.setdefault(key, []).append((packed, each))
        self._marks = {
            key: _Marks(
                np.stack([_unit(packed) for packed, _ in own]),
                np.array([_log_odds(each.score) for _, each in own], np.float32),
                len({id(each) for _, each in own}),
            )
            for key, own in groups.items()
        }

    def falseness(self, model_sha256: str, label: str, score: float, packed: bytes) -> float:
        """Above 0 for an event to hold back: by how much it is nearer to a false mark."""
        marks = self._marks
        false, true = (marks.get((model_sha256, label, x, len(packed))) for x in (False, True))
        if false is None:
            return -1.0
        embedding = _unit(packed)
        applies = false.log_odds + _SCORE_MARGIN >= _log_odds(score)
        nearest = (false.embeddings @ embedding).max(initial=-1, where=applies)
        guidance = min(1, true.events / _GUIDING_MARKS) if true else 0
        needed = _LIKENESS_UNGUIDED + guidance * (_LIKENESS - _LIKENESS_UNGUIDED)
        return float(nearest - max(needed, (true.embeddings @ embedding).max() if true else -1))


def encode_lesson(examples: Sequence[Example]) -> bytes:
    return msgspec.json.encode(_Stored(LESSON_VERSION, list(examples)))


def examples_for(path: Path, models: Sequence[Model]) -> tuple[Example, ...]:
    """Those of a lesson's file, or of the folder of marks that holds it, that suit these models."""
    path = path / FILE_NAME if path.is_dir() else path
    fix = f"Download the marks from the device's page, unpack them, and give their {FILE_NAME}."
    if not path.is_file() or path.suffix.lower() == ".zip":
        raise DataError(f"{path} is not a lesson", fix)
    try:
        text = read_text(path)
        if (version := msgspec.json.decode(text, type=_Versioned).format_version) > LESSON_VERSION:
            raise DataError(f"{path} has format {version}", "Upgrade Earmark.")
        examples = msgspec.json.decode(text, type=_Stored).examples
    except (ValueError, RecursionError) as error:
        raise DataError(f"{path} is not a lesson: {error}", fix) from error
    networks = {model.card.embedding_sha256 for model in models}
    if not (suited := tuple(each for each in examples if each.model_sha256 in networks)):
        cause = f"{path} has no marks of events that {models[0].card.name} found"
        raise DataError(cause, "Give the very model that the device ran, with --model.")
    return suited
