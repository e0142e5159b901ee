"""What the page shows of the settings."""

from earmark.messages.commands import Settings, flatten
from earmark.settings.owner import SettingsOwner
from earmark.settings.snapshot import LoadedConfig


def always_reported(loaded: LoadedConfig) -> set[str]:
    """Finds the classes that no mark may hold back."""
    cards = (card for each in loaded.detector_sets for card in each.cards)
    return {rule.label for card in cards for rule in card.classes if rule.always_reported}


def settings_view(settings: SettingsOwner) -> dict[str, object]:
    """What is in force, what the page has set, and the names of what an operator has."""
    loaded = settings.current
    detectors = [detector for each in loaded.detector_sets for detector in each.detectors]
    layers = [settings.state.layers.get(x, Settings()) for x in settings.targets]
    config, cards = loaded.config, [card for each in loaded.detector_sets for card in each.cards]
    return {
        "labels": list(dict.fromkeys(label for card in cards for label in card.labels)),
        "listened_for": loaded.labels,
        "classes": config.classes,
        "thresholds": {x.label: x.threshold for each in detectors[::-1] for x in each.rules},
        "operating_points": {
            label: points
            for card in cards[::-1]
            for label, points in (card.operating_points or {}).items()
        },
        "always_reported": sorted(always_reported(loaded)),
        "hours": config.hours,
        "inputs": [each.name for each in config.inputs],
        "inputs_with_own_classes": [x.name for x in config.inputs if x.classes is not None],
        "clips": config.clips.enabled,
        "own": settings.page,
        "set_remotely": sorted({name for layer in layers for name in flatten(layer)}),
        "problem": settings.page_problem,
    }
