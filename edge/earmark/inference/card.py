"""A model's card: all that the runtime knows about it, and where it came from."""

from pathlib import Path
from typing import Annotated, Literal

import msgspec
from msgspec import UNSET, Meta, Struct, UnsetType

from earmark.errors import DataError, ModelError
from earmark.features.log_mel import FrontEnd
from earmark.support.versions import version_of
from earmark.tables.text import read_text

CARD_VERSION = 1
PLCA_SUFFIX = ".plca"
MAX_WINDOW_FRAMES = 4_000_000
MAX_OVERLAP, MAX_MIN_WINDOWS = 0.95, 100
WEEKS = 48
# A class's weeks are the bits of one number. Bit 0 is for a recording whose date is not known.
EVERY_WEEK = 2 ** (WEEKS + 1) - 1

Activation = Literal["none", "sigmoid", "softmax"]
EarlyInterval = Annotated[float, Meta(ge=0.08, le=600)]

_Threshold = Annotated[float, Meta(gt=0, lt=1)]
_Seconds = Annotated[float, Meta(ge=0, le=600)]
_Name = Annotated[str, Meta(min_length=1, max_length=200)]


class ClassRule(Struct, frozen=True, forbid_unknown_fields=True):
    """How one class's scores become events; docs/models.md explains each field."""

    label: _Name
    threshold: _Threshold = 0.5
    hold_threshold: _Threshold = 0.35
    early_threshold: Annotated[float, Meta(gt=0, le=1)] = 0.9
    min_gap_s: _Seconds = 0.8
    min_duration_s: _Seconds = 0.1
    early_interval_s: EarlyInterval | UnsetType = UNSET
    always_reported: bool | UnsetType = UNSET  # no lesson may hold its events back
    temporal_three: bool | UnsetType = UNSET  # a fire alarm's cadence makes it sure

    def __post_init__(self) -> None:
        if self.hold_threshold > self.threshold:
            raise ValueError("hold_threshold must not be above threshold")


class Layout(Struct, frozen=True, forbid_unknown_fields=True):
    """How the network is called. Each call reads a window, then moves on by its steps."""

    window_frames: Annotated[int, Meta(ge=1, le=MAX_WINDOW_FRAMES)]
    step_frames: Annotated[int, Meta(ge=1, le=MAX_WINDOW_FRAMES)]
    steps_per_call: Annotated[int, Meta(ge=1, le=1_000)]
    lags_steps: Annotated[tuple[Annotated[int, Meta(ge=0, le=1_000)], ...], Meta(min_length=1)]
    features_input: int = 0
    scores_output: int = 0
    # (input, output) positions of each tensor that is fed back.
    states: tuple[tuple[int, int], ...] = ()
    # Calls on silence that fill the states before a stream begins.
    warm_up_calls: Annotated[int, Meta(ge=0, le=100)] = 0
    smoothing_steps: Annotated[int, Meta(ge=0, le=10_000)] = 0

    def __post_init__(self) -> None:
        if list(self.lags_steps) != sorted(set(self.lags_steps)):
            raise ValueError("lags_steps must rise")
        if self.window_frames < self.step_frames * self.steps_per_call:
            raise ValueError("the window must cover its steps")


class Classifier(Struct, frozen=True, omit_defaults=True):
    """What only a windowed classifier's card has. The lists are by class, or empty."""

    activation: Activation = "none"  # what turns its outputs into probabilities
    scientific_names: tuple[str, ...] = ()
    weeks: tuple[Annotated[int, Meta(ge=0, lt=2**49)], ...] = ()  # see `windowed.species`
    min_windows: Annotated[int, Meta(ge=1, le=MAX_MIN_WINDOWS)] = 1
    licence_notice: str = ""


_Weight = Annotated[float, Meta(ge=-100, le=100)]


class SecondStageClass(Struct, frozen=True, omit_defaults=True):
    """A candidate's log odds become the weighted sum of both stages', plus the bias."""

    column: Annotated[int, Meta(ge=0)]  # among the card's classes, which a user may rename
    first_weight: _Weight
    second_weight: _Weight
    bias: _Weight
    say: Annotated[float, Meta(ge=0, le=1)] = 1.0  # the share of that change which a rule allows


class SecondStage(Struct, frozen=True):
    """A second network, which makes up the end of the model's file."""

    size_bytes: Annotated[int, Meta(ge=1)]
    window_frames: Annotated[int, Meta(ge=1, le=10_000)]
    classes: Annotated[tuple[SecondStageClass, ...], Meta(min_length=1)]  # of its first outputs


