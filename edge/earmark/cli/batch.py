"""What `earmark detect` and `earmark segment` share."""

import hashlib
import logging
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import date, tzinfo
from pathlib import Path

import click
from tqdm import tqdm

from earmark.cli.start_options import start_options
from earmark.config.schema import Config
from earmark.detectors.kinds import kind_of
from earmark.detectors.lesson import examples_for
from earmark.detectors.loading import describe, load_models
from earmark.detectors.privacy import guard_model
from earmark.errors import SettingError
from earmark.options import channel_option, config_option, together
from earmark.recordings.start_time import StartHints
from earmark.support.state_dir import user_state_dir
from earmark.survey.items import find_items
from earmark.survey.journal import Journal
from earmark.survey.output import table_entries, write_apart, write_together
from earmark.survey.runner import MAX_JOBS, Workers, cores_for_each, default_jobs, outcomes
from earmark.survey.tally import Tally, undated_warning
from earmark.survey.target import check_target, choose_target
from earmark.survey.work import Item, Job, Outcome
from earmark.tables.writing import FORMATS, Extras

_log = logging.getLogger(__name__)

batch_options = together(
    click.argument("paths", metavar="PATH...", nargs=-1, required=True, type=Path),
    config_option,
    channel_option,
    click.option(
        "--format",
        "format_name",
        type=click.Choice(FORMATS),
        help="excel is CSV with a BOM.  [default: by the suffix of -o, or tsv]",
    ),
    click.option(
        "-o",
        "--output",
        "output_name",
        metavar="FILE|FOLDER/",
        help="A file, or a folder for an Audacity or Raven table of each recording.",
    ),
    click.option(
        "--absolute-times", is_flag=True, help="Add each event's date and time, where known."
    ),
    start_options,
    click.option(
        "--clips",
        metavar="DIR",
        type=click.Path(file_okay=False, path_type=Path),
        help="Cut each event out.",
    ),
    click.option(
        "--report", metavar="FILE.html", type=Path, help="Write a page to look, listen and correct."
    ),
    click.option("--keep-speech", is_flag=True, help="In the clips and the report."),
    click.option(
        "-j",
        "--jobs",
        type=click.IntRange(1, MAX_JOBS),
        help="Cores to keep busy.  [default: all]",
    ),
    click.option("--scheduler", metavar="ADDRESS", help="Run on this Dask cluster instead."),
)


@dataclass(frozen=True)
class Batch:
    """The values of `batch_options`, but for those that go into the config."""

    paths: tuple[Path, ...]
    format_name: str | None
    output_name: str | None
    absolute_times: bool
    name_format: str | None
    zone: tzinfo | None
    clips: Path | None
    report: Path | None
    keep_speech: bool
    jobs: int | None
    scheduler: str | None

    def run(
        self,
        config: Config,
        sensitivity: float | None = None,
        day: date | None = None,
        lesson: Path | None = None,
        wants_speech: bool = False,
    ) -> None:
        """`wants_speech` keeps speech in the clips and the report, as `--keep-speech` does."""
        is_private = config.clips.privacy and not (self.keep_speech or wants_speech)
        channels = (None, config.input.channel)
        if any(
            x.models or x.classes or x.rules or x.channel not in channels for x in config.inputs
        ):
            _log.warning("What [[inputs]] set for themselves does not apply to these recordings.")
        items, listing = find_items(self.paths, self.clips)
        models = tuple(load_models(config.models, config))
        extras = Extras(self.absolute_times, any(each.card.scientific_names for each in models))
        names = [item.name for item in items]
        target = choose_target(self.output_name, self.format_name, extras, names)
        has_pipe = any(str(item.path) == "-" or _is_pipe(item.path) for item in items)
        self._check(target.path, has_pipe)

        is_slow = any(kind_of(model.card).is_slow for model in models)
        jobs = self.jobs or default_jobs(items, is_slow)
        job = Job(
            models,
            config.classes,
            config.accelerator,
            sensitivity,
            self.clips and self.clips.absolute(),
            config.rules,
            config.input.channel,
            day,
            examples_for(lesson, models) if lesson else (),
            hints := StartHints(self.name_format, self.zone),
            guard=guard_model(config) if is_private and (self.clips or self.report) else None,
            cores=1 if self.scheduler else cores_for_each(items, jobs),
        )
        detectors = job.detectors()
        # An accelerator has one user at a time, and only this process holds the pipe.
        alone = has_pipe or any(detector.accelerator != "cpu" for detector in detectors)
        workers = Workers(1 if alone else jobs, self.scheduler)
        band_hz = (
            min(model.card.front_end.low_hz for model in models),
            max(model.card.front_end.high_hz for model in models),
        )
        can_resume = len(items) > 1 and not has_pipe
        journal = Journal(
            self._journal_path(job, target.path) if can_resume else None, job.fingerprint
        )
        tally, kept = Tally(listing), list[tuple[Item, Outcome]]()
        for error in listing.errors:
            _log.error("Error: %s", error)

        def readable() -> Iterator[tuple[Item, Outcome]]:
            for item, outcome in outcomes(job, items, workers, journal):
                for line in [
                    *outcome.warnings,
                    *([f"Error: {outcome.error}"] if outcome.error else []),
                ]:
                    tqdm.write(line, sys.stderr)
                tally.add(outcome)
                if outcome.error or outcome.is_soundless:
                    continue
                if self.report:
                    kept.append((item, outcome))
                yield item, outcome

        recordings, finished = table_entries(readable(), target, band_hz, job.channel), False
        try:
            if target.is_folder:
                write_apart(recordings, target)
            else:
                write_together(recordings, target.table, target.path)
            if self.report and kept:
                from earmark.web.report.page import write_report

                labels = [label for detector in detectors for label in detector.labels]
                failed = listing.errors + tally.errors
                write_report(
                    self.report, kept, failed, labels, band_hz[1], workers, job.channel, self.zone
                )
            finished = True
        finally:
            journal.close(finished)
        if config.accelerator == "auto" and tally.read:
            _log.info("Ran %s", describe(detectors, config.accelerator))
        wants_times = self.absolute_times or hints or target.table is FORMATS["jsonl"]
        if wants_times and tally.undated:
            _log.warning("%s", undated_warning(tally.undated, tally.read))
        if tally.with_speech:
            _log.warning("%s", tally.privacy_note(bool(self.clips), bool(self.report)))
        if tally.read or len(items) > 1 or listing.left_out():  # else one error has said it all
            _log.info("%s", tally.summary())
        if tally.errors or listing.errors or not tally.read:
            sys.exit(1)

    def _check(self, output: Path | None, has_pipe: bool) -> None:
        check_target(self.report, "report")
        if self.report and output and self.report.resolve() == output.resolve():
            raise SettingError("The report would replace the table", "Give each its own name.")
        if has_pipe and (self.clips or self.report or self.scheduler):
            cause = "--clips, --report and --scheduler need a file, not a pipe"
            raise SettingError(cause, "Save the audio to a file first.")

    def _journal_path(self, job: Job, output: Path | None) -> Path:
        if output and (output.is_file() or output.is_dir() or not output.exists()):
            target = output.resolve()
            return target.with_name(f".{target.name}.resume")
        command = repr((job.fingerprint, [str(path.absolute()) for path in self.paths]))
        return user_state_dir() / ".batches" / hashlib.sha256(command.encode()).hexdigest()[:16]


def _is_pipe(path: Path) -> bool:
    try:
        return path.is_fifo()
    except OSError:
        return False
