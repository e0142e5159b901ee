"""`earmark segment`."""

from typing import Any

import click

from earmark.cli.batch import Batch, batch_options
from earmark.cli.options import Between
from earmark.config.schema import Config
from earmark.errors import SettingError
from earmark.inference.store import load_model
from earmark.segmentation.segments import DEFAULT_SENSITIVITY


@click.command()
@click.option("--model", metavar="NAME|FILE", default="field", show_default=True)
@click.option(
    "--sensitivity",
    type=Between(0, 1),
    default=DEFAULT_SENSITIVITY,
    show_default=True,
    help="Higher places more boundaries.",
)
@batch_options
def segment(model: str, sensitivity: float, **options: Any) -> None:
    """Divide field recordings into speech, solo singing, choir and instrumental pieces."""
    if load_model(model).card.detector != "sefire":
        raise SettingError(f"{model} finds events, not segments", "Use it with `earmark detect`.")
    Batch(**options).run(Config(models=(model,), accelerator="cpu"), sensitivity)
