"""The options of the commands that are clients of the broker."""

import hashlib
import os
import re
import socket
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from itertools import count
from pathlib import Path

import click

from earmark.errors import SettingError
from earmark.mqtt.broker import Broker, resolve_broker
from earmark.options import config_from, together
from earmark.support.state_dir import StateDirInUseError, hold_state_dir, user_state_dir

_ROLES = {"collect": "collector", "serve": "host"}  # by command. The rest are the operator's.


def _fleet_config(folder: Path) -> Path:
    command = click.get_current_context().command.name
    return folder / f"{_ROLES.get(command or '', 'operator')}.toml"


def _use_fleet(ctx: click.Context, param: click.Parameter, folder: Path | None) -> None:
    """Take the defaults of --config and --key from a fleet's folder."""
    if folder:
        config, key = _fleet_config(folder.absolute()), folder / "operator.key"
        ctx.default_map = {"config": str(config), "key": key}


broker_options = together(
    click.option(
        "--fleet",
        metavar="DIR",
        type=click.Path(exists=True, file_okay=False, path_type=Path),
        is_eager=True,
        expose_value=False,
        callback=_use_fleet,
        help="Log in with the files that `fleet init` made in this folder.  [default: this one]",
    ),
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


def fleet_folder(broker: str | None, config: str | None) -> Path | None:
    """Return the folder that the login comes from, if `fleet init` made it."""
    if config is None and broker is not None:
        return None
    folder = Path(config).parent if config else Path.cwd()
    return folder if os.path.exists(folder / "fleet.json") else None  # noqa: PTH110 (never raises)


def broker_from(broker: str | None, config: str | None) -> Broker:
    if config is None and (folder := fleet_folder(broker, config)):
        config = str(_fleet_config(folder))
    settings = config_from(config, broker=broker).broker
    if settings.url is None:
        raise SettingError("No broker is given", "Give --broker mqtt://HOST, --config or --fleet.")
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
