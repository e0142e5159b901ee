"""`earmark scores`."""

import gzip
import logging
import shutil
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from datetime import tzinfo
from functools import partial
from pathlib import Path
from typing import Any

import click

from earmark.cli.survey_options import site_options, start_options, worker_options
from earmark.detectors.kinds import kind_of
from earmark.errors import DataError, SettingError
from earmark.options import channel_option, classifier_options, config_from, model_options
from earmark.recordings.start_time import StartHints
from earmark.survey.detecting import load_for_sites
from earmark.survey.items import find_items
from earmark.survey.output import write_pieces
from earmark.survey.run import Run, has_pipe
from earmark.survey.runner import Workers, cores_for_each, default_jobs
from earmark.survey.sites import Sites, SiteSource
from earmark.survey.tally import undated_warning
from earmark.survey.target import choose_measures_file
from earmark.survey.window_scores import CELL_BYTES, ScoreWork, for_scores
from earmark.survey.work import Item, Outcome
from earmark.tables.writing import BYTE_ORDER_MARK

_log = logging.getLogger(__name__)

_PIECE_BYTES = 2**20
_LARGE_BYTES_AN_HOUR = 20 * 10**6


@click.command()
@click.argument("paths", metavar="PATH...", nargs=-1, required=True, type=Path)
@model_options
@classifier_options
@channel_option
@click.option(
    "--format",
    "format_name",
    type=click.Choice(["tsv", "csv", "excel"]),
    help="excel is CSV with a BOM.  [default: by the suffix of -o, or tsv]",
)
@click.option(
    "-o", "--output", "output_name", metavar="FILE", help="A name that ends in .gz is compressed."
)
@click.option(
    "--absolute-times", is_flag=True, help="Add each window's date and time, where known."
)
@start_options
@site_options
@worker_options
def scores(
    paths: tuple[Path, ...],
    format_name: str | None,
    output_name: str | None,
    absolute_times: bool,
    name_format: str | None,
    zone: tzinfo | None,
    site_table: Path | None,
    site_from: SiteSource | None,
    jobs: int | None,
    scheduler: str | None,
    **flags: Any,
) -> None:
    """Write one model's score for each class in each window of audio files or folders of them.

    With -o, the same command goes on after an interruption with the files that are not yet done.
    """
    config = config_from(**flags)
    if len(config.models) > 1:
        raise SettingError("Each model has windows of its own", "Give one --model at a time.")
    output, format_name = choose_measures_file(output_name, format_name, "scores", may_be_gzip=True)
    if format_name == "jsonl":
        raise SettingError("Scores are not written as JSON", "Give a name such as scores.csv.")
    (items, listing), hints = find_items(paths), StartHints(name_format, zone)
    if site_table:
        sites = Sites.read(site_table, site_from)
        items = sites.place(items, paths, hints)
        if note := sites.unplaced_note(items, "will be scored without one"):
            _log.warning("Warning: %s", note)
    is_stored = output is not None and (output.is_file() or not output.exists())
    if scheduler and (has_pipe(items) or not is_stored):
        cause = "--scheduler needs files to read, and a file to write"
        raise SettingError(cause, "Give -o a name in a folder that every machine can write to.")
    (model,), _ = load_for_sites(config, items)
    model = for_scores(model)
    jobs = jobs or default_jobs(items, kind_of(model.card).is_slow)
    workers = Workers(1 if has_pipe(items) else jobs, scheduler)
    can_resume = len(items) > 1 and not has_pipe(items)
    with _parts_folder(output if is_stored else None, can_resume) as parts:
        work = ScoreWork(
            model,
            parts,
            config.classes,
            "\t" if format_name == "tsv" else ",",
            absolute_times,
            config.input.channel,
            hints,
            1 if scheduler else cores_for_each(items, jobs),
        )
        _warn_of_size(work)
        header = BYTE_ORDER_MARK * (format_name == "excel") + work.header()
        is_gzip = output is not None and output.suffix.lower() == ".gz"
        # Rows that went to a pipe cannot be given again, so its journal goes with the parts.
        place = output if is_stored else parts / "scores"
        with Run(work, paths, (items, listing), workers, place) as run:
            write_pieces(_joined(work, run.readable(), header, is_gzip, is_stored), output)
    if absolute_times and run.tally.undated:
        _log.warning("%s", undated_warning(run.tally.undated, run.tally.read))
    run.conclude()


# These two are about events and devices.
scores.params = [x for x in scores.params if x.name not in ("min_windows", "accelerator")]
for _option in scores.params:
    if isinstance(_option, click.Option) and _option.name == "models":
        _option.help = "A shipped model, birdnet, yamnet, or a model's file.  [default: general]"


@contextmanager
def _parts_folder(output: Path | None, can_resume: bool) -> Iterator[Path]:
    """It lies beside the table, where there is room, and outlasts a run that can be resumed."""
    if output is None:
        with tempfile.TemporaryDirectory(prefix="earmark-scores-") as name:
            yield Path(name)
        return
    folder, is_kept = output.resolve().with_name(f".{output.name[:180]}.parts"), can_resume
    try:
        yield folder
        is_kept = False
    finally:
        if not is_kept:
            shutil.rmtree(folder, ignore_errors=True)


def _warn_of_size(work: ScoreWork) -> None:
    card, count = work.model.card, len(work.labels())
    size = count * CELL_BYTES * 3_600 * card.front_end.sample_rate_hz / card.step_samples
    if size > _LARGE_BYTES_AN_HOUR:
        _log.warning(
            "%s classes make %.0f MB of text for each hour of audio. For fewer, give --classes, "
            "--species-list or a place. A table whose name ends in .gz is compressed.",
            f"{count:,}",
            size / 10**6,
        )


def _joined(
    work: ScoreWork,
    found: Iterable[tuple[Item, Outcome]],
    header: str,
    is_gzip: bool,
    keeps_parts: bool,
) -> Iterator[bytes]:
    """Files in gzip's format may be joined as they are."""
    for number, (item, _) in enumerate(found):
        part = work.part_of(item)
        # Someone may have deleted the parts of an interrupted run.
        if not part.exists() and (error := work(item).error):
            raise DataError(error.removesuffix("."), "Then run the command again.")
        if not number:
            yield gzip.compress(header.encode(), mtime=0) if is_gzip else header.encode()
        with part.open("rb") if is_gzip else gzip.open(part) as file:
            yield from iter(partial(file.read, _PIECE_BYTES), b"")
        if not keeps_parts:
            part.unlink()
