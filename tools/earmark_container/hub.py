"""Makes the compose file's fleet, hands out its logins, and checks its services."""

import secrets
from contextlib import closing, redirect_stderr, redirect_stdout
from io import StringIO
from urllib.request import ProxyHandler, Request, build_opener

import click

from earmark.config.web_address import LOOPBACK, Address
from earmark.errors import DeliveryError, SettingError
from earmark_container.places import BROKER_HOST, DASHBOARD_PORT, PAGE_PORT, Places

_PAGES = {"earmark": ("The device", PAGE_PORT), "dashboard": ("The dashboard", DASHBOARD_PORT)}
_CHECK_TIMEOUT_S = 20


def set_up(places: Places, host: str, device: str) -> None:
    """Do only what is missing, so that keys and tokens last and an interruption loses nothing."""
    from earmark.cli.join import join
    from earmark.config.joining import write_private
    from earmark_host.commands.enrolment import enroll, init
    from earmark_host.fleet.folder import read_registry

    fleet, bundles = places.fleet, places.fleet / "bundles"
    if not (fleet / "fleet.json").exists() or (fleet / ".unfinished").exists():
        _call(init, fleet, f"--host={host}", f"--host={BROKER_HOST}")
    if host.lower().strip("[]").removesuffix(".") != (first := read_registry(fleet).hosts[0]):
        raise SettingError(
            f"The fleet was made for {first}, and its devices would not trust {host}",
            f"Set EARMARK_HOST={first} again. To start anew, which deletes every key and event, "
            "run `docker compose down --volumes`.",
        )
    _call(enroll, "--fleet", fleet, "--service=homeassistant", "--", device)
    # Of all that the hub's bundle holds, only the folder `broker` lands in a volume.
    for name, folder in (
        ("hub", places.logins),
        ("collector-1", places.logins / "collector"),
        ("homeassistant", places.data / "home-assistant"),
    ):
        # A revoked login has no bundle, and the broker must still learn of that.
        if (bundle := bundles / f"{name}.tar").exists():
            _call(join, bundle, "--replace", "--folder", folder)
    if (bundle := bundles / f"{device}.tar").exists():
        write_private(places.device_bundle, bundle.read_bytes())
    for service in _PAGES:
        if not places.token(service).exists():
            write_private(places.token(service), secrets.token_hex(16).encode())


def _call(command: click.Command, *arguments: object) -> None:
    """Run a command without its advice, which is for a hub that is not in containers."""
    try:
        with redirect_stdout(StringIO()), redirect_stderr(StringIO()):
            command.main(list(map(str, arguments)), standalone_mode=False)
    except click.BadParameter as error:
        raise SettingError(f"EARMARK_HOST is wrong: {error.message}", "Correct it.") from error


def links(places: Places, host: str) -> str:
    if not all(places.token(service).exists() for service in _PAGES):
        raise SettingError("There are no tokens yet", "Run `docker compose up --detach` first.")
    return "\n".join(
        f"{title}: {Address(host.strip('[]'), port).url}?token={places.token(service).read_text()}"
        for service, (title, port) in _PAGES.items()
    )


def check_collector(database_url: str) -> None:
    from earmark_host.fleet.database import Database
    from earmark_host.fleet.heartbeat import silent_since_ms

    with closing(Database(database_url)) as database:
        if silent_since_ms(database) is not None:
            fix = "See `docker compose logs collector broker`."
            raise DeliveryError("The collector is not subscribed at the broker", fix)


def check_dashboard(port: int, token: str) -> None:
    url = f"http://{LOOPBACK}:{port}/api/classes"
    request = Request(url, headers={"Authorization": f"Bearer {token}"})
    try:
        # Docker may give a container a proxy, which must not get the token.
        build_opener(ProxyHandler({})).open(request, timeout=_CHECK_TIMEOUT_S).close()
    except OSError as error:
        fix = "See `docker compose logs dashboard`."
        raise DeliveryError(f"The dashboard does not answer: {error}", fix) from error
