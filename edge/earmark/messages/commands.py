"""What an operator may send, and how it is signed. docs/remote.md is the specification."""

import base64
import hashlib
from collections.abc import Mapping
from typing import Annotated, Any, Literal

import msgspec
from msgspec import Meta, Struct

from earmark.config.rules import given_fields
from earmark.config.schema import RuleConfig, Section

# A command says 1 wherever it can, since earlier releases refuse anything else.
COMMAND_VERSION = 2
CHUNK_BYTES = 48_000  # within the 64 kB that brokers commonly allow
MAX_CHUNKS = 700
MAX_COMMAND_BYTES = 60_000
MAX_SPANS = 100
# Outside `earmark/`, where a device may write under its own name.
_ROOT = "earmark-fleet"
# So that nothing else which this key signs can pass for a command.
CONTEXT = b"earmark command\n"

Kind = Literal["settings", "model"]
Outcome = Literal["receiving", "applied", "rejected", "rolled_back", "outranked"]
KINDS: tuple[Kind, ...] = ("settings", "model")
_Sequence = Annotated[int, Meta(ge=1, le=2**53)]


class HoursChange(Section, frozen=True):
    """`[hours]`, but a place can be sent alone, with None for `listen`."""

    listen: Annotated[tuple[str, ...], Meta(max_length=MAX_SPANS)] | None = ()
    latitude: Annotated[float, Meta(ge=-90, le=90)] | None = None
    longitude: Annotated[float, Meta(ge=-180, le=180)] | None = None


class Settings(Section, frozen=True, omit_defaults=True):
    """All that can be changed from afar. What is None stays as it is."""

    classes: tuple[str, ...] | None = None
    rules: dict[str, RuleConfig] = msgspec.field(default_factory=dict)
    hours: HoursChange | None = None


class Manifest(Section, frozen=True):
    """A bundle is a model's card, a zero byte, and the model."""

    name: str
    chunk_digests: Annotated[tuple[str, ...], Meta(min_length=1, max_length=MAX_CHUNKS)]

    @property
    def id(self) -> str:
        return hashlib.sha256("".join(self.chunk_digests).encode()).hexdigest()[:16]


class Command(Section, frozen=True, kw_only=True):
    """What the operator signs. With neither settings nor a model, it removes the target's model."""

    format_version: Annotated[int, Meta(ge=1, le=COMMAND_VERSION)] = 1
    target: str  # device/ID or group/NAME
    sequence: _Sequence
    settings: Settings | None = None
    model: Manifest | None = None

    def __post_init__(self) -> None:
        given = (self.settings is not None) + (self.model is not None)
        if given != 1 and (given or self.format_version == 1):
            raise ValueError("it must hold either settings or a model")

    @property
    def kind(self) -> Kind:
        return "model" if self.settings is None else "settings"


class StandIn(Section, frozen=True):
    """One device follows this command in place of its target's, until the target's next one.

    It puts a canary ahead of its group, or holds a device that was rolled back behind it.
    """

    command: Command
    restores: int | None = None  # the sequence that it went back to, 0 for none. None in a trial.

    @property
    def is_trial(self) -> bool:
        return self.restores is None


class Envelope(Section, frozen=True, kw_only=True):
    """Takes the place of a device's own command on its topic, to bring stand-ins along with it."""

    format_version: Annotated[int, Meta(ge=2, le=COMMAND_VERSION)] = 2
    target: str
    sequence: _Sequence
    kind: Kind
    own: Command | None  # None leaves the device's own as it is
    stand_ins: tuple[StandIn, ...]

    def __post_init__(self) -> None:
        inside = filter(None, (self.own, *(each.command for each in self.stand_ins)))
        if any(command.kind != self.kind for command in inside):
            raise ValueError("it mixes settings and models")
        if not self.target.startswith("device/") or (self.own and self.own.target != self.target):
            raise ValueError("it must be for one device")


class ChangeMessage(Struct, frozen=True, kw_only=True):
    """What a device reports on `earmark/<device>/change/<kind>`."""

    schema: int = 1
    target: str | None  # None, like the sequence, if the signature was wrong
    sequence: Annotated[int, Meta(ge=0, le=2**53)] | None
    outcome: Outcome
    detail: str = ""
    rejected: tuple[str, ...] = ()  # the names of the target's settings that are not applied


def command_topic(target: str, kind: str) -> str:
    return f"{_ROOT}/{target}/{kind}"


def chunk_topic(target: str, number: int | str) -> str:
    return f"{_ROOT}/{target}/chunk/{number}"


def kept_chunk_topic(target: str, model: Manifest, number: int) -> str:
    """The broker keeps a model here for trials and rollbacks, whatever is deployed after it."""
    return chunk_topic(target, f"{model.id}/{number}")


def split_bundle(bundle: bytes) -> list[bytes]:
    return [bundle[at : at + CHUNK_BYTES] for at in range(0, len(bundle), CHUNK_BYTES)]


def chunk_digest(chunk: bytes) -> str:
    return base64.b64encode(hashlib.sha256(chunk).digest()).decode()


def flatten(settings: Settings) -> dict[str, Any]:
    """Each setting that is given, by name: `classes`, `place`, `hours` or `CLASS.FIELD`."""
    named: dict[str, Any] = {"classes": settings.classes}
    if hours := settings.hours:
        place = (hours.latitude, hours.longitude)
        named |= {"place": None if place == (None, None) else place, "hours": hours.listen}
    for label, rule in settings.rules.items():
        named |= {f"{label}.{field}": value for field, value in given_fields(rule).items()}
    return {name: value for name, value in named.items() if value is not None}


def unflatten(named: Mapping[str, Any]) -> Settings:
    rules: dict[str, dict[str, float]] = {}
    for name, value in named.items():
        label, dot, field = name.rpartition(".")
        if dot and value is not None:
            rules.setdefault(label, {})[field] = value
    hours = HoursChange(named.get("hours"), *named.get("place") or (None, None))
    return Settings(
        named.get("classes"),
        {label: RuleConfig(**fields) for label, fields in rules.items()},
        None if hours == HoursChange(None) else hours,
    )
