"""`earmark models`."""

from collections.abc import Mapping, Sequence

import click

from earmark.detectors.kinds import kind_of
from earmark.inference.card import ClassRule, OperatingPoint
from earmark.inference.store import load_model, shipped_names


@click.command()
@click.argument("names", metavar="[NAME|FILE]...", nargs=-1)
@click.option("--json", "as_json", is_flag=True, help="Print the whole cards.")
def models(names: tuple[str, ...], as_json: bool) -> None:
    """Describe the shipped models, or the ones named."""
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
