"""Checks `[[inputs]]`, and gives each of them its own whole config."""

from collections.abc import Collection, Sequence
from pathlib import Path

from msgspec.structs import replace

from earmark.audio.address import is_microphone
from earmark.config.rules import EVERY_CLASS, Changes, merged_changes
from earmark.config.schema import Config, NamedInputConfig
from earmark.errors import SettingError


def check_inputs(inputs: Sequence[NamedInputConfig], path: Path) -> None:
    by_name: dict[str, NamedInputConfig] = {}
    by_source: dict[str, NamedInputConfig] = {}
    for number, each in enumerate(inputs, start=1):
        if not (name := (each.name or "").strip().casefold()):
            fix = 'Add a line such as name = "porch". Its events will carry that.'
            raise SettingError(f"In {path}, input {number} has no name", fix)
        if by_name.setdefault(name, each) is not each:
            raise SettingError(f"In {path}, two inputs are named {each.name!r}", "Rename one.")
        first = by_source.setdefault(each.source.casefold(), each)
        both = f"In {path}, {first.name!r} and {each.name!r}"
        if first is not each and each.source == "-":
            raise SettingError(f"{both} both read standard input", "Give one a named pipe.")
        is_alike = (first.rate_hz, first.channel_count) == (each.rate_hz, each.channel_count)
        if is_microphone(each.source) and not is_alike:
            fix = "Give both the same rate_hz and channel_count."
            raise SettingError(f"{both} share a microphone, but open it differently", fix)


def model_names(config: Config) -> list[str]:
    """Those that any input uses, once each."""
    lists = [each.models or config.models for each in config.inputs] or [config.models]
    return list(dict.fromkeys(name for names in lists for name in names))


def config_of(config: Config, own: NamedInputConfig, known: Collection[str]) -> Config:
    """As if it were the only input. Of the shared classes and rules, it takes those in `known`."""
    shared_classes = tuple(label for label in config.classes if label in known)
    rules = merged_changes(config.rules, own.rules)
    return replace(
        config,
        input=own,
        inputs=(),
        models=own.models or config.models,
        classes=shared_classes if own.classes is None else own.classes,
        rules={
            label: rule
            for label, rule in rules.items()
            if label in known or label == EVERY_CLASS or label not in config.rules
        },
    )


def with_rules(config: Config, changes: Changes) -> Config:
    """A flag's or an operator's rules, which beat those of the file and of each input."""
    inputs = tuple(
        replace(each, rules=merged_changes(each.rules, changes)) if each.rules else each
        for each in config.inputs
    )
    return replace(config, rules=merged_changes(config.rules, changes), inputs=inputs)
