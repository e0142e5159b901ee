"""`earmark run`."""

from typing import Any

import click

from earmark.options import config_from, device_options
from earmark.support.stop import Stop


@click.command()
@device_options
@click.option("--meter", is_flag=True, help="Show the level and the class scores, for tuning.")
def run(meter: bool, **flags: Any) -> None:
    """Listen, and publish each sound's start and end.

    Without a broker the same JSON goes to standard output, a line each.
    """
    stop = Stop()
    with stop.on_signals():
        from earmark.service.running import run_service

        run_service(config_from(**flags), stop, meter)
