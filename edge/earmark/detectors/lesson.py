"""What marks teach: which events lie nearer to a false one than to a true one."""

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Annotated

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

# An event is held back if its cosine distance to a false mark is under each of these: a limit; a
# share of its distance to a true mark; and a share of that to its class's typical embeddings.
_FURTHEST = 0.7
# The surer the model is, the more it takes. The shares are those at these two scores.
_SCORES, _TRUE_SHARES, _TYPICAL_SHARES = (0.5, 1.0), (1.0, 0.9), (1.5, 1.3)
# True marks are the better guide, so with a few of them the typical embeddings count for less.
_GUIDING_EMBEDDINGS, _GUIDED_FACTOR = 6, 1.3
# Where nothing shows what a true event is like, it must be almost the same sound.
_FURTHEST_UNGUIDED = 0.1
# One sound is often taken for several classes. So once a class has marks of both kinds, the other
# classes' false marks count too, as if they lay this much further off.
_OTHER_CLASS_FACTOR = 1.05


class Example(Struct, frozen=True):
    """A marked event, as a model heard it."""

    model_sha256: str
    label: str
    is_right: bool
    embeddings: Annotated[tuple[bytes, ...], Meta(max_length=8)]  # each from `pack`


class _Versioned(Struct):
    format_version: int


class _Stored(_Versioned):
    examples: Annotated[list[Example], Meta(max_length=2 * MAX_MARKS)] = []


def pack(embedding: Floats) -> bytes:
    """Only its direction counts."""
    return bytes(np.rint(127 * embedding / (np.abs(embedding).max() + 1e-9)).astype(np.int8))


def _directions(packed: Iterable[bytes]) -> Floats:
    values = np.array([np.frombuffer(each, np.int8) for each in packed], np.float32)
    return np.asarray(values / (np.linalg.norm(values, axis=1, keepdims=True) + 1e-9), np.float32)


class Lesson:
    """One thread may `learn` while others ask."""

    def __init__(self, examples: Iterable[Example] = ()) -> None:
        self.learn(examples)

    def learn(self, examples: Iterable[Example]) -> None:
        """In place of all that it knew."""
        groups: dict[tuple[str, str, bool, int], list[bytes]] = {}
        for each in examples:
            for packed in each.embeddings:
                key = (each.model_sha256, each.label, each.is_right, len(packed))
                groups.setdefault(key, []).append(packed)
        self._marks = {key: _directions(own) for key, own in groups.items()}

    def has_false_marks(self, model_sha256: str, label: str) -> bool:
        return any(key[:3] == (model_sha256, label, False) for key in self._marks)

    def falseness(
        self, model_sha256: str, label: str, score: float, packed: bytes, typical: Sequence[bytes]
    ) -> float:
        """Above 0 for an event to hold back: by how much it is near enough to a false mark."""
        marks = self._marks
        false, true = (marks.get((model_sha256, label, x, len(packed))) for x in (False, True))
        if false is None:
            return -1.0
        (direction,) = _directions([packed])

        def distance(directions: Floats) -> float:
            return 1 - float((directions @ direction).max())

        def share(at_scores: tuple[float, float]) -> float:
            return float(np.interp(score, _SCORES, at_scores))

        limits = [] if true is None else [share(_TRUE_SHARES) * distance(true)]
        if typical := [each for each in typical if len(each) == len(packed)]:
            factor = 1 if true is None or len(true) < _GUIDING_EMBEDDINGS else _GUIDED_FACTOR
            limits.append(factor * share(_TYPICAL_SHARES) * distance(_directions(typical)))
        nearest = distance(false)
        for (model, _, is_right, width), others in marks.items() if true is not None else ():
            if (model, is_right, width) == (model_sha256, False, len(packed)):
                nearest = min(nearest, _OTHER_CLASS_FACTOR * distance(others))
        return min(_FURTHEST, *limits or [_FURTHEST_UNGUIDED]) - nearest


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
