"""`earmark serve`."""

from pathlib import Path
from typing import Any

import click

from earmark.options import Between
from earmark.support.stop import Stop
from earmark_host.commands.broker_options import (
    broker_from,
    broker_options,
    consumer_options,
    session_name,
)
from earmark_host.commands.engines import engine_options, load_engines
from earmark_host.consumer import consume
from earmark_host.reporting import Reporter
from earmark_host.serving.server import Server, clip_key, clip_subscriptions
from earmark_host.serving.store import StemStore
from earmark_host.sharing import Share


@click.command(context_settings={"show_default": True})
@broker_options
@click.option(
    "-o",
    "--output",
    metavar="DIR",
    default="stems",
    type=click.Path(file_okay=False, path_type=Path),
    help="Where the stems are kept.",
)
@click.option(
    "--max-total-mb", type=Between(0, 1e9), default=5_000, help="The oldest stems go first."
)
@consumer_options
@engine_options
def serve(
    output: Path,
    max_total_mb: float,
    name: str | None,
    share: str | None,
    retire: bool,
    broker: str | None,
    config: str | None,
    **engines: Any,
) -> None:
    """Separate and transcribe the clips that devices send, and publish the results."""
    address, stop = broker_from(broker, config), Stop()
    store = StemStore(output, max_total_mb * 1e6)
    with session_name("host", str(output.resolve()), name) as own_name:
        members = Share("host", share, own_name, clip_key)
        server = Server(address, store, *load_engines(**engines), members.owns)
        with stop.on_signals():
            consume(
                address,
                own_name,
                clip_subscriptions(),
                server.take,
                stop,
                retire,
                share=members,
                reporter=Reporter(own_name, server.tally),
            )
    tally = server.tally
    unpublished = f", {tally.unpublished} results not published" if tally.unpublished else ""
    click.echo(f"{tally.done} clips done, {tally.rejected} rejected{unpublished}", err=True)
