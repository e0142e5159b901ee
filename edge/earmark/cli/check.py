"""`earmark check`."""

import sys
from typing import Any

import click

from earmark.cli.options import config_from, device_options
from earmark.errors import EarmarkError


@click.command()
@device_options
def check(**flags: Any) -> None:
    """Try everything that `run` needs, and say how to fix what fails."""
    from earmark.service.checks import CHECKS

    config, failed = config_from(**flags), False
    for name, attempt in CHECKS.items():
        try:
            click.echo(f"ok    {name:<9} {attempt(config)}")
        except EarmarkError as error:
            click.echo(f"FAIL  {name:<9} {error}")
            failed = True
    if failed:
        sys.exit(1)
