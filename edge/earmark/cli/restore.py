"""`earmark restore`."""

from typing import Any, BinaryIO

import click

from earmark.cli.backup import contents_text, folder_options
from earmark.options import config_from


@click.command()
@click.argument("file", type=click.File("rb"))
@folder_options
@click.option("--no-clips", is_flag=True, help="Leave out the clips that are not marked.")
@click.option(
    "--replace", is_flag=True, help="Set aside the history, marks and settings that DIR holds."
)
def restore(file: BinaryIO, no_clips: bool, replace: bool, **flags: Any) -> None:
    """Put back a FILE that `earmark backup` made. Stop the device first."""
    from earmark.backup.choosing import choose_device
    from earmark.backup.format import CONFIG, Backup
    from earmark.backup.restoring import restore_backup

    if not file.seekable():
        raise click.BadParameter("a backup must be a file, and not a pipe.", param_hint="FILE")
    config, backup = config_from(**flags), Backup(file, file.name)
    device, folder = choose_device(config)
    restored, manifest = restore_backup(backup, folder, not no_clips, replace), backup.manifest
    click.echo(
        f"Restored the backup of {manifest.made[:16].replace('T', ' ')} UTC to {folder}: "
        f"{contents_text(restored.names)}."
    )
    if restored.set_aside:
        click.echo(f"What it replaced is in {restored.set_aside}.")
    if CONFIG in restored.names:
        click.echo(f"No config was changed. The saved one is {folder / CONFIG}.")
    if device != manifest.device:
        click.echo(
            f"The backup was made under the id {manifest.device!r}, and the id here is {device!r} "
            "unless a config sets another. If this device replaces that one, give it the same "
            "device_id, so that Home Assistant and a fleet know it."
        )
