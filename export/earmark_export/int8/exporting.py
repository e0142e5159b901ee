"""Quantizes a checkpoint, compares it with the float network, and writes the model and card."""

import dataclasses
import logging
from collections.abc import Sequence
from pathlib import Path

from msgspec.structs import replace

from earmark.events import Event
from earmark.inference.card import ClassRule, ModelCard, card_path
from earmark.inference.store import Model, write_model
from earmark_export.checkpoint import Checkpoint
from earmark_export.data.examples import Examples
from earmark_export.int8.quantize import quantize
from earmark_export.int8.replay import Replay, replay_float, replay_int8
from earmark_export.int8.tuning import tune_rules
from earmark_export.int8.typical import by_class, typical_embeddings
from earmark_export.scoring.counts import Recordings, class_f1, mean_f1
from earmark_export.scoring.matching import count_events
from earmark_export.scoring.merit import false_alarms_per_hour
from earmark_export.scoring.segments import count_segments, frame_scores

_log = logging.getLogger(__name__)

# Some 25 s or more, so that few events are cut by a scene's edge.
TUNING_FRAMES = 2_560
_HALVES = slice(0, None, 2), slice(1, None, 2)
_COMPARED_SCENES = {"yoho": 2_000, "cnn-tcn": 40}  # a float TCN has to redo its whole window


@dataclasses.dataclass(frozen=True)
class Export:
    checkpoint: Checkpoint  # with the rules that the card has
    model: Model
    report: str
    compared: tuple[Recordings, Recordings]  # the scenes' events, and those that int8 found
    scene_s: float


def export_model(
    checkpoint: Checkpoint,
    output: Path,
    description: str = "",
    held_out: Examples | None = None,
    as_recorded: bool = False,
) -> Export:
    """The last head's rules are tuned on `held_out` if it is given. The others stand.

    Its even and odd scenes are of different recordings, and each half is scored by rules that were
    tuned on the other.
    """
    scenes = held_out or checkpoint.calibration
    judged = checkpoint.spec.heads[-1] if held_out else checkpoint.spec.classes
    _log.info("Quantizing")
    model = quantize(checkpoint, output.stem)
    int8 = replay_int8(model, scenes.features)
    half_rules = [checkpoint.rules] * 2
    if held_out:
        _log.info("Tuning the rules on held-out recordings")
        rules, *half_rules = (
            checkpoint.rules[: -len(judged)]
            + tune_rules(int8.of(part), scenes.events[part], judged, as_recorded)
            for part in (slice(None), *reversed(_HALVES))
        )
        checkpoint = dataclasses.replace(checkpoint, rules=rules)
    known = checkpoint.typical_embeddings
    typical = known | typical_embeddings(model, scenes, set(judged) - set(known))
    checkpoint = dataclasses.replace(checkpoint, typical_embeddings=typical)
    card = replace(
        model.card,
        description=description,
        classes=checkpoint.rules,
        typical_embeddings=by_class(typical, model.card.labels),
    )

    scenes = scenes.first(_COMPARED_SCENES[card.detector])
    int8 = int8.of(slice(len(scenes.events)))
    found, found_by_float = (
        [[e for e in events if e.label in judged] for events in _events_by_half(replay, half_rules)]
        for replay in (int8, replay_float(checkpoint, card, scenes.features))
    )
    by_int8, by_float = (
        measure(card, scenes.events, each, int8.scene_s) for each in (found, found_by_float)
    )
    source = "held_out" if held_out else "calibration"
    scores = {
        f"{source}_{name}_{precision}": round(value, 4)
        for precision, measures in (("int8", by_int8), ("float", by_float))
        for name, value in measures.items()
    }
    card = replace(card, scores=scores)
    model = Model(card, model.content, output.absolute(), model.second_stage)
    write_model(model, output)

    heard = (
        "held-out recordings, by cross-validation"
        if held_out
        else "training recordings, a rough guide"
    )
    shown = card.classes[-len(judged) :]
    lines = _rule_table(shown, scenes.events, found) if card.detector == "yoho" else []
    lines += [f"On {len(scenes.events)} scenes of {heard}:", *_comparison(by_float, by_int8)]
    lines.append(f"Wrote {output} ({len(model.file_content) / 1e6:.1f} MB) and {card_path(output)}")
    return Export(checkpoint, model, "\n".join(lines), (scenes.events, found), int8.scene_s)


def _events_by_half(replay: Replay, rules: Sequence[Sequence[ClassRule]]) -> list[list[Event]]:
    found: list[list[Event]] = [[] for _ in replay.scores]
    for half, own in zip(_HALVES, rules, strict=True):
        found[half] = replay.of(half).events(own)
    return found


def measure(
    card: ModelCard, reference: Recordings, found: Recordings, scene_s: float
) -> dict[str, float]:
    """The first measure is the one that matters most."""
    if card.detector != "yoho":
        return frame_scores(reference, found, [scene_s] * len(found))
    return {
        "segment_f1": mean_f1(count_segments, reference, found),
        "event_f1": mean_f1(count_events, reference, found),
        "false_alarms_per_hour": false_alarms_per_hour(reference, found, scene_s),
    }


def _rule_table(rules: Sequence[ClassRule], reference: Recordings, found: Recordings) -> list[str]:
    rows = [
        f"{rule.label:<24}{rule.threshold:>10.2f}{rule.hold_threshold:>10.2f}"
        f"{rule.early_threshold:>10.2f}"
        f"{class_f1(count_segments, reference, found, rule.label):>12.3f}"
        for rule in rules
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
