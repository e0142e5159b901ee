"""Finds a model by name or path, and checks it against its card."""

import hashlib
from dataclasses import dataclass, replace
from pathlib import Path

from earmark.errors import ModelError
from earmark.inference import birdnet_files
from earmark.inference.card import (
    PLCA_SUFFIX,
    ModelCard,
    card_path,
    is_short_card,
    parse_card,
    read_card_text,
)
from earmark.support.files import write_atomically
from earmark.support.names import suggest

SHIPPED = Path(__file__).parent.parent / "models"
GENERAL, GENERAL_LITE, GENERAL_QUICK = "general", "general-lite", "general-quick"
YAMNET = "yamnet"
DOWNLOADED_NAMES = (birdnet_files.NAME, YAMNET)
MAX_MODEL_BYTES = 640 * 2**20  # BirdNET 3.0 has 540 MB, and Perch 2 has 407


@dataclass(frozen=True)
class Model:
    """A model's file, read whole and checked against its card.

    Its two networks are held apart, since the runtime would need a copy of any part of one.
    """

    card: ModelCard
    content: bytes  # the file without its second stage
    path: Path | None = None
    second_stage: bytes = b""

    def __post_init__(self) -> None:
        assert self.second_stage or not self.card.second_stage

    @property
    def file_content(self) -> bytes:
        return self.content + self.second_stage

    def with_card(self, card: ModelCard) -> "Model":
        return replace(self, card=card)


def shipped_names() -> list[str]:
    return sorted(path.stem for path in SHIPPED.glob("*.tflite"))


def load_model(name_or_path: str | Path) -> Model:
    try:
        path = _find(str(name_or_path))
        with path.open("rb") as file:
            content = file.read(min(path.stat().st_size, MAX_MODEL_BYTES) + 1)
    except OSError as error:
        cause = f"Cannot read {name_or_path}: {error.strerror}"
        raise ModelError(cause, "Check the path.") from error
    is_plca = path.suffix == PLCA_SUFFIX and content.startswith(b"PK")
    if not (is_plca or content[4:8] == b"TFL3") or len(content) > MAX_MODEL_BYTES:
        raise ModelError(
            f"{path} is damaged, or is not a .tflite or .plca model of at most "
            f"{MAX_MODEL_BYTES >> 20} MB",
            "Copy or export it again.",
        )
    text = read_card_text(card_path(path)) if card_path(path).exists() else None
    if not is_plca and (text is None or is_short_card(text)):
        from earmark.inference.classifier_card import classifier_card, with_front_end

        content = with_front_end(path, content)
        return Model(classifier_card(path, content, text), content, path.absolute())
    if text is None:
        cause = f"The model's card {card_path(path)} is missing"
        raise ModelError(cause, "Copy it along with the model.")
    card = parse_card(text, card_path(path))
    # LiteRT would run a model with flipped bits without complaint, or crash on it.
    if hashlib.sha256(content).hexdigest() != card.sha256:
        raise ModelError(
            f"The model {path} is damaged, or is not the one that its card describes",
            "Copy or export both files again.",
        )
    end = -card.second_stage.size_bytes if card.second_stage else len(content)
    return Model(card, content[:end], path.absolute(), content[end:])


def _find(name: str) -> Path:
    if name in shipped_names():
        return SHIPPED / f"{name}.tflite"
    if Path(name).is_file():
        return Path(name)
    found = [path for suffix in (".tflite", PLCA_SUFFIX) if (path := Path(name + suffix)).is_file()]
    if len(found) > 1:
        raise ModelError(f"{name!r} could mean {found[0]} or {found[1]}", "Give the suffix too.")
    if not found and name == birdnet_files.NAME:
        return birdnet_files.installed_model()
    if not found and name == YAMNET:
        return _downloaded_yamnet()
    if not found:
        names = [*shipped_names(), *DOWNLOADED_NAMES]
        fix = f"{suggest(Path(name).name, names)} Or give the path of a model's file."
        raise ModelError(f"There is no model {name!r}", fix)
    return found[0]


def _downloaded_yamnet() -> Path:
    from earmark.inference.model_folders import find_in, model_folders

    if path := find_in(model_folders(), f"{YAMNET}.tflite"):
        return path
    fix = f"Run `earmark models get {YAMNET}`. Or give the path of YAMNet's .tflite."
    raise ModelError("YAMNet is not installed", fix)


def write_model(model: Model, path: Path) -> None:
    write_atomically(path, model.file_content)
    write_atomically(card_path(path), model.card.to_json())
