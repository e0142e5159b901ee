"""Works out what /etc/earmark is to hold, in a draft of it that no service reads."""

import codecs
import contextlib
import grp
import json
import os
import re
import secrets
import shutil
import tarfile
import tomllib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from earmark_installer import alerts
from earmark_installer.services import DEVICE, HUB, SERVICES, Service
from earmark_installer.system import File, InstallError, Layout, run

_HUB_CONFIG = b'format_version = 1\n\n[broker]\nurl = "mqtt://localhost"\n'
_TOKEN = "EARMARK_WEB_TOKEN"
_BROKER = "broker"


@dataclass(frozen=True)
class Request:
    """What the installer was asked for."""

    services: tuple[Service, ...]
    profile: Path | None = None
    bundle: Path | None = None
    web: tuple[str, int] | None = None
    alert_url: str = ""
    replaces: bool = False  # the bundle may be another fleet's or another device's

    @classmethod
    def parse(cls, choice: str, configs: Path, variables: Mapping[str, str]) -> Self:
        profiles = {path.stem: path for path in sorted(configs.glob("*.toml"))}
        bundle = Path(choice).absolute() if choice.endswith(".tar") else None
        role = _role(bundle) if bundle else choice
        if bundle and role == "hub":
            services: tuple[Service, ...] = (HUB["collector"], HUB["dashboard"])
        elif role in HUB:
            services = (HUB[role],)
        elif role in profiles or (bundle and role == "device"):
            services = (DEVICE,)
        elif bundle:
            raise InstallError(f"{choice} is for a {role}, not a service. Use `earmark join`.")
        else:
            raise InstallError(
                f"There is no profile '{choice}'. Choose from: {' '.join(profiles)}, "
                "or collector, dashboard or host, or a bundle's NAME.tar."
            )
        web, url = variables.get("WEB", ""), variables.get("ALERT_URL", "")
        if (web or url) and DEVICE not in services:
            raise InstallError(f"WEB and ALERT_URL are for a device, not for the {role}.")
        if re.search(r'["\\\s]', url):
            raise InstallError(
                "In ALERT_URL, write a quote as %22, a backslash as %5C and a space as %20."
            )
        if url and not re.match(r"(?i)[a-z0-9]{1,20}://.", url):
            raise InstallError("ALERT_URL must be an address such as https://... or ntfy://TOPIC.")
        address = _address(web) if web else None
        return cls(services, profiles.get(role), bundle, address, url, is_set(variables, "REPLACE"))

    @property
    def is_coral(self) -> bool:
        return bool(self.profile and self.profile.stem == "coral")


def is_set(variables: Mapping[str, str], name: str) -> bool:
    return variables.get(name, "") not in ("", "0")


def _role(bundle: Path) -> str:
    """`earmark join` checks the rest of it."""
    try:
        with tarfile.open(bundle, "r:") as tar:
            manifest = tar.extractfile("bundle.json")
            return str(json.loads(manifest.read(2**16) if manifest else b"")["role"])
    except OSError as error:
        raise InstallError(f"Cannot read {bundle}: {error.strerror}.") from error
    except (tarfile.TarError, KeyError, TypeError, ValueError) as error:
        fix = "Copy it again from the folder `bundles` of the fleet."
        raise InstallError(f"{bundle} is damaged, or is not a bundle. {fix}") from error


def _address(web: str) -> tuple[str, int]:
    found = re.fullmatch(r"(?:\[?([0-9A-Za-z.:-]+)\]?:)?([1-9][0-9]{3,4})", web)
    # The service has no right to the ports below 1024.
    if not (found and 1024 <= int(found[2]) <= 65535):
        raise InstallError(
            "WEB must be a port from 1024, such as 8751, or a host and a port, "
            "such as 0.0.0.0:8751."
        )
    return found[1] or "127.0.0.1", int(found[2])


def _text(path: Path) -> str:
    content = path.read_bytes()
    is_wide = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    return content.decode("utf-16" if is_wide else "utf-8-sig", errors="surrogateescape")


def read_config(path: Path) -> dict[str, Any]:
    """Return the top-level keys. What is wrong with a config is for Earmark itself to say."""
    try:
        table = tomllib.loads(re.sub("\r\n?", "\n", _text(path)).replace("\xa0", " "))
    except (OSError, ValueError):
        return {}
    return {key.lower().replace("-", "_"): value for key, value in table.items()}


def has_broker(layout: Layout) -> bool:
    """Say whether the device's config names one."""
    broker = read_config(layout.etc / "earmark.toml").get("broker")
    return isinstance(broker, dict) and any(key.lower() == "url" for key in broker)


def state_folders(layout: Layout) -> list[Path]:
    """Links are not resolved, so that `stores.as_owner` can see who made them."""
    folders = {layout.root / "var/lib" / each.user for each in SERVICES}
    if isinstance(own := read_config(layout.etc / "earmark.toml").get("state_dir"), str):
        folders.add(layout.root / own.lstrip("/") if own.startswith("/") else layout.etc / own)
    return list({x.resolve(): x for x in sorted(folders) if x.is_dir()}.values())


