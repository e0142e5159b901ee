"""`earmark detect`."""

from typing import Any

import click

from earmark.cli.batch import Batch, batch_options
from earmark.cli.options import config_from, model_options


@click.command()
@model_options
@batch_options
def detect(
    models: tuple[str, ...], classes: tuple[str, ...], accelerator: str | None, **options: Any
) -> None:
    """Find the events in audio files, folders of them, or WAV on standard input (-).

    After an interruption, the same command goes on with the files that are not yet done.
    """
    Batch(**options).run(config_from(models=models, classes=classes, accelerator=accelerator))
