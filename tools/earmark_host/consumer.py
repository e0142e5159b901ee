"""What the host's programs share as clients of the broker."""

import hashlib
import logging
import re
import socket
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from itertools import count

import click

from earmark.cli.options import config_from, together
from earmark.delivery.broker import Broker, resolve_broker
from earmark.delivery.identity import check_device_id
from earmark.delivery.link import Link
from earmark.delivery.mqtt import Connection, Intake
from earmark.delivery.state_dir import StateDirInUseError, hold_state_dir, user_state_dir
from earmark.errors import SettingError
from earmark.service.stop import Stop
from earmark.uptime import uptime_s

_log = logging.getLogger(__name__)

_TICK_S, _QUIET_S = 0.3, 2.0

broker_options = together(
    click.option("--broker", metavar="mqtt[s]://HOST[:PORT]"),
    click.option(
        "--config", metavar="FILE", help="TOML with a [broker] section, for TLS and logins."
    ),
)


def _plain(ctx: click.Context, param: click.Parameter, text: str | None) -> str | None:
    if text is not None and not re.fullmatch(r"[A-Za-z0-9_.-]{1,64}", text):
        raise click.BadParameter("use up to 64 letters, digits, dots, _ and -")
    return text


consumer_options = together(
    click.option("--name", callback=_plain, help="The broker keeps its messages under this name."),
    click.option("--share", callback=_plain, help="Those with one share divide the work."),
    click.option("--retire", is_flag=True, help="Leave the share, finish what is kept, and exit."),
)


def consume(
    broker: Broker,
    name: str,
    intake: Intake,
    take: Callable[[Connection], None],
    stop: Stop,
    retire: bool = False,
    on_ready: Callable[[], None] = lambda: None,
) -> None:
    """Call `take` whenever messages wait, over one connection after another."""
    news, ready, busy_at_s = threading.Event(), None, uptime_s()
    link = Link(broker, name, None, news.set, replace(intake, topics=()) if retire else intake)
    try:
        while not stop.requested:
            news.clear()
            connection = link.connection
            if (
                connection
                and connection is not ready
                and (retire or connection.subscribed.is_set())
            ):
                ready, busy_at_s = connection, uptime_s()
                for topic in intake.topics * retire:
                    connection.unsubscribe(topic)
                _log.info("%s as %s", "Retiring" if retire else "Subscribed", name)
                on_ready()
            if connection and connection.inbox:
                take(connection)
                busy_at_s = uptime_s()
            elif retire and connection and uptime_s() - busy_at_s > _QUIET_S:
                return
            else:
                news.wait(_TICK_S)
    finally:
        link.close(cleanly=True)


def broker_from(broker: str | None, config: str | None) -> Broker:
    settings = config_from(config, broker=broker).broker
    if settings.url is None:
        raise SettingError("No broker is given", "Give --broker mqtt://HOST, or --config.")
    return resolve_broker(settings)


@contextmanager
def session_name(role: str, purpose: str, given: str | None) -> Iterator[str]:
    """The same after a restart, so that what the broker kept is found, and unique meanwhile."""
    if given:
        yield f"earmark-{role}-{given}"
        return
    mark = hashlib.sha256(f"{socket.gethostname()} {purpose}".encode(errors="replace")).hexdigest()
    with ExitStack() as stack:
        for number in count(1):
            name = f"earmark-{role}-{mark[:8]}-{number}"
            with suppress(StateDirInUseError):
                stack.enter_context(hold_state_dir(user_state_dir() / ".sessions" / name))
                break
        yield name


def split_topic(topic: str) -> tuple[str, str]:
    """The device and the rest. The broker's ACL vouches for a topic, but not for a payload."""
    _, device, leaf = topic.split("/", 2)
    try:
        return check_device_id(device), leaf
    except SettingError as error:
        raise ValueError(error.cause) from None
