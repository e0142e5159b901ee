"""The commands of `earmark fleet` that make a fleet and enrol its devices."""

import click

COMMANDS: tuple[click.Command, ...] = ()
