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

from earmark.errors import SettingError
from earmark.mqtt.broker import Broker, resolve_broker
from earmark.mqtt.connection import SESSION_S, Connection, Subscriptions
from earmark.mqtt.reconnector import Reconnector
from earmark.options import config_from, together
from earmark.support.clock import uptime_s
from earmark.support.identity import check_device_id
from earmark.support.state_dir import StateDirInUseError, hold_state_dir, user_state_dir
from earmark.support.stop import Stop
from earmark_host.reporting import Reporter
from earmark_host.sharing import Share

_log = logging.getLogger(__name__)

_TICK_S, _QUIET_S = 0.3, 2.0

broker_options = together(
    click.option(
        "--broker", metavar="URL", help="mqtt[s]://HOST[:PORT] or ws[s]://HOST[:PORT][/PATH]"
    ),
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
    click.option(
        "--share",
        callback=_plain,
        help="Divide the work with others of this share. Else it does all.",
    ),
    click.option("--retire", is_flag=True, help="Unsubscribe, finish what is kept, and exit."),
)


def consume(
    broker: Broker,
    name: str,
    subscriptions: Subscriptions,
    take: Callable[[Connection], None],
    stop: Stop,
    retire: bool = False,
    on_ready: Callable[[], None] = lambda: None,
    *,
    share: Share | None = None,
    announce: Callable[[Connection], None] = lambda _: None,
    tidy: Callable[[], None] = lambda: None,
    reporter: Reporter | None = None,
) -> None:
    """Call `take` whenever messages wait, over one connection after another.

    `announce` is called once subscribed on each connection, and `tidy` between messages.
    """
    outdated: tuple[str, ...] = ()  # what a run with other options may have left in the session
    if share:
        subscriptions = replace(subscriptions, claim=share.claim)
        if share.name:
            subscriptions = replace(
                subscriptions, topics=(*subscriptions.topics, share.topic_filter)
            )
        else:
            outdated = (share.topic_filter,)
    if reporter:
        subscriptions = replace(subscriptions, topics=(*subscriptions.topics, reporter.topic))
    news, ready, busy_at_s = threading.Event(), None, uptime_s()
    reconnector = Reconnector(broker, name, None, news.set, subscriptions)
    try:
        while not stop.requested:
            news.clear()
            connection = reconnector.connection
            # One that retires subscribes too: the retained messages then come last, and replace
            # the stale states in its backlog.
            if connection and connection is not ready and connection.subscribed.is_set():
                if subscriptions.lasting and not retire:
                    _check_session(broker, connection, is_first=ready is None)
                ready, busy_at_s = connection, uptime_s()
                if share and retire:
                    share.leave(connection)
                unwanted = outdated if connection.session_resumed else ()
                for each in (*unwanted, *(subscriptions.topics if retire else ())):
                    connection.unsubscribe(each)
                if not retire:
                    announce(connection)
                    if share:
                        share.beat(connection, at_once=True)
                _log.info("%s as %s", "Retiring" if retire else "Subscribed", name)
                on_ready()
            if share and connection and connection is ready and not retire:
                share.beat(connection)
            if reporter and connection and connection is ready and not retire:
                reporter.tick(connection)
            tidy()
            if connection and connection.inbox:
                if reporter and connection.inbox[0].topic == reporter.topic:
                    reporter.hear((message := connection.inbox.popleft()).payload)
                    connection.acknowledge(message)
                else:
                    take(connection)
                busy_at_s = uptime_s()
            elif retire and ready and ready is connection and _is_drained(ready, busy_at_s):
                return
            else:
                news.wait(_TICK_S)
    finally:
        if share and share.name and (connection := reconnector.connection):
            share.leave(connection)
        if reporter and (connection := reconnector.connection):
            reporter.leave(connection, for_good=retire)
        reconnector.close(cleanly=True)


def _is_drained(connection: Connection, busy_at_s: float) -> bool:
    """An empty inbox is not enough: a large message or the others' work may be coming in."""
    return min(connection.quiet_s, uptime_s() - busy_at_s) > _QUIET_S


def _check_session(broker: Broker, connection: Connection, is_first: bool) -> None:
    if is_first and connection.session_expiry_s < SESSION_S:
        _log.warning(
            "The broker %s keeps messages for only %d s while this is away. "
            "Raise its limit on session expiry.",
            *(broker, connection.session_expiry_s),
        )
    if not (is_first or connection.session_resumed):
        _log.warning(
            "The broker %s has forgotten this subscriber, and any messages that it kept. "
            "Turn on its persistence.",
            broker,
        )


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
