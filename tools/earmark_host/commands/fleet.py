"""`earmark fleet`, and its commands that collect and show."""

import logging
import math
import re
import sys
import time
from collections.abc import Iterable
from contextlib import closing
from datetime import datetime
from itertools import islice
from pathlib import Path

import click

from earmark.errors import SettingError
from earmark.messages.common import timestamp
from earmark.mqtt.connection import Connection
from earmark.options import Between, split_names, together
from earmark.support.extras import needs_extra
from earmark.support.stop import Stop
from earmark.tables.writing import FORMATS
from earmark_host.commands import enrolment, remote
from earmark_host.commands.broker_options import (
    broker_from,
    broker_options,
    consumer_options,
    session_name,
)
from earmark_host.consumer import consume
from earmark_host.fleet import queries, software, tables
from earmark_host.fleet.collector import Collector, device_key, fleet_subscriptions
from earmark_host.fleet.database import DEFAULT_URL, Database
from earmark_host.fleet.heartbeat import Heartbeat, away_since_ms
from earmark_host.sharing import Share

_log = logging.getLogger(__name__)

_UNITS_S = {"s": 1, "m": 60, "h": 3_600, "d": 86_400}


def _moment_ms(ctx: click.Context, param: click.Parameter, text: str | None) -> int | None:
    if text is None:
        return None
    if ago := re.fullmatch(r"(\d{1,6})([smhd])", text):
        return round(1_000 * (time.time() - int(ago[1]) * _UNITS_S[ago[2]]))
    try:
        return round(1_000 * datetime.fromisoformat(text).timestamp())
    except (ValueError, OverflowError, OSError):
        raise click.BadParameter(
            "write it as 2026-03-02T06:00Z, 2026-03-02, or 12h for that long ago"
        ) from None


_db_option = click.option(
    "--db", metavar="URL", default=DEFAULT_URL, show_default=True, help="Or postgresql://..."
)
_port_option = click.option(
    "--port", type=click.IntRange(0, 65_535), default=8_750, show_default=True
)
_filter_options = together(
    _db_option,
    click.option("--device", "names", metavar="ID", multiple=True, help="May be repeated."),
    click.option("--input", "inputs", metavar="NAME", multiple=True, help="May be repeated."),
    click.option(
        "--classes",
        "--class",
        metavar="A,B",
        multiple=True,
        callback=split_names,
        help="May be repeated.",
    ),
    click.option("--since", metavar="TIME", callback=_moment_ms, help="ISO 8601, or such as 12h."),
    click.option("--until", metavar="TIME", callback=_moment_ms, help="Written like --since."),
)


@click.group(commands=[*enrolment.COMMANDS, *remote.COMMANDS])
def fleet() -> None:
    """Collect, watch, reconfigure and update many devices."""


@fleet.command()
@broker_options
@_db_option
@click.option(
    "--keep-days",
    type=Between(0.01, 36_500),
    help="Delete older events and health. Else every event is kept.",
)
@consumer_options
def collect(
    broker: str | None,
    config: str | None,
    db: str,
    name: str | None,
    share: str | None,
    retire: bool,
    keep_days: float | None = None,
) -> None:
    """Store events, health and results, and confirm the events to their devices."""
    address, stop, heartbeat = broker_from(broker, config), Stop(), Heartbeat(db)
    with (
        closing(Collector(db, stop, keep_days)) as collector,
        session_name("collector", collector.fleet_id, name) as own_name,
        stop.on_signals(),
    ):

        def announce(connection: Connection) -> None:
            collector.announce(connection)
            heartbeat.follow(connection)

        def tidy() -> None:
            heartbeat.tick()
            collector.delete_old()

        consume(
            address,
            own_name,
            fleet_subscriptions(),
            collector.take,
            stop,
            retire,
            share=Share("collector", share, own_name, device_key),
            announce=announce,
            tidy=tidy,
        )
    _log.info("%d messages, %d of them malformed", collector.handled, collector.malformed)


def _print(lines: Iterable[str]) -> None:
    for line in lines:
        sys.stdout.buffer.write(line.encode())
    sys.stdout.buffer.flush()


