"""`earmark segment`."""

from typing import Any

import click
from msgspec.structs import replace

from earmark.cli.batch import Batch, batch_options
from earmark.detectors.class_names import labels_named
from earmark.detectors.kinds import kind_of
from earmark.detectors.sefire.segments import DEFAULT_SENSITIVITY
from earmark.errors import SettingError
from earmark.inference.store import load_model
from earmark.options import Between, config_from


@click.command()
@click.option(
    "--model", metavar="NAME|FILE", help="[default: the config's that segments, or field]"
)
@click.option(
    "--sensitivity",
    type=Between(0, 1),
    default=DEFAULT_SENSITIVITY,
    show_default=True,
    help="Higher places more boundaries.",
)
@batch_options
def segment(
    model: str | None, sensitivity: float, config: str | None, channel: int | None, **options: Any
) -> None:
    """Divide field recordings into speech, solo singing, choir and instrumental pieces."""
    settings = config_from(config, channel=channel, accelerator="cpu")
    own = (name for name in settings.models if kind_of(load_model(name).card).divides_recordings)
    model = model or next(own, "field")
    card = load_model(model).card
    if not kind_of(card).divides_recordings:
        raise SettingError(f"{model} finds events, not segments", "Use it with `earmark detect`.")
    # A device's classes and rules are for its own models, unless this is one of them.
    classes = settings.classes if model in settings.models else ()
    classes = labels_named(classes, [card])
    own_settings = replace(settings, models=(model,), classes=classes, rules={})
    Batch(**options).run(own_settings, sensitivity, wants_speech=config is None)
