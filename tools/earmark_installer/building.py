"""Builds a version: a virtual environment of its own, beside the one in use."""

import hashlib
import importlib.metadata
import json
import os
import random
import re
import shutil
import sys
import tempfile
import wave
from collections.abc import Collection
from pathlib import Path

from earmark_installer.system import UNDONE, InstallError, Layout, point, run, say

_RECORD = "release.json"
_SOURCES = (
    *("pyproject.toml", "edge/earmark/**/*", "export/earmark_export/**/*"),
    *("tools/earmark_host/**/*", "firmware_configs/*.service", "firmware_configs/install-coral.sh"),
)
# An extra that was installed by hand, or with no record, is known by one of its packages.
EXTRA_OF_PACKAGE = {
    "amqtt": "demo",
    "apprise": "notify",
    "av": "streams",
    "birdnetlib": "birdnet",
    "cryptography": "remote",
    "distributed": "cluster",
    "faster-whisper": "whisper",
    "gpiozero": "lamp",
    "onnx": "train",
    "pocketsphinx": "words",
    "psycopg": "postgres",
    "pyaudio": "mic",
    "pyloudnorm": "host",
    "scikit-maad": "indices",
}
_SITE = f"lib/python{sys.version_info.major}.{sys.version_info.minor}/site-packages"
# For Earmark itself, pip's downloads and the running version's events.
_ROOM_TO_UPGRADE_BYTES, _ROOM_TO_INSTALL_BYTES = 200_000_000, 500_000_000


def is_32_bit() -> bool:
    return run("getconf", "LONG_BIT").strip() == "32"


def _packages(version: Path, pattern: str = "*.dist-info") -> dict[str, str]:
    """Return the releases by name. Their Python need not exist any more."""
    found = {}
    for path in version.glob(f"lib/python3*/site-packages/{pattern}"):
        name = next(x for x in path.parts if x.endswith(".dist-info")).removesuffix(".dist-info")
        name, _, release = name.partition("-")
        found[re.sub("[_.]", "-", name.lower())] = release
    return found


def release_of(version: Path) -> str:
    return _packages(version).get("earmark", "unknown")


def _record(version: Path) -> dict[str, object]:
    path = version / _RECORD
    return dict(json.loads(path.read_bytes())) if path.exists() else {}


def extras_of(version: Path | None) -> set[str]:
    if not version:
        return set()
    packages, recorded = _packages(version), _record(version).get("extras")
    found = {extra for name, extra in EXTRA_OF_PACKAGE.items() if name in packages}
    found |= set(recorded) if isinstance(recorded, list) else set()
    if "host" in found and any(name.startswith("nvidia-cudnn") for name in packages):
        found = (found - {"host"}) | {"host-gpu"}
    return found


class Release:
    """A checkout of Earmark, or an unpacked archive of one."""

    def __init__(self, folder: Path) -> None:
        self.folder, self.configs = folder, folder / "firmware_configs"
        digest = hashlib.sha256()
        for path in sorted(path for pattern in _SOURCES for path in folder.glob(pattern)):
            if path.is_file() and "__pycache__" not in path.parts:
                digest.update(os.fsencode(path.relative_to(folder)))
                digest.update(hashlib.sha256(path.read_bytes()).digest())
        self.sha256 = digest.hexdigest()
        found = re.search(r'VERSION = "(.+)"', (folder / "edge/earmark/version.py").read_text())
        self.number = found[1] if found else "unknown"

    def is_built_in(self, version: Path, extras: Collection[str], is_coral: bool) -> bool:
        """A version that someone has changed with pip since then is built again."""
        record = _record(version)
        return (
            (record.get("sha256"), record.get("packages")) == (self.sha256, _packages(version))
            and set(extras) <= extras_of(version)
            and is_coral <= bool(record.get("coral"))
        )


def check_room(folder: Path, needed_bytes: int) -> None:
    if (free_bytes := shutil.disk_usage(folder).free) < needed_bytes:
        raise InstallError(
            f"The disk that holds {folder} has {free_bytes // 10**6} MB free, and this needs "
            f"{needed_bytes // 10**6 + 1} MB. Free some of it."
        )


def can_share(version: Path) -> bool:
    """Say whether its packages are for this Python."""
    return (version / _SITE / "pip").is_dir()


