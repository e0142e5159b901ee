"""Each class's threshold for a wanted precision, from the events that a person checked.

As in Wood and Kahl (2024), the precision is the chance that an event at the threshold is right.
No threshold is ever put outside the scores that were checked.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import compress
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from earmark.errors import DataError
from earmark.events import Event
from earmark.support.names import counted
from earmark.survey.logistic import Curve, Numbers, fit_curve
from earmark.survey.reviewed import Events
from earmark.survey.sample import checked_sample
from earmark.tables.gather import essence
from earmark.tables.thresholds import NEVER, NEVER_TEXT
from earmark.tables.writing import as_text, delimited

FEWEST_CHECKED = 20
COLUMNS = (
    *("class", "threshold", "threshold_low", "threshold_high", "status", "precision_wanted"),
    *("checked", "right", "wrong", "lowest_checked", "highest_checked", "events", "kept"),
    *("kept_precision", "kept_precision_low", "kept_precision_high", "intercept", "slope", "note"),
)
_MOST_ABOVE_CHECKED = 0.25  # of the kept events. A sample always leaves a few above its highest.

Status = Literal["fitted", "below_checked", "not_reached", "no_slope", "too_few"]
Marks = NDArray[np.bool_]


@dataclass(frozen=True)
class Checks:
    """What a model found of one class. The scores have three decimals, as in the tables."""

    label: str
    scores: Numbers  # of all its events
    checked: Numbers  # the scores of the checked events that are fitted
    is_right: Marks
    is_sample: bool = True  # review's own, and not the user's
    left_out: int = 0  # checked, but outside the sample or the table

    def grid(self) -> Numbers:
        """Returns every score that a table can hold, from the lowest checked to the highest."""
        low, high = (round(1_000 * float(x)) for x in (self.checked.min(), self.checked.max()))
        return np.arange(low, high + 1) / 1_000


@dataclass(frozen=True)
class Validation:
    checks: Checks
    precision: float
    status: Status
    note: str
    threshold: float | None = None
    curve: Curve | None = None
    # The threshold's 95% interval. An end is None if it lies outside the checked scores.
    interval: tuple[float | None, float | None] = (None, None)

    def kept(self) -> Numbers:
        scores = self.checks.scores
        return scores[:0] if self.threshold is None else scores[scores >= self.threshold]

    def kept_precision(self) -> tuple[float, float, float] | None:
        """Estimates the share of the kept events that are right, with its 95% interval.

        It weighs the curve by all the events, since a sample favours the rarer scores.
        """
        if not (self.curve and len(kept := self.kept())):
            return None
        scores, counts = np.unique(kept.clip(max=self.checks.checked.max()), return_counts=True)
        on_rim = self.curve.rim_chances(scores) @ counts / len(kept)
        return float(self.curve.chance(scores) @ counts / len(kept)), on_rim.min(), on_rim.max()


def checks_by_class(
    events: Events, table: Mapping[str, Sequence[Event]] | None = None, is_own_sample: bool = False
) -> list[Checks]:
    """Sorts a model's events by the label that it gave. One that was only moved is right.

    With a `table`, only its events count, since the review may also hold another model's.
    With `is_own_sample`, the user drew the sample, so every checked event is in it.
    """
    rows: dict[str, list[tuple[tuple[str, Event], bool, bool, bool]]] = {}
    for name, own in events.items():
        listed = set(map(essence, table.get(name, ()))) if table is not None else None
        for each in own:
            found = each.detected or each.event
            # A person found the added events, and a search proposed those with a score of 0.
            if each.review == "added" or not round(found.score, 3):
                continue
            if not 0 < found.score <= 1:
                cause = f"An event of {found.label} has the score {found.score:g}"
                raise DataError(cause, "Give a table whose scores run from 0 to 1.")
            is_same = each.event.label.casefold() == found.label.casefold()
            verdict = each.review != "unchecked", is_same and each.review != "rejected"
            is_listed = listed is None or essence(found) in listed
            rows.setdefault(found.label, []).append(((name, found), is_listed, *verdict))
    by_class = []
    for label in sorted(rows, key=str.casefold):
        drawn, *marks = zip(*rows[label], strict=True)
        if any(marks[0]):
            by_class.append(_checks(label, drawn, is_own_sample, *map(np.array, marks)))
    return by_class


def _checks(
    label: str,
    found: Sequence[tuple[str, Event]],
    is_own_sample: bool,
    is_listed: Marks,
    is_checked: Marks,
    is_right: Marks,
) -> Checks:
    """Keeps to the sample, since events picked for sounding right would lower the threshold."""
    in_sample = checked_sample(found, is_checked) & is_listed
    if not is_listed.all():
        # The sample may have been checked before the other table joined the review.
        own = list(compress(found, is_listed))
        in_sample[is_listed] |= checked_sample(own, is_checked[is_listed])
    is_used = is_checked & is_listed if is_own_sample else in_sample
    scores = np.array([round(event.score, 3) for _, event in found])
    left_out, is_sample = int((is_checked & ~is_used).sum()), not is_own_sample
    return Checks(label, scores[is_listed], scores[is_used], is_right[is_used], is_sample, left_out)


def validate(checks: Checks, precision: float) -> Validation:
    result = _fitted(checks, precision)
    note = result.note
    if checks.left_out:
        others = counted(checks.left_out, "other checked event is", "other checked events are")
        note += (
            f" Only the {'sample' if checks.is_sample else 'table'} counts, so {others} left out."
        )
        if checks.is_sample and not len(checks.checked):
            note += " Check review's sample, or give --own-sample if you drew these at random."
    return replace(result, note=note.strip())


def _fitted(checks: Checks, precision: float) -> Validation:
    count = len(checks.checked)
    if count < FEWEST_CHECKED:
        note = f"Too few are checked: {count}, where a fit needs {FEWEST_CHECKED}."
        return Validation(checks, precision, "too_few", note)
    curve, grid = _curve_for(checks), checks.grid()
    is_precise = curve.chance(grid) >= precision
    lowest, highest = f"{grid[0]:.3f}", f"{grid[-1]:.3f}"
    status: Status
    if is_precise.all():
        status, threshold = "below_checked", grid[0]
        note = (
            f"Even the lowest checked score, {lowest}, is precise enough, so it is the threshold."
        )
        if curve.slope <= 0 and not checks.is_right.all():
            note += " Higher scores are not right more often."
    elif checks.is_right.all():
        note = (
            f"Too few are checked: all {count} are right, but it takes more to show {precision:g}."
        )
        return Validation(checks, precision, "too_few", note, curve=curve)
    elif curve.slope <= 0:
        status, threshold = "no_slope", NEVER
        note = (
            f"Higher scores are not right more often, and {checks.is_right.sum()} of the {count} "
            "checked are right, so no event is kept."
        )
    elif not is_precise.any():
        status, threshold = "not_reached", NEVER
        note = (
            f"The chance is only {curve.chance(grid)[-1]:.3f} at the highest checked score, "
            f"{highest}, so no event is kept."
        )
    else:
        status, threshold, note = "fitted", grid[is_precise][0], ""
    interval = _interval(curve, grid, precision) if curve.slope > 0 else (None, None)
    if threshold != NEVER and curve.band(grid)[0][-1] < precision:
        note += f" It is not certain that any checked score reaches {precision:g}. Check more."
    above = int((checks.scores > grid[-1]).sum())
    at_stake = checks.scores >= (min(threshold, grid[-1]) if curve.slope > 0 else grid[0])
    if above > _MOST_ABOVE_CHECKED * at_stake.sum():
        note += f" Check some of the {counted(above, 'event')} above {highest}, as none is checked."
    return Validation(checks, precision, status, note.strip(), float(threshold), curve, interval)


def _curve_for(checks: Checks) -> Curve:
    """Fits a flat curve where a slope would come from the penalty alone, or falls by chance."""
    if np.ptp(checks.checked) and 0 < checks.is_right.mean() < 1:
        curve = fit_curve(checks.checked, checks.is_right)
        if curve.slope > 0 or curve.rim[:, 1].max() < 0:
            return curve
    return fit_curve(checks.checked, checks.is_right, is_flat=True)


def _interval(curve: Curve, grid: Numbers, precision: float) -> tuple[float | None, float | None]:
    """Finds the scores that are surely too low and surely high enough, nearest the threshold."""
    lower, upper = curve.band(grid)
    too_low = grid[np.logical_and.accumulate(upper < precision)]
    enough = grid[np.logical_and.accumulate(lower[::-1] >= precision)[::-1]]
    return float(too_low[-1]) if len(too_low) else None, float(enough[0]) if len(enough) else None


def summary_of(result: Validation) -> str:
    """Says what was found in full sentences, for the terminal and the plot."""
    if not (estimate := result.kept_precision()):
        return result.note
    checks, (low, high) = result.checks, result.interval
    start = f"{low:.3f}" if low else f"below {checks.checked.min():.3f}"
    end = f"{high:.3f}" if high else f"above {checks.checked.max():.3f}"
    interval = f" (95% interval {start} to {end})" if result.status == "fitted" else ""
    return (
        f"The threshold is {result.threshold:.3f}{interval}, from {checks.is_right.sum()} right "
        f"and {(~checks.is_right).sum()} wrong. It keeps {len(result.kept()):,} of "
        f"{len(checks.scores):,} events, of which about {estimate[0]:.1%} are right. {result.note}"
    ).strip()


def threshold_table(results: Sequence[Validation], delimiter: str) -> str:
    return delimited([COLUMNS, *map(_row, results)], delimiter)


def _row(result: Validation) -> tuple[object, ...]:
    def cells(*numbers: float | None) -> list[str]:
        return ["" if x is None else NEVER_TEXT if x == NEVER else f"{x:.3f}" for x in numbers]

    checks, curve = result.checks, result.curve
    count, right = len(checks.checked), int(checks.is_right.sum())
    return (
        as_text(checks.label),
        *cells(result.threshold, *result.interval),
        *(result.status, f"{result.precision:g}", count, right, count - right),
        *cells(min(checks.checked, default=None), max(checks.checked, default=None)),
        *(len(checks.scores), "" if result.threshold is None else len(result.kept())),
        *cells(*result.kept_precision() or [None] * 3),
        *(cells(curve.intercept, curve.slope) if curve else cells(None, None)),
        result.note,
    )
