"""The commands of `earmark fleet` that make a fleet and enrol its devices."""

import ipaddress
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import TYPE_CHECKING

import click

from earmark.errors import SettingError
from earmark.mqtt.expiry import WARNING
from earmark.support.extras import needs_extra
from earmark.support.names import counted
from earmark_host.fleet.tables import table_lines

if TYPE_CHECKING:
    from earmark_host.fleet.folder import Fleet
    from earmark_host.fleet.registry import Request

_DEFAULT_PROFILE = "home"  # as the installer's is
_HOST = re.compile(r"(?=.{1,253}\Z)([a-z0-9_][a-z0-9_-]{0,62}\.)*[a-z][a-z0-9_-]{0,62}")
_COLUMNS = ("name", "role", "state", "expires", "earlier_expires", "groups")

_fleet_option = click.option(
    "--fleet",
    "folder",
    metavar="DIR",
    type=Path,
    default=".",
    help="The folder that `fleet init` made.  [default: this one]",
)
_days_option = click.option(
    "--days",
    type=click.IntRange(1, 36_500),
    default=1_825,
    show_default=True,
    help="How long the new certificates last.",
)


def _hosts(ctx: click.Context, param: click.Parameter, texts: tuple[str, ...]) -> tuple[str, ...]:
    hosts = []
    for text in texts:
        try:
            address = ipaddress.ip_address(text.strip("[]"))
            host, is_reachable = str(address), not (address.is_unspecified or "%" in text)
        except ValueError:
            host = text.lower().removesuffix(".")
            is_reachable = bool(_HOST.fullmatch(host))
        if not is_reachable:
            raise click.BadParameter("give only the hub's name or IP address, such as hub.local")
        hosts.append(host)
    return tuple(dict.fromkeys(hosts))


@contextmanager
def _changing(folder: Path) -> Iterator["Fleet"]:
    """Open a fleet, and save it if nothing fails."""
    with needs_extra("fleet", "Enrolment"):
        from earmark_host.fleet.folder import open_fleet
    with open_fleet(folder) as fleet:
        yield fleet
        if fleet.save():
            hub = fleet.bundle_path("hub")
            click.echo(f"For the broker to follow, install {hub} on the hub.", err=True)


def _print_bundles(fleet: "Fleet", names: Sequence[str]) -> None:
    for name in names:
        click.echo(fleet.bundle_path(name))


@click.command()
@click.argument("folder", type=Path)
@click.option(
    "--host",
    "hosts",
    metavar="NAME",
    required=True,
    multiple=True,
    callback=_hosts,
    help="The name or address by which devices reach the broker. Repeat it for its other names.",
)
@click.option("--port", type=click.IntRange(1, 65_535), default=8_883, show_default=True)
@click.option("--key", type=Path, help="An operator's key to go on with.  [default: a new one]")
@_days_option
def init(folder: Path, hosts: tuple[str, ...], port: int, key: Path | None, days: int) -> None:
    """Make a fleet in FOLDER: its authority, the broker's files, and the operator's key."""
    with needs_extra("fleet", "Enrolment"):
        from earmark_host.fleet.folder import create_fleet
    _print_bundles(create_fleet(folder, hosts, port, days, key), ["hub"])
    click.echo(f"{folder} holds the fleet's keys. Keep it private, and back it up.", err=True)


@click.command()
@click.argument("names", nargs=-1)
@_fleet_option
@click.option("--table", type=Path, help="CSV or TSV with the columns device, groups and profile.")
@click.option(
    "--group", "groups", metavar="NAME", multiple=True, help="May be repeated. '' means none."
)
@click.option(
    "--profile",
    metavar="PROFILE|FILE",
    help=f"What a device's config starts from.  [default: {_DEFAULT_PROFILE}]",
)
@click.option("--update", is_flag=True, help="Change enrolled devices' groups and profiles too.")
@click.option(
    "--service",
    "services",
    metavar="LOGIN",
    multiple=True,
    help="Enrol collector-2, host-2, reader or homeassistant. May be repeated.",
)
@_days_option
def enroll(
    names: tuple[str, ...],
    folder: Path,
    table: Path | None,
    groups: tuple[str, ...],
    profile: str | None,
    update: bool,
    services: tuple[str, ...],
    days: int,
) -> None:
    """Make a bundle for each new device, and print its path."""
    if not (names or table or services):
        raise SettingError("There is nothing to enrol", "Name the devices, or give --table.")
    with _changing(folder) as fleet:
        from earmark_host.fleet.device_table import profile_text

        registry, members = fleet.registry, fleet.registry.members
        requests = _requests(names, table, groups, profile)
        registry.check(requests, fleet.acl_logins())
        default = profile_text(_DEFAULT_PROFILE)
        wanted = {each.name: each.laid_over(members.get(each.name), default) for each in requests}
        for name in services:
            wanted[name] = members.get(name) or registry.new_service(name, fleet.acl_logins())
        added = [name for name in wanted if name not in members]
        revoked = [name for name in wanted if name in members and members[name].is_revoked]
        others = {*added, *revoked}
        differing = [x for x in wanted if x not in others and wanted[x] != members[x]]
        for name in added:
            members[name] = wanted[name]
            registry.issue(name, fleet.authority, days)
        for name in differing if update else ():
            members[name] = wanted[name]
            members[name].revise()
    _print_bundles(fleet, added + differing if update else added)
    if same := len(wanted) - len(others) - len(differing):
        click.echo(f"{counted(same, 'name was', 'names were')} enrolled already.", err=True)
    if differing and not update:
        said = "These keep their earlier groups and profiles, unless you give --update"
        click.echo(f"{said}: {', '.join(differing)}", err=True)
    if revoked:
        said = "These stay revoked until `earmark fleet renew --reinstate`"
        click.echo(f"{said}: {', '.join(revoked)}", err=True)


