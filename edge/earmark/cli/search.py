"""`earmark search`."""

import logging
from collections.abc import Iterator, Sequence
from datetime import tzinfo
from functools import cache
from pathlib import Path

import click

from earmark.cli.survey_options import start_options, worker_options
from earmark.errors import DataError, SettingError
from earmark.events import Event
from earmark.inference.store import load_model
from earmark.options import channel_option
from earmark.recordings.start_time import StartHints, start_time
from earmark.support.arrays import Floats
from earmark.support.names import counted, printable
from earmark.survey.effort_record import check_not_detects
from earmark.survey.items import find_items
from earmark.survey.output import write_together
from earmark.survey.run import has_pipe
from earmark.survey.runner import Workers, default_jobs
from earmark.survey.search import MAX_TOP, CardSearch, default_model
from earmark.survey.target import choose_target
from earmark.tables.labels import MAX_LABEL_LENGTH, tidy_label
from earmark.tables.writing import Extras, Recording, format_for

_log = logging.getLogger(__name__)

_MAX_EXAMPLES = 500
# The others list a recording's events together, and so cannot put the best first.
_FORMATS = ("tsv", "csv", "excel", "jsonl")
_EXAMPLES = click.Path(exists=True, path_type=Path)


@click.command()
@click.argument("paths", metavar="FOLDER...", nargs=-1, required=True, type=Path)
@click.option(
    "--like",
    metavar="FILE|FOLDER",
    type=_EXAMPLES,
    multiple=True,
    required=True,
    help="Clips of the sound. May be repeated.",
)
@click.option(
    "--unlike", metavar="FILE|FOLDER", type=_EXAMPLES, multiple=True, help="Clips of wrong matches."
)
@click.option(
    "--model",
    "model_name",
    metavar="NAME|FILE",
    help="Whose embeddings to compare.  [default: birdnet if it is installed, or general]",
)
@click.option("--top", type=click.IntRange(1, MAX_TOP), default=100, show_default=True)
@click.option("--label", help="Of the matches.  [default: the name of the first --like]")
@channel_option
@click.option(
    "--format",
    "format_name",
    type=click.Choice(_FORMATS),
    help="[default: by the suffix of -o, or tsv]",
)
@click.option("-o", "--output", "output_name", metavar="FILE")
@click.option("--absolute-times", is_flag=True, help="Add each match's date and time, where known.")
@start_options
@worker_options
def search(
    paths: tuple[Path, ...],
    like: tuple[Path, ...],
    unlike: tuple[Path, ...],
    model_name: str | None,
    top: int,
    label: str | None,
    channel: int | None,
    format_name: str | None,
    output_name: str | None,
    absolute_times: bool,
    name_format: str | None,
    zone: tzinfo | None,
    jobs: int | None,
    scheduler: str | None,
) -> None:
    """List the parts of FOLDER's recordings that sound most like some examples, best first.

    The first search of a recording is slow. Its embeddings are then kept for later ones.
    """
    items, listing = find_items(paths)
    if has_pipe(items):
        raise SettingError("A pipe cannot be searched", "Save the audio to a file first.")
    if (format_name or format_for(output_name or "") or "tsv") not in _FORMATS:
        fix = "End its name in .tsv or .csv. `earmark convert` makes other tables of what counts."
        raise SettingError(f"A table such as {output_name} cannot be in order of score", fix)
    target = choose_target(output_name, format_name, Extras(absolute_times, search_rank=True), ())
    check_not_detects(target.path, is_search=True)
    first = like[0].resolve()
    label = tidy_label(printable(label or (first.name if first.is_dir() else like[0].stem)))
    if not 0 < len(label) <= MAX_LABEL_LENGTH:
        raise SettingError(f"A label has 1 to {MAX_LABEL_LENGTH} characters", "Give --label.")
    model = load_model(model_name) if model_name else default_model(items, channel)
    if notice := model.card.classifier and model.card.classifier.licence_notice:
        _log.warning("%s", notice)

    card = CardSearch(items, model, channel)
    right, wrong = _embedded(card, like), _embedded(card, unlike)
    _log.info("Searching by the embeddings of %s", model.card.name)
    if missing := card.missing:
        message = "Embedding %s, which is done once and kept in %s"
        _log.info(message, counted(len(missing), "recording"), card.cache.path)
    workers = Workers(jobs or default_jobs(missing, bool(model.card.classifier)), scheduler)
    run = card.new_run(workers, listing)
    for _ in card.keep(run):
        pass
    by_name, hints = {item.name: item for item in items}, StartHints(name_format, zone)

    start_of = cache(lambda name: start_time(by_name[name].path, hints))

    def rows() -> Iterator[Recording]:
        yield Recording("", [], (0, 0))  # so that a table with no match still has its header
        for rank, (name, onset_s, offset_s, score) in enumerate(card.rank_by(right, wrong, top), 1):
            match = Event(label, onset_s, offset_s, score)
            yield Recording(name, [match], (0, 0), start_of(name), search_rank=rank)

    if len(card.missing) < len(items):
        write_together(rows(), target.table, target.path)
    if missing or listing.errors:
        run.conclude()


def _embedded(card: CardSearch, paths: Sequence[Path]) -> list[Floats]:
    if not paths:
        return []
    examples, listing = find_items(paths)
    listing.raise_errors()
    if len(examples) > _MAX_EXAMPLES:
        fix = f"Give at most {_MAX_EXAMPLES}, or use `earmark learn --on birdnet`."
        raise DataError(f"{len(examples):,} examples are too many", fix)
    return [card.embed_file(each.path) for each in examples]
