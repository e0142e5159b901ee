"""Refuses changes after which a device would not hear a class that its settings name."""

from collections.abc import Sequence

from earmark.config.schema import Config
from earmark.detectors.class_names import class_labels
from earmark.errors import SettingError
from earmark.settings.snapshot import DetectorSet


def _is_heard(models: DetectorSet) -> dict[str, bool]:
    """Returns whether each class is listened for, by each of its names."""
    heard = {label for each in models.classes for label in each.labels}
    return {name: x in heard for card in models.cards for name, x in class_labels(card).items()}


def check_still_heard(
    config: Config, before: Sequence[DetectorSet], after: Sequence[DetectorSet]
) -> None:
    """Raises if an input would lose a class that `config` lists, or has a rule for."""
    for own, old, new in zip(config.inputs or [None], before, after, strict=True):
        named = [*config.classes, *config.rules]
        if own:
            named += [*(own.classes or ()), *own.rules]
        was_heard, is_heard = _is_heard(old), _is_heard(new)
        for name in named:
            if was_heard.get(name) and not is_heard.get(name):
                who = f"The input {own.name!r}" if own else "The device"
                raise SettingError(f"{who} would no longer hear {name!r}", "Keep its model.")


def check_reach_an_input(config: Config, inputs: Sequence[DetectorSet]) -> None:
    """Raises for one of the device's classes that only inputs with their own classes know."""
    by_input = [_is_heard(each) for each in inputs]
    for name in config.classes:
        if (knowing := [each[name] for each in by_input if name in each]) and not any(knowing):
            raise SettingError(
                f"No input would hear {name!r}, since those that can have their own classes",
                "Add it to an input's classes, in the device's config.",
            )
