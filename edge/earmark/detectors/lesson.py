"""What marks teach: which events lie nearer to a false one than to a true one."""

from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Annotated, NamedTuple

import msgspec
import numpy as np
from msgspec import Meta, Struct

from earmark.audio.source import warn
from earmark.config.schema import MAX_MODELS
from earmark.detectors.embedding import ClipEmbedder
from earmark.errors import AudioError, DataError
from earmark.inference.store import Model
from earmark.support.arrays import Floats
from earmark.support.versions import version_of
from earmark.tables.text import read_text

LESSON_VERSION = 1
FILE_NAME = "lesson.json"
MAX_MARKS = 2_000
# Two verdicts for each mark, as the model that found it and those in use heard it.
_MAX_EXAMPLES = 2 * MAX_MARKS * (1 + MAX_MODELS)

# An event is held back if its cosine distance to a false mark is under this, and under a share of
# its distance to what is true: a true mark, or one of its class's typical embeddings.
_FURTHEST = 0.7
# The surer the model is, the more it takes. The shares are those at these scores.
_SCORES, _SHARES = (0.2, 0.5, 0.9), (2.0, 1.3, 0.8)
_SAME_SOUND = 0.1  # a distance

# Marks are compared only with events of the same model's hash, label and width.
_Kind = tuple[str, str, int]


class Example(Struct, frozen=True, omit_defaults=True):
    """A marked event, as a model heard it."""

    model_sha256: str
    label: str
    is_right: bool
    embeddings: Annotated[tuple[bytes, ...], Meta(max_length=8)]  # each from `pack`
    clip: str = ""  # its file's name in the folder of marks, if it has one


class _Stored(Struct):
    format_version: int
    examples: Annotated[list[Example], Meta(max_length=_MAX_EXAMPLES)] = []


def pack(embedding: Floats) -> bytes:
    """Only its direction counts."""
    return bytes(np.rint(127 * embedding / (np.abs(embedding).max() + 1e-9)).astype(np.int8))


def _directions(packed: Iterable[bytes]) -> Floats:
    values = np.array([np.frombuffer(each, np.int8) for each in packed], np.float32)
    return np.asarray(values / (np.linalg.norm(values, axis=1, keepdims=True) + 1e-9), np.float32)


class _Marks(NamedTuple):
    """The directions of one class's marks. No other class's marks judge it."""

    false: Floats
    true: Floats | None
    undisputed: np.ndarray  # which false marks no true mark is like


class Lesson:
    """One thread may `learn` while others ask."""

    def __init__(self, examples: Iterable[Example] = ()) -> None:
        self.learn(examples)

    def learn(self, examples: Iterable[Example]) -> None:
        """Replaces all that it knew."""
        right: dict[_Kind, list[bytes]] = {}
        wrong: dict[_Kind, list[bytes]] = {}
        for each in examples:
            for packed in each.embeddings:
                key = (each.model_sha256, each.label, len(packed))
                (right if each.is_right else wrong).setdefault(key, []).append(packed)
        self._marks = {key: _marks_of(own, right.get(key, ())) for key, own in wrong.items()}

    def has_false_marks(self, model_sha256: str, label: str) -> bool:
        return any(key[:2] == (model_sha256, label) for key in self._marks)

    def falseness(
        self, model_sha256: str, label: str, score: float, packed: bytes, typical: Sequence[bytes]
    ) -> float:
        """Above 0 for an event to hold back: by how much it is near enough to a false mark."""
        if not (marks := self._marks.get((model_sha256, label, len(packed)))):
            return -1.0
        (direction,) = _directions([packed])

        def distance(directions: Floats, counted: np.ndarray | bool = True) -> float:
            return 1 - float((directions @ direction).max(where=counted, initial=-1))

        to_false = distance(marks.false, marks.undisputed)
        to_true = [] if marks.true is None else [distance(marks.true)]
        if typical := [each for each in typical if len(each) == len(packed)]:
            to_true.append(distance(_directions(typical)))
        if not to_true:
            return _SAME_SOUND - to_false
        share = float(np.interp(score, _SCORES, _SHARES))
        # Where one sound is marked both ways, a low score must not settle it.
        return max(
            min(_FURTHEST, share * min(to_true)) - to_false,
            min(_FURTHEST, min(_SHARES) * min(to_true)) - distance(marks.false),
        )


def _marks_of(wrong: Sequence[bytes], right: Sequence[bytes]) -> _Marks:
    false = _directions(wrong)
    if not right:
        return _Marks(false, None, np.ones(len(false), bool))
    true = _directions(right)
    return _Marks(false, true, (false @ true.T).max(axis=1) < 1 - _SAME_SOUND)


def encode_lesson(examples: Sequence[Example]) -> bytes:
    return msgspec.json.encode(_Stored(LESSON_VERSION, list(examples)))


def examples_for(path: Path, models: Sequence[Model]) -> tuple[Example, ...]:
    """Reads a lesson's file, or the folder of marks that holds it, for these models.

    Marks that another model heard are worked out again from the folder's clips.
    """
    path = path / FILE_NAME if path.is_dir() else path
    stored, suited = _read_examples(path), list[Example]()
    for model in models:
        if not (sha256 := model.card.embedding_sha256):
            continue
        own = [each for each in stored if each.model_sha256 == sha256]
        if len(own) < len(stored):
            own += _from_clips(path.parent, model, sha256, {each.clip for each in own})
        wanted = [each for each in stored if each.label in model.card.labels]
        if own and (lost := _count_marks(wanted) - _count_marks(own)) > 0:
            warn(f"Marks with no usable clip, which {model.card.name} cannot learn from: {lost}.")
        suited += own
    if not suited:
        cause = f"{path} has no marks that {models[0].card.name} can learn from"
        fix = "Keep the clips beside it, or give the very model that the device ran, with --model."
        raise DataError(cause, fix)
    return tuple(suited)


def _read_examples(path: Path) -> list[Example]:
    fix = f"Download the marks from the device's page, unpack them, and give their {FILE_NAME}."
    if not path.is_file() or path.suffix.lower() == ".zip":
        raise DataError(f"{path} is not a lesson", fix)
    try:
        text = read_text(path)
        if (version := version_of(text)) > LESSON_VERSION:
            raise DataError(f"{path} has format {version}", "Upgrade Earmark.")
        return msgspec.json.decode(text, type=_Stored).examples
    except (ValueError, RecursionError) as error:
        raise DataError(f"{path} is not a lesson: {error}", fix) from error


def _count_marks(examples: Iterable[Example]) -> int:
    """A mark has an example for each model that knows it, and two if it renames its event."""
    return len({each.clip or each.embeddings for each in examples})


def _from_clips(folder: Path, model: Model, sha256: str, known: set[str]) -> Iterator[Example]:
    from earmark.tables import review  # a device reads no tables

    if not (table := folder / review.FILE_NAME).is_file():
        return
    embedder = ClipEmbedder(model)
    for name, rows in review.read_review(table).items():
        for row in () if name in known else rows:
            event, verdicts = row.event, {row.event.label: row.review != "rejected"}
            if row.detected:
                verdicts.setdefault(row.detected.label, False)
            if row.review == "unchecked" or not verdicts.keys() & set(model.card.labels):
                continue
            try:
                heard = embedder.of_file(folder / name, event.onset_s, event.offset_s)
            except AudioError as error:
                warn(f"A marked clip cannot be used. {error}")
                continue
            packed = tuple(map(pack, heard))
            yield from (Example(sha256, *each, packed, name) for each in verdicts.items())
