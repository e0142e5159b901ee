"""What counts as speech when audio is saved, on a device and in `detect` alike."""

from msgspec.structs import replace

from earmark.config.rules import EVERY_CLASS
from earmark.config.schema import Config
from earmark.events import SPEECH
from earmark.inference.card import ClassRule
from earmark.inference.store import GENERAL, GENERAL_QUICK, Model, load_model

GUARD_NAME = ""  # which no card can have
# Before a model's name, it marks speech that counts for privacy but may be too quiet to report.
UNREPORTED_PREFIX = "\0"
# When a classifier reports one of YAMNet's or BirdNET's names for it, that counts as well.
SPEECH_LABELS = frozenset({
    SPEECH, "Speech", "Child speech, kid speaking", "Conversation", "Narration, monologue",
    "Whispering", "Human vocal",
})  # fmt: skip
# Saved audio keeps this far from speech that came before it, whose last syllables are often faint.
SPEECH_MARGIN_S = 1.0
# The best comes first. Under music or a siren, speech that scores 0.1 can still be transcribed.
# These were chosen with `bench.privacy words --split train`; check them for a retrained model.
# `general-lite` is no guard: at any threshold tried, it lets words through.
_THRESHOLDS = {GENERAL: 0.015, GENERAL_QUICK: 0.02}


def guard_model(config: Config) -> Model:
    """A shipped model, set to count any step that could become part of a speech event."""
    name = next((each for each in _THRESHOLDS if each in config.models), GENERAL)
    model = load_model(name)
    shipped = next(rule for rule in model.card.classes if rule.label == SPEECH)
    limits = [_THRESHOLDS[name], shipped.hold_threshold]
    for own in filter(None, map(config.rules.get, (EVERY_CLASS, name, SPEECH))):
        limits += filter(None, (own.threshold, own.hold_threshold))
    lowest = min(limits)
    strict = ClassRule(SPEECH, lowest, lowest, shipped.early_threshold, shipped.min_gap_s, 0)
    rules = tuple(strict if rule is shipped else rule for rule in model.card.classes)
    return model.with_card(replace(model.card, name=GUARD_NAME, classes=rules))
