"""`earmark backup`."""

from collections import Counter
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import click

from earmark.options import config_from, config_option, together
from earmark.support.names import counted

folder_options = together(
    click.option("--state-dir", metavar="DIR", help="The device's folder.  [default: as for run]"),
    config_option,
    click.option("--device-id", metavar="ID", help="[default: as for run]"),
)


@click.command()
@folder_options
@click.option("-o", "--output", metavar="FILE", type=Path, required=True, help="The zip to write.")
@click.option("--clips", is_flag=True, help="Save all the clips, and not only the marked ones.")
@click.option("--replace", is_flag=True, help="Overwrite FILE if it exists.")
def backup(output: Path, clips: bool, replace: bool, **flags: Any) -> None:
    """Save a device's history, marks and settings. It may be running.

    With --config, a copy of that file is saved too.
    """
    from earmark.backup.choosing import choose_device
    from earmark.backup.saving import save_backup

    if output == Path("-"):
        raise click.BadParameter("a backup must go to a file.", param_hint="-o")
    device, folder = choose_device(config_from(**flags))
    config = Path(flags["config"] or "")
    manifest = save_backup(
        folder, output, device, config if config.is_file() else None, clips, replace
    )
    size = f"{output.stat().st_size / 1e6:,.1f} MB"
    click.echo(f"Saved {folder} to {output} ({size}): {contents_text(manifest.modified_ns)}.")


def contents_text(names: Iterable[str]) -> str:
    from earmark.backup import format as parts

    counts = Counter(name.partition("/")[0] for name in names)
    phrases = {
        parts.HISTORY: "the history with its marks and lesson",
        parts.MARKS: counted(counts[parts.MARKS], "marked clip"),
        parts.CLIPS: counted(counts[parts.CLIPS], "clip"),
        parts.PAGE_SETTINGS: "the page's settings",
        parts.REMOTE: "the operator's changes",
        parts.CONFIG: "a copy of the config",
    }
    found = [phrase for part, phrase in phrases.items() if counts[part]]
    return ", ".join(found) or "nothing, since the device had no history, marks or settings"
