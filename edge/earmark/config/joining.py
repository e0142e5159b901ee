"""Turns a bundle into the config and the credentials in a machine's folder."""

import logging
import os
import tempfile
from collections.abc import Mapping, MutableMapping
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import msgspec
import tomlkit
from cryptography import x509
from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives.serialization import load_pem_private_key
from tomlkit.exceptions import TOMLKitError
from tomlkit.items import Table

from earmark.config import bundle as bundles
from earmark.config.bundle import AUTHORITY, COPY_AGAIN, LOGIN, Bundle, Manifest
from earmark.config.loading import MAX_CONFIG_BYTES, load_config
from earmark.config.schema import CONFIG_VERSION
from earmark.errors import DeliveryError, SettingError
from earmark.support.files import remove_abandoned, replacing
from earmark.tables.text import read_text

_log = logging.getLogger(__name__)

_REPLACE = "Check the bundle. To use it all the same, give `earmark join` the flag --replace."
_BROKER_FILES = (LOGIN, AUTHORITY, bundles.REVOCATIONS, bundles.ACL, bundles.BROKER_CONFIG)


def config_path(manifest: Manifest, folder: Path) -> Path:
    if manifest.role == "hub":
        return folder / "broker" / bundles.BROKER_CONFIG
    return folder / f"{'earmark' if manifest.role == 'device' else manifest.role}.toml"


def join_fleet(bundle: Bundle, folder: Path, replace: bool = False) -> bool:
    """Check everything, and then write. Return False if the folder has a later bundle already."""
    try:
        plans = [(each, _plan(each, folder, replace)) for each in _with_services(bundle)]
        if not plans[0][1]:
            return False
        folder.mkdir(parents=True, exist_ok=True)
        for each, files in plans:
            config = config_path(each.manifest, folder)
            config.parent.mkdir(mode=0o700, exist_ok=True)
            for path, content in files.items():
                write_private(path, content, like=config)
    except OSError as error:
        fix = "Check --folder. Only root can write to /etc/earmark."
        raise DeliveryError(f"Cannot use {error.filename}: {error.strerror}", fix) from error
    return True


def write_private(path: Path, content: bytes, like: Path | None = None) -> None:
    """Replace a file in one step. Other users can never read it, even while it is written.

    It keeps its owner and its group's rights, or takes those of `like`, so that a service can
    still read it.
    """
    if path.exists() and path.read_bytes() == content:
        return
    earlier = next((each.stat() for each in (path, like) if each and each.exists()), None)
    with replacing(path) as partial:
        partial.touch(0o600)
        partial.write_bytes(content)
        if earlier:
            with suppress(PermissionError):
                os.chown(partial, earlier.st_uid, earlier.st_gid)
                # The group of a file that everyone reads was not chosen to keep secrets.
                if not earlier.st_mode & 0o004:
                    partial.chmod(0o600 | earlier.st_mode & 0o060)
                elif path.suffix == ".toml":
                    partial.chmod(earlier.st_mode & 0o777)


def _with_services(bundle: Bundle) -> list[Bundle]:
    inner = {name: content for name, content in bundle.files.items() if name.endswith(".tar")}
    return [bundle, *(bundles.unpack(content, name) for name, content in inner.items())]


def _plan(bundle: Bundle, folder: Path, replace: bool) -> dict[Path, bytes]:
    """Return the files to write, in order, or none if the folder has a later bundle."""
    manifest, config = bundle.manifest, config_path(bundle.manifest, folder)
    _check(bundle)
    if manifest.role == "hub":
        files = {config.with_name(name): bundle.files[name] for name in _BROKER_FILES}
        place = os.fsencode(config.parent.absolute())
        files[config] = files[config].replace(bundles.BROKER_FOLDER.encode(), place)
        authority, record = config.with_name(AUTHORITY), config.with_name("bundle.json")
    else:
        login, authority, record = (
            config.with_name(config.stem + end) for end in (".pem", "-ca.crt", "-bundle.json")
        )
        files = {
            login: bundle.files[LOGIN],
            authority: bundle.files[AUTHORITY],
            config: _config(bundle, config, login.name, authority.name, replace),
        }
    if not replace:
        if authority.exists() and authority.read_bytes() != bundle.files[AUTHORITY]:
            raise SettingError(f"{config} belongs to another fleet", _REPLACE)
        if _revision(record) > manifest.revision:
            return {}
    for path in files:
        remove_abandoned(path)
    return files | {record: msgspec.json.encode(manifest) + b"\n"}


