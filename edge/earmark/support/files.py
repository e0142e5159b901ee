"""Writes files so that a failure or a power cut never leaves half of one."""

import glob
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from earmark.errors import DeliveryError


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A path to write to, which takes the place of `path` only if all goes well."""
    target = path.resolve()
    partial = target.with_name(f".{target.name[:180]}.{os.getpid()}.partial")
    try:
        if path.exists() and not path.is_file():
            # A device or a pipe must be written to, not replaced.
            yield path
            return
        target.parent.mkdir(parents=True, exist_ok=True)
        try:
            yield partial
            with partial.open("rb") as file:
                os.fsync(file.fileno())
            partial.replace(target)
        finally:
            partial.unlink(missing_ok=True)
    except OSError as error:
        raise DeliveryError(
            f"Cannot write {path}: {error.strerror}",
            "Check the path, its permissions and the free space.",
        ) from error


def remove_abandoned(path: Path) -> None:
    """What a killed process left of this file. It reads the whole folder."""
    for other in path.resolve().parent.glob(f".{glob.escape(path.name[:180])}.*.partial"):
        try:
            os.kill(int(other.name.rsplit(".", 2)[1]), 0)
        except ProcessLookupError:
            other.unlink(missing_ok=True)
        except (PermissionError, ValueError, OverflowError):
            continue


def write_atomically(path: Path, content: bytes) -> None:
    with replacing(path) as partial:
        partial.write_bytes(content)
