"""An installation from start to end: the system, the version, the settings and the switch."""

import grp
import io
import platform
import pwd
import sys
import tempfile
import zipfile
from collections.abc import Mapping
from pathlib import Path

from earmark_installer import building, switching
from earmark_installer.building import Release
from earmark_installer.services import (
    DEVICE,
    GUARD,
    HUB,
    Systemd,
    TrialRules,
    has_database,
    installed_services,
)
from earmark_installer.settings import Draft, Request, is_set
from earmark_installer.system import UNDONE, File, Layout, point, remove, run, say

_DEVICE_PACKAGES = ("python3-dev", "gcc", "libc6-dev", "portaudio19-dev", "libsndfile1")
_DEVICE_GROUPS = ("audio", "plugdev", "render", "gpio")


def install(
    layout: Layout,
    systemd: Systemd,
    release: Release,
    request: Request,
    variables: Mapping[str, str],
    rules: TrialRules,
) -> None:
    if layout.is_real:
        _prepare_system(release, request)
    switching.adopt_plain_environment(layout)
    with tempfile.TemporaryDirectory() as folder:
        draft = Draft(layout, request, Path(folder))
        version = _version(layout, release, request, draft, variables)
        files = draft.files() | _system_files(layout, release, request)
        has_token = DEVICE in request.services and draft.has_token
    units = [each.unit for each in request.services]
    is_up = not systemd.is_running or all(systemd.settled(x).state == "active" for x in units)
    _install_guard(layout, release)
    if not (command := layout.root / "usr/local/bin/earmark").is_symlink():
        point(command, layout.link / "bin/earmark")
    if version == layout.current and not files and is_up:
        for unit in units:
            systemd.control("enable", unit)
        remove(version / UNDONE)
        say(f"Nothing has changed. {version.name} is in use.")
        return
    is_new = version != layout.current
    if layout.current:
        switching.switch(layout, systemd, version, files, units, rules)
    else:
        switching.start_first(layout, systemd, version, files, units, rules.length_s)
    layout.note(report := f"Installed {version.name}." if is_new else "Changed the settings.")
    say(report)
    _say_what_next(layout, request, draft.said, has_token)
    is_hub = request.bundle and HUB["dashboard"] in request.services
    has_mosquitto = (layout.root / "etc/mosquitto/conf.d/earmark.conf").is_symlink()
    if is_hub and not (has_mosquitto or is_set(variables, "BROKER_FOLLOWS")):
        script = release.configs / "install-hub.sh"
        say(f"No broker has been set up. For that, run: sudo {script} {request.bundle}")
    if systemd.is_running and DEVICE in request.services:
        say(systemd.status(DEVICE.unit).text)


def _prepare_system(release: Release, request: Request) -> None:
    is_device = DEVICE in request.services
    packages = ["python3-venv", *(_DEVICE_PACKAGES if is_device else ())]
    # NumPy's wheels for 32-bit ARM need OpenBLAS from the system.
    packages += ["libopenblas0"] if building.is_32_bit() else []
    packages += ["curl", "ca-certificates"] if request.is_coral else []
    run(release.folder / "tools/need-packages", *packages)
    user = request.services[0].user
    home = f"/var/lib/{user}"
    if user not in {each.pw_name for each in pwd.getpwall()}:
        options = ("--system", "--user-group", "--home-dir", home, "--shell", "/usr/sbin/nologin")
        run("useradd", *options, user)
    members = {each.gr_name: each.gr_mem for each in grp.getgrall()}
    for group in _DEVICE_GROUPS if is_device else ():
        if user not in members.get(group, []):
            run("groupadd", "--force", "--system", group)
            run("usermod", "--append", "--groups", group, user)
    run("install", "-d", "-o", user, "-g", user, "-m", "750", home)


def _version(
    layout: Layout, release: Release, request: Request, draft: Draft, variables: Mapping[str, str]
) -> Path:
    """Return the version to use, which is built unless it is in use already. Fill the draft."""
    old, is_fresh = layout.current, is_set(variables, "FRESH")
    extras = {each.strip() for each in variables.get("EXTRAS", "").split(",")} - {""}
    extras = extras or {each.extra for each in request.services}
    extras |= building.extras_of(old) | draft.extras | ({"remote"} if request.bundle else set())
    seed = old if old and not is_fresh and building.can_share(old) else None
    is_coral = request.is_coral or bool(old and not seed and draft.uses_coral)
    if old and seed and release.is_built_in(old, extras, is_coral):
        draft.fill(old)
        if draft.extras <= extras:
            return old
    version = building.new_version(layout, release, seed)
    building.install_into(version, release, extras | draft.extras, is_coral)
    draft.fill(version)
    if not draft.extras <= building.extras_of(version):  # a bundle's profile has asked for one
        building.install_into(version, release, extras | draft.extras, is_coral)
    if "lamp" in building.extras_of(version):
        building.add_pin_library(layout, release, version)
    return version


def _system_files(layout: Layout, release: Release, request: Request) -> dict[Path, File]:
    """The services share one version, so each of their units must be that version's."""
    services = {*installed_services(layout), *request.services}
    sources = {layout.units / each.unit: release.configs / each.unit for each in services}
    if DEVICE in services:
        rules = release.configs.glob("*.rules")
        sources |= {layout.root / "etc/udev/rules.d" / path.name: path for path in rules}
    files = {path: File(source.read_bytes()) for path, source in sorted(sources.items())}
    return {path: file for path, file in files.items() if not file.is_at(path)}


def _install_guard(layout: Layout, release: Release) -> None:
    """Install this package as one program, and the unit that runs it after a power cut."""
    package, archive = release.folder / "tools/earmark_installer", io.BytesIO()
    archive.write(f"#!{sys.executable} -I\n".encode())
    with zipfile.ZipFile(archive, "a") as program:
        for path in sorted(package.glob("*.py")):
            name = path.name if path.stem == "__main__" else f"{package.name}/{path.name}"
            program.writestr(zipfile.ZipInfo(name), path.read_bytes())
    files = {
        layout.program: File(archive.getvalue(), 0o755),
        layout.units / GUARD: File((release.configs / GUARD).read_bytes()),
    }
    for path, file in files.items():
        if not file.is_at(path):
            file.write(path)
    # `systemctl enable` would leave this link unflushed.
    if not (link := layout.units / "multi-user.target.wants" / GUARD).is_symlink():
        point(link, layout.units / GUARD)


def _say_what_next(layout: Layout, request: Request, joined: str, has_token: bool) -> None:
    service = request.services[0]
    config = layout.etc / f"{service.name}.toml"
    if request.web:
        host, port = request.web
        host = platform.node() if host in ("0.0.0.0", "::") else host
        host = f"[{host}]" if ":" in host else host
        say(f"The device's page is at http://{host}:{port}/, and its config is {config}")
        if has_token:
            environment = layout.etc / service.environment
            say(f"The page asks for a token. To see it, run: sudo grep WEB_TOKEN {environment}")
    elif request.bundle:
        say(joined)
    elif service.name == "dashboard":
        say("The dashboard is at http://127.0.0.1:8750/")
        if not has_database(layout):
            say("It starts once there is a database. To make one, run: install.sh collector")
    else:
        unit = service.unit.removesuffix(".service")
        say(f"The broker is set in {config}. After a change, run: sudo systemctl restart {unit}")