def _revision(record: Path) -> int:
    try:
        return msgspec.json.decode(record.read_bytes(), type=Manifest).revision
    except (FileNotFoundError, msgspec.DecodeError):
        return 0


def _check(bundle: Bundle) -> None:
    name, files = bundle.manifest.name, bundle.files
    needed = _BROKER_FILES if bundle.manifest.role == "hub" else (LOGIN, AUTHORITY)
    if lacking := [each for each in needed if each not in files]:
        raise SettingError(f"The bundle of {name} has no {lacking[0]}", COPY_AGAIN)
    try:
        certificate = x509.load_pem_x509_certificate(files[LOGIN])
        certificate.verify_directly_issued_by(x509.load_pem_x509_certificate(files[AUTHORITY]))
        key = load_pem_private_key(files[LOGIN], None)
        is_own = certificate.subject.rfc4514_string() == f"CN={name}"
        if not is_own or key.public_key() != certificate.public_key():
            raise ValueError
    except (ValueError, TypeError, InvalidSignature) as error:
        cause = f"The name, key, certificate and authority in the bundle of {name} do not match"
        raise SettingError(cause, COPY_AGAIN) from error
    # This is no reason to refuse it, since a machine's clock is often wrong before it has joined.
    if certificate.not_valid_after_utc < datetime.now(UTC):
        message = "By this machine's clock, the certificate of %s has expired. Renew it."
        _log.warning(message, name)


def _config(bundle: Bundle, path: Path, login: str, authority: str, replace: bool) -> bytes:
    manifest = bundle.manifest
    if path.exists():
        present = load_config(str(path.absolute()))
        # An enrolled service is known by its login. A hand-made one may have any.
        owner = present.device_id or (present.broker.cert_file and present.broker.username)
        if owner and owner != manifest.name and not replace:
            raise SettingError(
                f"{path} is {owner}'s, and the bundle is {manifest.name}'s", _REPLACE
            )
        text = read_text(path, MAX_CONFIG_BYTES)
    else:
        text = bundle.files.get(bundles.PROFILE, b"").decode(errors="replace")
    broker = {"url": manifest.url, "username": manifest.name}
    settings: dict[str, Any] = {
        "broker": broker
        | {"ca_file": authority, "cert_file": login}
        | dict.fromkeys(("key_file", "password_file", "verify"))
    }
    if manifest.role == "device":
        settings["device_id"] = manifest.name
        settings["remote"] = {"public_key": manifest.public_key, "groups": list(manifest.groups)}
    return _edited(text or f"format_version = {CONFIG_VERSION}\n", settings, path).encode()


def _edited(text: str, settings: Mapping[str, Any], path: Path) -> str:
    """Return a config with these settings, and all else as it was. None removes a setting."""
    try:
        try:
            document = tomlkit.parse(text)
        except TOMLKitError:
            document = tomlkit.parse(text.replace("\xa0", " "))  # as `load_config` reads it
        _set(document, settings)
        with tempfile.NamedTemporaryFile("w", encoding="utf-8", suffix=".toml") as trial:
            trial.write(edited := tomlkit.dumps(document))
            trial.flush()
            load_config(trial.name)
    except (TOMLKitError, SettingError) as error:
        raise SettingError(
            f"The fleet's settings would make {path} wrong: {str(error).rstrip('.')}",
            "Correct that config or the bundle's profile, or upgrade Earmark.",
        ) from error
    return edited


def _set(table: MutableMapping[str, Any], settings: Mapping[str, Any]) -> None:
    for name, value in settings.items():
        # A config may spell a key with capitals or hyphens.
        key = next((each for each in table if each.lower().replace("-", "_") == name), name)
        if value is None:
            table.pop(key, None)
        elif isinstance(value, dict):
            if not isinstance(table.get(key), dict):
                table[key] = tomlkit.table()
            # New keys go above a section's last comments, which may be another section, turned off.
            body = table[key].value.body if isinstance(table[key], Table) else []
            last = max((at for at, (own, _) in enumerate(body) if own), default=-1)
            comments, body[last + 1 :] = body[last + 1 :], []
            _set(table[key], value)
            body += comments
        elif table.get(key) != value:
            table[key] = value
