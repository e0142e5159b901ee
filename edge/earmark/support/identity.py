"""Names that are safe in topics and paths."""

import contextlib
import hashlib
import os
import re
import socket
from pathlib import Path

from earmark.errors import SettingError
from earmark.support.files import write_atomically

MAX_ID_LENGTH = 64
ID_FILE_VARIABLE = "EARMARK_ID_FILE"
_SERIALS = ("sys/firmware/devicetree/base/serial-number", "sys/devices/soc0/serial_number")


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode(errors="replace")).hexdigest()[:8]


def slug(text: str) -> str:
    """The text itself if it is only letters, digits, `_` and `-`; else a unique stand-in."""
    safe = re.sub(r"[^A-Za-z0-9_-]", "_", text)[:MAX_ID_LENGTH]
    return safe if safe == text else f"{safe}-{_digest(text)}"


def check_device_id(device: str, role: str = "a device id") -> str:
    if not 0 < len(device) <= MAX_ID_LENGTH or not device.isprintable() or set(device) & set("/+#"):
        raise SettingError(
            f"{device[:80]!r} cannot be {role}, as it is part of topics",
            f"Use 1 to {MAX_ID_LENGTH} printable characters without /, + or #, such as van-7.",
        )
    return device


def default_device_id(root: Path = Path("/")) -> str:
    """The host's name and a hash of its hardware, which a copied disk image does not carry.

    A container has a new name each time and sees no hardware, so it keeps a random id in a file.
    """
    if kept := os.environ.get(ID_FILE_VARIABLE):
        return _kept_id(Path(kept))
    host = re.sub(r"[^a-z0-9-]", "", socket.gethostname().lower().partition(".")[0])[:40]
    return f"{host or 'earmark'}-{_digest(_hardware_mark(root))}"


def _kept_id(path: Path) -> str:
    if not os.path.lexists(path):
        write_atomically(path, f"earmark-{os.urandom(4).hex()}\n".encode())
    if not (device := _read(path).strip()):
        fix = "Let this user read it, write the id in it, or set device_id."
        raise SettingError(f"Cannot read the device's id from {path}", fix)
    return check_device_id(device)


def _hardware_mark(root: Path) -> str:
    # Network cards with no `device` are virtual, and type 0 is a permanent address.
    cards = [card for card in sorted(root.glob("sys/class/net/*")) if (card / "device").exists()]
    permanent = [card for card in cards if _read(card / "addr_assign_type") == "0"]
    marks = [
        *(_read(root / path) for path in _SERIALS),
        *(_read(card / "address") for card in permanent),
        _read(root / "etc/machine-id"),
    ]
    return next((mark for mark in marks if mark.strip("0:")), "")


def _read(path: Path) -> str:
    with contextlib.suppress(OSError):
        return path.read_text(errors="replace").strip("\0\n ")
    return ""
