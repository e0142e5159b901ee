"""Quantizes a checkpoint, compares it with the float network, and writes the model and card."""

import dataclasses
import logging
from pathlib import Path

from msgspec.structs import replace

from earmark.inference.card import ModelCard, card_path
from earmark.inference.store import Model, write_model
from earmark_export.checkpoint import Checkpoint
from earmark_export.data.examples import Examples
from earmark_export.int8.quantize import quantize
from earmark_export.int8.replay import Replay, replay_float, replay_int8
from earmark_export.int8.tuning import tune_rules
from earmark_export.scoring import (
    Recordings,
    class_f1,
    count_events,
    count_segments,
    false_alarms_per_hour,
    loudness_scores,
    mean_f1,
)

_log = logging.getLogger(__name__)

# Some 25 s or more, so that few events are cut by a scene's edge.
TUNING_FRAMES = 2_560
_COMPARED_SCENES = {"yoho": 2_000, "cnn-tcn": 40}  # a float TCN has to redo its whole window


@dataclasses.dataclass(frozen=True)
class Export:
    checkpoint: Checkpoint  # with the rules that the card has
    model: Model
    report: str


def export_model(
    checkpoint: Checkpoint, output: Path, description: str = "", held_out: Examples | None = None
) -> Export:
    """Rules are tuned on `held_out` if it is given. Otherwise the checkpoint's stand."""
    scenes = held_out or checkpoint.calibration
    _log.info("Quantizing")
    model = quantize(checkpoint, output.stem)
    int8 = replay_int8(model, scenes.features)
    if held_out:
        _log.info("Tuning the rules on held-out recordings")
        rules = tune_rules(int8, scenes.events, checkpoint.spec.classes)
        checkpoint = dataclasses.replace(checkpoint, rules=rules)
    card = replace(model.card, description=description, classes=checkpoint.rules)

    scenes = scenes.first(_COMPARED_SCENES[card.detector])
    int8 = dataclasses.replace(int8, scores=int8.scores[: len(scenes.events)])
    by_int8 = measure(int8, card, scenes.events)
    by_float = measure(replay_float(checkpoint, card, scenes.features), card, scenes.events)
    source = "held_out" if held_out else "calibration"
    scores = {
        f"{source}_{name}_{precision}": round(value, 4)
        for precision, measures in (("int8", by_int8), ("float", by_float))
        for name, value in measures.items()
    }
    model = Model(replace(card, scores=scores), model.content, output.absolute())
    write_model(model, output)

    heard = "held-out recordings" if held_out else "training recordings, a rough guide"
    lines = _rule_table(int8, card, scenes.events) if card.detector == "yoho" else []
    lines += [f"On {len(scenes.events)} scenes of {heard}:", *_comparison(by_float, by_int8)]
    lines.append(f"Wrote {output} ({len(model.content) / 1e6:.1f} MB) and {card_path(output)}")
    return Export(checkpoint, model, "\n".join(lines))


def measure(replay: Replay, card: ModelCard, reference: Recordings) -> dict[str, float]:
    """The first measure is the one that matters most."""
    found = replay.events(card.classes)
    if card.detector != "yoho":
        return loudness_scores(reference, found, card.labels, [replay.scene_s] * len(found))
    return {
        "segment_f1": mean_f1(count_segments, reference, found),
        "event_f1": mean_f1(count_events, reference, found),
        "false_alarms_per_hour": false_alarms_per_hour(reference, found, replay.scene_s),
    }


def _rule_table(replay: Replay, card: ModelCard, reference: Recordings) -> list[str]:
    found = replay.events(card.classes)
    rows = [
        f"{rule.label:<24}{rule.threshold:>10.2f}{rule.hold_threshold:>10.2f}"
        f"{rule.early_threshold:>10.2f}"
        f"{class_f1(count_segments, reference, found, rule.label):>12.3f}"
        for rule in card.classes
    ]
    return [f"{'class':<24}{'threshold':>10}{'hold':>10}{'early':>10}{'segment F1':>12}", *rows, ""]


def _comparison(by_float: dict[str, float], by_int8: dict[str, float]) -> list[str]:
    lines = [f"{'':<24}{'float':>10}{'int8':>10}"]
    lines += [
        f"{name.replace('_', ' '):<24}{exact:>10.3f}{by_int8[name]:>10.3f}"
        for name, exact in by_float.items()
    ]
    main = next(iter(by_float))
    loss = by_float[main] - by_int8[main]
    return [*lines, f"The loss of {main.replace('_', ' ')} to int8 is {loss:.3f}."]