class Draft:
    """A copy of /etc/earmark in a private folder."""

    def __init__(self, layout: Layout, request: Request, folder: Path) -> None:
        self._layout, self._request, self._folder = layout, request, folder
        self._config = folder / "earmark.toml"
        self.said = ""  # by `earmark join`
        (folder / _BROKER).mkdir()
        for name in _names(layout.etc):
            shutil.copyfile(layout.etc / name, folder / name)
        self._before = {name: (folder / name).read_bytes() for name in _names(folder)}

    @property
    def extras(self) -> set[str]:
        config = read_config(self._config)
        needs = {"lamp": config.get("lamps"), "notify": alerts.needs_apprise(config)}
        return {extra for extra, is_needed in needs.items() if is_needed}

    @property
    def uses_coral(self) -> bool:
        return read_config(self._config).get("accelerator") == "edgetpu"

    @property
    def has_token(self) -> bool:
        environment = self._folder / DEVICE.environment
        return bool(re.search(f"(?m)^{_TOKEN}=", _text(environment)))

    def fill(self, version: Path) -> None:
        """Make the changes that were asked for, with this version's `earmark join`."""
        request, folder = self._request, self._folder
        if request.bundle:
            options = ["--folder", folder, *["--replace"] * request.replaces]
            try:
                said = run(version / "bin/earmark", "join", request.bundle, *options)
            except InstallError as error:
                cause = str(error).partition("\n")[2].removeprefix("Error: ") or str(error)
                cause = cause.replace("give `earmark join` the flag --replace", "set REPLACE=1")
                raise InstallError(cause.replace(str(folder), str(self._layout.etc))) from error
            self.said = said.replace(str(folder), str(self._layout.etc)).strip()
        for service in request.services:
            (folder / service.environment).touch()
            config = folder / f"{service.name}.toml"
            if service.name != "dashboard" and not config.exists():
                config.write_bytes(request.profile.read_bytes() if request.profile else _HUB_CONFIG)
        if request.alert_url:
            self._set_alert(request.alert_url)
        if request.web:
            host, port = request.web
            self._set("web", "host", f'"{host}"')
            self._set("web", "port", str(port))
            self._set("clips", "enabled", "true")
            if not (host.startswith("127.") or host in ("::1", "localhost") or self.has_token):
                with (folder / DEVICE.environment).open("a") as environment:
                    environment.write(f"\n{_TOKEN}={secrets.token_hex(16)}\n")

    def _set_alert(self, url: str) -> None:
        config = read_config(self._config)
        number, changes = alerts.changes_for(url, config)
        if number is None and (present := config.get("alerts")) is not None:
            # A second alert needs double brackets on both.
            text = re.sub(r"(?im)^[ \t]*\[[ \t]*alerts[ \t]*\]", "[[alerts]]", _text(self._config))
            self._write([*text.splitlines(), "", "[[alerts]]"], "alerts.url")
            number = len(present) if isinstance(present, list) else 1
        for key, value in reversed(changes.items()):
            self._set("alerts", key, json.dumps(value, ensure_ascii=False), number or 0)

    def _set(self, section: str, key: str, value: str, number: int = 0) -> None:
        """`number` chooses among sections of one name. The config's other lines stay."""
        lines, is_inside, found = [], False, 0
        for line in _text(self._config).splitlines():
            if line.lstrip().startswith("["):
                is_named = bool(re.match(rf"(?i)\s*\[\[?\s*{section}\s*\]", line))
                is_inside, found = is_named and found == number, found + is_named
                lines += [line, f"{key} = {value}"] if is_inside else [line]
            elif not (is_inside and re.match(rf"(?i)\s*{key}\s*=", line)):
                lines.append(line)
        if not found:
            lines += ["", f"[{section}]", f"{key} = {value}"]
        self._write(lines, f"{section}.{key}")

    def _write(self, lines: list[str], setting: str) -> None:
        try:
            text = "\n".join([*lines, ""])
            table, content = tomllib.loads(text), text.encode()
        except ValueError as error:
            path = self._layout.etc / self._config.name
            cause = f"Cannot set {setting} in {path}. Set it there by hand."
            raise InstallError(cause) from error
        with contextlib.suppress(ValueError):
            if table == tomllib.loads(_text(self._config)):
                return
        self._config.write_bytes(content)

    def files(self) -> dict[Path, File]:
        """Return what differs from /etc/earmark, or must be given to its service's group."""
        etc, services, files = self._layout.etc, self._request.services, {}
        needed = {name for x in services for name in (x.environment, f"{x.name}.toml")}
        for name in _names(self._folder):
            content, present = (self._folder / name).read_bytes(), File.read(etc / name)
            # The broker's config names its files by their whole paths.
            content = content.replace(os.fsencode(self._folder), os.fsencode(etc))
            if content == self._before.get(name):
                if not (present and (self._request.bundle or str(name) in needed)):
                    continue
                content = present.content  # it may have been edited during the build
            # Passwords and keys end up in these, so others cannot read them.
            mode = present.mode | 0o040 if present and not self._request.bundle else 0o640
            files[etc / name] = File(content, mode, present.uid if present else -1, self._gid(name))
        return {path: file for path, file in files.items() if not file.is_at(path)}

    def _gid(self, name: Path) -> int:
        with contextlib.suppress(KeyError):
            if self._layout.is_real and (group := _group(name)):
                return grp.getgrnam(group).gr_gid
        return -1


def _names(folder: Path) -> Iterator[Path]:
    for path in sorted([*folder.glob("[!.]*"), *folder.glob(f"{_BROKER}/[!.]*")]):
        if path.is_file() and _group(name := path.relative_to(folder)):
            yield name


def _group(name: Path) -> str | None:
    """Say whose file this is, if it is one that the installer or `earmark join` writes."""
    if name.parent.name == _BROKER:
        return "mosquitto"
    for service in SERVICES:
        own = [service.name + end for end in (".toml", ".pem", "-ca.crt", "-bundle.json")]
        if name.name in (service.environment, *own):
            return service.user
    return None
