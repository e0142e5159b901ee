"""`earmark devices`."""

import click

from earmark.sources.microphone import choose_input, list_inputs


@click.command()
def devices() -> None:
    """List the microphones. Choose one with --input mic:NAME, where part of a name will do."""
    inputs = list_inputs()
    default = choose_input(inputs, "")
    for device in inputs:
        mark = " (default)" if device is default else ""
        click.echo(f"{device.name}\t{device.rate_hz} Hz\t{device.channels} channels{mark}")
