"""What a name means in any setting that takes classes.

It is a class's label, its scientific name, both as BirdNET writes them, or a model's name, which
stands for all of that model's classes.
"""

from collections.abc import Collection, Iterable

from msgspec.structs import replace

from earmark.inference.card import EVERY_WEEK, ModelCard


def class_labels(card: ModelCard) -> dict[str, str]:
    """The label for each name of a single class."""
    labels = {}
    for label, scientific in card.scientific_names.items():
        labels[scientific] = labels[f"{scientific}_{label}"] = label
    return labels | {label: label for label in card.labels}


def names_model(name: str, card: ModelCard) -> bool:
    """A model may be named after one of its classes, and then the name means that class."""
    return name == card.name and name not in card.labels


def known_names(cards: Iterable[ModelCard]) -> tuple[str, ...]:
    """Every name that a setting may hold."""
    names = (name for card in cards for name in (*class_labels(card), card.name))
    return tuple(dict.fromkeys(names))


def labels_named(names: Iterable[str], cards: Iterable[ModelCard]) -> tuple[str, ...]:
    """The labels that these names stand for. A name that no card knows gives none."""
    names, found = tuple(names), []
    for card in cards if names else ():
        labels = class_labels(card)
        found += [labels[name] for name in names if name in labels]
        if any(names_model(name, card) for name in names):
            found += card.labels
    return tuple(dict.fromkeys(found))


def with_expected(card: ModelCard, labels: Collection[str]) -> ModelCard:
    """The card, with these classes expected in every week. Whatever is named is reported."""
    if not (card.classifier and card.classifier.weeks):
        return card
    pairs, named = zip(card.labels, card.classifier.weeks, strict=True), set(labels)
    weeks = tuple(EVERY_WEEK if label in named else own for label, own in pairs)
    return replace(card, classifier=replace(card.classifier, weeks=weeks))
