"""The entry points that compose.yaml and the add-on name."""

import os
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NoReturn

import click

from earmark.errors import EarmarkError
from earmark_container import hub
from earmark_container.places import DASHBOARD_PORT, Places

_PLACES = Places(Path("/"))


def _become(arguments: Sequence[object], environment: Mapping[str, str]) -> NoReturn:
    """Replace this process with `earmark`, which then gets the container's signals."""
    command = [sys.executable, "-P", "-m", "earmark", *map(str, arguments)]
    os.execve(sys.executable, command, environment)


@click.group()
def container() -> None:
    """Start or check one of Earmark's containers."""


@container.command()
def setup() -> None:
    """Make the fleet if there is none, and give each service its login."""
    hub.set_up(_PLACES, os.environ["EARMARK_HOST"], os.environ["EARMARK_DEVICE_ID"])
    click.echo("The logins are ready. `docker compose run --rm setup links` shows the pages.")


@container.command()
def links() -> None:
    """Print the address of each page, with its token."""
    click.echo(hub.links(_PLACES, os.environ["EARMARK_HOST"]))


@container.command()
def dashboard() -> None:
    """Serve the dashboard."""
    token = {"EARMARK_DASHBOARD_TOKEN": _PLACES.token("dashboard").read_text()}
    _become(
        ["fleet", "dashboard", "--host", "0.0.0.0", "--port", DASHBOARD_PORT], os.environ | token
    )


@container.command()
def check_collector() -> None:
    """Fail unless a collector is subscribed at the broker."""
    hub.check_collector(f"sqlite:///{_PLACES.data}/fleet.db")


@container.command()
def check_dashboard() -> None:
    """Fail unless the dashboard answers from its database."""
    hub.check_dashboard(DASHBOARD_PORT, _PLACES.token("dashboard").read_text())


@container.command()
def listen() -> None:
    """Run the compose file's device."""
    from earmark_container.device import prepare_fleet_device

    _become(["run", "--config", _PLACES.config], prepare_fleet_device(_PLACES, os.environ))


@container.command()
def addon() -> None:
    """Run the add-on's device."""
    from earmark_container.addon import prepare_addon

    _become(["run", "--config", _PLACES.config], prepare_addon(_PLACES, os.environ))


if __name__ == "__main__":
    try:
        container(prog_name="earmark_container")
    except EarmarkError as error:
        sys.exit(f"Error: {error}")
