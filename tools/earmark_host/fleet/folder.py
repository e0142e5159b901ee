"""A fleet's folder: its two keys, its registry, and the files that are made from the registry.

A change takes effect when `fleet.json` is replaced. The other files are brought up to date after
that and by every later command, so an interrupted one loses nothing.
"""

import ipaddress
import os
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path

import msgspec

from earmark.config import bundle as bundles
from earmark.config.bundle import Bundle, Manifest
from earmark.config.joining import join_fleet, write_private
from earmark.errors import DataError, DeliveryError, SettingError
from earmark.messages.commands import command_topic
from earmark.support.state_dir import StateDirInUseError, hold_state_dir
from earmark.support.versions import version_of
from earmark.tables.text import read_text
from earmark_host.fleet.authority import Authority
from earmark_host.fleet.registry import (
    HUB,
    HUB_SERVICES,
    OPERATOR,
    REGISTRY_VERSION,
    SERVICES,
    Member,
    Registry,
)
from earmark_host.fleet.signer import Signer

_SHIPPED = Path(__file__).parent / "mosquitto"
_REGISTRY, _AUTHORITY_KEY, _OPERATOR_KEY = "fleet.json", "ca.key", "operator.key"
_OWN_RULES = "rules.acl"
# While this file exists, nothing in the folder has been handed out, so `init` may start again.
_UNFINISHED = ".unfinished"
_MADE = re.compile(
    r"fleet\.json|ca\.(key|crt)|operator\.key|broker|bundles"
    r"|(operator|collector|host)(\.toml|\.pem|-ca\.crt|-bundle\.json)",
    re.I,
)
_MAX_REGISTRY_BYTES = 2**28
_FROM_BACKUP = "Restore it from your backup of the fleet's folder."
_HEADING = "# `earmark fleet` makes this file, and will overwrite any change to it.\n"
_LOGGING = """\
# Rotating a log file would reload the broker. After a reload, Mosquitto 2.0 queues nothing for an
# absent client that logs in by certificate.
log_dest none
log_dest stderr
"""


class Fleet:
    """A fleet's folder, which this process alone has open."""

    def __init__(self, folder: Path, registry: Registry) -> None:
        self.folder, self.registry = folder, registry

    @cached_property
    def authority(self) -> Authority:
        path = self.folder / _AUTHORITY_KEY
        try:
            return Authority.load(path.read_bytes(), self.registry.authority.encode())
        except (OSError, ValueError, TypeError) as error:
            reason = getattr(error, "strerror", "it is not this fleet's key")
            raise DataError(f"Cannot use {path}: {reason}", _FROM_BACKUP) from error

    @cached_property
    def _rules(self) -> str:
        own = self.folder / _OWN_RULES
        return read_text(own if own.exists() else _SHIPPED / bundles.ACL)

    def acl_logins(self) -> list[str]:
        return re.findall(r"^[ \t]*user[ \t]+(.*\S)", self._rules, re.MULTILINE)

    def bundle_path(self, name: str) -> Path:
        return self.folder / "bundles" / f"{name}.tar"

    def save(self) -> bool:
        """Write the registry and all that follows from it. Return whether the hub's is new."""
        members, hub = self.registry.members, self.bundle_path(HUB)
        is_new = not hub.exists() or hub.read_bytes() != self._bundle(HUB).pack()
        if is_new:
            members[HUB].revise()
        encoded = msgspec.json.format(msgspec.json.encode(self.registry)) + b"\n"
        if len(encoded) > _MAX_REGISTRY_BYTES:
            cause = f"{_REGISTRY} would be over {_MAX_REGISTRY_BYTES >> 20} MB"
            raise SettingError(cause, "Use shorter profiles, or make another fleet.")
        write_private(self.folder / _REGISTRY, encoded)
        write_private(self.folder / bundles.AUTHORITY, self.registry.authority.encode())
        hub.parent.mkdir(mode=0o700, exist_ok=True)
        for name, member in members.items():
            if member.is_revoked:
                self.bundle_path(name).unlink(missing_ok=True)
            else:
                write_private(self.bundle_path(name), self._bundle(name).pack())
        # So that the operator, and the hub's parts too, can be run straight from this folder.
        for name in (HUB, OPERATOR):
            if not members[name].is_revoked:
                join_fleet(self._bundle(name), self.folder, replace=True)
        return is_new

    def _bundle(self, name: str) -> Bundle:
        registry, member = self.registry, self.registry.members[name]
        texts = {bundles.LOGIN: member.login, bundles.AUTHORITY: registry.authority}
        if member.profile:
            texts[bundles.PROFILE] = member.profile
        services = []
        if name == HUB:
            texts[bundles.BROKER_CONFIG], texts[bundles.ACL] = self._broker_config(), self._acl()
            texts[bundles.REVOCATIONS] = registry.revocation_list
            services = [each for each in HUB_SERVICES if not registry.members[each].is_revoked]
        manifest = Manifest(
            name=name,
            role=member.role,
            revision=member.revision,
            url=registry.url,
            public_key=registry.public_key,
            groups=member.groups,
        )
        files = {file: text.encode() for file, text in texts.items()}
        return Bundle(manifest, files | {f"{x}.tar": self._bundle(x).pack() for x in services})

    def _broker_config(self) -> str:
        """Return the shipped config, with certificates in the place of passwords."""
        lines = read_text(_SHIPPED / bundles.BROKER_CONFIG).splitlines()
        settings = dict(line.split(" ", 1) for line in lines if line and line[0] != "#")
        del settings["password_file"]
        settings["listener"] = f"{self.registry.port} {_loopback(self.registry.hosts)}".strip()
        files = {"certfile": bundles.LOGIN, "keyfile": bundles.LOGIN}
        files |= {"cafile": bundles.AUTHORITY, "crlfile": bundles.REVOCATIONS}
        settings |= {key: f"{bundles.BROKER_FOLDER}/{name}" for key, name in files.items()}
        settings |= {"require_certificate": "true", "use_identity_as_username": "true"}
        return _HEADING + "".join(f"{key} {value}\n" for key, value in settings.items()) + _LOGGING

    def _acl(self) -> str:
        blocks = [_HEADING, self._rules]
        for name, member in self.registry.members.items():
            # A reload checks no certificate of a client that is connected, but it applies the ACL.
            if member.is_revoked:
                blocks.append(f"user {name}\ntopic deny #\n")
            elif member.groups:
                topics = (command_topic(f"group/{group}", "#") for group in member.groups)
                blocks.append(f"user {name}\n" + "".join(f"topic read {x}\n" for x in topics))
        return "\n".join(blocks)


