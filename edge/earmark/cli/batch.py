"""What `earmark detect` and `earmark segment` share."""

import hashlib
import logging
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import date, datetime
from pathlib import Path

import click
from tqdm import tqdm

from earmark.audio.source import MAX_CHANNELS
from earmark.batch.journal import Journal
from earmark.batch.output import check_target, find_items, write_apart, write_together
from earmark.batch.runner import MAX_JOBS, Workers, default_jobs, outcomes
from earmark.batch.work import Item, Job, Outcome
from earmark.cli.options import config_option, together
from earmark.config.schema import Config
from earmark.detectors.kinds import kind_of
from earmark.detectors.lesson import examples_for
from earmark.detectors.loading import describe, load_models
from earmark.errors import SettingError
from earmark.formats.tables import FORMATS, TIMED_FORMATS, Recording
from earmark.support.state_dir import user_state_dir

_log = logging.getLogger(__name__)

batch_options = together(
    click.argument("paths", metavar="PATH...", nargs=-1, required=True, type=Path),
    config_option,
    click.option(
        "--channel",
        type=click.IntRange(1, MAX_CHANNELS),
        help="Listen to this channel alone.  [default: the average of all]",
    ),
    click.option(
        "--format", "format_name", type=click.Choice(FORMATS), default="tsv", show_default=True
    ),
    click.option(
        "-o", "--output", type=Path, help="A file; for several Audacity or Raven tables, a folder."
    ),
    click.option(
        "--absolute-times", is_flag=True, help="Add each event's date and time, where known."
    ),
    click.option(
        "--clips",
        metavar="DIR",
        type=click.Path(file_okay=False, path_type=Path),
        help="Cut each event out.",
    ),
    click.option(
        "--report", metavar="FILE.html", type=Path, help="Write a page to look, listen and correct."
    ),
    click.option(
        "-j",
        "--jobs",
        type=click.IntRange(1, MAX_JOBS),
        help="Files at once.  [default: one a core]",
    ),
    click.option("--scheduler", metavar="ADDRESS", help="Run on this Dask cluster instead."),
)


@dataclass(frozen=True)
class Batch:
    """The values of `batch_options`, but for those that go into the config."""

    paths: tuple[Path, ...]
    format_name: str
    output: Path | None
    absolute_times: bool
    clips: Path | None
    report: Path | None
    jobs: int | None
    scheduler: str | None

    def run(
        self,
        config: Config,
        sensitivity: float | None = None,
        day: date | None = None,
        lesson: Path | None = None,
    ) -> None:
        if config.inputs and any(
            x.models or x.classes or x.rules or x.channel for x in config.inputs
        ):
            _log.warning("What [[inputs]] set for themselves does not apply to these recordings.")
        items, output = find_items(self.paths, self.clips), self.output
        table = (TIMED_FORMATS if self.absolute_times else FORMATS).get(self.format_name)
        if table is None:
            raise SettingError("Audacity labels cannot hold dates", "Leave out --absolute-times.")
        apart = bool(table.suffix_per_recording) and (
            len(items) > 1 or bool(output and output.is_dir())
        )
        has_pipe = any(str(item.path) == "-" or _is_pipe(item.path) for item in items)
        self._check(apart, has_pipe)

        models = tuple(load_models(config.models, config))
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
        )
        detectors = job.detectors()
        # An accelerator has one user at a time, and only this process holds the pipe.
        alone = has_pipe or any(detector.accelerator != "cpu" for detector in detectors)
        is_slow = any(kind_of(model.card).is_slow for model in models)
        workers = Workers(1 if alone else self.jobs or default_jobs(items, is_slow), self.scheduler)
        band_hz = (
            min(model.card.front_end.low_hz for model in models),
            max(model.card.front_end.high_hz for model in models),
        )
        journal = Journal(
            None if has_pipe or len(items) < 2 else self._journal_path(job), job.fingerprint
        )
        failed: list[str] = []
        kept: list[tuple[Item, Outcome]] = []

        def recordings() -> Iterator[Recording]:
            for item, outcome in outcomes(job, items, workers, journal):
                for line in [
                    *outcome.warnings,
                    *([f"Error: {outcome.error}"] * bool(outcome.error)),
                ]:
                    tqdm.write(line, sys.stderr)
                if outcome.error:
                    failed.append(outcome.error)
                    continue
                if self.report:
                    kept.append((item, outcome))
                start = datetime.fromisoformat(outcome.start) if outcome.start else None
                yield Recording(item.name, outcome.events, band_hz, start)

        finished = False
        try:
            if apart and output:
                write_apart(recordings(), table, output)
            else:
                write_together(recordings(), table, output)
            if self.report and kept:
                from earmark.report.page import write_report

                labels = [label for detector in detectors for label in detector.labels]
                write_report(self.report, kept, failed, labels, band_hz[1], workers, job.channel)
            finished = True
        finally:
            journal.close(finished)
        if config.accelerator == "auto" and len(failed) < len(items):
            _log.info("Ran %s", describe(detectors, config.accelerator))
        if failed and len(items) > 1:
            _log.warning("%d of %d recordings could not be read", len(failed), len(items))
        if failed:
            sys.exit(1)

    def _check(self, apart: bool, has_pipe: bool) -> None:
        if apart and (not self.output or self.output.is_file()):
            cause = f"Each recording needs its own {self.format_name} table"
            raise SettingError(cause, "Give a folder for them with -o.")
        check_target(None if apart else self.output, "table")
        check_target(self.report, "report")
        if self.report and self.output and self.report.resolve() == self.output.resolve():
            raise SettingError("The report would replace the table", "Give each its own name.")
        if has_pipe and (self.clips or self.report or self.scheduler):
            cause = "--clips, --report and --scheduler need a file, not a pipe"
            raise SettingError(cause, "Save the audio to a file first.")

    def _journal_path(self, job: Job) -> Path:
        if self.output and (
            self.output.is_file() or self.output.is_dir() or not self.output.exists()
        ):
            target = self.output.resolve()
            return target.with_name(f".{target.name}.resume")
        command = repr((job.fingerprint, [str(path.absolute()) for path in self.paths]))
        return user_state_dir() / ".batches" / hashlib.sha256(command.encode()).hexdigest()[:16]


def _is_pipe(path: Path) -> bool:
    try:
        return path.is_fifo()
    except OSError:
        return False