class OperatingPoint(Struct, frozen=True):
    """What one threshold gave on real recordings. A measure that was not taken is None."""

    threshold: _Threshold
    recall: float | None = None
    false_per_hour: float | None = None


class DataCredit(Struct, frozen=True):
    """One source of training audio."""

    source: str
    licences: tuple[str, ...]
    minutes: float
    authors: tuple[str, ...] = ()


class Provenance(Struct, frozen=True):
    """What a model started from and learned from."""

    starting_weights: str = "random"
    labels: str = ""
    data: tuple[DataCredit, ...] = ()


class ModelCard(Struct, frozen=True, kw_only=True):
    """The JSON file beside a model. docs/models.md explains each field."""

    format_version: int = CARD_VERSION
    name: _Name
    description: str = ""
    detector: _Name = "yoho"  # its kind
    sha256: str
    compiled_from_sha256: str | None = None
    front_end: FrontEnd
    layout: Layout
    classes: Annotated[tuple[ClassRule, ...], Meta(min_length=1)]
    scores: dict[str, float] = {}
    operating_points: dict[str, tuple[OperatingPoint, ...]] | UnsetType = UNSET  # by label
    provenance: Provenance = Provenance()
    classifier: Classifier | UnsetType = UNSET
    # The one of `layout.states` that holds the last steps' embeddings.
    embedding_state: Annotated[int, Meta(ge=0)] | UnsetType = UNSET
    second_stage: SecondStage | UnsetType = UNSET
    typical_embeddings: tuple[tuple[bytes, ...], ...] | UnsetType = UNSET  # by class, as int8

    def __post_init__(self) -> None:
        if self.second_stage and any(
            x.column >= len(self.classes) for x in self.second_stage.classes
        ):
            raise ValueError("the second stage's columns must be among the classes")
        if len(set(self.labels)) < len(self.labels):
            raise ValueError("two classes have one label")
        lists = (self.classifier.scientific_names, self.classifier.weeks) if self.classifier else ()
        if any(len(each) not in (0, len(self.classes)) for each in lists):
            raise ValueError("the classifier's lists must be as long as the classes")
        if self.embedding_state is not UNSET and self.embedding_state >= len(self.layout.states):
            raise ValueError("embedding_state must be one of the layout's states")

    @property
    def embedding_sha256(self) -> str | None:
        """Which network its embeddings are from, if it shows them. Compiling leaves them alike."""
        return None if self.embedding_state is UNSET else self.compiled_from_sha256 or self.sha256

    @property
    def labels(self) -> tuple[str, ...]:
        return tuple(rule.label for rule in self.classes)

    @property
    def scientific_names(self) -> dict[str, str]:
        """By label, for those that have one."""
        names = self.classifier.scientific_names if self.classifier else ()
        return {label: name for label, name in zip(self.labels, names, strict=False) if name}

    @property
    def step_samples(self) -> int:
        return self.layout.step_frames * self.front_end.hop_samples

    @property
    def max_delay_s(self) -> float:
        """How far the last word on a moment can trail the audio, before any rule's waiting."""
        layout = self.layout
        later_steps = layout.lags_steps[-1] + layout.smoothing_steps // 2
        frames = layout.window_frames + later_steps * layout.step_frames
        return frames * self.front_end.hop_samples / self.front_end.sample_rate_hz

    def to_json(self) -> bytes:
        return msgspec.json.format(msgspec.json.encode(self), indent=1) + b"\n"


def card_path(model_path: Path) -> Path:
    """A PLCA model's keeps the suffix, so that a network of the same name keeps its own card."""
    is_plca = model_path.suffix == PLCA_SUFFIX
    return model_path.with_suffix(f"{PLCA_SUFFIX}.json" if is_plca else ".json")


def is_short_card(text: str) -> bool:
    """Whether a user wrote it for a classifier. Earmark's own have a front end and a checksum."""
    return not ('"front_end"' in text or '"sha256"' in text) and len(text.strip()) > 1


def read_card_text(path: Path) -> str:
    try:
        return read_text(path)
    except DataError as error:
        raise ModelError(error.cause, error.fix) from error


def parse_card(text: str, path: Path) -> ModelCard:
    try:
        version = version_of(text)
        if version != CARD_VERSION:
            raise ModelError(
                f"{path} has format {version}, and this Earmark reads format {CARD_VERSION}",
                "Upgrade Earmark.",
            )
        return msgspec.json.decode(text, type=ModelCard)
    except msgspec.DecodeError as error:
        raise ModelError(
            f"The model card {path} is damaged: {error}", "Correct it, or copy it again."
        ) from error
