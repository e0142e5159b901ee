"""The page that `earmark train` writes beside a model."""

import io
import warnings
from collections.abc import Sequence
from html import escape

from matplotlib import rc_context
from matplotlib.figure import Figure

from earmark.events import Event
from earmark.inference.card import ModelCard
from earmark_export.scoring.counts import Recordings
from earmark_export.scoring.summary import Summary, Tolerances, summarize
from earmark_export.training.settings import Epoch

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; max-width: 54rem; margin: 2rem auto; padding: 0 1rem }
table { border-collapse: collapse; width: 100% } svg { max-width: 100%; height: auto }
th, td { padding: .25rem .6rem; border-bottom: 1px solid #ddd; text-align: right }
th:first-child, td:first-child { text-align: left; overflow-wrap: anywhere }
.warning { background: #fff3cd; padding: .5rem .8rem; border-radius: 4px }
"""
_COLUMNS = ("class", "recordings", "threshold", "precision", "recall", "segment F1", "event F1")
_BLUE, _ORANGE = "#2a6fb0", "#e08a1e"
_SHOWN_SCENES, _SHOWN_CLASSES = 4, 20


def render_report(
    card: ModelCard,
    recordings: dict[str, int],
    notes: Sequence[str],
    history: Sequence[Epoch],
    compared: tuple[Recordings, Recordings],
    scene_s: float,
) -> str:
    """`recordings` counts those of each class. `compared` is the reference and what was found."""
    summary = summarize(*compared, [scene_s] * len(compared[0]), Tolerances())
    front_end, average = card.front_end, summary.segment_based.class_average
    # Names stay text, in the reader's fonts, and a dollar sign starts no formula.
    with (
        rc_context({"svg.fonttype": "none", "text.parse_math": False, "font.size": 9}),
        warnings.catch_warnings(action="ignore"),
    ):
        plots = [_svg(f) for f in (_bars(summary), _curves(history), _timeline(*compared, scene_s))]
    return f"""<!doctype html>
<html lang="en"><meta charset="utf-8"><meta name="viewport" content="width=device-width">
<title>{escape(card.name)}: training report</title><style>{_STYLE}</style>
<h1>{escape(card.name)}</h1>
<p>Segment F1 is <b>{average.f1:.2f}</b>, averaged over the classes, for the int8 model on held-out
recordings. Those also chose its thresholds, so expect less from new ones. It hears
{front_end.low_hz:g} to {front_end.high_hz:g} Hz, sampled at {front_end.sample_rate_hz} Hz.</p>
{"".join(f'<p class="warning">{escape(note)}</p>' for note in notes)}
{_table(card, recordings, summary)}
<h2>By class</h2>{plots[0]}
<h2>Learning</h2>{plots[1]}
<p>If the held-out score still rises at the end, raise <code>--epochs</code>.
If only the loss falls, add recordings.</p>
<h2>Some held-out audio</h2>{plots[2]}
"""


def _table(card: ModelCard, recordings: dict[str, int], summary: Summary) -> str:
    rows = ["".join(f"<th>{name}" for name in _COLUMNS)]
    for rule in card.classes:
        cells = [escape(rule.label), str(recordings.get(rule.label, "")), f"{rule.threshold:.2f}"]
        if scores := summary.segment_based.classes.get(rule.label):
            event_f1 = summary.event_based.classes[rule.label].f1
            cells += [f"{x:.2f}" for x in (scores.precision, scores.recall, scores.f1, event_f1)]
        rows.append("".join(f"<td>{cell}" for cell in cells))
    return f"<table>{''.join(f'<tr>{row}' for row in rows)}</table>"


def _svg(figure: Figure) -> str:
    text = io.StringIO()
    figure.savefig(
        text, format="svg", metadata=dict.fromkeys(("Creator", "Date", "Format", "Type"))
    )
    return text.getvalue()[text.getvalue().index("<svg") :]


def _bars(summary: Summary) -> Figure:
    classes = summary.segment_based.classes
    figure = Figure((8, 1 + 0.3 * len(classes)), layout="constrained")
    axes, rows = figure.subplots(), range(len(classes))
    for shift, measure, colour in ((-0.2, "precision", _BLUE), (0.2, "recall", _ORANGE)):
        values = [getattr(scores, measure) for scores in classes.values()]
        axes.barh([row + shift for row in rows], values, 0.4, color=colour, label=measure)
    axes.set(xlim=(0, 1), yticks=rows, yticklabels=[label[:30] for label in classes])
    axes.invert_yaxis()
    figure.legend(loc="outside upper right", ncols=2, frameon=False)
    return figure


def _curves(history: Sequence[Epoch]) -> Figure:
    figure = Figure((8, 2.4), layout="constrained")
    curves = {
        "training loss": [e.loss for e in history],
        "held-out score": [e.score for e in history],
    }
    for axes, (title, values) in zip(figure.subplots(1, 2), curves.items(), strict=True):
        axes.plot(range(1, 1 + len(values)), values, "o-", color=_BLUE)
        axes.set(title=title, xlabel="epoch")
        axes.locator_params(axis="x", integer=True)
    return figure


def _timeline(reference: Recordings, found: Recordings, scene_s: float) -> Figure:
    sides = [
        [
            Event(event.label, event.onset_s + index * scene_s, event.offset_s + index * scene_s)
            for index, events in enumerate(side[:_SHOWN_SCENES])
            for event in events
        ]
        for side in (reference, found)
    ]
    labels = sorted({event.label for side in sides for event in side})[:_SHOWN_CLASSES]
    figure = Figure((8, 1.2 + 0.3 * len(labels)), layout="constrained")
    axes = figure.subplots()
    for side, name, shift, colour in zip(
        sides, ("labelled", "found"), (-0.35, 0), (_BLUE, _ORANGE), strict=True
    ):
        for row, label in enumerate(labels):
            spans = [(e.onset_s, e.offset_s - e.onset_s) for e in side if e.label == label]
            axes.broken_barh(spans, (row + shift, 0.35), color=colour, label=None if row else name)
    axes.set(xlabel="seconds", yticks=range(len(labels)), yticklabels=[x[:30] for x in labels])
    axes.invert_yaxis()
    figure.legend(loc="outside upper right", ncols=2, frameon=False)
    return figure
