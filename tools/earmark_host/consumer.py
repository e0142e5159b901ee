"""The loop in which a host or a collector takes messages from the broker."""

import logging
import threading
from collections.abc import Callable
from dataclasses import replace

from earmark.errors import SettingError
from earmark.mqtt.broker import Broker
from earmark.mqtt.connection import SESSION_S, Connection, Subscriptions
from earmark.mqtt.reconnector import Reconnector
from earmark.support.clock import uptime_s
from earmark.support.identity import check_device_id
from earmark.support.stop import Stop
from earmark_host.reporting import Reporter
from earmark_host.sharing import Share

_log = logging.getLogger(__name__)

_TICK_S, _QUIET_S = 0.3, 2.0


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


def split_topic(topic: str) -> tuple[str, str]:
    """The device and the rest. The broker's ACL vouches for a topic, but not for a payload."""
    _, device, leaf = topic.split("/", 2)
    try:
        return check_device_id(device), leaf
    except SettingError as error:
        raise ValueError(error.cause) from None
