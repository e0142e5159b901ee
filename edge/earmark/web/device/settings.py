"""What the page shows of the settings."""

from earmark.messages.commands import Settings, flatten
from earmark.settings.owner import SettingsOwner
from earmark.settings.snapshot import DetectorSet, LoadedConfig


def always_reported(loaded: LoadedConfig) -> set[str]:
    """Finds the classes that no mark may hold back."""
    cards = (card for each in loaded.detector_sets for card in each.cards)
    return {rule.label for card in cards for rule in card.classes if rule.always_reported}


def by_input(loaded: LoadedConfig) -> dict[str, DetectorSet]:
    """Without `[[inputs]]`, the one input's name is empty."""
    names = [each.name or "" for each in loaded.config.inputs] or [""]
    return dict(zip(names, loaded.detector_sets, strict=True))


def labels_of(detectors: DetectorSet) -> list[str]:
    return list(dict.fromkeys(label for card in detectors.cards for label in card.labels))


def listened_for(detectors: DetectorSet) -> list[str]:
    return list(dict.fromkeys(label for each in detectors.classes for label in each.labels))


def settings_view(settings: SettingsOwner) -> dict[str, object]:
    """What is in force, what the page has set, and the names of what an operator has."""
    with settings.lock:
        loaded, own, state = settings.current, settings.page, settings.state
    layers = [state.layers.get(x, Settings()) for x in settings.targets]
    remote = sorted({name for layer in layers for name in flatten(layer)})
    # An operator's classes do not reach an input that has its own in the config.
    apart = {x.name for x in settings.file.config.inputs if x.classes is not None}
    config, cards = loaded.config, [card for each in loaded.detector_sets for card in each.cards]
    inputs = [
        {
            "name": name,
            "labels": labels_of(each),
            "listened_for": listened_for(each),
            "classes": each.config.classes,
            "has_remote_classes": "classes" in remote and name not in apart,
            "calibration_db": each.config.input.calibration_db,
            "rules": each.config.rules,
            "thresholds": {x.label: x.threshold for one in each.detectors[::-1] for x in one.rules},
        }
        for name, each in by_input(loaded).items()
    ]
    return {
        "inputs": inputs,
        "operating_points": {
            label: points
            for card in cards[::-1]
            for label, points in (card.operating_points or {}).items()
        },
        "always_reported": sorted(always_reported(loaded)),
        "urgent_labels": loaded.urgent_labels,
        "hours": config.hours,
        "clips": config.clips.enabled,
        "own": own,
        "set_remotely": remote,
        "problem": settings.page_problem,
    }
