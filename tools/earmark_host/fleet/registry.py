"""Who is enrolled in a fleet, with which certificates and in which groups."""

import re
import time
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from datetime import datetime

import msgspec
from cryptography import x509
from msgspec.structs import replace

from earmark.config.bundle import NAME_PATTERN, Name, Role
from earmark.errors import SettingError
from earmark_host.fleet.authority import Authority

REGISTRY_VERSION = 1
MAX_DEVICES = 20_000
MAX_GROUPS = 20  # of one device, as in its config
HUB, OPERATOR = "hub", "operator"
HUB_SERVICES = ("collector-1", "host-1")
SERVICES: dict[str, Role] = {
    OPERATOR: "operator",
    "collector-1": "collector",
    "host-1": "host",
    "homeassistant": "homeassistant",
}
_RESERVED = re.compile(r"hub|authority|operator|reader|homeassistant|(collector|host)-\d+", re.I)


class Certificate(msgspec.Struct):
    """One that the authority has signed."""

    serial: str  # in hexadecimal
    expires: datetime
    revoked: bool = False


class Member(msgspec.Struct):
    """A device, a service or the hub."""

    role: Role
    revision: int = 0  # of its bundle
    certificates: list[Certificate] = []  # the newest last
    login: str = ""  # the newest certificate and its key, unless that is revoked
    groups: tuple[Name, ...] = ()
    profile: str = ""  # the TOML that a device's config starts from

    @property
    def is_revoked(self) -> bool:
        return not self.login

    def revise(self) -> None:
        # By the time, so that it also rises after the folder is restored from a backup.
        self.revision = max(self.revision + 1, int(time.time()))


@dataclass(frozen=True)
class Request:
    """A device to enrol. Its groups and its profile are None where the user gave none."""

    name: str
    groups: tuple[str, ...] | None = None
    profile: str | None = None
    where: str = ""  # such as "Line 3 of vans.csv: "

    def laid_over(self, enrolled: Member | None, default_profile: str) -> Member:
        """Return the device as it would be, with what was not given left as it is."""
        member = enrolled or Member("device", profile=default_profile)
        groups = member.groups if self.groups is None else self.groups
        return replace(member, groups=groups, profile=self.profile or member.profile)


class Registry(msgspec.Struct, kw_only=True):
    """All that a fleet's bundles and its broker's files are made from."""

    format_version: int = REGISTRY_VERSION
    hosts: tuple[str, ...]  # the broker's names, of which clients are given the first
    port: int
    public_key: str  # the operator's
    authority: str  # its certificate
    revocation_list: str = ""
    members: dict[Name, Member] = {}

    @property
    def url(self) -> str:
        host = self.hosts[0]
        return f"mqtts://[{host}]:{self.port}" if ":" in host else f"mqtts://{host}:{self.port}"

    @property
    def expires(self) -> datetime:
        """The authority's certificate expires then, and no other lasts longer."""
        return x509.load_pem_x509_certificate(self.authority.encode()).not_valid_after_utc

    @property
    def groups_by_device(self) -> dict[str, tuple[str, ...]]:
        return {name: each.groups for name, each in self.members.items() if not each.is_revoked}

    def member(self, name: str) -> Member:
        if name not in self.members:
            raise SettingError(f"{name!r} is not enrolled", "`earmark fleet list` shows the names.")
        return self.members[name]

    def new_service(self, name: str, logins: Sequence[str]) -> Member:
        """`logins` are those that the ACL names. One that the user added is kept as a reader's."""
        if name not in logins:
            fix = f"Choose from: {', '.join(logins)}."
            raise SettingError(f"The broker's ACL has no login {name!r}", fix)
        _check_name(name, "service", {each.lower(): each for each in self.members}, "")
        kind = re.fullmatch(r"(collector|host)-\d+", name)
        return Member(SERVICES.get(f"{kind[1]}-1" if kind else name, "reader"))

    def issue(self, name: str, authority: Authority, days: int) -> None:
        """Give a member a new key and certificate. Its earlier ones stay valid."""
        member = self.members[name]
        certificate, login = authority.issue(name, days, self.hosts if name == HUB else ())
        serial = f"{certificate.serial_number:x}"
        member.certificates.append(Certificate(serial, certificate.not_valid_after_utc))
        member.login = login.decode()
        member.revise()

    def revoke(self, name: str, keeps_newest: bool) -> int:
        """Return how many certificates were not revoked before."""
        member = self.member(name)
        if name == HUB:
            raise SettingError(
                "The broker's certificate cannot be revoked, since devices hold no list of those",
                "If its key was stolen, make a new fleet.",
            )
        chosen = [x for x in member.certificates[: -1 if keeps_newest else None] if not x.revoked]
        for certificate in chosen:
            certificate.revoked = True
        if not keeps_newest:
            member.login = ""
        return len(chosen)

    def sign_revocations(self, authority: Authority) -> None:
        certificates = (each for member in self.members.values() for each in member.certificates)
        serials = [int(each.serial, 16) for each in certificates if each.revoked]
        self.revocation_list = authority.revocation_list(serials).decode()

    def check(self, requests: Sequence[Request], taken: Iterable[str]) -> None:
        """Refuse the first bad request. `taken` are the logins that the ACL names."""
        new = {each.name for each in requests} - self.members.keys()
        if len(new) + sum(each.role == "device" for each in self.members.values()) > MAX_DEVICES:
            raise SettingError(f"A fleet has at most {MAX_DEVICES:,} devices", "Make another.")
        roles, seen = {name.lower() for name in taken}, set()
        names = {name.lower(): name for name in self.members}
        groups = {x.lower(): x for member in self.members.values() for x in member.groups}
        for each in requests:
            if _RESERVED.fullmatch(each.name) or each.name.lower() in roles:
                cause = f"{each.where}{each.name!r} is kept for one of the fleet's own parts"
                fix = "Give the device another name. For a service's login, use --service."
                raise SettingError(cause, fix)
            _check_name(each.name, "device", names, each.where)
            if each.name in seen:
                raise SettingError(f"{each.where}{each.name} is named twice", "Remove one.")
            seen.add(each.name)
            for group in each.groups or ():
                _check_name(group, "group", groups, each.where)
            if len(each.groups or ()) > MAX_GROUPS:
                cause = f"{each.where}{each.name} has too many groups"
                raise SettingError(cause, f"Give it at most {MAX_GROUPS}.")


def _check_name(name: str, kind: str, known: dict[str, str], where: str) -> None:
    if not re.match(NAME_PATTERN, name):
        raise SettingError(
            f"{where}{name[:80]!r} cannot be a {kind}'s name",
            "Use 1 to 64 of A-Z, a-z, 0-9, _ and -, and begin with a letter or a digit.",
        )
    # The broker would tell the two apart, but people and some file systems would not.
    if (other := known.setdefault(name.lower(), name)) != name:
        cause = f"{where}{name!r} differs from the {kind} {other!r} only in its capitals"
        raise SettingError(cause, "Spell both alike, or choose another name.")
