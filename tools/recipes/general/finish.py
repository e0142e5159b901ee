"""From a calibrated checkpoint to its int8 model and its card. `rules` sets the thresholds."""

import dataclasses
from pathlib import Path

import click
from msgspec.structs import replace
from scipy import ndimage

from earmark.inference.card import ClassRule
from earmark.inference.store import Model, write_model
from earmark_export.checkpoint import load_checkpoint, save_checkpoint
from earmark_export.data.examples import Examples, make_examples, scene_maker
from earmark_export.data.library import load_clips
from earmark_export.int8.exporting import TUNING_FRAMES
from earmark_export.int8.quantize import quantize
from earmark_export.int8.replay import replay_int8
from earmark_export.int8.typical import by_class
from earmark_export.scoring.merit import class_merit
from recipes.general.render import split_clips
from recipes.general.tones import RATE_HZ

_TUNING_SCENES = 480
_HOLD_THRESHOLDS = (0.2, 0.3, 0.4, 0.5, 0.6)
_HOLD_CEILINGS = {"siren": 0.3}  # above it, a slow wail loses its first second
_OWN_RULES = (
    # A carbon monoxide alarm pauses for 5 s between its beeps.
    ClassRule("smoke_alarm", min_gap_s=5.5, always_reported=True, temporal_three=True),
    ClassRule("alarm", temporal_three=True),
)


def _with_hold_thresholds(model: Model, scenes: Examples) -> tuple[ClassRule, ...]:
    """A brief sound's score lingers, so it needs a higher one than a sound that wavers does."""
    replay, labels = replay_int8(model, scenes.features), model.card.labels

    def quality(label: str, hold: float) -> float:
        rule = ClassRule(label, _HOLD_THRESHOLDS[-1], hold, _HOLD_THRESHOLDS[-1])
        found = replay.events_of(labels.index(label), rule)
        return class_merit(scenes.events, found, label, replay.scene_s).quality

    def best(label: str) -> float:
        # Smoothed, since each class has only some dozens of events.
        qualities = [quality(label, hold) for hold in _HOLD_THRESHOLDS]
        smoothed = ndimage.convolve1d(qualities, [1, 2, 1], mode="nearest")
        return min(_HOLD_THRESHOLDS[int(smoothed.argmax())], _HOLD_CEILINGS.get(label, 1))

    own = {rule.label: rule for rule in _OWN_RULES}
    rules = (own.get(label, ClassRule(label)) for label in labels)
    highest = _HOLD_THRESHOLDS[-1]
    return tuple(replace(x, threshold=highest, hold_threshold=best(x.label)) for x in rules)


@click.command()
@click.argument("out", type=Path)
@click.argument("calibrated", type=click.Path(exists=True, path_type=Path))
@click.argument("clips", type=click.Path(exists=True, path_type=Path))
@click.option("--description", default="")
def main(out: Path, calibrated: Path, clips: Path, description: str) -> None:
    """Write the model OUT, with its card and its checkpoint beside it."""
    checkpoint, held = load_checkpoint(calibrated), load_clips(split_clips(clips)[1], RATE_HZ)
    spec, model = checkpoint.spec, quantize(checkpoint, out.stem)
    scenes = make_examples(scene_maker(held, spec), spec, (0, 0), _TUNING_SCENES, TUNING_FRAMES)
    rules = _with_hold_thresholds(model, scenes)
    typical = by_class(checkpoint.typical_embeddings, spec.classes)
    card = replace(model.card, description=description, classes=rules, typical_embeddings=typical)
    save_checkpoint(dataclasses.replace(checkpoint, rules=rules), out.with_suffix(".npz"))
    write_model(model.with_card(card), out)


if __name__ == "__main__":
    main()
