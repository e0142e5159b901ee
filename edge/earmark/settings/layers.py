"""Applies an operator's settings one by one, so that one which fails holds up no other.

A command carries every setting ever sent to its target, and a group's devices differ. So only the
device can tell which of them to leave out.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from earmark.config.rules import EVERY_CLASS
from earmark.errors import EarmarkError
from earmark.messages.commands import Settings, flatten, unflatten
from earmark.support.names import check_known

_MAX_REASON = 300

_Key = tuple[str, str]  # a target, and the name of a setting


def settle(
    layers: Mapping[str, Settings],
    wanted: Mapping[str, Settings],
    labels: Sequence[str],
    check: Callable[[dict[str, Settings]], None],
) -> tuple[dict[str, Settings], dict[str, dict[str, str]]]:
    """The layers that come nearest to `wanted`, and by target and name why the rest failed.

    `check` raises for layers that cannot run. The last ones that it passed are the ones returned.
    """
    settled, reasons = dict(layers), dict[_Key, str]()
    goals = {target: flatten(settings) for target, settings in wanted.items()}

    def attempt(keys: list[_Key]) -> list[_Key]:
        """Returns those that failed. Halving finds them in few tries, as a try loads models."""
        trial = dict(settled)
        for target in {target for target, _ in keys}:
            changes = {name: goals[target].get(name) for owner, name in keys if owner == target}
            trial[target] = unflatten(flatten(settled.get(target, Settings())) | changes)
        try:
            check(trial)
        except EarmarkError as error:
            if half := len(keys) // 2:
                return attempt(keys[:half]) + attempt(keys[half:])
            reasons[keys[0]] = str(error)
            return keys
        settled.update(trial)
        return []

    unknown, left = list[_Key](), list[_Key]()
    for target, goal in goals.items():
        present = flatten(layers.get(target, Settings()))
        for name in (name for name in goal | present if goal.get(name) != present.get(name)):
            try:
                check_known(_labels_in(name, goal.get(name)), labels, "a class of this device")
                left.append((target, name))
            except EarmarkError as error:
                unknown.append((target, name))
                reasons[target, name] = str(error)
    # One setting may need another, as hours by the sun need a place.
    while left and left != (left := attempt(left)):
        pass
    rejected: dict[str, dict[str, str]] = {}
    for target, name in unknown + left:
        rejected.setdefault(target, {})[name] = reasons[target, name][:_MAX_REASON]
    return settled, rejected


def _labels_in(name: str, value: Any) -> Sequence[str]:
    label, dot, _ = name.rpartition(".")
    if name == "classes":
        return tuple(value or ())
    return (label,) if dot and label != EVERY_CLASS and value is not None else ()
