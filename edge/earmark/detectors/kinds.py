"""The table of detectors' kinds. docs/development.md says how to add one."""

from importlib import import_module

from earmark.detectors.base import Kind
from earmark.errors import ModelError
from earmark.inference.card import ModelCard

# By a card's `detector`, the module that holds its `KIND`. Only those in use are imported.
KINDS = {
    "yoho": "earmark.detectors.yoho",
    "cnn-tcn": "earmark.detectors.tcn",
    "plca": "earmark.detectors.plca.detector",
    "sefire": "earmark.detectors.sefire.detector",
    "windowed": "earmark.detectors.windowed.detector",
}


def kind_of(card: ModelCard) -> Kind:
    if card.detector not in KINDS:
        raise ModelError(
            f"The card of {card.name} names the unknown detector {card.detector!r}",
            f"Upgrade Earmark, or correct it to one of: {', '.join(KINDS)}.",
        )
    kind: Kind = import_module(KINDS[card.detector]).KIND
    return kind
