"""`earmark evaluate`."""

import logging
from pathlib import Path

import click
import msgspec

from earmark.options import Between, split_names
from earmark.support.names import check_known, counted
from earmark_export.commands.options import label_column_option
from earmark_export.scoring.counts import Recordings, labels_of
from earmark_export.scoring.pairing import pair_tables
from earmark_export.scoring.summary import Tolerances, as_table, summarize

_log = logging.getLogger(__name__)

_MOST_NAMED = 20
_DEFAULTS = Tolerances()
_SECONDS = Between(0.001, 86_400)


@click.command(context_settings={"show_default": True})
@click.argument("reference", type=Path)
@click.argument("estimate", type=Path)
@click.option("--format", "format_name", type=click.Choice(["table", "json"]), default="table")
@click.option(
    "--classes", metavar="A,B", multiple=True, callback=split_names, help="Score only these."
)
@label_column_option
@click.option("--segment", type=_SECONDS, default=_DEFAULTS.segment_s, help="Seconds in one.")
@click.option("--collar", type=_SECONDS, default=_DEFAULTS.collar_s, help="For events, seconds.")
@click.option(
    "--offset-share",
    type=Between(0, 1e6),
    default=_DEFAULTS.offset_share,
    help="An offset may also be off by this share of the event's length.",
)
@click.option("--tolerance", type=_SECONDS, default=_DEFAULTS.boundary_s, help="For boundaries.")
def evaluate(
    reference: Path,
    estimate: Path,
    format_name: str,
    classes: tuple[str, ...],
    label_column: str | None,
    segment: float,
    collar: float,
    offset_share: float,
    tolerance: float,
) -> None:
    """Score the events in ESTIMATE against REFERENCE: label tables, or folders of them."""
    paired = pair_tables(reference, estimate, label_column)
    classes = tuple(paired.spellings.get(name.casefold(), name) for name in classes)
    check_known(classes, labels_of(paired.reference + paired.estimate), "a label in either table")
    expected, found = (
        [[e for e in events if not classes or e.label in classes] for events in side]
        for side in (paired.reference, paired.estimate)
    )
    within = Tolerances(segment, collar, offset_share, tolerance)
    summary = summarize(expected, found, paired.lengths_s, within)
    summary = msgspec.structs.replace(summary, unchecked_rows=paired.unchecked)
    if paired.unchecked:
        message = "Left out %s of %s, and what %s has there."
        _log.warning(message, counted(paired.unchecked, "unchecked row"), reference, estimate)
    _name_lone_classes(reference, expected, found)
    _name_lone_classes(estimate, found, expected)
    as_json = format_name == "json"
    click.echo(msgspec.json.format(msgspec.json.encode(summary)) if as_json else as_table(summary))


def _name_lone_classes(path: Path, own: Recordings, other: Recordings) -> None:
    """Such a class scores 0, which may only mean that the two tables call it differently."""
    if lone := sorted(set(labels_of(own)) - set(labels_of(other))):
        more = f" and {len(lone) - _MOST_NAMED:,} more" if len(lone) > _MOST_NAMED else ""
        names = ", ".join(map(repr, lone[:_MOST_NAMED]))
        _log.warning("Warning: Only %s has %s%s.", path, names, more)
