"""`earmark thresholds`."""

import logging
from pathlib import Path

import click

from earmark.errors import DataError, SettingError
from earmark.support.names import counted, printable

_log = logging.getLogger(__name__)

_FILE = click.Path(dir_okay=False, path_type=Path)


@click.command()
@click.argument("folder", type=click.Path(exists=True, file_okay=False, path_type=Path))
@click.argument(
    "table", type=click.Path(exists=True, dir_okay=False, path_type=Path), required=False
)
@click.option(
    "--precision",
    type=float,
    default=0.9,
    show_default=True,
    help="The wanted chance that an event at the threshold is right.",
)
@click.option("-o", "--output", type=_FILE, help="Write the table to this .tsv or .csv file.")
@click.option("--plot", type=_FILE, help="Draw each class's fit in this .html or .svg file.")
@click.option(
    "--own-sample",
    is_flag=True,
    help="Fit every checked event, because you chose them without hearing them.",
)
@click.option("--label-column", metavar="NAME", help="The table's column that holds the label.")
def thresholds(
    folder: Path,
    table: Path | None,
    precision: float,
    output: Path | None,
    plot: Path | None,
    own_sample: bool,
    label_column: str | None,
) -> None:
    """Find each class's threshold from the events that you checked in `earmark review`.

    Give the same FOLDER and TABLE as to `review`, and check its sample of each class first.
    `detect` and `summary` take the result with --thresholds.
    """
    from earmark.support.files import write_atomically
    from earmark.support.folders import AUDIO_SUFFIXES, list_folder
    from earmark.survey.reviewed import ReviewedEvents
    from earmark.survey.target import note_written
    from earmark.survey.validation import checks_by_class, summary_of, threshold_table, validate
    from earmark.survey.validation_plot import plot_html, plot_svg

    if not 0 < precision < 1:
        cause = f"A precision of {precision:g} is not between 0 and 1"
        raise SettingError(cause, "Give one such as 0.9.")
    _check_outputs(output, plot)
    folder, table = folder.resolve(), table and table.resolve()
    paths = list_folder(folder, AUDIO_SUFFIXES).paths
    if not (names := [printable(path.relative_to(folder).as_posix()) for path in paths]):
        raise DataError(f"{folder} holds no recordings", "Give the card's folder.")
    reviewed = ReviewedEvents(folder, names, table, label_column)
    is_table = table not in (None, reviewed.path)
    classes = checks_by_class(reviewed.read(), reviewed.detected if is_table else None, own_sample)
    for note in reviewed.notes:
        _log.warning("%s", note)
    # An event that its table gave no score is read as having a score of 1.
    if all(each.scores.min() == 1 for each in classes):
        raise DataError(f"{table or folder} has no events with scores", "Give `detect`'s table.")
    if not any(len(each.checked) or each.left_out for each in classes):
        fix = "Run `earmark review`, choose a sample, and confirm or reject its events."
        raise DataError(f"No event in {table or folder} has been checked", fix)

    results = [validate(each, precision) for each in classes]
    text = threshold_table(results, "," if output and output.suffix.lower() == ".csv" else "\t")
    if output:
        write_atomically(output, text.encode())
        note_written(output)
    else:
        click.echo(text, nl=False)
    begun = [each for each in results if len(each.checks.checked)]
    if plot:
        draw = plot_svg if plot.suffix.lower() == ".svg" else plot_html
        write_atomically(plot, draw(begun).encode())
    for each in (x for x in results if len(x.checks.checked) or x.checks.left_out):
        _log.info("%s: %s", each.checks.label, summary_of(each))
    if lacking := sum(each.threshold is None for each in results):
        _log.warning(
            "Warning: %s no threshold, because too few events are checked.",
            counted(lacking, "class has", "classes have"),
        )


def _check_outputs(output: Path | None, plot: Path | None) -> None:
    """Refuse to replace anything but this command's own results."""
    from earmark.survey.target import check_target, history_of
    from earmark.survey.validation import COLUMNS
    from earmark.tables.text import read_text

    if plot and plot.suffix.lower() not in (".html", ".svg"):
        raise SettingError(f"Cannot draw a plot in {plot}", "End its name in .html or .svg.")
    if not output:
        return
    if output.suffix.lower() in (".xlsx", ".xls", ".ods", ".html", ".svg"):
        raise SettingError(f"{output} is not the name of a text table", "End it in .tsv or .csv.")
    if not (output.is_file() and output.stat().st_size):
        check_target(output, "table")
        return
    header = read_text(output, keeps_stray_bytes=True).partition("\n")[0]
    if header.replace(",", "\t") != "\t".join(COLUMNS) or history_of(output) == "edited":
        cause = f"{output} is another table or has been edited, and the thresholds would replace it"
        raise SettingError(cause, "Give them another name, or delete that file first.")
