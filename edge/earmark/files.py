"""Writes files so that a failure or a power cut never leaves half of one."""

import os
from pathlib import Path

from earmark.errors import DeliveryError


def write_atomically(path: Path, content: bytes) -> None:
    target = path.resolve()
    partial = target.with_name(f".{target.name}.{os.getpid()}.partial")
    try:
        if path.exists() and not path.is_file():
            # A device or a pipe must be written to, not replaced.
            path.write_bytes(content)
            return
        target.parent.mkdir(parents=True, exist_ok=True)
        try:
            with partial.open("wb") as file:
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
            partial.replace(target)
        finally:
            partial.unlink(missing_ok=True)
    except OSError as error:
        raise DeliveryError(
            f"Cannot write {path}: {error.strerror}",
            "Check the path, its permissions and the free space.",
        ) from error
