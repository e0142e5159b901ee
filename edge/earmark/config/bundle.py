"""A bundle: the tar file that carries one machine's login to a fleet.

It holds `bundle.json`, the certificates, and a `SHA256SUMS`, since tar checks only its headers.
"""

import hashlib
import io
import tarfile
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Annotated, Literal

import msgspec
from msgspec import Meta

from earmark.errors import SettingError
from earmark.support.versions import version_of

BUNDLE_VERSION = 1
MAX_BUNDLE_BYTES = 2**26
# Such a name is plain text in an ACL, a topic, a path, TOML, a spreadsheet and Home Assistant.
NAME_PATTERN = r"^[A-Za-z0-9][A-Za-z0-9_-]{0,63}\Z"
# The key and its certificate share one file, so that both are replaced in one step.
LOGIN, AUTHORITY, PROFILE = "login.pem", "ca.crt", "profile.toml"
BROKER_CONFIG, ACL, REVOCATIONS = "earmark.conf", "earmark.acl", "crl.pem"
# The broker's config names its files in this folder, until it is put in its real one.
BROKER_FOLDER = "/etc/mosquitto/earmark"
COPY_AGAIN = "Copy it again from the folder `bundles` of the fleet."

_MANIFEST, _SUMS = "bundle.json", "SHA256SUMS"

Name = Annotated[str, Meta(pattern=NAME_PATTERN)]
Role = Literal["device", "hub", "collector", "host", "operator", "reader", "homeassistant"]


class Manifest(msgspec.Struct, frozen=True, kw_only=True):
    """Whose bundle it is, and the settings that the fleet gives it."""

    format_version: int = BUNDLE_VERSION
    name: Name
    role: Role
    revision: int  # a later bundle has a higher one
    url: str
    public_key: str
    groups: tuple[Name, ...] = ()


@dataclass(frozen=True)
class Bundle:
    """The hub's `files` include the bundles of its services."""

    manifest: Manifest
    files: Mapping[str, bytes]

    def pack(self) -> bytes:
        """Return the tar file. The same bundle always gives the same bytes."""
        files = {_MANIFEST: msgspec.json.encode(self.manifest) + b"\n", **self.files}
        buffer = io.BytesIO()
        with tarfile.open(fileobj=buffer, mode="w") as tar:
            for name, content in {**files, _SUMS: _sums(files)}.items():
                member = tarfile.TarInfo(name)
                member.size, member.mode = len(content), 0o600
                tar.addfile(member, io.BytesIO(content))
        return buffer.getvalue()


def _sums(files: Mapping[str, bytes]) -> bytes:
    lines = (f"{hashlib.sha256(files[name]).hexdigest()}  {name}\n" for name in sorted(files))
    return "".join(lines).encode()


def unpack(content: bytes, source: str) -> Bundle:
    """Read a bundle in memory, so that no name in it becomes a path. `source` is for errors."""
    if len(content) > MAX_BUNDLE_BYTES:
        raise SettingError(f"{source} is too large to be a bundle", COPY_AGAIN)
    try:
        with tarfile.open(fileobj=io.BytesIO(content), mode="r:") as tar:
            files = {
                member.name: content[member.offset_data : member.offset_data + member.size]
                for member in tar
            }
        if files.pop(_SUMS) != _sums(files):
            raise ValueError
        text = files.pop(_MANIFEST)
        if (version := version_of(text)) > BUNDLE_VERSION:
            raise SettingError(f"{source} is a bundle of format {version}", "Upgrade Earmark.")
        manifest = msgspec.json.decode(text, type=Manifest)
    except (tarfile.TarError, KeyError, ValueError, msgspec.DecodeError) as error:
        raise SettingError(f"{source} is damaged, or is not a bundle", COPY_AGAIN) from error
    return Bundle(manifest, files)