@fleet.command()
@_filter_options
@click.option(
    "--format",
    "format_name",
    # The others are tables of recordings, and a device's events lie in none.
    type=click.Choice([*(name for name, x in FORMATS.items() if not x.is_foreign), "geojson"]),
    default="tsv",
    show_default=True,
)
@click.option("--limit", type=click.IntRange(0, 2**31), help="Only the first so many.")
def events(
    db: str,
    names: tuple[str, ...],
    inputs: tuple[str, ...],
    classes: tuple[str, ...],
    since: int | None,
    until: int | None,
    format_name: str,
    limit: int | None,
) -> None:
    """Print the stored events by onset, a row each."""
    with closing(Database(db)) as database:
        rows = islice(
            queries.events(database, queries.Filter(names, classes, since, until, inputs)), limit
        )
        if format_name == "jsonl":
            _print(tables.json_lines(rows))
        elif format_name == "geojson":
            _print(tables.geojson_lines(rows))
        elif FORMATS[format_name].is_per_recording:
            _print(tables.label_lines(rows, format_name, since))
        else:
            _print(
                tables.table_lines(map(tables.flat_event, rows), tables.EVENT_COLUMNS, format_name)
            )


@fleet.command()
@_filter_options
@click.option("--state", type=click.Choice(queries.STATES))
@click.option("--differing", is_flag=True, help="Only those with an unusual version or model.")
@click.option(
    "--format",
    "format_name",
    type=click.Choice(["tsv", "csv", "jsonl"]),
    default="tsv",
    show_default=True,
)
def devices(
    db: str,
    names: tuple[str, ...],
    inputs: tuple[str, ...],
    classes: tuple[str, ...],
    since: int | None,
    until: int | None,
    state: str | None,
    differing: bool,
    format_name: str,
) -> None:
    """Print each device's state. With classes or times, only those that heard such an event."""
    with closing(Database(db)) as database:
        rows = queries.devices(
            database, queries.Filter(names, classes, since, until, inputs), state
        )
        software.Census.of_fleet(database).mark(rows)
        rows = [row for row in rows if row["differs"] or not differing]
        if malformed := queries.malformed_count(database):
            _log.warning("%d malformed messages were not stored", malformed)
        if since_ms := away_since_ms(database):
            message = "No collector has listened since %s. Check that it and the broker run."
            _log.warning(message, timestamp(since_ms / 1_000))
    flat = map(tables.flat_device, rows)
    as_json = format_name == "jsonl"
    _print(
        tables.json_lines(rows)
        if as_json
        else tables.table_lines(flat, tables.DEVICE_COLUMNS, format_name)
    )


@fleet.command()
@_db_option
@click.option(
    "--stems", metavar="DIR", type=Path, help="The folder of `earmark serve`, to play from."
)
@click.option(
    "--host", default="127.0.0.1", show_default=True, help="Any but loopback needs a token."
)
@_port_option
@click.option("--token", envvar="EARMARK_DASHBOARD_TOKEN", show_envvar=True)
@click.option(
    "--tiles",
    metavar="URL",
    envvar="EARMARK_DASHBOARD_TILES",
    show_envvar=True,
    help="A background for the map, such as https://HOST/{z}/{x}/{y}.png.",
)
@click.option(
    "--tiles-attribution",
    metavar="TEXT",
    envvar="EARMARK_DASHBOARD_TILES_ATTRIBUTION",
    show_envvar=True,
    help="The credit that the tiles' owner asks for.",
)
def dashboard(
    db: str,
    stems: Path | None,
    host: str,
    port: int,
    token: str | None,
    tiles: str | None,
    tiles_attribution: str | None,
) -> None:
    """Serve a web page of the devices and their events."""
    from earmark.config.web_address import Address
    from earmark.web.server import serving
    from earmark_host.fleet.dashboard import dashboard_app
    from earmark_host.fleet.tiles import parse_tiles

    background = parse_tiles(tiles, tiles_attribution)
    if stems and not stems.is_dir():
        # The service names the host's usual folder, whether or not a host has made it yet.
        if stems != Path("stems") or stems.exists():
            fix = "Give --stems the folder that `earmark serve` writes to."
            raise SettingError(f"There is no folder {stems}", fix)
        _log.warning("No clip can be played until `earmark serve` makes %s", stems.absolute())
    app, stop = dashboard_app(db, stems, host, token, background), Stop()
    with stop.on_signals(), serving(app, Address(host, port)) as bound:
        click.echo(f"http://{bound}/")
        stop.sleep(math.inf)


@fleet.command(hidden=True)
@_port_option
def demo(port: int) -> None:
    """What `earmark demo --dashboard` runs."""
    with needs_extra("demo", "The dashboard's demo"):
        from earmark_host.fleet.demo import run_demo
    stop = Stop()
    with stop.on_signals():
        run_demo(
            port,
            stop,
            lambda url: click.echo(f"Eight simulated devices are at {url} until Ctrl-C."),
        )