def _requests(
    names: Sequence[str], table: Path | None, groups: Sequence[str], profile: str | None
) -> list["Request"]:
    """The flags' groups are added to each row's, and their profile is for rows without one."""
    from earmark_host.fleet.device_table import profile_text, read_devices, split_groups
    from earmark_host.fleet.registry import Request

    if tables := [name for name in names if name.lower().endswith((".csv", ".tsv", ".txt"))]:
        raise SettingError(f"{tables[0]!r} cannot be a device's name", "Put --table before it.")
    requests = [*map(Request, names), *(read_devices(table) if table else ())]
    if groups:
        requests = [
            replace(each, groups=split_groups(",".join([*(each.groups or ()), *groups])))
            for each in requests
        ]
    text = profile_text(profile) if profile else None
    return [replace(each, profile=each.profile or text) for each in requests]


@click.command()
@click.argument("names", nargs=-1)
@_fleet_option
@click.option(
    "--expiring",
    metavar="DAYS",
    type=click.IntRange(0, 36_500),
    help="Renew all that expire within so many days.",
)
@click.option("--reinstate", is_flag=True, help="Let a revoked name in again, with a new key.")
@_days_option
def renew(
    names: tuple[str, ...], folder: Path, expiring: int | None, reinstate: bool, days: int
) -> None:
    """Make bundles with new certificates. The earlier ones work until they expire."""
    if not names and expiring is None:
        raise SettingError("There is nothing to renew", "Give names, or --expiring DAYS.")
    with _changing(folder) as fleet:
        from earmark_host.fleet.registry import HUB, HUB_SERVICES

        registry, chosen = fleet.registry, list(names)
        for name in names:
            if registry.member(name).is_revoked and not reinstate:
                raise SettingError(f"{name} is revoked", "To let it in again, give --reinstate.")
        valid = {name: each for name, each in registry.members.items() if not each.is_revoked}
        if expiring is not None:
            limit = datetime.now(UTC) + timedelta(days=expiring)
            chosen += [name for name, x in valid.items() if x.certificates[-1].expires <= limit]
        if HUB in chosen:
            # Devices warn of the broker's expiry alone, so the services must not expire before it.
            chosen += [name for name in HUB_SERVICES if name in valid]
        chosen = list(dict.fromkeys(chosen))
        for name in chosen:
            registry.issue(name, fleet.authority, days)
    _print_bundles(fleet, chosen)
    if not chosen:
        click.echo(f"Nothing expires within {counted(expiring or 0, 'day')}.", err=True)


@click.command()
@click.argument("names", nargs=-1, required=True)
@_fleet_option
@click.option("--earlier", is_flag=True, help="Revoke only the certificates before the newest.")
def revoke(names: tuple[str, ...], folder: Path, earlier: bool) -> None:
    """Shut devices or services out of the broker."""
    with _changing(folder) as fleet:
        if count := sum(fleet.registry.revoke(name, keeps_newest=earlier) for name in names):
            fleet.registry.sign_revocations(fleet.authority)
    click.echo(f"Revoked {counted(count, 'certificate')}.")


@click.command("list")
@_fleet_option
@click.option(
    "--format", "format_name", type=click.Choice(["tsv", "csv"]), default="tsv", show_default=True
)
def list_enrolled(folder: Path, format_name: str) -> None:
    """Print all that is enrolled, and when each certificate expires."""
    with needs_extra("fleet", "Enrolment"):
        from earmark_host.fleet.folder import read_registry
    registry = read_registry(folder)
    rows = [{"name": "authority", "role": "authority", **_dates([registry.expires])}]
    for name, member in registry.members.items():
        dates = _dates([each.expires for each in member.certificates if not each.revoked])
        rows.append({"name": name, "role": member.role, "groups": ",".join(member.groups), **dates})
    rows = [dict.fromkeys(_COLUMNS, "") | row for row in rows]
    click.echo("".join(table_lines(rows, _COLUMNS, format_name)), nl=False)


def _dates(expiries: Sequence[datetime]) -> dict[str, str]:
    """Describe the certificates of one name that are not revoked, given with the newest last."""
    if not expiries:
        return {"state": "revoked"}
    now, (*earlier, newest) = datetime.now(UTC), expiries
    in_use = min((each for each in earlier if each > now), default=None)
    return {
        "state": "expired" if newest < now else "expiring" if newest < now + WARNING else "valid",
        "expires": newest.date().isoformat(),
        "earlier_expires": in_use.date().isoformat() if in_use else "",
    }


COMMANDS = (init, enroll, renew, revoke, list_enrolled)
