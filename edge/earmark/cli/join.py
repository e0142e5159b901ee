"""`earmark join`."""

from pathlib import Path
from typing import BinaryIO

import click

from earmark.config.bundle import MAX_BUNDLE_BYTES, unpack
from earmark.support.extras import needs_extra


@click.command()
@click.argument("file", metavar="BUNDLE", type=click.File("rb"))
@click.option(
    "--folder",
    metavar="DIR",
    type=Path,
    default="/etc/earmark",
    show_default=True,
    help="Where the config and the credentials go.",
)
@click.option(
    "--replace", is_flag=True, help="Take another device's or fleet's bundle, or an older one."
)
def join(file: BinaryIO, folder: Path, replace: bool) -> None:
    """Join a fleet, with a BUNDLE that `earmark fleet enroll` made."""
    with needs_extra("remote", "Joining a fleet"):
        from earmark.config.joining import config_path, join_fleet
    bundle = unpack(file.read(MAX_BUNDLE_BYTES + 1), file.name)
    name, config = bundle.manifest.name, config_path(bundle.manifest, folder)
    if not join_fleet(bundle, folder, replace):
        # The installer may be given an old bundle for an upgrade, which should still go on.
        click.echo(f"{config} is from a later bundle than this one, and stays as it is.", err=True)
    elif bundle.manifest.role == "hub":
        click.echo(f"The broker's config is {config}. Restart the broker and the hub's services.")
    else:
        click.echo(f"{name} has joined. Its config is {config}, which it reads when it starts.")
