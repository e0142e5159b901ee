"""The `earmark` command. Subcommands load only when called, to keep the device's start quick."""

import atexit
import logging
import os
import sys
from importlib import import_module

import click

from earmark.cli.repeats import refuse_repeats
from earmark.errors import EarmarkError, SettingError
from earmark.support.extras import lasting_imports
from earmark.support.native_log import hide_native_output_for_good, unhidden_stderr
from earmark.version import VERSION

_OWN_COMMANDS = (
    "run",
    "detect",
    "segment",
    "review",
    "summary",
    "thresholds",
    "search",
    "convert",
    "scores",
    "indices",
    "demo",
    "check",
    "lamps",
    "join",
    "backup",
    "restore",
    "devices",
    "models",
    "bench",
)
_PLUGIN_GROUP = "earmark.commands"


class _LazyGroup(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        from importlib.metadata import entry_points

        return [*_OWN_COMMANDS, *sorted(entry_points(group=_PLUGIN_GROUP).names)]

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        command: click.Command | None
        if cmd_name in _OWN_COMMANDS:
            with lasting_imports(saves_memory=cmd_name == "run"):
                command = getattr(import_module(f"earmark.cli.{cmd_name}"), cmd_name)
        else:
            from importlib.metadata import entry_points

            plugins = entry_points(group=_PLUGIN_GROUP, name=cmd_name)
            command = next((plugin.load() for plugin in plugins), None)
        return command

    def resolve_command(
        self, ctx: click.Context, args: list[str]
    ) -> tuple[str | None, click.Command | None, list[str]]:
        name, command, arguments = super().resolve_command(ctx, args)
        if name and command and not ctx.resilient_parsing:
            refuse_repeats(command, name, arguments, ctx)
        return name, command, arguments


@click.group(cls=_LazyGroup, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(VERSION)
@click.option("-v", "--verbose", is_flag=True, help="Also show what ALSA and LiteRT print.")
def earmark(verbose: bool) -> None:
    """Finds what was heard, and exactly when it began and ended."""
    logging.basicConfig(format="%(message)s", level=logging.WARNING, stream=unhidden_stderr())
    for package in ("earmark", "earmark_export", "earmark_host"):
        logging.getLogger(package).setLevel(logging.DEBUG if verbose else logging.INFO)


def main() -> None:
    # The matrices are tiny: BLAS threads would only spin and take memory.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    atexit.register(hide_native_output_for_good)
    try:
        earmark(prog_name="earmark")
    except EarmarkError as error:
        click.echo(f"Error: {error}", err=True)
        sys.exit(2 if isinstance(error, SettingError) else 1)
