"""The parts of clips that are still arriving, on disk so that a restart loses none."""

import contextlib
import shutil
import time
from collections import Counter
from pathlib import Path

from earmark.messages.clips import PartHeader, clip_digest
from earmark.support.files import write_atomically
from earmark.support.identity import slug

FOLDER_NAME = ".parts-v1"
# A device sends one clip at a time. More are kept as messages may come out of order.
MAX_CLIPS_A_DEVICE = 4
_MAX_CLIPS, _MAX_BYTES = 10_000, 1e9
_MAX_AGE_S = 30 * 86_400
_MAX_OVERLAP = 4  # a device that restarts may cut the same clip in other places


class PartStore:
    """Parts may come in any order, repeated or overlapping, as DEVICE/DIGEST-SIZE/START-STOP."""

    def __init__(self, root: Path) -> None:
        self._root = root / FOLDER_NAME

    def add(self, device: str, header: PartHeader, data: bytes) -> bytes | None:
        """The `clip` message, once all of it is here. It is kept until `discard`."""
        folder = self._folder(device, header.digest, header.size)
        is_new = not folder.exists()
        write_atomically(folder / f"{header.offset}-{header.offset + len(data)}", data)
        if is_new:
            self._prune(folder)
        spans = sorted(tuple(map(int, path.name.split("-"))) for path in folder.glob("[0-9]*"))
        covered = 0
        for start, stop in spans:
            covered = max(covered, stop) if start <= covered else covered
        if covered == header.size:
            whole = bytearray(header.size)
            for start, stop in spans:
                whole[start:stop] = (folder / f"{start}-{stop}").read_bytes()
            if clip_digest(payload := bytes(whole)) == header.digest:
                return payload
        elif sum(stop - start for start, stop in spans) <= _MAX_OVERLAP * header.size:
            return None
        shutil.rmtree(folder, ignore_errors=True)
        raise ValueError("its parts do not add up to it")

    def discard(self, device: str, payload: bytes) -> None:
        shutil.rmtree(self._folder(device, clip_digest(payload), len(payload)), ignore_errors=True)

    def _folder(self, device: str, digest: str, size_bytes: int) -> Path:
        return self._root / slug(device) / f"{digest}-{size_bytes}"

    def _prune(self, newest: Path) -> None:
        """Those that were added to longest ago go first."""
        changed_at_s = {}
        for folder in self._root.glob("*/*-[0-9]*"):
            with contextlib.suppress(OSError):
                changed_at_s[folder] = time.time() if folder == newest else folder.stat().st_mtime
        by_device, total_bytes = Counter[Path](), 0
        for folder in sorted(changed_at_s, key=changed_at_s.__getitem__, reverse=True):
            is_full = by_device.total() >= _MAX_CLIPS or total_bytes >= _MAX_BYTES
            is_old = changed_at_s[folder] < time.time() - _MAX_AGE_S
            if folder != newest and (
                is_full or is_old or by_device[folder.parent] >= MAX_CLIPS_A_DEVICE
            ):
                shutil.rmtree(folder, ignore_errors=True)
                with contextlib.suppress(OSError):
                    folder.parent.rmdir()
            else:
                by_device[folder.parent] += 1
                total_bytes += int(folder.name.rpartition("-")[2])
