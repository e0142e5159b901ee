"""What `earmark detect` and `earmark segment` share."""

import logging
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from datetime import date, tzinfo
from pathlib import Path

import click
from msgspec import structs

from earmark.cli.survey_options import site_options, start_options, worker_options
from earmark.config.schema import Config, RuleConfig
from earmark.detectors.kinds import kind_of
from earmark.detectors.lesson import examples_for
from earmark.detectors.loading import describe
from earmark.detectors.privacy import guard_model
from earmark.errors import SettingError
from earmark.options import channel_option, config_option, together
from earmark.recordings.start_time import StartHints
from earmark.survey.detecting import Job, load_for_sites, with_thresholds
from earmark.survey.effort_record import EffortRecord, RecordWriter, record_path
from earmark.survey.items import find_items
from earmark.survey.output import table_entries, write_apart, write_together
from earmark.survey.run import Run, has_pipe
from earmark.survey.runner import Workers, cores_for_each, default_jobs
from earmark.survey.sites import Sites, SiteSource, for_page, with_place
from earmark.survey.tally import undated_warning
from earmark.survey.target import check_target, choose_target
from earmark.survey.work import Item, Outcome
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
    site_options,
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
    worker_options,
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
    site_table: Path | None
    site_from: SiteSource | None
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
        thresholds: Mapping[str, float] | None = None,
        flagged: Mapping[str, RuleConfig] | None = None,
    ) -> None:
        """`wants_speech` keeps speech in the clips and the report, as `--keep-speech` does.

        `thresholds` are those of `--thresholds`, and `flagged` the rules of `--threshold`.
        """
        is_private = config.clips.privacy and not (self.keep_speech or wants_speech)
        channels = (None, config.input.channel)
        if any(
            x.models or x.classes or x.rules or x.channel not in channels for x in config.inputs
        ):
            _log.warning("What [[inputs]] set for themselves does not apply to these recordings.")
        items, listing = find_items(self.paths, self.clips)
        hints = StartHints(self.name_format, self.zone)
        sites = Sites.read(self.site_table, self.site_from)
        placed = sites.place(items, self.paths, hints)
        if note := sites.unplaced_note(placed, "will be analysed without one"):
            _log.warning("Warning: %s", note)
        # Only sites that were asked for go to the workers, so that other runs resume as before.
        items = placed if self.site_table else items
        shown = {
            x: with_place(y, config.hours.latitude, config.hours.longitude)
            for x, y in zip(items, placed, strict=True)
        }
        models, ranges = load_for_sites(config, items)
        rules, unreported = with_thresholds(config.rules, thresholds or {}, flagged or {}, models)
        extras = Extras(self.absolute_times, any(each.card.scientific_names for each in models))
        names = [item.name for item in items]
        target = choose_target(self.output_name, self.format_name, extras, names)
        self._check(target.path, has_pipe(items))

        is_slow = any(kind_of(model.card).is_slow for model in models)
        jobs = self.jobs or default_jobs(items, is_slow)
        job = Job(
            models,
            config.classes,
            config.accelerator,
            sensitivity,
            self.clips and self.clips.absolute(),
            rules,
            config.input.channel,
            day,
            examples_for(lesson, models) if lesson else (),
            hints,
            guard=guard_model(config) if is_private and (self.clips or self.report) else None,
            cores=1 if self.scheduler else cores_for_each(items, jobs),
            ranges=ranges,
            unreported=unreported,
            calibration_db=config.input.calibration_db,
        )
        detectors = job.detectors()
        # An accelerator has one user at a time, and only this process holds the pipe.
        alone = has_pipe(items) or any(detector.accelerator != "cpu" for detector in detectors)
        workers = Workers(1 if alone else jobs, self.scheduler)
        band_hz = (
            min(model.card.front_end.low_hz for model in models),
            max(model.card.front_end.high_hz for model in models),
        )
        kept, model = list[tuple[Item, Outcome]](), ", ".join(each.name for each in detectors)
        species = {k: v for each in models for k, v in each.card.scientific_names.items()}
        record = RecordWriter(
            EffortRecord(
                model=model, band_hz=band_hz, channel=job.channel, scientific_names=species
            )
        )
        is_survey = not has_pipe(items) and (len(items) > 1 or items[0].is_in_folder)
        has_record = is_survey and bool(target.path) and not target.is_folder

        def noted(found: Iterable[tuple[Item, Outcome]]) -> Iterator[tuple[Item, Outcome]]:
            for item, outcome in found:
                if self.report:
                    kept.append((item, outcome))
                if has_record:
                    record.add(item, outcome, job.listened_for(item, outcome))
                yield shown[item], outcome

        with Run(job, self.paths, (items, listing), workers, target.path) as run:
            recordings = table_entries(noted(run.readable()), target, band_hz, job.channel, model)
            if target.is_folder:
                write_apart(recordings, target)
            else:
                write_together(recordings, target.table, target.path)
            if target.path and target.path.is_file() and run.tally.read:
                if has_record:
                    record.write(target.path)
                else:
                    record_path(target.path).unlink(missing_ok=True)  # an earlier table's
            if self.report and kept:
                from earmark.web.report.page import write_report

                labels = [label for detector in detectors for label in detector.labels]
                starts, zone = for_page([(x.site, y.start) for x, y in kept], self.zone)
                found = [
                    (x, structs.replace(y, start=start))
                    for (x, y), start in zip(kept, starts, strict=True)
                ]
                write_report(
                    self.report, found, run.errors, labels, band_hz[1], workers, job.channel, zone
                )
        tally = run.tally
        if config.accelerator == "auto" and tally.read:
            _log.info("Ran %s", describe(detectors, config.accelerator))
        wants_times = (
            self.absolute_times or hints or self.site_table or target.table is FORMATS["jsonl"]
        )
        if wants_times and tally.undated:
            _log.warning("%s", undated_warning(tally.undated, tally.read))
        if tally.with_speech:
            _log.warning("%s", tally.privacy_note(bool(self.clips), bool(self.report)))
        run.conclude()

    def _check(self, output: Path | None, is_piped: bool) -> None:
        check_target(self.report, "report")
        if self.report and output and self.report.resolve() == output.resolve():
            raise SettingError("The report would replace the table", "Give each its own name.")
        if is_piped and (self.clips or self.report or self.scheduler):
            cause = "--clips, --report and --scheduler need a file, not a pipe"
            raise SettingError(cause, "Save the audio to a file first.")
