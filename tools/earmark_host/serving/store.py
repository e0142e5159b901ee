"""Each clip's stems and result, in DEVICE/EVENT folders under a quota."""

import shutil
from collections import OrderedDict
from pathlib import Path

from earmark.delivery.identity import slug
from earmark.errors import DeliveryError
from earmark.files import write_atomically

CLIP, RESULT = "clip.flac", "result.json"
# Only folders that hold this are ever deleted.
_MARK = ".earmark"


def folder_of(root: Path, device: str, event_id: str) -> Path:
    """Whatever the two names hold, it is two levels inside `root`."""
    return root / slug(device) / slug(event_id)


class StemStore:
    def __init__(self, root: Path, max_bytes: float) -> None:
        self.root, self._max_bytes = root, max_bytes
        try:
            root.mkdir(parents=True, exist_ok=True)
            marks = sorted(root.glob(f"*/*/{_MARK}"), key=lambda mark: mark.stat().st_mtime_ns)
            self._sizes = OrderedDict((mark.parent, _size_bytes(mark.parent)) for mark in marks)
        except OSError as error:
            raise DeliveryError(
                f"Cannot use {root}: {error.strerror}", "Give -o another folder."
            ) from error

    def begin(self, device: str, event_id: str, flac: bytes) -> Path:
        folder = folder_of(self.root, device, event_id)
        write_atomically(folder / _MARK, b"")
        write_atomically(folder / CLIP, flac)
        return folder

    def finished(self, device: str, event_id: str) -> bytes | None:
        try:
            return (folder_of(self.root, device, event_id) / RESULT).read_bytes()
        except OSError:
            return None

    def finish(self, folder: Path, result: bytes) -> None:
        write_atomically(folder / RESULT, result)
        self._sizes.pop(folder, None)
        self._sizes[folder] = _size_bytes(folder)
        total_bytes = sum(self._sizes.values())
        while total_bytes > self._max_bytes:
            total_bytes -= self._drop_oldest()

    def make_room(self) -> bool:
        """For a full disk. False if there was nothing to delete."""
        return bool(self._sizes) and self._drop_oldest() >= 0

    def _drop_oldest(self) -> int:
        folder, size_bytes = self._sizes.popitem(last=False)
        self.discard(folder)
        return size_bytes

    def discard(self, folder: Path) -> None:
        shutil.rmtree(folder, ignore_errors=True)


def _size_bytes(folder: Path) -> int:
    return sum(path.stat().st_size for path in folder.iterdir())
