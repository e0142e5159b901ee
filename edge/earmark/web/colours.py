"""Keeps a class's colour the same on a page that does not know which model reported it."""

from collections.abc import Set
from functools import cache

from earmark.inference.card import card_path, parse_card, read_card_text
from earmark.inference.store import SHIPPED


def likely_labels(heard: Set[str]) -> tuple[str, ...]:
    """`general`'s, whose order gives the colours, if it may have reported most of these."""
    labels = _general_labels()
    return labels if len(heard - set(labels)) <= len(heard) / 2 else ()


@cache
def _general_labels() -> tuple[str, ...]:
    path = card_path(SHIPPED / "general.tflite")
    return parse_card(read_card_text(path), path).labels
