"""`earmark models`."""

import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import click

from earmark.cli.repeats import refuse_repeats
from earmark.detectors.kinds import kind_of
from earmark.inference.card import ClassRule, OperatingPoint
from earmark.inference.model_folders import VARIABLE, model_folders
from earmark.inference.store import DOWNLOADED_NAMES, load_model, shipped_names


@click.command()
@click.argument("name", type=click.Choice(DOWNLOADED_NAMES, case_sensitive=False))
@click.option(
    "--folder",
    metavar="DIR",
    type=Path,
    help="Where its files go.  [default: ~/.local/share/earmark/models, or for root "
    "/usr/local/share/earmark/models]",
)
@click.option(
    "--mirror", metavar="URL", help="A served copy of such a folder, in place of the makers' hub."
)
@click.option("--replace", is_flag=True, help="Replace a file that is damaged or different.")
def get(name: str, folder: Path | None, mirror: str | None, replace: bool) -> None:
    """Download a classifier from its makers, so that --model can name it."""
    from earmark.inference.downloading import get_model, link_model
    from earmark.inference.published import PUBLISHED

    if mirror is not None and not re.fullmatch(r"https?://[\w.:\[\]-]+(/[^\s?#]*)?", mirror):
        message = "give an address like http://192.168.1.5:8000/models, with no login."
        raise click.BadParameter(message, param_hint="--mirror")
    model, searched = PUBLISHED[name], model_folders()[0]
    folder = Path(os.path.expanduser(folder or searched))  # noqa: PTH111 (it does not raise)
    click.echo(model.terms)
    umask = os.umask(0o022)  # a service reads them as another user
    try:
        is_new = get_model(model, folder, mirror, replace)
        click.echo(f"{name} is {'now' if is_new else 'already'} in {folder}, with these checksums:")
        for file in model.files:
            click.echo(f"{file.sha256}  {file.name}")
        link_model(model, folder, searched)
    except OSError as error:
        click.echo(f"Cannot link to it from {searched}: {error.strerror}.")
        click.echo(f"Set {VARIABLE}={folder.absolute()} to use it with --model {name}.")
    else:
        click.echo(f"Use it with --model {name}.")
    finally:
        os.umask(umask)


class _WithGet(click.Command):
    """A group of click's cannot also take any number of arguments."""

    def make_context(
        self,
        info_name: str | None,
        args: list[str],
        parent: click.Context | None = None,
        **extra: Any,
    ) -> click.Context:
        if parent and args[:1] == ["get"]:
            refuse_repeats(get, name := f"{info_name} get", args[1:], parent)
            return get.make_context(name, args[1:], parent, **extra)
        return super().make_context(info_name, args, parent, **extra)


@click.command(cls=_WithGet)
@click.argument("names", metavar="[NAME|FILE]...", nargs=-1)
@click.option("--json", "as_json", is_flag=True, help="Print the whole cards.")
def models(names: tuple[str, ...], as_json: bool) -> None:
    """Describe the shipped models or the ones named, or get another.

    `earmark models get NAME` downloads birdnet or yamnet.
    """
    for model in map(load_model, names or shipped_names()):
        card = model.card
        if as_json:
            click.echo(card.to_json(), nl=False)
            continue
        click.echo(f"{card.name}: {card.description}".removesuffix(": "))
        between = "; " if any("," in label for label in card.labels) else ", "
        click.echo(f"  classes: {between.join(card.labels)}")
        kind = kind_of(card)
        delay = (
            "once it is over"
            if kind.divides_recordings
            else f"{card.max_delay_s:.1f} s after the audio"
        )
        detector = f"{card.detector}, int8" if kind.is_int8 else card.detector
        click.echo(
            f"  {detector}, {len(model.file_content) / 1e6:.1f} MB, "
            f"{card.front_end.sample_rate_hz} Hz, final {delay}"
        )
        click.echo(f"  starting weights: {card.provenance.starting_weights}")
        click.echo(f"  file: {model.path}")
        if card.operating_points:
            _print_operating_points(card.classes, card.operating_points)


def _print_operating_points(
    rules: Sequence[ClassRule], points: Mapping[str, Sequence[OperatingPoint]]
) -> None:
    click.echo("  On real recordings, at each threshold (* is the default):")
    width = max(map(len, points))
    for rule in rules:
        for number, point in enumerate(points.get(rule.label, ())):
            measures = [] if point.recall is None else [f"finds {point.recall:4.0%}"]
            if point.false_per_hour is not None:
                measures.append(f"{point.false_per_hour:.2f} false an hour")
            label = "" if number else rule.label
            mark = "*" if point.threshold == rule.threshold else ""
            threshold = f"{point.threshold:g}{mark}"
            click.echo(f"    {label:{width}}  {threshold:6} {', '.join(measures)}")