def _loopback(hosts: Sequence[str]) -> str:
    """Return the address to listen on if only this machine can reach the broker, or nothing."""
    try:
        addresses = [ipaddress.ip_address("127.0.0.1" if x == "localhost" else x) for x in hosts]
    except ValueError:
        return ""
    return str(addresses[0]) if all(each.is_loopback for each in addresses) else ""


@contextmanager
def _held(folder: Path) -> Iterator[None]:
    fix = "Check the path, its permissions and the free space."
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        if not os.access(folder, os.R_OK | os.W_OK):
            raise DeliveryError(f"This user cannot change {folder}", fix)
        with hold_state_dir(folder):
            yield
    except StateDirInUseError:
        raise DeliveryError(f"Another command is changing {folder}", "Wait for it.") from None
    except OSError as error:
        raise DeliveryError(f"Cannot use {error.filename}: {error.strerror}", fix) from error


def create_fleet(
    folder: Path, hosts: Sequence[str], port: int, days: int, operator_key: Path | None = None
) -> Fleet:
    """The fleet gets a copy of `operator_key`, or else a new key."""
    key_text = None
    if operator_key:
        Signer.load(operator_key)
        key_text = read_text(operator_key)
    with _held(folder):
        marker, key = folder / _UNFINISHED, folder / _OPERATOR_KEY
        if marker.exists():
            key.unlink(missing_ok=True)
        elif found := sorted(path.name for path in folder.iterdir() if _MADE.fullmatch(path.name)):
            cause = f"{folder} already has {_REGISTRY if _REGISTRY in found else found[0]}"
            raise SettingError(cause, "Give a new folder. A fleet's files are never replaced.")
        marker.touch()
        authority = Authority.create()
        write_private(folder / _AUTHORITY_KEY, authority.key_pem)
        if key_text:
            write_private(key, key_text.encode())
        registry = Registry(
            hosts=tuple(hosts),
            port=port,
            public_key=(Signer.load(key) if key_text else Signer.create(key)).public_key,
            authority=authority.certificate_pem.decode(),
        )
        fleet = Fleet(folder, registry)
        for name in (HUB, *HUB_SERVICES, OPERATOR):
            registry.members[name] = Member(SERVICES.get(name, "hub"))
            registry.issue(name, authority, days)
        registry.sign_revocations(authority)
        fleet.save()
        marker.unlink()
    return fleet


def read_registry(folder: Path) -> Registry:
    path = folder / _REGISTRY
    if os.path.exists(folder / _UNFINISHED):  # noqa: PTH110 (it does not raise)
        raise SettingError(
            f"The fleet in {folder} is unfinished", "Run `earmark fleet init` again."
        )
    if not os.path.exists(path):  # noqa: PTH110
        fix = "Give --fleet the folder that `earmark fleet init` made."
        raise SettingError(f"There is no fleet in {folder.absolute()} that this user can read", fix)
    text = read_text(path, _MAX_REGISTRY_BYTES)
    try:
        if (version := version_of(text)) > REGISTRY_VERSION:
            raise DataError(f"{path} has format {version}", "Upgrade Earmark.")
        return msgspec.json.decode(text, type=Registry)
    except msgspec.DecodeError as error:
        raise DataError(f"{path} is damaged ({error})", _FROM_BACKUP) from error


@contextmanager
def open_fleet(folder: Path) -> Iterator[Fleet]:
    read_registry(folder)  # so that no folder is made for a mistyped path
    with _held(folder):
        yield Fleet(folder, read_registry(folder))