def new_version(layout: Layout, release: Release, seed: Path | None) -> Path:
    """Make an environment with the packages of `seed`, and with no Earmark yet."""
    check_room(layout.versions, _ROOM_TO_UPGRADE_BYTES if seed else _ROOM_TO_INSTALL_BYTES)
    version = Path(tempfile.mkdtemp(prefix=f"{release.number}-", dir=layout.versions))
    version.chmod(0o755)
    say(f"Building {version}")
    run(sys.executable, "-m", "venv", *["--without-pip"] * bool(seed), version)
    if seed:
        _share_packages(seed, version, layout.link)
    elif old := layout.current:
        by_hand = _packages(old, "*.dist-info/REQUESTED").keys()
        if lost := sorted(by_hand - {"earmark", "pip", "setuptools", "numpy"}):
            say(f"These were installed by name, and are not carried over: {', '.join(lost)}")
    return version


def _share_packages(old: Path, new: Path, link: Path) -> None:
    """Hard links take no room and no download. pip replaces a file, and never writes into one."""
    left_out = {old / name for name in ("bin", "lib64", "pyvenv.cfg", "units", _RECORD, UNDONE)}
    left_out |= {x for x in old.glob("lib/python3*") if x != (old / _SITE).parent}
    for package in importlib.metadata.distributions(name="earmark", path=[str(old / _SITE)]):
        tops = {path.parts[0] for path in package.files or []} - {".."}
        left_out |= {old / _SITE / top for top in tops}

    def ignored(folder: str, names: list[str]) -> list[str]:
        return [name for name in names if Path(folder, name) in left_out]

    share = os.link if old.stat().st_dev == new.stat().st_dev else shutil.copy2
    shutil.copytree(old, new, True, ignored, copy_function=share, dirs_exist_ok=True)
    for program in (old / "bin").iterdir():
        copy = new / "bin" / program.name
        if program.name == "earmark" or os.path.lexists(copy) or program.is_dir():
            continue
        shutil.copy(program, copy, follow_symlinks=False)
        if not copy.is_symlink() and (content := copy.read_bytes()).startswith(b"#!"):
            for prefix in (old, link):
                interpreter = os.fsencode(prefix / "bin/python")
                content = content.replace(interpreter, os.fsencode(new / "bin/python"), 1)
            copy.write_bytes(content)


def install_into(version: Path, release: Release, extras: Collection[str], is_coral: bool) -> None:
    """The version must not be in use."""
    pip: tuple[object, ...] = (version / "bin/python", "-m", "pip", "install", "--quiet")
    if is_32_bit() and run("uname", "-m").strip() == "aarch64":
        # pip picks the runtime by the kernel's machine. linux32 makes that armv8l, which older
        # pips take no wheels for.
        run(*pip, "pip>=24.1")
        pip = ("linux32", *pip)
    if is_coral:
        run(release.configs / "install-coral.sh", version)
    # tflite-runtime is built against NumPy 1, and must keep it through every upgrade.
    numpy = ["numpy>=1.26,<2"] if "tflite-runtime" in _packages(version) else []
    run(*pip, f"{release.folder}[{','.join(sorted(extras))}]", *numpy)
    _try_model(version)
    record = {"sha256": release.sha256, "extras": sorted(extras), "coral": is_coral}
    (version / _RECORD).write_text(json.dumps(record | {"packages": _packages(version)}))
    run("sync", "--file-system", version)


def add_pin_library(layout: Layout, release: Release, version: Path) -> None:
    """Give gpiozero the lgpio of Raspberry Pi OS, where the extra `lamp` has brought none."""
    if not (layout.root / "etc/rpi-issue").exists() or (version / _SITE / "lgpio.py").exists():
        return
    if layout.is_real:
        run(release.folder / "tools/need-packages", "python3-lgpio")
    system = layout.root / "usr/lib/python3/dist-packages"
    for path in [*system.glob("lgpio.py"), *system.glob("_lgpio*.so")]:
        point(version / _SITE / path.name, path)


def _try_model(version: Path) -> None:
    """A device that rests, or has no microphone, runs no model during its trial."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "noise.wav")
        with wave.open(str(path), "wb") as file:
            file.setparams((1, 2, 16_000, 0, "NONE", ""))
            file.writeframes(random.Random(0).randbytes(2 * 16_000 * 3))
        run(version / "bin/earmark", "detect", "--accelerator", "cpu", path)
