"""What the host's programs share as clients of the broker."""

import hashlib
import re
import socket
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from itertools import count

import click

from earmark.cli.options import Command, config_from, together
from earmark.delivery.broker import Broker, resolve_broker
from earmark.delivery.identity import check_device_id
from earmark.delivery.state_dir import StateDirInUseError, hold_state_dir, user_state_dir
from earmark.errors import SettingError

broker_options = together(
    click.option("--broker", metavar="mqtt[s]://HOST[:PORT]"),
    click.option(
        "--config", metavar="FILE", help="TOML with a [broker] section, for TLS and logins."
    ),
)


def consumer_options(share: str) -> Callable[[Command], Command]:
    def plain(ctx: click.Context, param: click.Parameter, text: str | None) -> str | None:
        if text is not None and not re.fullmatch(r"[A-Za-z0-9_.-]{1,64}", text):
            raise click.BadParameter("use up to 64 letters, digits, dots, _ and -")
        return text

    return together(
        click.option(
            "--name", callback=plain, help="The broker keeps its messages under this name."
        ),
        click.option(
            "--share", default=share, callback=plain, help="Those with one share divide the work."
        ),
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
