"""A 64-bit Raspberry Pi's software: Debian's arm64 Python and aarch64 wheels, under qemu-user."""

import subprocess
import sys
from pathlib import Path

# Bookworm has glibc 2.36.
_TAGS = ("manylinux2014", *(f"manylinux_2_{minor}" for minor in range(17, 37)))
WHEELS_ONLY = ("--only-binary=:all:", *(f"--platform={tag}_aarch64" for tag in _TAGS))

_FEATURES = "fp asimd evtstrm crc32 cpuid"
# QEMU's name for each, with its part number and features.
CPUS = {
    "cortex-a53": (0xD03, _FEATURES),
    "cortex-a72": (0xD08, _FEATURES),
    "cortex-a76": (0xD0B, f"{_FEATURES} atomics fphp asimdhp asimdrdm lrcpc dcpop asimddp"),
}
_CPU_INFO = """processor\t: {}
Features\t: {features}
CPU implementer\t: 0x41
CPU architecture: 8
CPU variant\t: 0x0
CPU part\t: {part:#x}
CPU revision\t: 4

"""


class EmulatedPi:
    """All of it lies in `folder`, apt's state included. It needs a Debian host."""

    def __init__(self, folder: Path, package: Path) -> None:
        self.root = folder / "root"
        self._unpack_python(folder)
        self._python = (self.root / "usr/bin/python3").resolve()
        version = self._python.name.removeprefix("python")
        options = ("--no-compile", "--python-version", version, "--target", self.root / "site")
        _run(sys.executable, "-m", "pip", "install", "--quiet", *options, *WHEELS_ONLY, package)

    def python(self, cpu: str, *qemu_options: str, path: Path | None = None) -> list[str]:
        """Make it that CPU, and give the command for its Python. `path` holds more modules."""
        # LiteRT chooses its kernels by these files, and crashes on an x86-64 machine's.
        part, features = CPUS[cpu]
        cores = (_CPU_INFO.format(number, part=part, features=features) for number in range(4))
        files = {f"sys/devices/system/cpu/{x}": "0-3\n" for x in ("possible", "present", "online")}
        for name, text in (files | {"proc/cpuinfo": "".join(cores)}).items():
            (self.root / name).parent.mkdir(parents=True, exist_ok=True)
            (self.root / name).write_text(text)
        paths = ":".join(str(each) for each in (self.root / "site", path) if each)
        options = ("-cpu", cpu, "-L", str(self.root), "-E", f"PYTHONPATH={paths}", *qemu_options)
        return ["qemu-aarch64", *options, str(self._python)]

    def _unpack_python(self, folder: Path) -> None:
        for name in ("lists/partial", "archives/partial"):
            (folder / name).mkdir(parents=True)
        settings = {
            "APT::Architecture": "arm64",
            "APT::Architectures": "arm64",
            "Dir::State::Lists": folder / "lists",
            "Dir::State::status": "/dev/null",
            "Dir::Cache": folder,
            "Debug::NoLocking": "true",
        }
        apt = ("apt-get", "-qq", *(f"-o{name}={value}" for name, value in settings.items()))
        _run(*apt, "update", check=False)  # a source other than Debian's may fail
        _run(*apt, "install", "--download-only", "--no-install-recommends", "python3", "libstdc++6")
        for package in folder.glob("archives/*.deb"):
            _run("dpkg-deb", "--extract", package, self.root)
        if not (self.root / "lib").exists():
            (self.root / "lib").symlink_to("usr/lib")


def _run(*command: object, check: bool = True) -> None:
    subprocess.run(list(map(str, command)), stdout=subprocess.DEVNULL, check=check)
